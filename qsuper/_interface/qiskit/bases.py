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
        """For each qubit, first Kronecker factor first, all its states or all its measurements' effects."""
        tables = []
        for column, qubit in zip(indices.T, self.qubits, strict=True):
            count = self.basis.index_shape([qubit])[0]
            if tuple(self.basis.matrix_shape([qubit])) != (2,) or column.max() >= count:
                raise ValueError(
                    f"The {role} basis {self.basis.name} must act on qubits, and have element {column.max()}."
                )
            if role == "preparation":
                tables.append(np.array([self.basis.matrix([index], [qubit]) for index in range(count)]))
            elif tuple(self.basis.outcome_shape([qubit])) == (2,):
                tables.append(
                    np.array([[self.basis.matrix([index], bit, [qubit]) for bit in (0, 1)] for index in range(count)])
                )
            else:
                raise ValueError(f"The measurement basis {self.basis.name} must have two outcomes on each qubit.")
        return tables[::-1]

    @property
    def is_correlated(self) -> bool:
        custom = getattr(self.basis, "_qubit_povms", None) or getattr(self.basis, "_qubit_states", None) or {}
        return any(len(qubits) > 1 for qubits in custom)


def _chosen(tables: list[Array], indices: Array) -> Array:
    return np.stack([table[column] for table, column in zip(tables, indices.T[::-1], strict=True)], axis=1)


def _labels(projectors: Array, known: Array, alphabet: Sequence[str], separator: str) -> tuple[str, ...] | None:
    same = abs(projectors[:, :, None] - known).max(axis=(3, 4)) < 1e-9
    return paulis.spell(same.argmax(axis=2), alphabet, separator) if same.any(axis=2).all() else None


def _preparations(placed: Placed, indices: Array) -> Any:
    if placed.is_correlated:
        return [placed.basis.matrix(row, placed.qubits) for row in indices.tolist()]
    states = _chosen(placed.elements("preparation", indices), indices)
    if (labels := _labels(states, _PROJECTORS, paulis.STATES, " ")) is not None:
        return labels
    weights, vectors = np.linalg.eigh(states)
    return products(vectors[..., 1:])[:, :, 0] if weights[..., 0].max() < 1e-9 else products(states)


def _measurements(placed: Placed, indices: Array) -> tuple[Any, Array | None]:
    """The bases, and the readout errors that their effects carry."""
    if not placed.is_correlated:
        weights, vectors = np.linalg.eigh(_chosen(placed.elements("measurement", indices), indices)[:, :, 0])
        if np.ptp(weights, axis=0).max() < 1e-9:
            reads_zero = np.clip(weights[0, :, ::-1], 0, 1)
            readout = np.stack([reads_zero, 1 - reads_zero], axis=1)
            first = vectors[..., 1]
            labels = _labels(first[..., :, None] * first[..., None, :].conj(), _PROJECTORS[::2], paulis.AXES, "")
            is_ideal = np.allclose(readout, np.eye(2))
            return labels or products(vectors[..., ::-1]), None if is_ideal else readout
    outcomes = range(2 ** len(placed.qubits))
    effects = [[placed.basis.matrix(row, outcome, placed.qubits) for outcome in outcomes] for row in indices.tolist()]
    return effects, None


def design_of(preparation: Placed, measurement: Placed, prepared: Array, measured: Array, readout: Any) -> CountsDesign:
    """`prepared` and `measured` index the elements, with a column for each qubit in Qiskit's order."""
    bases, own = _measurements(measurement, measured)
    return CountsDesign(_preparations(preparation, prepared), bases, readout=own if readout is None else readout)
