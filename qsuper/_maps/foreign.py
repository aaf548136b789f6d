"""Maps as QuTiP and Qiskit hold them. Both packages are imported on use."""

import math
from functools import reduce
from typing import Any

import numpy as np

from qsuper._maps import dense, pauli_basis, pauli_channel
from qsuper._maps.factors import Factors, canonical
from qsuper._maps.paulis import LETTERS, MAX_QUBITS
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.memory import require_memory
from qsuper._support.optional import require

Imported = tuple[Factors, tuple[int, ...] | None]

_QISKIT_CHANNELS = ("Kraus", "Choi", "SuperOp", "PTM", "Chi", "Stinespring")


def _require_equal_sizes(inputs: Any, outputs: Any) -> None:
    if list(inputs) != list(outputs):
        raise ValueError(
            f"Maps with unequal input and output sizes are not supported; got input dims {list(inputs)} "
            f"and output dims {list(outputs)}."
        )


def _kraus_factors(operators: Any) -> Factors:
    stack = checks.square_matrices("the Kraus operators", operators, stacked=True)
    return Factors(stack, np.ones(len(stack)))


def _choi_factors(matrix: Array) -> Factors:
    name = "the map's Choi matrix"
    return dense.imported_factors(name, checks.complex_array(name, matrix), dense.rounding_of(matrix))


def _qutip_choi(qutip: Any, value: Any) -> Array:
    if value.superrep == "super":
        return dense.reshuffled(value.full())
    if value.superrep != "pauli":
        return qutip.to_choi(value).full()
    # QuTiP cannot leave this form. Its S gate shows which sign it gives to Y.
    sign = np.sign(qutip.to_superpauli(qutip.Qobj(np.diag([1, 1j]))).full()[2, 1].real)
    signs = reduce(np.kron, [np.array([1, 1, sign, 1])] * len(value.dims[0][0]))
    return dense.reshuffled(dense.in_pauli_basis(signs[:, None] * value.full() * signs, "A PTM", inverse=True))


def from_qutip(value: Any) -> Imported:
    qutip = require("qutip")
    if isinstance(value, qutip.Qobj) and value.issuper:
        first, second = value.dims
        _require_equal_sizes(second[0], first[0])
        _require_equal_sizes(first[0], first[1])
        dense.require_dense_memory(dim := math.isqrt(value.shape[0]))
        # A space with a limit on its excitations is smaller than the product of its dims.
        return _choi_factors(_qutip_choi(qutip, value)), tuple(first[0]) if math.prod(first[0]) == dim else None
    operators = list(value) if isinstance(value, list | tuple) else [value]
    for operator in operators or [value]:
        if not isinstance(operator, qutip.Qobj) or not operator.isoper:
            found = f"a Qobj of type {operator.type}" if isinstance(operator, qutip.Qobj) else type(operator).__name__
            raise TypeError(f"value must be a superoperator, an operator or a list of Kraus operators; got {found}.")
        _require_equal_sizes(operator.dims[1], operator.dims[0])
    return _kraus_factors(operators), checks.subsystem_dims(operators)


def to_qutip(matrix: Array, dims: tuple[int, ...]) -> Any:
    return require("qutip").Qobj(matrix, dims=[[list(dims)] * 2] * 2, superrep="super")


def _from_laid_out(circuit: Any) -> Imported:
    """A transpiled circuit, on its original qubits. The ancillas start in |0> and are discarded."""
    inputs = circuit.layout.initial_index_layout(filter_ancillas=True)
    outputs = circuit.layout.final_index_layout()
    steps = [step for step in circuit.data if step.operation.name not in ("barrier", "delay")]
    busy = {circuit.find_bit(qubit).index for step in steps for qubit in step.qubits}
    used = sorted(busy.union(inputs, outputs), reverse=True)
    compact = require("qiskit").QuantumCircuit(len(used), circuit.num_clbits)
    for step in steps:
        places = [len(used) - 1 - used.index(circuit.find_bit(qubit).index) for qubit in step.qubits]
        compact.append(step.operation, places, [circuit.find_bit(bit).index for bit in step.clbits])
    dim, spare = 2 ** len(inputs), 2 ** (len(used) - len(inputs))

    def order(named: list[int]) -> list[int]:
        return [used.index(qubit) for qubit in [*(qubit for qubit in used if qubit not in named), *reversed(named)]]

    columns = np.arange(dim * spare).reshape((2,) * len(used)).transpose(order(inputs)).ravel()[:dim]
    operators, weights = _on_inputs(compact, columns)
    arranged = operators.reshape(-1, *(2,) * len(used), dim).transpose(0, *(1 + axis for axis in order(outputs)), -1)
    return canonical(Factors(arranged.reshape(-1, dim, dim), np.repeat(weights, spare))), (2,) * len(inputs)


def _on_inputs(circuit: Any, columns: Array) -> tuple[Array, Array]:
    """Some columns of a circuit's operators, and their weights. A route's many ancillas allow only kets."""
    if any(not isinstance(step.operation, require("qiskit.circuit").Gate) for step in circuit.data):
        operators, weights = from_qiskit(circuit)[0]
        return operators[:, :, columns], weights
    size, state = 2**circuit.num_qubits, require("qiskit.quantum_info").Statevector
    require_memory(100 * size * len(columns), f"A circuit on {circuit.num_qubits} qubits", "Pass it untranspiled.")
    try:
        return np.array([state.from_int(column, size).evolve(circuit).data for column in columns]).T[None], np.ones(1)
    except (TypeError, require("qiskit").QiskitError) as error:
        raise ValueError(f"value, a QuantumCircuit, is not a quantum channel: {error}") from None


def _from_pauli_lindblad(model: Any) -> Imported:
    """Its rates may be negative, as in a map that cancels noise."""
    qubits = checks.integer("the number of qubits of a PauliLindbladMap", model.num_qubits, 1, MAX_QUBITS)
    listed, dim = model.to_sparse_list(), 2**qubits
    terms = [sum(LETTERS.index(letter) * 4**on for letter, on in zip(*term[:2], strict=True)) for term in listed]
    rates = pauli_channel.Rates(np.array(terms, int), np.array([term[2] for term in listed]) * np.not_equal(terms, 0))
    chances = pauli_channel.signed_sums(np.exp(-pauli_channel.exponents(rates, dim))) / dim**2
    errors = np.flatnonzero(abs(chances) > 1e-15)
    require_memory(32 * len(errors) * dim**2, f"A map of {len(errors):,} Pauli errors", "Keep fewer qubits.")
    identities = np.tile(np.eye(dim, dtype=complex), (len(errors), 1, 1))
    return Factors(pauli_basis.strings_times(*pauli_basis.masks(errors, qubits), identities), chances[errors]), (
        2,
    ) * qubits


def from_qiskit(value: Any) -> Imported:
    qiskit, info = require("qiskit"), require("qiskit.quantum_info")
    if isinstance(value, list | tuple) and value and all(map(is_qiskit, value)):
        value = info.Kraus([info.Operator(operator).data for operator in value])
    if not is_qiskit(value):
        raise TypeError(f"value must be a Qiskit channel, operator, gate or circuit; got {type(value).__name__}.")
    if "PauliLindbladMap" in _qiskit_bases(value):
        return _from_pauli_lindblad(value)
    if getattr(value, "layout", None) is not None:
        return _from_laid_out(value)
    if hasattr(value, "to_quantumchannel"):
        value = value.to_quantumchannel()
    if not is_qiskit_channel(value):
        try:
            value = info.Kraus(info.Operator(value))
        except qiskit.QiskitError:
            dense.require_dense_memory(2 ** (getattr(value, "num_qubits", 0) or 0))
            try:
                value = info.SuperOp(value)
            except qiskit.QiskitError as error:
                raise ValueError(f"value, a {type(value).__name__}, is not a quantum channel: {error}") from None
    _require_equal_sizes(value.input_dims(), value.output_dims())
    dims = tuple(reversed(value.input_dims()))
    if isinstance(value, info.Kraus) and isinstance(value.data, list):
        return _kraus_factors(value.data), dims
    dense.require_dense_memory(value.dim[0])
    return _choi_factors(info.Choi(value).data), dims


def to_qiskit(factors: Factors, dims: tuple[int, ...] | None) -> Any:
    info = require("qiskit.quantum_info")
    layout = None if dims is None else dims[::-1]
    if (factors.weights >= 0).all():
        return info.Kraus(list(factors.roots()), input_dims=layout, output_dims=layout)
    return info.Choi(dense.choi(factors), input_dims=layout, output_dims=layout)


def _qiskit_bases(value: Any) -> list[str]:
    # The class of a standard gate is made at run time, and has no module.
    return [base.__name__ for base in type(value).__mro__ if (base.__module__ or "").startswith("qiskit")]


def is_qiskit(value: Any) -> bool:
    return bool(_qiskit_bases(value))


def is_qiskit_channel(value: Any) -> bool:
    return not set(_QISKIT_CHANNELS).isdisjoint(_qiskit_bases(value))


def as_factors(value: Any) -> Imported | None:
    """Any object of either package that stands for a map; None for anything else."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if checks.is_qobj(first):
        return from_qutip(value)
    return from_qiskit(value) if is_qiskit(first) else None


def knows_its_form(value: Any) -> bool:
    """Whether an object is a map with a convention of its own, and not just a matrix."""
    if checks.is_qobj(value):
        return bool(value.issuper)
    return is_qiskit(value) and "Operator" not in _qiskit_bases(value)
