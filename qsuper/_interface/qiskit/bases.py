"""From the bases of qiskit-experiments, and the indices of their elements, to a design."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._maps import paulis
from qsuper._support.arrays import Array, products

_PROJECTORS = np.einsum("si,sj->sij", paulis.KETS, paulis.KETS.conj())


class Placed(NamedTuple):
    """A basis, and the physical qubits that it acts on, in Qiskit's order."""

    basis: Any
    qubits: Sequence[int]

    def elements(self, role: str, indices: Array) -> list[Array]:
        """Return each qubit's states, (count, 2, 2), or its measurements' effects, (count, 2, 2, 2).

        The first Kronecker factor comes first. `indices`, (circuits, qubits), are the elements that must exist.
        """
        tables = []
        for column, qubit in zip(indices.T, self.qubits, strict=True):
            count = self.basis.index_shape([qubit])[0]
            if tuple(self.basis.matrix_shape([qubit])) != (2,) or column.max() >= count:
                raise ValueError(
                    f"The {role} basis {self.basis.name} must act on qubits, and have element {column.max()}."
                )
            if role == "preparation":
                table = [self.basis.matrix([index], [qubit]) for index in range(count)]
            elif tuple(self.basis.outcome_shape([qubit])) == (2,):
                table = [[self.basis.matrix([index], bit, [qubit]) for bit in (0, 1)] for index in range(count)]
            else:
                raise ValueError(f"The measurement basis {self.basis.name} must have two outcomes on each qubit.")
            tables.append(np.array(table))
        return tables[::-1]

    @property
    def is_correlated(self) -> bool:
        """Whether some elements are given for several qubits together."""
        custom = getattr(self.basis, "_qubit_povms", None) or getattr(self.basis, "_qubit_states", None) or {}
        return any(len(qubits) > 1 for qubits in custom)


def _chosen(tables: list[Array], indices: Array) -> Array:
    """Return the element, (circuits, qubits, ...), that each circuit uses on each Kronecker factor."""
    columns = indices.T[::-1]
    return np.stack([table[column] for table, column in zip(tables, columns, strict=True)], axis=1)


def _labels(projectors: Array, known: Array, alphabet: Sequence[str], separator: str) -> tuple[str, ...] | None:
    """Return a label for each row of projectors, (circuits, qubits, 2, 2), or None unless all are among the known."""
    same = abs(projectors[:, :, None] - known).max(axis=(3, 4)) < 1e-9
    if not same.any(axis=2).all():
        return None
    return paulis.spell(same.argmax(axis=2), alphabet, separator)


def _preparations(placed: Placed, indices: Array) -> Any:
    """Return the state of each circuit in the simplest form that holds all: labels, kets or density matrices."""
    if placed.is_correlated:
        return [placed.basis.matrix(row, placed.qubits) for row in indices.tolist()]
    states = _chosen(placed.elements("preparation", indices), indices)
    labels = _labels(states, _PROJECTORS, paulis.STATES, " ")
    if labels is not None:
        return labels
    weights, vectors = np.linalg.eigh(states)
    are_pure = weights[..., 0].max() < 1e-9
    return products(vectors[..., 1:])[:, :, 0] if are_pure else products(states)


def _measurements(placed: Placed, indices: Array) -> tuple[Any, Array | None]:
    """Return the measurement of each circuit, and the readout errors, (qubits, 2, 2) or None, in its effects.

    Measurements are labels or unitaries where each qubit has one readout error in all bases, and effects otherwise.
    """
    if not placed.is_correlated:
        qubit_effects = _chosen(placed.elements("measurement", indices), indices)
        weights, vectors = np.linalg.eigh(qubit_effects[:, :, 0])
        if np.ptp(weights, axis=0).max() < 1e-9:
            reads_zero = np.clip(weights[0, :, ::-1], 0, 1)
            readout = np.stack([reads_zero, 1 - reads_zero], axis=1)
            zero_kets = vectors[..., 1]
            projectors = zero_kets[..., :, None] * zero_kets[..., None, :].conj()
            labels = _labels(projectors, _PROJECTORS[::2], paulis.AXES, "")
            bases = labels or products(vectors[..., ::-1])
            is_ideal = np.allclose(readout, np.eye(2))
            return bases, None if is_ideal else readout
    outcomes = range(2 ** len(placed.qubits))
    effects = [[placed.basis.matrix(row, outcome, placed.qubits) for outcome in outcomes] for row in indices.tolist()]
    return effects, None


def design_of(preparation: Placed, measurement: Placed, prepared: Array, measured: Array, readout: Any) -> CountsDesign:
    """Return the design whose circuits use these elements of two bases.

    `prepared` and `measured`, (circuits, qubits), index the elements, with the qubits in Qiskit's order.
    """
    bases, own_readout = _measurements(measurement, measured)
    states = _preparations(preparation, prepared)
    return CountsDesign(states, bases, readout=own_readout if readout is None else readout)
