"""From a design and a gate to Qiskit circuits.

The first Kronecker factor is Qiskit's highest qubit, so bit q of an index is qubit q.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.apparatus import PAULI_AXES, PAULI_STATES, eigenkets
from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign, is_repeated, measurement_side, preparation_side
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._interface.labelled import settings_of
from qsuper._interface.qiskit.placement import Placement
from qsuper._interface.qiskit.providers import warn_of_recompiling
from qsuper._interface.qiskit.records import INDEX, QUBITS
from qsuper._maps import paulis
from qsuper._support.arrays import Array, dagger
from qsuper._support.optional import require

_PREPARE = ("", "x", "h", "x h", "h s", "h sdg")
_MEASURE = ("", "h", "sdg h")

Pieces = list[Any]
"""Compiled circuits on all the physical qubits, to be run in turn."""


class _Surroundings(NamedTuple):
    """What one circuit does around the gate, and the physical qubits that it then reads."""

    before: Pieces
    after: Pieces
    read: list[int]


def measured_labels(design: Any) -> list[str]:
    """Return the Pauli labels that each state of a blockwise design is measured in: all but the identity."""
    if isinstance(design, BlockwiseDesign) and isinstance(parsed_observables(design), PauliStrings):
        return [label for label in design.observables if label.strip("I")]
    raise TypeError(f"design must be a CountsDesign, or a BlockwiseDesign of Pauli labels; got {design!r}.")


def qubits_of(design: Any) -> int:
    """Return the number of qubits of a design, and refuse one that circuits cannot run."""
    if not isinstance(design, CountsDesign):
        measured_labels(design)  # raises for any other kind of design
    elif preparation_side(design).rows.ndim > 2 or measurement_side(design).rows.ndim > 3:
        raise ValueError("design must have pure preparations and unitary bases, since circuits can make no others.")
    return paulis.require_qubits(design.dim, "A Qiskit circuit")


def _one_qubit(vector: Array, measures: bool) -> Any:
    """Return the circuit that prepares a Bloch vector, or with `measures` the one that turns it to |0>."""
    circuit = require("qiskit").QuantumCircuit(1)
    pauli_vectors = PAULI_AXES if measures else PAULI_STATES
    pauli_gates = _MEASURE if measures else _PREPARE
    for gates, pauli_vector in zip(pauli_gates, pauli_vectors, strict=True):
        if np.allclose(vector, pauli_vector, atol=1e-12):
            for gate in gates.split():
                getattr(circuit, gate)(0)
            return circuit
    unitary = eigenkets(vector).T
    circuit.unitary(dagger(unitary) if measures else unitary, [0])
    return circuit


def _product_pieces(
    placement: Placement, table: Array, codes: Array, places: Sequence[int], measures: bool
) -> list[Pieces]:
    """Return the pieces, one for each qubit, that prepare or measure each row of `codes`.

    `codes`, (rows, qubits), index the Bloch vectors in `table`, (qubits, kinds, 3). Each kind of each qubit is
    compiled once, for all groups together.
    """
    count = len(table)
    kinds = []
    pieces = []
    for qubit, column in enumerate(codes.T):
        physical = places[count - 1 - qubit :: count]
        for kind in np.unique(column).tolist():
            circuit = _one_qubit(table[qubit, kind], measures)
            kinds.append((qubit, kind))
            pieces.append((placement.on_every_group(circuit), physical))
    circuits = [circuit for circuit, _ in placement.compiled(pieces, optimise=True)]
    compiled = dict(zip(kinds, circuits, strict=True))
    return [[compiled[qubit, row[qubit]] for qubit in reversed(range(count))] for row in codes.tolist()]


def _nearest_unitary(matrix: Array) -> Array:
    """Return the unitary nearest to a matrix. Qiskit is stricter about unitarity than a design is."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _whole_circuits(matrices: Array) -> list[Any]:
    """Return circuits that prepare kets, or that turn the columns of unitaries into the computational basis."""
    qubits = matrices.shape[1].bit_length() - 1
    circuits = []
    for matrix in matrices:
        circuit = require("qiskit").QuantumCircuit(qubits)
        if matrix.ndim == 1:
            circuit.prepare_state(np.array(matrix), normalize=True)
        else:
            circuit.unitary(dagger(_nearest_unitary(matrix)), range(qubits))
        circuits.append(circuit)
    return circuits


def _basis_rotation(design: BlockwiseDesign, qubits: int) -> Any:
    """Return the circuit that turns the computational basis into that of a blockwise design."""
    rotation = require("qiskit").QuantumCircuit(qubits)
    if design.circuit is not None:
        for gate in design.circuit:
            rotation.unitary(np.array(gate.matrix), [qubits - 1 - qubit for qubit in reversed(gate.qubits)])
    elif design.basis is not None:
        rotation.unitary(_nearest_unitary(design.basis), range(qubits))
    return rotation


def _superposition(qubits: int, first: int, second: int, imaginary: bool = False) -> Any:
    """Return the circuit that prepares |first> + |second>, or |first> - i|second>; |first> if the two are equal."""
    circuit = require("qiskit").QuantumCircuit(qubits)
    differing = [qubit for qubit in range(qubits) if (first ^ second) >> qubit & 1]
    if differing:
        circuit.h(differing[0])
        if imaginary:
            circuit.sdg(differing[0])
        for control, target in pairwise(differing):
            circuit.cx(control, target)
    for qubit in range(qubits):
        if first >> qubit & 1:
            circuit.x(qubit)
    return circuit


def _blockwise_preparations(design: BlockwiseDesign, qubits: int) -> list[Any]:
    """Return a circuit for each state of a blockwise design: its basis, then real and imaginary superpositions."""
    rotation = _basis_rotation(design, qubits)
    circuits = [_superposition(qubits, index, index) for index in range(design.dim)]
    for imaginary in (False, True):
        circuits += [_superposition(qubits, first, second, imaginary) for first, second in design.blocks]
    return [circuit.compose(rotation) for circuit in circuits]


def _blockwise_surroundings(
    design: BlockwiseDesign, placement: Placement, inputs: list[int]
) -> Iterator[_Surroundings]:
    """Yield the surroundings of the gate for each state and, within it, each measured label."""
    letters = paulis.letter_codes("observables", measured_labels(design), "I" + paulis.AXES)
    codes = np.maximum(letters, 1) - 1  # an identity is measured along the first axis
    axes = np.tile(PAULI_AXES, (placement.count, 1, 1))
    measurements = _product_pieces(placement, axes, codes, placement.outputs, measures=True)
    for state in placement.preparations(_blockwise_preparations(design, placement.count), inputs):
        for measurement in measurements:
            yield _Surroundings([state], measurement, placement.outputs)


def _counts_surroundings(design: CountsDesign, placement: Placement, inputs: list[int]) -> Iterator[_Surroundings]:
    """Yield the surroundings of the gate for each row of the design."""
    prepared = preparation_side(design)
    if prepared.table is None:
        states = placement.preparations(_whole_circuits(prepared.rows), inputs)
        preparations = [[state] for state in states]
    else:
        preparations = _product_pieces(placement, prepared.table, prepared.rows, inputs, measures=False)

    measured = measurement_side(design)
    outputs = placement.outputs
    if measured.table is None:
        pieces = [(placement.on_every_group(circuit), outputs) for circuit in _whole_circuits(measured.rows)]
        compiled = placement.compiled(pieces, optimise=True)
        for before, (circuit, moves) in zip(preparations, compiled, strict=True):
            yield _Surroundings(before, [circuit], [moves[qubit] for qubit in outputs])
    else:
        measurements = _product_pieces(placement, measured.table, measured.rows, outputs, measures=True)
        for before, after in zip(preparations, measurements, strict=True):
            yield _Surroundings(before, after, outputs)


def _repeated(placement: Placement, inputs: list[int], repeats: int) -> Any:
    """Return the gate so many times, between barriers that keep a transpiler from merging them."""
    once = placement.gate.copy_empty_like(vars_mode="captures")  # a variable may be declared only once
    whole = once.copy()
    for step in placement.gate.data:
        once.append(step, copy=False)
    placement.fence(once, inputs, placement.outputs)
    placement.fence(whole, inputs, placement.outputs)
    for _ in range(repeats):
        whole.compose(once, inplace=True, inline_captures=True)
    return whole


def _template(placement: Placement) -> tuple[Any, Any]:
    """Return the empty circuit, with its metadata, that every setting starts from, and its register of outcomes."""
    gate = placement.gate
    template = gate.copy_empty_like()
    template._layout = None  # a transpiled gate's layout is not that of the whole, and Qiskit has no setter
    taken = {register.name for register in template.cregs}
    name = "qsuper" if "meas" in taken else "meas"
    bits = require("qiskit").ClassicalRegister(len(placement.inputs), name)
    template.add_register(bits)
    template.metadata = {"clbits": list(range(gate.num_clbits, template.num_clbits))}
    if placement.is_numbered:
        template.metadata[QUBITS] = placement.inputs
    return template, bits


def build_circuits(
    design: Design, placement: Placement, calibrates: bool = False, time: float | None = None
) -> list[Any]:
    """Return a circuit for each setting of a design. With `calibrates` the gate is left out.

    `time` only goes into the circuits' labels: the delay itself is the placement's gate.
    """
    if isinstance(design, CountsDesign) and is_repeated(design) and placement.outputs != placement.inputs:
        raise ValueError(
            f"circuit moves the qubits {placement.inputs} to {placement.outputs}, so it cannot be repeated. "
            "Choose qubits that are coupled."
        )
    template, bits = _template(placement)
    inputs = placement.outputs if calibrates else placement.inputs
    repeated_gate = cache(partial(_repeated, placement, inputs))
    if isinstance(design, CountsDesign):
        labels = settings_of(design, calibrates)
        surroundings = _counts_surroundings(design, placement, inputs)
    else:
        assert isinstance(design, BlockwiseDesign)
        labels = None
        surroundings = _blockwise_surroundings(design, placement, inputs)

    prefix = "qsuper_calibration" if calibrates else "qsuper"
    circuits = []
    for index, (before, after, read) in enumerate(surroundings):
        whole = template.copy(f"{prefix}_{index}")
        whole.metadata = template.metadata | {INDEX: index}
        if labels is not None:
            whole.metadata["qsuper"] = list(labels[index]._replace(time=time))
        repeats = int(design.repeats[index]) if isinstance(design, CountsDesign) else 1
        middle = repeated_gate(0 if calibrates else repeats)
        for piece in (*before, middle, *after):
            whole.compose(piece, range(piece.num_qubits), piece.clbits, inplace=True, inline_captures=True)
        placement.fence(whole, read)
        whole.measure(read, bits)
        circuits.append(whole)
    return circuits


def warn_of_entangling(design: Design) -> None:
    if isinstance(design, BlockwiseDesign) and design.dim > 2:
        warnings.warn(
            "A BlockwiseDesign prepares its states with entangling gates, whose errors count against the gate under "
            "test and can exceed its own several times. On hardware, prefer a CountsDesign.",
            stacklevel=3,
        )


def qiskit_circuits(design: Design, circuit: Any, *, backend: Any = None, qubits: Any = None) -> list[Any]:
    """The circuits that measure a design around the user's circuit, one for each setting.

    A CountsDesign gives one for each row. A BlockwiseDesign gives one for each state and Pauli observable, the
    identity aside. Run them shuffled if the device drifts: `qiskit_dataset` finds their order again.

    Args:
        backend: With a backend the circuits are ready to run, and must not be transpiled again. The gate is compiled
            once, without optimisation, and every circuit uses the same physical qubits.
        qubits: The physical qubit for each qubit of the circuit; by default the first ones, or the circuit's layout.
    """
    placement = Placement(circuit, qubits_of(design), backend, qubits)
    warn_of_entangling(design)
    warn_of_recompiling(backend, stacklevel=2)
    return build_circuits(design, placement)
