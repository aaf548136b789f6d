"""From a design and a gate to Qiskit circuits.

The first Kronecker factor is Qiskit's highest qubit, so bit q of an index is qubit q.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from qsuper._designs.apparatus import PAULI_AXES, PAULI_STATES, eigenkets
from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign, is_repeated, measurement_side, preparation_side
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._interface.labelled import settings_of
from qsuper._interface.qiskit.placement import Placement
from qsuper._interface.qiskit.records import INDEX, QUBITS
from qsuper._maps import paulis
from qsuper._support.arrays import Array, dagger
from qsuper._support.optional import require

_PREPARE = ("", "x", "h", "x h", "h s", "h sdg")
_MEASURE = ("", "h", "sdg h")

Pieces = list[Any]
"""Compiled circuits on all the physical qubits, to be run in turn."""


def measured_labels(design: Any) -> list[str]:
    """What each state of a blockwise design is measured in."""
    if isinstance(design, BlockwiseDesign) and isinstance(parsed_observables(design), PauliStrings):
        return [label for label in design.observables if label.strip("I")]
    raise TypeError(f"design must be a CountsDesign, or a BlockwiseDesign of Pauli labels; got {design!r}.")


def qubits_of(design: Any) -> int:
    if not isinstance(design, CountsDesign):
        measured_labels(design)
    elif preparation_side(design).rows.ndim > 2 or measurement_side(design).rows.ndim > 3:
        raise ValueError("design must have pure preparations and unitary bases, since circuits can make no others.")
    return paulis.require_qubits(design.dim, "A Qiskit circuit")


def _one_qubit(vector: Array, measures: bool) -> Any:
    """The circuit that prepares a Bloch vector, or that turns it to |0>."""
    circuit, known = require("qiskit").QuantumCircuit(1), PAULI_AXES if measures else PAULI_STATES
    for gates, other in zip(_MEASURE if measures else _PREPARE, known, strict=True):
        if np.allclose(vector, other, atol=1e-12):
            for gate in gates.split():
                getattr(circuit, gate)(0)
            return circuit
    unitary = eigenkets(vector).T
    circuit.unitary(dagger(unitary) if measures else unitary, [0])
    return circuit


def _product_pieces(
    placement: Placement, table: Array, codes: Array, places: Sequence[int], measures: bool
) -> list[Pieces]:
    """For each row, a piece for each qubit. Each kind of each qubit is compiled once, for all groups together."""
    kinds, count = [(q, kind) for q, column in enumerate(codes.T) for kind in np.unique(column).tolist()], len(table)
    pieces = [
        (placement.on_every_group(_one_qubit(table[qubit, kind], measures)), places[count - 1 - qubit :: count])
        for qubit, kind in kinds
    ]
    compiled = {kind: one for kind, (one, _) in zip(kinds, placement.compiled(pieces, optimise=True), strict=True)}
    return [[compiled[kind] for kind in reversed(list(enumerate(row)))] for row in codes.tolist()]


def _whole_circuits(matrices: Array) -> list[Any]:
    """Circuits that prepare kets, or that turn the columns of unitaries into the computational basis."""
    circuits, qubits = [], matrices.shape[1].bit_length() - 1
    for matrix in matrices:
        circuits.append(circuit := require("qiskit").QuantumCircuit(qubits))
        if matrix.ndim == 1:
            circuit.prepare_state(np.array(matrix), normalize=True)
        else:
            left, _, right = np.linalg.svd(matrix)  # Qiskit is stricter about unitarity than the design
            circuit.unitary(dagger(left @ right), range(qubits))
    return circuits


def _blockwise_preparations(design: BlockwiseDesign, blank: Any) -> Iterator[Any]:
    qubits, rotation = blank.num_qubits, blank.copy()
    if design.circuit is not None:
        for gate in design.circuit:
            rotation.unitary(np.array(gate.matrix), [qubits - 1 - qubit for qubit in reversed(gate.qubits)])
    elif design.basis is not None:
        left, _, right = np.linalg.svd(design.basis)  # Qiskit is stricter about unitarity than the design
        rotation.unitary(left @ right, range(qubits))
    states = [(k, k, False) for k in range(design.dim)]
    for k, other, turned in states + [(*block, turned) for turned in (False, True) for block in design.blocks]:
        circuit, differing = blank.copy(), [qubit for qubit in range(qubits) if (k ^ other) >> qubit & 1]
        if differing:
            circuit.h(differing[0])
            if turned:
                circuit.sdg(differing[0])
            for control, target in zip(differing, differing[1:], strict=False):
                circuit.cx(control, target)
        for qubit in range(qubits):
            if k >> qubit & 1:
                circuit.x(qubit)
        yield circuit.compose(rotation)


def _settings(design: Design, placement: Placement, inputs: list[int]) -> Iterator[tuple[Pieces, Pieces, list[int]]]:
    """For each circuit, the pieces before the gate and after it, and the qubits to read."""
    outputs, count = placement.outputs, placement.count
    if isinstance(design, BlockwiseDesign):
        blank = require("qiskit").QuantumCircuit(count)
        codes = np.maximum(paulis.letter_codes("observables", measured_labels(design), "I" + paulis.AXES), 1) - 1
        turns = _product_pieces(placement, np.tile(PAULI_AXES, (count, 1, 1)), codes, outputs, measures=True)
        for state in placement.preparations(list(_blockwise_preparations(design, blank)), inputs):
            yield from (([state], turn, outputs) for turn in turns)
        return
    assert isinstance(design, CountsDesign)
    prepared, measured = preparation_side(design), measurement_side(design)
    if prepared.table is None:
        before = [[one] for one in placement.preparations(_whole_circuits(prepared.rows), inputs)]
    else:
        before = _product_pieces(placement, prepared.table, prepared.rows, inputs, measures=False)
    if measured.table is None:
        pieces = [(placement.on_every_group(one), outputs) for one in _whole_circuits(measured.rows)]
        compiled = placement.compiled(pieces, optimise=True)
        after = [([one], [moves[qubit] for qubit in outputs]) for one, moves in compiled]
    else:
        after = [(row, outputs) for row in _product_pieces(placement, measured.table, measured.rows, outputs, True)]
    yield from ((first, *last) for first, last in zip(before, after, strict=True))


def _repeated(placement: Placement, fence: list[int], repeats: int) -> Any:
    """The gate so many times, between barriers that keep a transpiler from merging them."""
    once = placement.gate.copy_empty_like(vars_mode="captures")  # a variable may be declared only once
    whole = once.copy()
    for step in placement.gate.data:
        once.append(step, copy=False)
    once.barrier(fence)
    whole.barrier(fence)
    for _ in range(repeats):
        whole.compose(once, inplace=True, inline_captures=True)
    return whole


def build_circuits(
    design: Design, placement: Placement, calibrates: bool = False, time: float | None = None
) -> list[Any]:
    """With `calibrates` the gate is left out."""
    qiskit, gate = require("qiskit"), placement.gate
    if isinstance(design, CountsDesign) and is_repeated(design) and placement.outputs != placement.inputs:
        raise ValueError(
            f"circuit moves the qubits {placement.inputs} to {placement.outputs}, so it cannot be repeated. "
            "Choose qubits that are coupled."
        )
    template = gate.copy_empty_like()
    template._layout = None  # a transpiled gate's layout is not that of the whole
    name = "qsuper" if "meas" in {register.name for register in template.cregs} else "meas"
    template.add_register(bits := qiskit.ClassicalRegister(len(placement.inputs), name))
    template.metadata = {"clbits": list(range(gate.num_clbits, template.num_clbits))}
    template.metadata |= {QUBITS: placement.inputs} if placement.is_numbered else {}
    inputs = placement.outputs if calibrates else placement.inputs
    middle, circuits = cache(partial(_repeated, placement, sorted({*inputs, *placement.outputs}))), []
    labels = settings_of(design, calibrates) if isinstance(design, CountsDesign) else None
    for index, (before, after, read) in enumerate(_settings(design, placement, inputs)):
        whole = template.copy(f"qsuper_{'calibration_' if calibrates else ''}{index}")
        whole.metadata = template.metadata | {INDEX: index}
        if labels is not None:
            whole.metadata["qsuper"] = list(labels[index]._replace(time=time))
        repeats = 0 if calibrates else int(design.repeats[index]) if isinstance(design, CountsDesign) else 1
        for piece in (*before, middle(repeats), *after):
            whole.compose(piece, range(piece.num_qubits), piece.clbits, inplace=True, inline_captures=True)
        whole.barrier(sorted(read))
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
    return build_circuits(design, placement)
