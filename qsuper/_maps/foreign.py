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
from qsuper._support.objects import is_qobj, subsystem_dims
from qsuper._support.optional import require

Imported = tuple[Factors, tuple[int, ...] | None]
"""A map, and the sizes of its subsystems if they are known."""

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
    """Return the Choi matrix, (N^2, N^2), of a QuTiP superoperator in any representation."""
    if value.superrep == "super":
        return dense.reshuffled(value.full())
    if value.superrep != "pauli":
        return qutip.to_choi(value).full()
    # QuTiP cannot convert from the Pauli form. Its S gate shows which sign it gives to Y.
    s_gate = qutip.to_superpauli(qutip.Qobj(np.diag([1, 1j])))
    y_sign = np.sign(s_gate.full()[2, 1].real)
    qubits = len(value.dims[0][0])
    signs = reduce(np.kron, [np.array([1, 1, y_sign, 1])] * qubits)
    ptm = signs[:, None] * value.full() * signs
    return dense.reshuffled(dense.in_pauli_basis(ptm, "A PTM", inverse=True))


def _from_qutip_superoperator(qutip: Any, value: Any) -> Imported:
    """Return the factors and dims of a QuTiP superoperator."""
    outputs, inputs = value.dims
    _require_equal_sizes(inputs[0], outputs[0])
    _require_equal_sizes(outputs[0], outputs[1])
    dim = math.isqrt(value.shape[0])
    dense.require_dense_memory(dim)
    # A space with a limit on its excitations is smaller than the product of its dims.
    dims = tuple(outputs[0]) if math.prod(outputs[0]) == dim else None
    return _choi_factors(_qutip_choi(qutip, value)), dims


def from_qutip(value: Any) -> Imported:
    """Return the factors and dims of a QuTiP superoperator, an operator, or a list of Kraus operators."""
    qutip = require("qutip")
    if isinstance(value, qutip.Qobj) and value.issuper:
        return _from_qutip_superoperator(qutip, value)
    operators = list(value) if isinstance(value, list | tuple) else [value]
    for operator in operators or [value]:
        if not isinstance(operator, qutip.Qobj) or not operator.isoper:
            found = f"a Qobj of type {operator.type}" if isinstance(operator, qutip.Qobj) else type(operator).__name__
            raise TypeError(f"value must be a superoperator, an operator or a list of Kraus operators; got {found}.")
        _require_equal_sizes(operator.dims[1], operator.dims[0])
    return _kraus_factors(operators), subsystem_dims("value", operators)


def to_qutip(matrix: Array, dims: tuple[int, ...]) -> Any:
    return require("qutip").Qobj(matrix, dims=[[list(dims)] * 2] * 2, superrep="super")


def _without_idle_qubits(circuit: Any, kept: list[int]) -> tuple[Any, list[int]]:
    """Return the circuit on the qubits that it acts on or that are `kept`, and their old numbers, highest first."""
    steps = [step for step in circuit.data if step.operation.name not in ("barrier", "delay")]
    busy = {circuit.find_bit(qubit).index for step in steps for qubit in step.qubits}
    used = sorted(busy.union(kept), reverse=True)
    renumbered = {old: new for new, old in enumerate(reversed(used))}
    compact = require("qiskit").QuantumCircuit(len(used), circuit.num_clbits)
    for step in steps:
        qubits = [renumbered[circuit.find_bit(qubit).index] for qubit in step.qubits]
        clbits = [circuit.find_bit(bit).index for bit in step.clbits]
        compact.append(step.operation, qubits, clbits)
    return compact, used


def _ancillas_first(used: list[int], system: list[int]) -> list[int]:
    """Return the places in `used` of the ancillas, and then of the system's qubits from last to first."""
    ancillas = [qubit for qubit in used if qubit not in system]
    return [used.index(qubit) for qubit in [*ancillas, *reversed(system)]]


def _from_transpiled(circuit: Any) -> Imported:
    """Return the factors and dims of a transpiled circuit, on its original qubits.

    The ancillas start in |0> and are discarded.
    """
    inputs = circuit.layout.initial_index_layout(filter_ancillas=True)
    outputs = circuit.layout.final_index_layout()
    compact, used = _without_idle_qubits(circuit, [*inputs, *outputs])
    dim = 2 ** len(inputs)
    ancilla_dim = 2 ** (len(used) - len(inputs))
    bits = (2,) * len(used)

    # With the ancillas as the leading bits, they are |0> in the first N basis states.
    basis_states = np.arange(dim * ancilla_dim).reshape(bits).transpose(_ancillas_first(used, inputs))
    operators, weights = _operator_columns(compact, basis_states.ravel()[:dim])

    # Each final state of the ancillas gives one Kraus operator.
    output_axes = [1 + axis for axis in _ancillas_first(used, outputs)]
    kraus = operators.reshape(-1, *bits, dim).transpose(0, *output_axes, -1).reshape(-1, dim, dim)
    return canonical(Factors(kraus, np.repeat(weights, ancilla_dim))), (2,) * len(inputs)


def _operator_columns(circuit: Any, columns: Array) -> tuple[Array, Array]:
    """Return some columns of a circuit's Kraus operators, (r, 2^qubits, columns), and their weights, (r,).

    A unitary circuit is run on kets, since routing can add too many ancillas for a whole matrix.
    """
    if any(not isinstance(step.operation, require("qiskit.circuit").Gate) for step in circuit.data):
        operators, weights = from_qiskit(circuit)[0]
        return operators[:, :, columns], weights
    size = 2**circuit.num_qubits
    statevector = require("qiskit.quantum_info").Statevector
    require_memory(100 * size * len(columns), f"A circuit on {circuit.num_qubits} qubits", "Pass it untranspiled.")
    try:
        kets = [statevector.from_int(column, size).evolve(circuit).data for column in columns]
    except (TypeError, require("qiskit").QiskitError) as error:
        raise ValueError(f"value, a QuantumCircuit, is not a quantum channel: {error}") from None
    return np.array(kets).T[None], np.ones(1)


def _string_number(letters: str, qubits: list[int]) -> int:
    """Return the number, in IXYZ order, of the Pauli string with these letters on these qubits of Qiskit's."""
    return sum(LETTERS.index(letter) * 4**qubit for letter, qubit in zip(letters, qubits, strict=True))


def _from_pauli_lindblad(model: Any) -> Imported:
    """Return the factors and dims of a PauliLindbladMap. Its rates may be negative, as in a map that cancels noise."""
    qubits = checks.integer("the number of qubits of a PauliLindbladMap", model.num_qubits, 1, MAX_QUBITS)
    dim = 2**qubits
    listed = model.to_sparse_list()
    terms = np.array([_string_number(letters, places) for letters, places, _ in listed], int)
    values = np.array([rate for _, _, rate in listed])
    # The identity does nothing in Qiskit, while here its number would stand for depolarisation.
    rates = pauli_channel.Rates(terms, values * (terms != 0))

    fidelities = np.exp(-pauli_channel.exponents(rates, dim))
    probabilities = pauli_channel.signed_sums(fidelities) / dim**2
    errors = np.flatnonzero(abs(probabilities) > 1e-15)
    require_memory(32 * len(errors) * dim**2, f"A map of {len(errors):,} Pauli errors", "Keep fewer qubits.")
    identities = np.tile(np.eye(dim, dtype=complex), (len(errors), 1, 1))
    x, z = pauli_basis.masks(errors, qubits)
    strings = pauli_basis.strings_times(x, z, identities)
    return Factors(strings, probabilities[errors]), (2,) * qubits


def _as_qiskit_channel(value: Any) -> Any:
    """Return a Qiskit object as one of Qiskit's channels: as Kraus if it is an operator, and else as SuperOp."""
    qiskit = require("qiskit")
    info = require("qiskit.quantum_info")
    if hasattr(value, "to_quantumchannel"):
        value = value.to_quantumchannel()
    if is_qiskit_channel(value):
        return value
    try:
        return info.Kraus(info.Operator(value))
    except qiskit.QiskitError:
        qubits = getattr(value, "num_qubits", 0) or 0
        dense.require_dense_memory(2**qubits)
        try:
            return info.SuperOp(value)
        except qiskit.QiskitError as error:
            raise ValueError(f"value, a {type(value).__name__}, is not a quantum channel: {error}") from None


def from_qiskit(value: Any) -> Imported:
    """Return the factors and dims of a Qiskit channel, operator, gate or circuit, or of a list of Kraus operators."""
    require("qiskit")
    info = require("qiskit.quantum_info")
    if isinstance(value, list | tuple) and value and all(map(is_qiskit, value)):
        value = info.Kraus([info.Operator(operator).data for operator in value])
    if not is_qiskit(value):
        raise TypeError(f"value must be a Qiskit channel, operator, gate or circuit; got {type(value).__name__}.")
    if "PauliLindbladMap" in _qiskit_bases(value):
        return _from_pauli_lindblad(value)
    if getattr(value, "layout", None) is not None:
        return _from_transpiled(value)
    channel = _as_qiskit_channel(value)
    _require_equal_sizes(channel.input_dims(), channel.output_dims())
    dims = tuple(reversed(channel.input_dims()))
    if isinstance(channel, info.Kraus) and isinstance(channel.data, list):
        return _kraus_factors(channel.data), dims
    dense.require_dense_memory(channel.dim[0])
    return _choi_factors(info.Choi(channel).data), dims


def to_qiskit(factors: Factors, dims: tuple[int, ...] | None) -> Any:
    """Return Qiskit's Kraus if no weight is negative, and else its Choi."""
    info = require("qiskit.quantum_info")
    layout = None if dims is None else dims[::-1]
    if (factors.weights >= 0).all():
        return info.Kraus(list(factors.roots()), input_dims=layout, output_dims=layout)
    return info.Choi(dense.choi(factors), input_dims=layout, output_dims=layout)


def _qiskit_bases(value: Any) -> list[str]:
    """Return the names of the Qiskit classes of which the value is an instance."""
    # The class of a standard gate is made at run time, and has no module.
    return [base.__name__ for base in type(value).__mro__ if (base.__module__ or "").startswith("qiskit")]


def is_qiskit(value: Any) -> bool:
    return bool(_qiskit_bases(value))


def is_qiskit_channel(value: Any) -> bool:
    return not set(_QISKIT_CHANNELS).isdisjoint(_qiskit_bases(value))


def as_factors(value: Any) -> Imported | None:
    """Return the factors and dims of a QuTiP or Qiskit object, or of a list of them, and None for anything else."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if is_qobj(first):
        return from_qutip(value)
    return from_qiskit(value) if is_qiskit(first) else None


def knows_its_form(value: Any) -> bool:
    """Return whether an object is a map with a convention of its own, and not just a matrix."""
    if is_qobj(value):
        return bool(value.issuper)
    return is_qiskit(value) and "Operator" not in _qiskit_bases(value)
