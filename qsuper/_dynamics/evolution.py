"""The stage that takes states through time under a dense generator, with its derivative and its adjoint."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import repeat, starmap
from typing import NamedTuple, TypeVar

import numpy as np

from qsuper._dynamics.action import Action, SparseJumps, drift_gradient, jump_gradients, paired, split_step, unpaired
from qsuper._dynamics.chebyshev import Spectrum, pulled_back, terms_of
from qsuper._dynamics.propagator import require_affordable
from qsuper._maps.factors import Factors, drift_operator, dual_on_identity, lindblad_parts
from qsuper._maps.hermitian_basis import matrices, vectors
from qsuper._noise.terms import JUMPS
from qsuper._stages.blocks import Change, CoreStep, Gradient, is_identity
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.memory import has_room_to_keep, require_memory
from qsuper._support.shortcuts import single_suffices
from qsuper._support.threads import map_in_threads

_Result = TypeVar("_Result")

_PAIRS = 32  # in a panel of states, which a thread takes through time
_PANEL_BYTES = (2**17, 2**22)  # enough to be worth a call, and few enough for the cache
_LEAST_RADIANS = 0.1


class SparseFloor(NamedTuple):
    """Sparse jumps, and the rate of each."""

    jumps: SparseJumps
    rates: Array


class Generator:
    """A core on dense operators, and perhaps a floor, up to the time `last`."""

    def __init__(self, core: Factors, floor: SparseFloor | None, last: float) -> None:
        self.floor = floor
        hamiltonian, jumps = lindblad_parts(core)
        drift = drift_operator(hamiltonian, jumps)
        loss = dual_on_identity(Factors(jumps.operators, abs(jumps.weights)))
        gain = np.linalg.eigvalsh(dual_on_identity(Factors(dagger(jumps.operators), abs(jumps.weights))))[-1]
        sparse = None
        if floor is not None:
            sparse = floor.jumps.matrix(floor.rates)
            floor_drift = floor.jumps.drift(floor.rates)
            drift += floor_drift
            loss -= 2 * floor_drift
            gain += floor.jumps.gain(floor.rates)

        of_jumps = math.sqrt(abs(gain * np.linalg.eigvalsh(loss)[-1]))  # the most that sum J rho J^H gives
        fastest, slowest = 2 * np.linalg.eigvalsh(hermitian_part(drift))[[0, -1]]
        width = (slowest - fastest) / 2 + of_jumps
        radius = np.ptp(np.linalg.eigvalsh(hamiltonian)) + of_jumps
        self.spectrum = Spectrum((fastest + slowest) / 2, width, max(radius, _LEAST_RADIANS / (last or 1.0)))
        centred = drift - self.spectrum.centre / 2 * np.eye(core.dim)
        self.centred = Action(centred, jumps.weights[:, None, None] * jumps.operators, jumps.operators, sparse)
        self.radians = self.spectrum.radius * last
        self.flops = 4.0 * core.dim**3 * (2 + 2 * jumps.size) * self.spectrum.term_count(last)
        """Roughly the work for one state."""

    def moved(self, change: Change) -> Action:
        """Return the action of a change of the core and of the floor."""
        step = change.get("core", CoreStep(*np.empty((2, 0, *self.centred.drift.shape), complex)))
        beside_identity, beside_jumps = split_step(step)
        drift = beside_identity / 2
        sides = beside_jumps.steps / 2, beside_jumps.kraus
        sparse = None
        if self.floor is not None and JUMPS in change:
            drift += self.floor.jumps.drift(change[JUMPS])
            sparse = self.floor.jumps.matrix(change[JUMPS])
        return Action(drift, np.concatenate(sides), np.concatenate(sides[::-1]), sparse)


class _Panel(NamedTuple):
    """Some of the states. For each time it has the rows of y that hold them then, and which of them each holds."""

    start: Array
    rows: list[Array]
    numbers: list[Array]


class Evolution(Stage):
    """y = exp(t L) rho. It begins a chain, and takes no x. Each state is propagated once, however many rows have it.

    Args:
        states: Hermitian matrices, (S, N, N).
        state_of: Which of them each row of y starts from. No two rows may share both their state and their time.
        accuracy: The error that a state may have, relative to its size.
        keeps: Whether to keep what the derivatives need.
    """

    def __init__(
        self, generator: Generator, states: Array, state_of: Array, times: Array, accuracy: float, keeps: bool = True
    ) -> None:
        self.names = ("core",) if generator.floor is None else ("core", JUMPS)
        moments, time_of = np.unique(times, return_inverse=True)
        require_affordable(generator.flops * len(states), generator.radians, moments[-1])
        self._generator = generator
        self._dim = states.shape[1]
        self._row_count = len(times)
        # The noise is ten times the accuracy. Rounding builds up with the radians, beyond the first fifty.
        single = single_suffices((10 * accuracy) ** 2, (1 + generator.radians / 50) ** 2)
        self._dtype = np.complex64 if single else np.complex128
        self._unit = 2 / generator.spectrum.radius
        self._action = generator.centred.scaled(self._unit, self._dtype)
        self._steps = generator.spectrum.steps(moments, accuracy / 10)

        pair_bytes = self._dim**2 * np.dtype(self._dtype).itemsize
        pairs = np.clip(_PAIRS, _PANEL_BYTES[0] // pair_bytes, _PANEL_BYTES[1] // pair_bytes + 1)
        panel_count = math.ceil(len(states) / 2 / pairs)
        size = 2 * math.ceil(len(states) / 2 / panel_count)
        by_time = np.argsort(time_of, kind="stable")
        self._panels = []
        for first in range(0, len(states), size):
            own = by_time[state_of[by_time] // size == first // size]
            rows = np.split(own, np.searchsorted(time_of[own], np.arange(1, len(moments))))
            start = paired(states[first : first + size], self._dtype)
            self._panels.append(_Panel(start, rows, [state_of[some] - first for some in rows]))

        self._panel_bytes = self._panels[0].start.nbytes * sum(step.weights.shape[1] for step in self._steps)
        self._keeps = keeps and has_room_to_keep(self._panel_bytes * len(self._panels))
        self._kept: dict[int, list[Array]] = {}

    def _for_each_panel(self, job: Callable[[int], _Result]) -> list[_Result]:
        return map_in_threads(job, range(len(self._panels)))

    def _series(self, place: int, y: Array | None, moved: Action | None = None) -> Iterator[Array]:
        """Yield a panel's terms in each step, or their derivatives along `moved`. Write its rows of y on the way."""
        panel = self._panels[place]
        states = panel.start if moved is None else np.zeros_like(panel.start)
        sources = repeat(None) if moved is None else (map(moved.apply, terms) for terms in self._terms(place))
        for step, source in zip(self._steps, sources, strict=False):
            terms = terms_of(step, self._action.apply, states, source)
            *at_times, states = step.sums(terms)
            for time, now in zip(step.times, at_times, strict=True):
                if y is not None and len(panel.rows[time]):
                    y[panel.rows[time]] = vectors(unpaired(now, panel.numbers[time]))
            yield terms

    def _terms(self, place: int) -> Iterable[Array]:
        return self._kept.get(place) or self._series(place, None)

    def _rows(self, moved: Action | None) -> Array:
        """Return y, or its derivative along `moved`."""
        y = np.empty((self._row_count, self._dim**2))
        keeps = self._keeps and moved is None
        kept = self._for_each_panel(lambda place: [terms for terms in self._series(place, y, moved) if keeps])
        if keeps:
            self._kept = dict(enumerate(kept))
        return y

    def apply(self, x: Array) -> Array:
        return self._rows(None)

    def dual(self, w: Array) -> Array:
        raise NotImplementedError

    def derivative(self, change: Change, x: Array) -> Array:
        return self._rows(self._generator.moved(change).scaled(self._unit, self._dtype))

    def _pairs(self, w: Array, dual: Action, place: int) -> list[tuple[Array, Array]]:
        """Return for one panel the effects of w on each A x_k of its series, each with that x_k."""
        require_memory(4 * self._panel_bytes, "The derivatives of this series", "Use a shorter one.")
        panel = self._panels[place]
        pairs: list[tuple[Array, Array]] = []
        later = np.zeros_like(panel.start)
        for step, terms in reversed(list(zip(self._steps, self._terms(place), strict=True))):
            effects = []
            for time in step.times:
                of_states = np.zeros((2 * panel.start.shape[2], w.shape[1]))
                of_states[panel.numbers[time]] = w[panel.rows[time]]
                effects.append(paired(matrices(of_states), self._dtype))
            later, on_images = pulled_back(dual.apply, step.shares(np.array([*effects, later])))
            pairs += zip(on_images, terms[:-1], strict=True)
        return pairs

    def adjoint(self, w: Array, x: Array) -> Gradient:
        largest = float(abs(w).max()) or 1.0  # the weights may lie outside the range of single precision
        scale = largest * self._dim * self._unit
        pairs = lru_cache(None if self._keeps else 0)(partial(self._pairs, w / largest, self._action.adjoint()))

        def summed(part: Callable[[Array, Array], Array]) -> Array:
            """Return the sum of a function of the effects and the states over all the pairs."""
            by_panel = self._for_each_panel(lambda place: sum(starmap(part, pairs(place))))
            return scale * np.array(by_panel).sum(axis=0, dtype=complex)

        def of_core(kraus: Array) -> Array:
            gradient = kraus[:, :1, :1] * of_drift
            is_jump = ~is_identity(kraus)
            if is_jump.any():
                gradient[is_jump] = summed(partial(jump_gradients, kraus[is_jump].astype(self._dtype)))
            return gradient / 2

        of_drift = summed(drift_gradient)
        floor = self._generator.floor
        if floor is None:
            return {"core": of_core}
        return {"core": of_core, JUMPS: floor.jumps.gradient(summed(floor.jumps.products), of_drift)}
