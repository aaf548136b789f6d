"""The real vectors on which a sparse generator acts, and how observables are read from them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qsuper._dynamics.propagator import Sources
from qsuper._maps.operators import Sparse
from qsuper._measurement.readings import Observed
from qsuper._support.arrays import Array
from qsuper._support.linalg import SparseRows


def closure(links: Sparse, is_reached: Array) -> Array:
    """Return a mask of all that the links lead to from a mask, itself included."""
    while True:
        wider = is_reached | (links @ is_reached > 0)
        if np.array_equal(wider, is_reached):
            return wider
        is_reached = wider


class Space(ABC):
    """The terms and the prepared states of an experiment, in D real coordinates.

    Attributes:
        states: The prepared states, (S, D).
        norms: A bound on the eigenvalues of each term, (K,).
    """

    def __init__(self, sources: Sources, states: Array) -> None:
        self.sources = sources
        self.states = states
        self.size = size = states.shape[1]
        count, of_term, targets, origins, entries = sources
        self._places, self._place_of = np.unique(size * targets + origins, return_inverse=True)
        self.norms = np.bincount(size * of_term + targets, abs(entries), size * count).reshape(count, size).max(axis=1)

    @property
    def entry_count(self) -> int:
        """How many entries the matrix has at most."""
        return len(self._places)

    def matrix(self, coefficients: Array) -> SparseRows:
        """Return the sum of the terms with these coefficients, (D, D)."""
        size = self.size
        weighted = self.sources.entries * coefficients[self.sources.terms]
        entries = np.bincount(self._place_of, weighted, len(self._places)).astype(float, copy=False)
        places = self._places[entries != 0]
        return SparseRows(entries[entries != 0], places % size, np.searchsorted(places, size * np.arange(size + 1)))

    @abstractmethod
    def rows(self, observed: Observed) -> Any:
        """Return an array or a sparse matrix with a row for each observable. Rows may be picked and mixed."""

    @abstractmethod
    def read(self, rows: Any, states: Array) -> Array:
        """Return the readings, (M, times, states, kinds), of states (times, states, D, kinds).

        The kinds after the first are changes of the state, and give the changes of the readings.
        """
