"""A generator of sparse terms as a real sparse matrix, on the entries of rho that matter.

A state is packed as Re rho + Im rho. An entry matters if the terms can reach it from the prepared states, and if it can
in turn reach what is measured. One excitation on six qubits needs 37 entries of 4,096.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._dynamics.propagator import Sources
from qsuper._dynamics.reach import Moves, reach
from qsuper._dynamics.space import Space, closure
from qsuper._maps.factors import ROUNDING
from qsuper._maps.hermitian_basis import packed
from qsuper._maps.operators import row_numbers
from qsuper._measurement.readings import Observed
from qsuper._noise.terms import Term
from qsuper._support.arrays import Array
from qsuper._support.linalg import SPARSE_ENTRY, matmul
from qsuper._support.memory import ENTRIES_IN_CACHE, require_memory
from qsuper._support.threads import map_in_threads

_WORTH_A_CALL = 20_000  # entries of a dense product, which take as long as a call of SciPy's sparse one


def _occupied(states: Array) -> Array:
    """Return the numbers of the entries of rho that any of these kets or matrices has."""
    is_used = abs(states) > ROUNDING
    if states.ndim == 3:
        is_entry = is_used.any(axis=0)
        return np.flatnonzero(is_entry | is_entry.T)
    used = is_used.astype(np.float32)
    levels = np.flatnonzero(is_used.any(axis=0))
    rows, columns = np.nonzero(used[:, levels].T @ used[:, levels])
    return np.asarray(states.shape[1] * levels[rows] + levels[columns])


def _packed_states(states: Array, rows: Array, columns: Array) -> Array:
    """Return some entries, (S, D), of packed kets or matrices."""
    require_memory(56 * len(states) * len(rows), f"Holding {len(states)} states", "Use fewer levels or states.")
    entries = states[:, rows, columns] if states.ndim == 3 else states[:, rows] * states[:, columns].conj()
    return packed(entries[:, None])


def _packed_terms(moves: Moves, term_count: int, entries: Array, dim: int) -> Sources:
    """Return the real matrices of the terms on these packed entries, in the order of their rows."""
    size = len(entries)
    place_of = np.zeros(dim**2, np.intc)
    place_of[entries] = np.arange(size)
    # On packed states, the imaginary part of an amplitude acts on the transposed entry.
    origins = np.concatenate([moves.origins, moves.origins % dim * dim + moves.origins // dim])
    parts = np.concatenate([moves.amplitudes.real, moves.amplitudes.imag])
    used = np.flatnonzero(parts)
    move_of = used % max(len(moves.terms), 1)
    places = place_of[moves.targets[move_of]], size * moves.terms[move_of] + place_of[origins[used]]
    side_by_side = scipy.sparse.csr_array((parts[used], places), shape=(size, size * term_count), dtype=float)
    side_by_side.eliminate_zeros()
    terms, columns = np.divmod(side_by_side.indices.astype(int), size)
    return Sources(term_count, terms, row_numbers(side_by_side), columns, side_by_side.data)


def _among(sources: Sources, is_kept: Array) -> Sources:
    """Return the matrices on the kept entries alone."""
    count, terms, rows, columns, entries = sources
    kept = np.flatnonzero(is_kept[rows] & is_kept[columns])
    new_place = np.cumsum(is_kept) - 1
    return Sources(count, terms[kept], new_place[rows[kept]], new_place[columns[kept]], entries[kept])


class Subspace(Space):
    """The terms, the states and the observables of an experiment, on the D entries that matter.

    Args:
        terms: All that get a coefficient, or a derivative.
        is_weak: True for each term that is followed only up to this `order`. The first is enough for a coefficient of
            zero, since the term then acts only in its own derivative.
        states: Kets, (S, N), or matrices, (S, N, N).

    Attributes:
        levels: The basis states that can be reached, (n,).
        entries: The places of the D entries among the n^2.
    """

    def __init__(self, terms: list[Term], is_weak: Array, order: int, states: Array, observed: Observed) -> None:
        dim = states.shape[1]
        reached, moves = reach(terms, is_weak, order, _occupied(states), dim)
        sources = _packed_terms(moves, len(terms), reached, dim)
        rows, columns = np.divmod(reached, dim)
        starts = _packed_states(states, rows, columns)
        self.levels = np.unique(rows)
        places = len(self.levels) * np.searchsorted(self.levels, rows) + np.searchsorted(self.levels, columns)

        ones = np.ones(len(sources.rows), np.float32)
        links = scipy.sparse.csr_array((ones, (sources.rows, sources.columns)), shape=(len(reached), len(reached)))
        is_kept = closure(links, abs(starts).max(axis=0) > ROUNDING)
        is_kept &= closure(links.T, observed.support(self.levels)[places])
        is_kept[0] = True  # so that there is always an entry

        self.entries = places[is_kept]
        self._rows = rows[is_kept]
        self._columns = columns[is_kept]
        super().__init__(_among(sources, is_kept), starts[:, is_kept])

    def rows(self, observed: Observed) -> Any:
        """A sparse matrix that is small or full becomes an array, since BLAS is then quicker."""
        rows = observed.rows(self.levels, self.entries)
        is_full = scipy.sparse.issparse(rows) and SPARSE_ENTRY * rows.nnz + _WORTH_A_CALL >= math.prod(rows.shape)
        return rows.toarray() if is_full else rows

    def read(self, rows: Any, states: Array) -> Array:
        rows = rows.astype(states.dtype, copy=False)
        flat = states.reshape(-1, *states.shape[2:])

        def of_some(some: Array) -> Array:
            columns = np.moveaxis(some, 1, 0).reshape(some.shape[1], -1)
            return rows @ columns if scipy.sparse.issparse(rows) else matmul(rows, columns)

        # SciPy's product takes no threads, and is quickest on a few dozen columns.
        count = 1 + scipy.sparse.issparse(rows) * min(4 * flat.size // ENTRIES_IN_CACHE, len(flat) - 1)
        products = np.hstack(map_in_threads(of_some, np.array_split(flat, count)))
        return products.reshape(-1, *states.shape[:2], states.shape[3])

    def restricted(self, matrices: Array) -> Array:
        """Return Hermitian matrices, (S, N, N), as packed states, (S, D)."""
        return _packed_states(matrices, self._rows, self._columns)
