"""What an experiment reads from a state, as rows that multiply the packed state Re rho + Im rho."""

import zlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._maps.hermitian_basis import packed
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property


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

    @abstractmethod
    def matrices(self, levels: Array) -> Any:
        """Return the observables themselves on some levels, (M, n^2), as an array or a sparse matrix."""

    @property
    @abstractmethod
    def keys(self) -> Array:
        """A positive number for each observable, (M,), by which it is known again in another design."""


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

    def matrices(self, levels: Array) -> Array:
        return self._matrices[:, levels[:, None], levels].reshape(len(self._matrices), -1)

    @cached_property
    def keys(self) -> Array:
        return np.array([1 + zlib.crc32((matrix.astype(np.complex64) + 0).tobytes()) for matrix in self._matrices])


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

    def _with_phases(self, phases: Array, levels: Array, columns: Array, width: int) -> Any:
        """Return a sparse matrix, (M, width), with these values for the powers of -i. Columns of -1 are left out."""
        quarter_turns = np.bitwise_count(self.x & self.z)[:, None] + 2 * np.bitwise_count(self.z[:, None] & levels)
        is_kept = columns >= 0
        places = np.nonzero(is_kept)[0], columns[is_kept]
        return scipy.sparse.csr_array((phases[quarter_turns[is_kept] & 3], places), shape=(len(self.x), width))

    def rows(self, levels: Array, entries: Array) -> Any:
        entry_of = np.full(len(levels) ** 2 + 1, -1)
        entry_of[entries] = np.arange(len(entries))
        columns = entry_of[self._places(self.x, levels)]
        return self._with_phases(np.array([1.0, -1, -1, 1]), levels, columns, len(entries))

    def matrices(self, levels: Array) -> Any:
        return self._with_phases(np.array([1, -1j, -1, 1j]), levels, self._places(self.x, levels), len(levels) ** 2)

    @property
    def keys(self) -> Array:
        return 1 + self.x * self.dim + self.z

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
