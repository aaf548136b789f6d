"""Where the terms of a generator take the entries of rho. Entry (i, j) has the number i N + j."""

from typing import NamedTuple

import numpy as np

from qsuper._maps.operators import Sparse, row_numbers
from qsuper._noise.terms import Term
from qsuper._support.arrays import Array
from qsuper._support.memory import require_memory

_BYTES_OF_A_MOVE = 200  # with the copies that turn it into an entry of a real matrix


class Moves(NamedTuple):
    """Each move adds amplitude * rho[origin] to the rate of change of rho[target], as a part of one term."""

    terms: Array
    targets: Array
    origins: Array
    amplitudes: Array


def _joined(parts: list[Moves]) -> Moves:
    return Moves(*map(np.concatenate, zip(*parts, strict=True)))


class _Columns:
    """The entries of some of K operators, sorted by their column and then by the number of their operator."""

    def __init__(self, operators: dict[int, Sparse], count: int, dim: int) -> None:
        none = np.empty(0, int)
        listed = operators.values()
        terms = np.repeat(np.array(list(operators), int), [operator.nnz for operator in listed])
        rows = np.concatenate([none, *map(row_numbers, listed)])
        keys = count * np.concatenate([none, *(operator.indices for operator in listed)]) + terms
        order = np.argsort(keys, kind="stable")
        self.terms = terms[order]
        self.rows = rows[order]
        self.entries = np.concatenate([none, *(operator.data for operator in listed)])[order]
        self._starts = np.searchsorted(keys[order], np.arange(count * dim + 1))
        self._count = count

    def find(self, columns: Array, terms: Array | None = None) -> tuple[Array, Array]:
        """Return, for each entry in these columns, which of them it is in and its own place.

        With `terms`, only one operator counts in each column.
        """
        keys = self._count * columns + (0 if terms is None else terms)
        first = self._starts[keys]
        lengths = self._starts[keys + (self._count if terms is None else 1)] - first
        total = int(lengths.sum())
        remedy = "Use fewer levels or terms. Leave a dense jump to be found, without terms."
        require_memory(_BYTES_OF_A_MOVE * total, f"A generator with {total:,} entries", remedy)
        which = np.arange(len(keys)).repeat(lengths)
        return which, np.arange(total) + (first + lengths - lengths.cumsum())[which]


class _Mover:
    """Some of the terms, each of which is rho -> G rho + rho G^H + J rho J^H."""

    def __init__(self, terms: list[Term], is_chosen: Array, dim: int) -> None:
        chosen = {int(place): terms[place] for place in np.flatnonzero(is_chosen)}
        drifts = {place: term.drift for place, term in chosen.items()}
        jumps = [jump for term in chosen.values() for jump in term.jumps]
        self._term_of = np.array([place for place, term in chosen.items() for _ in term.jumps], int)
        self._drifts = _Columns(drifts, len(terms), dim)
        self._jumps = _Columns(dict(enumerate(jumps)), max(len(jumps), 1), dim)
        self._dim = dim

    def moves(self, origins: Array) -> Moves:
        """Return all the moves that start from these entries."""
        dim = self._dim
        drifts = self._drifts
        jumps = self._jumps
        rows, columns = np.divmod(origins, dim)

        which, at = drifts.find(rows)
        left = Moves(drifts.terms[at], dim * drifts.rows[at] + columns[which], origins[which], drifts.entries[at])

        which, at = drifts.find(columns)
        targets = dim * rows[which] + drifts.rows[at]
        right = Moves(drifts.terms[at], targets, origins[which], drifts.entries[at].conj())

        which, on_left = jumps.find(rows)
        pair, on_right = jumps.find(columns[which], jumps.terms[on_left])
        targets = dim * jumps.rows[on_left[pair]] + jumps.rows[on_right]
        amplitudes = jumps.entries[on_left[pair]] * jumps.entries[on_right].conj()
        both = Moves(self._term_of[jumps.terms[on_right]], targets, origins[which[pair]], amplitudes)
        return _joined([left, right, both])


def reach(terms: list[Term], is_weak: Array, order: int, starts: Array, dim: int) -> tuple[Array, Moves]:
    """Return the sorted entries that the terms reach from the `starts`, and all the moves on the way.

    The weak terms act `order` times at most: they leave alone the entries that only so many of their moves lead to.
    """
    strong = _Mover(terms, ~is_weak, dim)
    weak = _Mover(terms, is_weak, dim)
    is_reached = np.zeros(dim**2, bool)
    found = []

    def closure(targets: Array) -> Array:
        """Return the new ones among these entries, and among all that the strong terms lead to from them."""
        layers = [np.unique(targets[~is_reached[targets]])]
        while len(layers[-1]):
            is_reached[layers[-1]] = True
            found.append(strong.moves(layers[-1]))
            targets = found[-1].targets
            layers.append(np.unique(targets[~is_reached[targets]]))
        return np.concatenate(layers)

    newest = closure(starts)
    for _ in range(order):
        found.append(weak.moves(newest))
        newest = closure(found[-1].targets)
    return np.flatnonzero(is_reached), _joined(found)
