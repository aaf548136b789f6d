"""A closed system needs no density matrix. Its ket is a real vector, and only the readings are quadratic."""

from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._dynamics.propagator import NO_SOURCES, Sources
from qsuper._dynamics.space import Space, closure
from qsuper._maps.factors import ROUNDING
from qsuper._maps.operators import Sparse, row_numbers
from qsuper._measurement.readings import Observed
from qsuper._noise.terms import Term
from qsuper._support.arrays import Array, interleaved
from qsuper._support.linalg import matmul, transposed
from qsuper._support.memory import ENTRIES_IN_CACHE


def _links(terms: list[Term], is_chosen: Array, dim: int) -> Sparse:
    """Return a matrix that is positive wherever one of the chosen terms has an entry."""
    chosen = [term.operator for term in compress(terms, is_chosen)]
    none = np.empty(0, int)
    rows = np.concatenate([none, *map(row_numbers, chosen)])
    columns = np.concatenate([none, *(operator.indices for operator in chosen)])
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(dim, dim))


def _levels(terms: list[Term], is_weak: Array, kets: Array, observed: Observed) -> Array:
    """Return the levels that the kets reach, and those beyond on which a derivative can still be read."""
    dim = kets.shape[1]
    strong = _links(terms, ~is_weak, dim)
    is_own = closure(strong, abs(kets).max(axis=0) > ROUNDING)
    levels = np.flatnonzero(closure(strong, is_own | (_links(terms, is_weak, dim) @ is_own > 0)))
    if is_own[levels].all():
        return levels
    is_read = is_own.copy()
    is_read[levels] |= observed.support(levels).reshape(len(levels), -1)[is_own[levels]].any(axis=0)
    return levels[closure(strong, is_read)[levels]]


def _real_entries(term: Term, place_of: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of -i H on the interleaved parts of a ket. `place_of` is -1 off its levels.

    The diagonal is centred, since a phase is not read but would cost steps.
    """
    rows = place_of[row_numbers(term.operator)]
    columns = place_of[term.operator.indices]
    is_off = (rows >= 0) & (columns >= 0) & (rows != columns)
    energies = term.operator.diagonal()[place_of >= 0].real
    values = np.concatenate([term.operator.data[is_off], energies - (energies.max() + energies.min()) / 2])
    rows, columns = (2 * np.concatenate([side[is_off], np.arange(count)]) for side in (rows, columns))
    entries = np.concatenate([values.imag, values.real, -values.real, values.imag])
    used = np.flatnonzero(entries)
    return (rows + [[0], [0], [1], [1]]).ravel()[used], (columns + [[0], [1], [0], [1]]).ravel()[used], entries[used]


class Kets(Space):
    """Pure states under terms of H alone, on the n levels that matter. Weak terms have a coefficient of zero."""

    def __init__(self, terms: list[Term], is_weak: Array, kets: Array, observed: Observed) -> None:
        self._levels = _levels(terms, is_weak, kets, observed)
        place_of = np.full(kets.shape[1], -1)
        place_of[self._levels] = np.arange(len(self._levels))
        parts = [_real_entries(term, place_of, len(self._levels)) for term in terms]
        of_term = np.arange(len(terms)).repeat([len(rows) for rows, _, _ in parts])
        rows, columns, entries = map(np.concatenate, zip(NO_SOURCES[2:], *parts, strict=True))
        order = np.argsort(rows, kind="stable")
        sources = Sources(len(terms), of_term[order], rows[order], columns[order], entries[order])
        super().__init__(sources, interleaved(np.ascontiguousarray(kets[:, self._levels], complex)))

    def rows(self, observed: Observed) -> Any:
        return observed.matrices(self._levels)

    def read(self, rows: Any, states: Array) -> Array:
        count = rows.shape[0]
        flat = states.reshape(-1, *states.shape[2:])
        kets = np.ascontiguousarray(flat[:, :, 0]).view(np.result_type(flat, 1j))
        stacked = rows.reshape(-1, len(self._levels)).astype(kets.dtype, copy=False)
        readings = np.empty((len(flat), count, flat.shape[2]), flat.dtype)
        step = max(ENTRIES_IN_CACHE // stacked.shape[0], 1)
        for first in range(0, len(flat), step):
            some = slice(first, first + step)
            is_sparse = scipy.sparse.issparse(stacked)
            images = transposed(stacked @ kets[some].T) if is_sparse else matmul(kets[some], stacked.T)
            readings[some] = interleaved(images).reshape(len(images), count, -1) @ flat[some]
        readings[..., 1:] *= 2
        return np.moveaxis(readings, 1, 0).reshape(count, *states.shape[:2], -1)
