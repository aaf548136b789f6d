"""What an experiment reads from a state, as rows that multiply the packed state Re rho + Im rho."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._maps.hermitian_basis import packed
from qsuper._support.arrays import Array


class Observed(ABC):
    """M distinct observables.

    Attributes:
        which: The observable of each row and column of the design; or of each column, (1, columns), if all rows share.
    """

    which: Array

    @abstractmethod
    def support(self, levels: Array) -> Array:
        """Return a mask, (n^2,), of the packed entries on some levels that any observable reads."""

    @abstractmethod
    def rows(self, levels: Array, entries: Array) -> Any:
        """Return the observables on some of those entries, (M, D), as an array or a sparse matrix."""


class ObservedMatrices(Observed):
    def __init__(self, matrices: Array, which: Array) -> None:
        self._matrices = matrices
        self.which = which

    def _packed(self, levels: Array) -> Array:
        return packed(self._matrices[:, levels[:, None], levels])

    def support(self, levels: Array) -> Array:
        return np.asarray(self._packed(levels).any(axis=0))

    def rows(self, levels: Array, entries: Array) -> Array:
        return self._packed(levels)[:, entries]


class ObservedStrings(Observed):
    """Pauli strings, by their X and Z masks in the shape of `which`."""

    def __init__(self, x: Array, z: Array, dim: int) -> None:
        keys, which = np.unique(x * dim + z, return_inverse=True)
        self.x, self.z = np.divmod(keys, dim)
        self.which = which.reshape(x.shape)
        self.dim = dim

    def _places(self, x: Array, levels: Array) -> Array:
        """Return where each mask's entry in each row lies among the n^2, (masks, n); -1 if outside the levels."""
        place_of = np.full(self.dim, -1)
        place_of[levels] = np.arange(len(levels))
        columns = place_of[levels ^ x[:, None]]
        return np.where(columns < 0, -1, len(levels) * np.arange(len(levels)) + columns)

    def support(self, levels: Array) -> Array:
        is_read = np.zeros(len(levels) ** 2 + 1, bool)
        is_read[self._places(np.unique(self.x), levels)] = True
        return is_read[:-1]

    def rows(self, levels: Array, entries: Array) -> Any:
        entry_of = np.full(len(levels) ** 2 + 1, -1)
        entry_of[entries] = np.arange(len(entries))
        columns = entry_of[self._places(self.x, levels)]
        quarter_turns = np.bitwise_count(self.x & self.z)[:, None] + 2 * np.bitwise_count(self.z[:, None] & levels)
        signs = np.array([1.0, -1, -1, 1])[quarter_turns & 3]  # Re + Im of the powers of -i
        is_kept = columns >= 0
        places = np.nonzero(is_kept)[0], columns[is_kept]
        return scipy.sparse.csr_array((signs[is_kept], places), shape=(len(self.x), len(entries)))

    def with_parts(self) -> tuple["ObservedStrings", Array, Array]:
        """Return the strings that are left when any letters are dropped, the string that each comes from, and the
        mask of the qubits that it has lost."""
        owners = np.arange(len(self.x))
        dropped = np.zeros(len(owners), int)
        for bit in 1 << np.arange(self.dim.bit_length() - 1):
            has_letter = (self.x | self.z)[owners] & bit > 0
            dropped = np.concatenate([dropped, dropped[has_letter] | bit])
            owners = np.concatenate([owners, owners[has_letter]])
        return ObservedStrings(self.x[owners] & ~dropped, self.z[owners] & ~dropped, self.dim), owners, dropped
