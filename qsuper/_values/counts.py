"""The laboratory design: prepare a state, measure every qubit in a Pauli basis, and count outcomes."""

from typing import Any

import numpy as np

from qsuper._support import checks
from qsuper._support.arrays import Array, Seed
from qsuper._support.memory import require_memory
from qsuper._values import paulis
from qsuper._values.design import Design, planned_size

_CIRCUITS_PER_RANK_AND_DIM = 13


class CountsDesign(Design):
    """One circuit a row. Values are counts, (rows, N), with outcomes in binary order.

    Args:
        preparations: For each circuit, a product state such as "Z+ X-", or a ket.
        bases: For each circuit, the measured axes, such as "XZ". Outcome 0 is the +1 eigenstate.
        readout: Assignment matrices, (qubits, 2, 2): readout[q][i, j] = P(read i | was j).

    The leftmost label, bit or matrix belongs to the first Kronecker factor.

    >>> CountsDesign(["Z+ X-", "Y+ Z+"], ["XZ", "ZZ"]).shape
    (2, 4)
    """

    preparations: tuple[str, ...] | Array
    bases: tuple[str, ...]
    readout: Array | None
    _state_codes: Array | None
    _basis_codes: Array

    def __init__(self, preparations: Any, bases: Any, *, readout: Any = None) -> None:
        basis_codes = paulis.letter_codes("bases", paulis.as_sequence("bases", bases), paulis.AXES)
        rows, qubits = basis_codes.shape
        entries = paulis.as_sequence("preparations", preparations)
        if all(isinstance(entry, str) for entry in entries):
            state_codes = paulis.state_codes("preparations", entries)
            self._set(preparations=paulis.spell(state_codes, paulis.STATES, " "), _state_codes=state_codes)
            dim = 2 ** state_codes.shape[1]
        else:
            kets = checks.unit_kets("preparations", [_as_ket(entry) for entry in entries])
            self._set(preparations=kets, _state_codes=None)
            dim = kets.shape[1]
        if (len(entries), dim) != (rows, 2**qubits):
            raise ValueError(
                f"preparations and bases must match one to one; got {len(entries)} preparations of dimension {dim} "
                f"and {rows} bases on {qubits} qubits."
            )
        self._set(bases=paulis.spell(basis_codes, paulis.AXES), _basis_codes=basis_codes)
        self._set(readout=None if readout is None else _assignment_matrices(readout, qubits))
        self._set(dim=dim, dims=(2,) * qubits, shape=(rows, dim))

    @classmethod
    def random(
        cls, dim: int, *, rank: int, seed: Seed = None, circuits: int | None = None, readout: Any = None
    ) -> "CountsDesign":
        """Distinct random settings: enough for channels up to this rank, or as many as `circuits`.

        >>> CountsDesign.random(64, rank=3, seed=0).shape
        (2496, 64)
        """
        (dim, rank), rng = planned_size(dim, rank), checks.generator(seed)
        qubits = paulis.require_qubits(dim, "CountsDesign")
        if circuits is None:
            circuits = min(18**qubits, _CIRCUITS_PER_RANK_AND_DIM * max(rank, 2) * dim)
        circuits = checks.integer("circuits", circuits, 1, 18**qubits)
        require_memory(1000 * circuits, f"A design of {circuits} circuits", "Lower dim, rank or circuits.")
        codes = paulis.digits(np.sort(rng.choice(18**qubits, circuits, replace=False)), 18, qubits)
        return cls(paulis.spell(codes // 3, paulis.STATES, " "), paulis.spell(codes % 3, paulis.AXES), readout=readout)

    def _rows(self, kept: Array) -> "CountsDesign":
        return CountsDesign(np.asarray(self.preparations)[kept], np.asarray(self.bases)[kept], readout=self.readout)


def _as_ket(entry: Any) -> Any:
    return paulis.product_kets(paulis.state_codes("preparations", [entry]))[0] if isinstance(entry, str) else entry


def _assignment_matrices(readout: Any, qubits: int) -> Array:
    matrices = checks.real_array("readout", readout)
    if matrices.shape != (qubits, 2, 2):
        raise ValueError(f"readout must have shape ({qubits}, 2, 2), a matrix for each qubit; got {matrices.shape}.")
    checks.require_all("readout", matrices, matrices >= 0, "probabilities")
    totals = matrices.sum(axis=1)
    remedy = "readout[q][i, j] is P(read i | was j), so a matrix whose rows sum to 1 needs transposing."
    checks.require_all("the column sums of readout", totals, abs(totals - 1) <= 1e-6, "1", remedy)
    contrast = np.linalg.det(matrices)
    remedy = "Such a readout tells nothing of its qubit."
    checks.require_all("the determinants of readout", contrast, abs(contrast) > 1e-6, "nonzero", remedy)
    return matrices
