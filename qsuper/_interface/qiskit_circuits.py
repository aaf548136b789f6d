"""From a design and a gate to Qiskit circuits, and from their counts back to a dataset.

The first Kronecker factor is Qiskit's highest qubit, so bit q of an index is qubit q.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qsuper._interface.qiskit_results import outcome_counts
from qsuper._support.arrays import Array
from qsuper._support.optional import require
from qsuper._values.blockwise import BlockwiseDesign
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset
from qsuper._values.design import Design
from qsuper._values.hermitians import PauliStrings

_PREPARE = {"Z+": "", "Z-": "x", "X+": "h", "X-": "x h", "Y+": "h s", "Y-": "h sdg"}
_MEASURE = {"I": "", "Z": "", "X": "h", "Y": "sdg h"}


def _measured_labels(design: Any) -> list[str]:
    """What each state of a blockwise design is measured in, or each circuit of a counts design."""
    if isinstance(design, CountsDesign):
        return list(design.bases)
    if isinstance(design, BlockwiseDesign) and isinstance(design._observables, PauliStrings):
        return [label for label in design.observables if label.strip("I")]
    raise TypeError(f"design must be a CountsDesign, or a BlockwiseDesign of Pauli labels; got {design!r}.")


def _single_qubit_gates(circuit: Any, labels: Any, gates: Mapping[str, str]) -> None:
    for qubit, label in enumerate(reversed(labels)):
        for gate in gates[label].split():
            getattr(circuit, gate)(qubit)


def _counts_preparations(design: CountsDesign, blank: Any) -> Iterator[Any]:
    for preparation in design.preparations:
        circuit = blank.copy()
        if isinstance(preparation, str):
            _single_qubit_gates(circuit, preparation.split(), _PREPARE)
        else:
            circuit.prepare_state(np.array(preparation), normalize=True)
        yield circuit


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


def qiskit_circuits(design: Design, circuit: Any) -> list[Any]:
    """The circuits that measure a design around the user's circuit, to be transpiled and run in this order.

    A CountsDesign gives one for each row. A BlockwiseDesign gives one for each state and Pauli
    observable, the identity aside. Barriers keep a transpiler from merging the circuit with the rest.
    """
    qiskit, labels = require("qiskit"), _measured_labels(design)
    if not isinstance(circuit, qiskit.QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit; got {type(circuit).__name__}.")
    if 2**circuit.num_qubits != design.dim or circuit.num_clbits:
        raise ValueError(
            f"circuit must have {design.dim.bit_length() - 1} qubits and no classical bits; "
            f"got {circuit.num_qubits} and {circuit.num_clbits}."
        )
    blank = qiskit.QuantumCircuit(circuit.num_qubits)
    if isinstance(design, CountsDesign):
        settings = list(zip(_counts_preparations(design, blank), labels, strict=True))
    else:
        assert isinstance(design, BlockwiseDesign)
        settings = [(state, label) for state in _blockwise_preparations(design, blank) for label in labels]
    circuits = []
    for index, (preparation, label) in enumerate(settings):
        whole = preparation.copy(f"qsuper_{index}")
        whole.barrier()
        whole.compose(circuit, inplace=True)
        whole.barrier()
        _single_qubit_gates(whole, label, _MEASURE)
        whole.measure_all()
        circuits.append(whole)
    return circuits


def _table(results: Any, circuits: int, dim: int) -> Array:
    results = results.get_counts() if hasattr(results, "get_counts") else results
    try:
        listed = [results] if isinstance(results, Mapping) else list(results)
    except TypeError:
        raise TypeError(f"results must be a job's result or a list of counts; got {type(results).__name__}.") from None
    if len(listed) != circuits:
        raise ValueError(f"results must hold the counts of all {circuits} circuits, in order; got {len(listed)}.")
    table, qubits = np.zeros((circuits, dim), np.int64), dim.bit_length() - 1
    for index, result in enumerate(listed):
        counts = result.join_data().get_counts() if hasattr(result, "join_data") else result
        try:
            pairs = outcome_counts(counts, range(qubits))
            if wide := [key for key in counts if not key.startswith("0x") and len(key.replace(" ", "")) != qubits]:
                raise ValueError(f"the outcome {wide[0]!r} must have {qubits} bits")
        except ValueError as error:
            raise ValueError(f"results[{index}]: {error}.") from None
        for outcome, count in pairs:
            table[index, outcome] += count
    return table


def qiskit_dataset(design: Design, results: Any) -> Dataset:
    """The dataset from running `qiskit_circuits(design, ...)`; for a BlockwiseDesign, with its standard errors.

    `results` is a backend's Result, a Sampler's result, or a list of count dictionaries.
    """
    labels = _measured_labels(design)
    if isinstance(design, CountsDesign):
        return Dataset(design, _table(results, len(labels), design.dim))
    assert isinstance(design, BlockwiseDesign) and isinstance(design._observables, PauliStrings)
    counts = _table(results, design.shape[0] * len(labels), design.dim).reshape(design.shape[0], len(labels), -1)
    if not (shots := counts.sum(axis=2)).all():
        raise ValueError(f"results[{np.argmin(shots)}] has no counts, and a blockwise design needs every value.")
    supports = design._observables.x | design._observables.z
    signs = (-1.0) ** np.bitwise_count(supports[supports > 0, None] & np.arange(design.dim))
    means = np.einsum("smo,mo->sm", counts, signs) / shots
    values, sigma = np.ones(design.shape), np.full(design.shape, shots.max() ** -0.5)
    values[:, supports > 0] = means
    # Two imagined shots of each sign keep a mean of +-1 from claiming to be exact.
    sigma[:, supports > 0] = np.sqrt((1 - (means * shots / (shots + 4)) ** 2) / shots)
    return Dataset(design, values, sigma=sigma)
