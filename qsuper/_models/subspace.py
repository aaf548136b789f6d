"""A generator of sparse terms as a real sparse matrix, on the entries of rho that matter.

A state is packed as Re rho + Im rho. An entry matters if the terms can reach it from the prepared states, and if it can
in turn reach what is measured. One excitation on six qubits needs 37 entries of 4,096.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from qsuper._maps.hermitian_basis import packed
from qsuper._maps.operators import Sparse
from qsuper._measurement.readings import Observed
from qsuper._models.propagator import Sources
from qsuper._noise.terms import Term
from qsuper._support.arrays import Array
from qsuper._support.memory import require_memory

_FAINT = 1e-14  # an amplitude that is only rounding


def _is_used(states: Array) -> Array:
    """Return for each place on the last axis whether any state has an amplitude there."""
    return np.asarray((abs(states) > _FAINT).reshape(-1, states.shape[-1]).any(axis=0))


def _links(matrices: Sequence[Sparse], size: int) -> Sparse:
    """Return a matrix that has an entry wherever one of these has."""
    parts = [matrix.tocoo() for matrix in matrices]
    rows = np.concatenate([np.empty(0, int), *(part.row for part in parts)])
    columns = np.concatenate([np.empty(0, int), *(part.col for part in parts)])
    return scipy.sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=(size, size))


def _closure(links: Sparse, is_reached: Array) -> Array:
    """Return a mask of all that the links lead to from a mask, itself included."""
    while True:
        wider = is_reached | (links @ is_reached > 0)
        if np.array_equal(wider, is_reached):
            return wider
        is_reached = wider


def _reach(active: Sparse, passive: Sparse, start: Array) -> Array:
    """Return a mask of all that the active links lead to, with at most one passive link on the way."""
    reached = _closure(active, start)
    return _closure(active, reached | (passive @ reached > 0))


def _packed_matrix(term: Term, levels: Array) -> Sparse:
    """Return the real matrix of a term on the packed states of some levels, (n^2, n^2)."""
    count = len(levels)
    drift = term.drift[levels][:, levels].tocoo()
    every = np.arange(count)
    # G rho, and rho G^H.
    rows = [drift.row[:, None] * count + every, every * count + drift.row[:, None]]
    columns = [drift.col[:, None] * count + every, every * count + drift.col[:, None]]
    entries: list[Array] = [np.repeat(drift.data, count), np.repeat(drift.data.conj(), count)]
    if term.is_jump:
        jump = term.operator[levels][:, levels].tocoo()
        require_memory(200 * jump.nnz**2, f"The dense jump {term.name!r}", "Leave it to be found, without terms.")
        rows.append(jump.row[:, None] * count + jump.row)
        columns.append(jump.col[:, None] * count + jump.col)
        entries.append(np.outer(jump.data, jump.data.conj()))
    row, column, entry = (np.concatenate([part.ravel() for part in parts]) for parts in (rows, columns, entries))
    # On packed states the imaginary part of an entry acts on the transposed place.
    transposed = column % count * count + column // count
    places = np.tile(row, 2), np.concatenate([column, transposed])
    matrix = scipy.sparse.csr_array((np.concatenate([entry.real, entry.imag]), places), shape=(count**2, count**2))
    matrix.eliminate_zeros()
    return matrix


class Subspace:
    """The terms, the states and the observables of an experiment, on the D entries that matter.

    Args:
        terms: All that get a coefficient, or a derivative.
        is_active: False for each term whose coefficient is zero, so that it acts only once, in its own derivative.
        states: Kets, (S, N), or matrices, (S, N, N).

    Attributes:
        levels: The basis states that can be reached, (n,).
        entries: The places of the D entries among the n^2.
        states: The packed states, (S, D).
    """

    def __init__(self, terms: list[Term], is_active: Array, states: Array, observed: Observed) -> None:
        def links(matrices: list[list[Sparse]], size: int) -> tuple[Sparse, Sparse]:
            active = [matrix for own, flag in zip(matrices, is_active, strict=True) if flag for matrix in own]
            passive = [matrix for own, flag in zip(matrices, is_active, strict=True) if not flag for matrix in own]
            return _links(active, size), _links(passive, size)

        is_occupied = _is_used(states)
        on_levels = links([[term.drift, term.operator] for term in terms], len(is_occupied))
        self.levels = np.flatnonzero(_reach(*on_levels, is_occupied))

        count = len(self.levels)
        size = (
            100 * count * sum(term.drift.nnz * count // len(is_occupied) for term in terms)
            + 24 * len(states) * count**2
        )
        require_memory(size, f"A generator on {count} levels", "Use fewer levels, states or terms.")
        if states.ndim == 2:
            kets = states[:, self.levels]
            starts = packed(kets[:, :, None] * kets[:, None].conj())
        else:
            starts = packed(states[:, self.levels][:, :, self.levels])
        matrices = [_packed_matrix(term, self.levels) for term in terms]
        active, passive = links([[matrix] for matrix in matrices], count**2)
        is_reached = _reach(active, passive, _is_used(starts))
        is_seen = _reach(active.T.tocsr(), passive.T.tocsr(), observed.support(self.levels))
        is_kept = is_reached & is_seen
        is_kept[0] = True  # so that there is always an entry
        self.entries = np.flatnonzero(is_kept)
        self.states = starts[:, self.entries]
        self.sources = _joined(matrices, is_kept)
        self._places, self._place_of = np.unique(
            self.sources.rows * len(self.entries) + self.sources.columns, return_inverse=True
        )

    def restricted(self, matrices: Array) -> Array:
        """Return Hermitian matrices, (S, N, N), as packed states, (S, D)."""
        return packed(matrices[:, self.levels][:, :, self.levels])[:, self.entries]

    def matrix(self, coefficients: Array) -> Sparse:
        """Return the sum of the terms with these coefficients, (D, D)."""
        size = len(self.entries)
        weighted = self.sources.entries * coefficients[self.sources.terms]
        entries = np.bincount(self._place_of, weighted, len(self._places))
        places = self._places[entries != 0]
        starts = np.searchsorted(places, size * np.arange(size + 1))
        return scipy.sparse.csr_array((entries[entries != 0], places % size, starts), shape=(size, size), dtype=float)


def _joined(matrices: list[Sparse], is_kept: Array) -> Sources:
    """Return the entries of all the matrices among the kept places, in the order of their rows."""
    parts = [matrix.tocoo() for matrix in matrices]
    terms = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    rows = np.concatenate([np.empty(0, int), *(part.row for part in parts)])
    columns = np.concatenate([np.empty(0, int), *(part.col for part in parts)])
    entries = np.concatenate([np.empty(0), *(part.data for part in parts)])
    kept = np.flatnonzero(is_kept[rows] & is_kept[columns])
    kept = kept[np.argsort(rows[kept], kind="stable")]
    new_place = np.cumsum(is_kept) - 1
    return Sources(len(parts), terms[kept], new_place[rows[kept]], new_place[columns[kept]], entries[kept])
