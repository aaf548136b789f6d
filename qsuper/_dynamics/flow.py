"""The readings of a time series whose generator is a sum of sparse terms, with their slopes in all its parameters."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from operator import call
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qsuper._dynamics.kets import Kets
from qsuper._dynamics.memo import Kept
from qsuper._dynamics.propagator import NO_SOURCES, Sources, fill_vectors, propagated, sparse_flops
from qsuper._dynamics.subspace import Subspace
from qsuper._maps.bits import excited
from qsuper._maps.hermitian_basis import matrices
from qsuper._measurement.readings import Observed, ObservedStrings
from qsuper._noise.terms import HAMILTONIAN, JUMPS, Term
from qsuper._stages.blocks import Block, Blocks, Change, Gradient
from qsuper._stages.chain import Chain, Stage
from qsuper._support.arrays import EXACT, Array, inner
from qsuper._support.cached import cached_property
from qsuper._support.linalg import SparseRows
from qsuper._support.threads import map_in_threads

_FOR_SLOPES = 1e-5


class Rows(NamedTuple):
    """For each row of values: its state, its row of the design, its time, and whether a shifted origin applies."""

    states: Array
    settings: Array
    times: Array
    is_shifted: Array


class Setup:
    """A space with its observables. Misread Pauli strings also need those that are left when letters are dropped."""

    def __init__(
        self, terms: list[Term], is_weak: Array, order: int, states: Array, observed: Observed, is_misread: bool
    ) -> None:
        self.observed = observed
        read = observed
        if is_misread:
            assert isinstance(observed, ObservedStrings)
            read, self._owners, self._dropped = observed.with_parts()
        self._part_of = read.which
        self.terms = terms
        is_closed = states.ndim == 2 and not any(term.is_jump for term in terms)
        self.space = Kets(terms, is_weak, states, read) if is_closed else Subspace(terms, is_weak, order, states, read)
        self._rows = self.space.rows(read)

    def observables(self, contrast: Block | None, moved: int | None = None) -> Any:
        """Return the observables as they are read, a row each, or their slope in term `moved` of the misreading.

        With P(1|0) = a and P(0|1) = b, each Pauli P of a qubit is read as (1 - a - b) P + (b - a).
        """
        if contrast is None:
            return self._rows
        assert isinstance(self.observed, ObservedStrings)
        bits = excited(self.observed.dim).astype(bool)
        up, down = contrast.rates.dense(2 * len(bits)).reshape(-1, 2).T
        factors = np.array(
            [np.ones(len(bits)), 1 - up - down, down - up]
        )  # for no letter, a kept one and a dropped one
        if moved is not None:
            factors[:, moved // 2] = 0, -1, 2 * (moved % 2) - 1
        letters = (self.observed.x | self.observed.z)[self._owners]
        cases = bits[:, letters].astype(int) + bits[:, self._dropped]
        weights = np.take_along_axis(factors.T, cases, axis=1).prod(axis=0)
        return scipy.sparse.csr_array((weights, (self._owners, self._part_of))) @ self._rows


class Flow(Stage):
    """y = read(exp(t L) rho), for L = sum_k theta_k L_k. It begins a chain, and takes no x.

    Args:
        blocks: The coefficients of the setup's terms, and last any "origin", "contrast" and "bench".
        speeds: How fast each term moves the states, (K,).
        prepare: Where a "bench" among the blocks mixes the states, the chain that gives each distinct one.
        tolerance: The relative error of the values.
        kept: Where to look for results of other flows, and to leave its own.
    """

    def __init__(
        self,
        setup: Setup,
        coefficients: Array,
        speeds: Array,
        blocks: Blocks,
        rows: Rows,
        prepare: Chain | None = None,
        tolerance: float = EXACT,
        kept: Kept | None = None,
    ) -> None:
        self.names = tuple(blocks)
        self._setup = setup
        self._blocks = blocks
        self._rows = rows
        self._coefficients = coefficients
        self._units = speeds * rows.times.max()
        self._used, self._state_of = np.unique(rows.states, return_inverse=True)
        self._moments, self._time_of = np.unique(rows.times, return_inverse=True)
        self._prepare = prepare
        self._tolerance = max(tolerance, EXACT)
        self._kept = kept or Kept(dict, dict)
        self._space = setup.space
        self._shape = len(self._state_of), setup.observed.which.shape[1]

    @cached_property
    def _starts(self) -> Array:
        return self._space.states[self._used] if self._prepare is None else self._restricted(self._prepare.values)

    def _restricted(self, states: Array) -> Array:
        assert isinstance(self._space, Subspace)
        return self._space.restricted(matrices(states))

    @cached_property
    def _matrix(self) -> SparseRows:
        return self._space.matrix(self._coefficients)

    @property
    def radians(self) -> float:
        """A bound on how far the states turn or decay."""
        return float(abs(self._coefficients) @ self._space.norms * self._moments[-1])

    @property
    def flops(self) -> float:
        """Roughly the work of the values with their slopes."""
        lanes = len(self._used) * (1 + len(self._units))
        return sparse_flops(self._space.entry_count, self._space.size, lanes, self.radians)

    def _chunks(self, starts: Array, tolerance: float, sources: Sources) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the states at a few times, (times, S, D, 1 + K), the rows at those times, and the time of each."""
        first = 0
        is_jump = np.array([term.is_jump for term in self._setup.terms], bool)
        damping = float(abs(self._coefficients[is_jump]) @ self._space.norms[is_jump])
        for states in propagated(self._matrix, starts, self._moments, tolerance, sources, damping):
            rows = np.flatnonzero((self._time_of >= first) & (self._time_of < first + len(states)))
            yield states, rows, self._time_of[rows] - first
            first += len(states)

    def _read(self, observables: Any, states: Array, rows: Array, times: Array) -> Array:
        """Return what some rows read from a chunk of states, (kinds, rows, columns)."""
        which = self._setup.observed.which
        state_of = self._state_of[rows]
        if len(which) == 1:
            return self._space.read(observables, states)[which[0]][:, times, state_of].T
        readings = np.empty((states.shape[3], len(rows), which.shape[1]), states.dtype)
        for state in np.unique(state_of):
            own = np.flatnonzero(state_of == state)
            needed, places = np.unique(which[self._rows.settings[rows[own]]], return_inverse=True)
            table = self._space.read(observables[needed], states[:, state, None])[:, :, 0]
            readings[:, own] = np.moveaxis(table[places.reshape(len(own), -1), times[own, None]], 2, 0)
        return readings

    @cached_property
    def _observables(self) -> Any:
        return self._setup.observables(self._blocks.get("contrast"))

    def apply(self, x: Array) -> Array:
        kept = self._kept.values()
        if not kept:
            values = np.empty(self._shape)
            for states, rows, times in self._chunks(self._starts, self._tolerance, NO_SOURCES):
                values[rows] = self._read(self._observables, states, rows, times)[0]
            kept["values"] = values
        return kept["values"]

    def _of_terms(self, places: list[int]) -> Array:
        """Return the slopes in the setup's terms at these rising places, (terms, rows, columns)."""
        at_once = 9 if fill_vectors(len(self._used)) else len(places)  # more would not fit in the cache
        slopes = np.empty((len(places), *self._shape))
        for first in range(0, len(places), at_once):
            self._fill_slopes(places[first : first + at_once], slopes[first : first + at_once])
        return slopes

    def _fill_slopes(self, places: list[int], slopes: Array) -> None:
        _, terms, targets, origins, entries = self._space.sources
        used = np.isin(terms, places)
        scaled = entries[used] / self._units[terms[used]]
        sources = Sources(len(places), np.searchsorted(places, terms[used]), targets[used], origins[used], scaled)
        for states, rows, times in self._chunks(self._starts, _FOR_SLOPES, sources):
            slopes[:, rows] = self._read(self._observables, states, rows, times)[1:] * self._units[places, None, None]

    def _of_readout(self, keys: list[tuple[str, int]]) -> Array:
        """Return the slopes in the origin and in the misreading, which are readings of the states themselves."""
        contrast = self._blocks.get("contrast")
        misread = {term: self._setup.observables(contrast, term) for name, term in keys if name == "contrast"}
        slopes = np.empty((len(keys), *self._shape))
        for states, rows, times in self._chunks(self._starts, _FOR_SLOPES, NO_SOURCES):
            for slope, (name, term) in zip(slopes, keys, strict=True):
                if name == "contrast":
                    slope[rows] = self._read(misread[term], states, rows, times)[0]
                else:
                    moving = self._read(self._observables, self._with_velocity(states), rows, times)[1]
                    slope[rows] = moving * self._rows.is_shifted[rows, None]
        return slopes

    def _of_bench(self, places: list[int]) -> Array:
        """Return the slopes through the prepared states. The values are linear in those, so all move at once."""
        assert self._prepare is not None
        moved = [self._prepare.derivative({"bench": unit}) for unit in np.eye(len(self._blocks["bench"].terms))[places]]
        used = np.flatnonzero([change.any() for change in moved])
        slopes = np.zeros((len(places), *self._shape))
        if len(used):
            starts = np.concatenate([self._restricted(moved[place]) for place in used])
            for states, rows, times in self._chunks(starts, _FOR_SLOPES, NO_SOURCES):
                as_kinds = np.moveaxis(states.reshape(len(states), len(used), len(self._used), -1), 1, 3)
                slopes[used[:, None], rows] = self._read(self._observables, as_kinds, rows, times)
        return slopes

    @cached_property
    def _slopes(self) -> dict[str, list[Array]]:
        """For each block the slopes of the values in each term, (rows, columns). Only new ones are propagated."""
        known = self._kept.slopes()
        keys = {name: [(name, term) for term in block.terms.tolist()] for name, block in self._blocks.items()}
        of_terms = [*keys.get(HAMILTONIAN, ()), *keys.get(JUMPS, ())]
        jobs = []
        new_keys = []
        for listed, propagate in ((of_terms, self._of_terms), (keys.get("bench", []), self._of_bench)):
            places = [place for place, key in enumerate(listed) if key not in known]
            if places:
                jobs.append(partial(propagate, places))
                new_keys += [listed[place] for place in places]
        # A single state keeps only one thread of the kernel busy.
        found = map_in_threads(call, jobs) if len(self._used) == 1 else map(call, jobs)
        known.update(zip(new_keys, chain.from_iterable(found), strict=True))
        others = [key for listed in keys.values() for key in listed if key not in known]
        if others:
            known.update(zip(others, self._of_readout(others), strict=True))
        return {name: [known[key] for key in listed] for name, listed in keys.items()}

    def _with_velocity(self, states: Array) -> Array:
        """Return states, (times, S, D, 1), with their derivative in time as a second kind."""
        matrix = scipy.sparse.csr_array(tuple(self._matrix), shape=2 * (self._space.size,))
        velocity = (matrix @ states.reshape(-1, self._space.size).T).T
        return np.concatenate([states, velocity.reshape(states.shape).astype(states.dtype)], axis=3)

    def dual(self, w: Array) -> Array:
        raise NotImplementedError

    def derivative(self, change: Change, x: Array) -> Array:
        moving = [
            (value, self._slopes[name][place])
            for name in self.names
            for place, value in enumerate(change.get(name, ()))
            if value
        ]
        if len(moving) == 1 and moving[0][0] == 1:
            return moving[0][1]  # the information asks for every one, and copies would double the memory
        return np.sum([value * slopes for value, slopes in moving], axis=0)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {name: np.array([inner(slope, w) for slope in slopes]) for name, slopes in self._slopes.items()}
