"""The readings of a time series whose generator is a sum of sparse terms, with their slopes in all its parameters."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qsuper._dynamics.propagator import NO_SOURCES, Sources, propagated, sparse_flops
from qsuper._dynamics.subspace import Subspace
from qsuper._maps.bits import excited
from qsuper._maps.hermitian_basis import matrices
from qsuper._measurement.readings import Observed, ObservedStrings
from qsuper._noise.terms import Term
from qsuper._stages.blocks import Block, Blocks, Change, Gradient
from qsuper._stages.chain import Chain, Stage
from qsuper._support.arrays import Array
from qsuper._support.linalg import SparseRows, matmul

_EXACT = 1e-13
_FOR_SLOPES = 1e-5
_DENSE_FROM = 0.05  # the share of entries from which BLAS beats a sparse product
_SPARSE_OVERHEAD = 1000  # entries that take as long as a call of SciPy's product


class Rows(NamedTuple):
    """For each row of values: its state, its row of the design, its time, and whether a shifted origin applies."""

    states: Array
    settings: Array
    times: Array
    is_shifted: Array


def _quickest_form(observables: Any) -> Any:
    """Return a sparse matrix as an array if it is small or full, since BLAS is then quicker."""
    if not scipy.sparse.issparse(observables):
        return observables
    is_sparse = observables.nnz + _SPARSE_OVERHEAD < _DENSE_FROM * math.prod(observables.shape)
    return observables if is_sparse else observables.toarray()


class Setup:
    """A subspace with its observables. Misread Pauli strings also need those that are left when letters are dropped."""

    def __init__(
        self, terms: list[Term], is_weak: Array, order: int, states: Array, observed: Observed, is_misread: bool
    ) -> None:
        self.observed = observed
        read = observed
        if is_misread:
            assert isinstance(observed, ObservedStrings)
            read, self._owners, self._dropped = observed.with_parts()
        self._part_of = read.which
        self.subspace = Subspace(terms, is_weak, order, states, read)
        self._rows = _quickest_form(read.rows(self.subspace.levels, self.subspace.entries))

    def observables(self, contrast: Block | None, moved: int | None = None) -> Any:
        """Return the observables as they are read, (M, D), or their slope in the term `moved` of the misreading.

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


def _product(observables: Any, states: Array) -> Array:
    """Return the readings, (M, times, states, kinds), of states (times, states, D, kinds)."""
    flat = np.moveaxis(states, 2, 0).reshape(states.shape[2], -1)
    observables = observables.astype(flat.dtype, copy=False)
    product = observables @ flat if scipy.sparse.issparse(observables) else matmul(observables, flat)
    return np.asarray(product).reshape(-1, *states.shape[:2], states.shape[3])


class Flow(Stage):
    """y = read(exp(t L) rho), for L = sum_k theta_k L_k. It begins a chain, and takes no x.

    Args:
        blocks: The coefficients of the setup's terms, and last any "origin", "contrast" and "bench".
        speeds: How fast each term moves the states, (K,).
        prepare: Where a "bench" among the blocks mixes the states, the chain that gives each distinct one.
    """

    def __init__(
        self, setup: Setup, coefficients: Array, speeds: Array, blocks: Blocks, rows: Rows, prepare: Chain | None = None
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
        subspace = setup.subspace
        self._starts = subspace.states[self._used] if prepare is None else subspace.restricted(matrices(prepare.values))

    @cached_property
    def _matrix(self) -> SparseRows:
        return self._setup.subspace.matrix(self._coefficients)

    @property
    def flops(self) -> float:
        """Roughly the work of the values with their slopes."""
        subspace = self._setup.subspace
        lanes = len(self._used) * (1 + len(self._units))
        radians = float(abs(self._coefficients) @ subspace.norms) * self._moments[-1]
        return sparse_flops(subspace.entry_count, len(subspace.entries), lanes, radians)

    def _chunks(self, starts: Array, tolerance: float, sources: Sources) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the states at a few times, (times, S, D, 1 + K), the rows at those times, and the time of each."""
        first = 0
        for states in propagated(self._matrix, starts, self._moments, tolerance, sources):
            rows = np.flatnonzero((self._time_of >= first) & (self._time_of < first + len(states)))
            yield states, rows, self._time_of[rows] - first
            first += len(states)

    def _read(self, observables: Any, states: Array, rows: Array, times: Array) -> Array:
        """Return what some rows read from a chunk of states, (kinds, rows, columns)."""
        which = self._setup.observed.which
        state_of = self._state_of[rows]
        if len(which) == 1:
            return _product(observables, states)[which[0]][:, times, state_of].T
        readings = np.empty((states.shape[3], len(rows), which.shape[1]), states.dtype)
        for state in np.unique(state_of):
            own = np.flatnonzero(state_of == state)
            needed, places = np.unique(which[self._rows.settings[rows[own]]], return_inverse=True)
            table = _product(observables[needed], states[:, state, None])[:, :, 0]
            readings[:, own] = np.moveaxis(table[places.reshape(len(own), -1), times[own, None]], 2, 0)
        return readings

    def apply(self, x: Array) -> Array:
        return self._readings(self._starts, _EXACT)

    def _readings(self, starts: Array, tolerance: float) -> Array:
        observables = self._setup.observables(self._blocks.get("contrast"))
        values = np.empty((len(self._state_of), self._setup.observed.which.shape[1]))
        for states, rows, times in self._chunks(starts, tolerance, NO_SOURCES):
            values[rows] = self._read(observables, states, rows, times)[0]
        return values

    def _bench_slopes(self) -> Array:
        """Return the slopes through the prepared states, (terms, rows, columns). The values are linear in those."""
        assert self._prepare is not None
        count = len(self._blocks["bench"].terms)
        slopes = np.zeros((count, len(self._state_of), self._setup.observed.which.shape[1]))
        for slope, unit in zip(slopes, np.eye(count), strict=True):
            moved = self._prepare.derivative({"bench": unit})
            if moved.any():
                slope[:] = self._readings(self._setup.subspace.restricted(matrices(moved)), _FOR_SLOPES)
        return slopes

    @cached_property
    def _slopes(self) -> dict[str, Array]:
        """For each block the slopes of the values, (terms, rows, columns). One propagation gives them all."""
        contrast = self._blocks.get("contrast")
        observables = self._setup.observables(contrast)
        # The slopes in the origin and in the misreading are readings of the states themselves.
        others = []
        if "origin" in self._blocks:
            size = observables.shape[1]
            others.append(observables @ scipy.sparse.csr_array(tuple(self._matrix), shape=(size, size)))
        if contrast is not None:
            others += [self._setup.observables(contrast, term) for term in contrast.terms.tolist()]

        count = len(self._units)
        sources = self._setup.subspace.sources
        sources = sources._replace(entries=sources.entries / self._units[sources.terms])
        slopes = np.empty((count + len(others), len(self._state_of), self._setup.observed.which.shape[1]))
        for states, rows, times in self._chunks(self._starts, _FOR_SLOPES, sources):
            slopes[:count, rows] = self._read(observables, states, rows, times)[1:] * self._units[:, None, None]
            for place, other in enumerate(others, count):
                slopes[place, rows] = self._read(other, states[..., :1].astype(float), rows, times)[0]
        if "origin" in self._blocks:
            slopes[count] *= self._rows.is_shifted[:, None]
        if self._prepare is not None:
            slopes = np.concatenate([slopes, self._bench_slopes()])
        ends = np.cumsum([len(block.terms) for block in self._blocks.values()])
        return dict(zip(self._blocks, np.split(slopes, ends[:-1]), strict=True))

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
        return {name: np.tensordot(slopes, w, 2) for name, slopes in self._slopes.items()}
