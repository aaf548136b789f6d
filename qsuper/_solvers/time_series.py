"""A Lindbladian from trajectories: derivatives give a start, and ever longer stretches of the series refine it."""

import math

import numpy as np

from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._sensing.trajectories import Generator, TrajectoryModel
from qsuper._solvers import statistics
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares
from qsuper._solvers.ladder import Candidate, Ladder, climb
from qsuper._solvers.noise import Noise
from qsuper._support.arrays import Array, energy, inner
from qsuper._values.factors import Factors, lindbladian, zero_map

_MAX_DEGREE = 5
_LEAST_CORRELATION = 0.1
_LARGE_FIRST_CHANGE = 0.5  # of the values' energy
_LOST = 0.02  # of the motion's energy
_HEADWAY = 0.07
_MISFIT_SLACK = 200.0


def initial_values(model: BlockwiseModel) -> Array:
    return model.values(Factors(np.eye(model.dim, dtype=complex)[None], np.ones(1)))


def finest_gap(times: Array) -> float:
    return float(np.diff(np.unique(np.r_[0, times])).min())


class Trajectories(LeastSquares):
    exactness = 1e-5  # differential-equation solvers leave smooth errors near this in "noiseless" data
    model: TrajectoryModel

    def __init__(
        self,
        snapshot: BlockwiseModel,
        times: Array,
        values: Array,
        sigma: float | Array | None,
        rng: np.random.Generator,
        always_grow: bool = True,
    ) -> None:
        form, informative = FORMS["lindbladian"], len(np.unique(times[times > 0])) * math.prod(snapshot.shape)
        super().__init__(
            TrajectoryModel(snapshot, times),
            values,
            Noise(sigma),
            form,
            rng,
            structure_test=self._is_correlated_in_time,
            always_grow=always_grow,
            largest=form.largest(snapshot.dim, informative),
            patience=0,
        )
        self.times, self.sigma, self.changes = times, sigma, values - initial_values(snapshot)
        self.motion = inner(self.changes, self.noise.weighted(self.changes))

    def until(self, end: float) -> "Trajectories":
        """A first stretch, which need only give the next a start."""
        kept = self.times <= end
        sigma = self.sigma[kept] if isinstance(self.sigma, np.ndarray) else self.sigma
        return Trajectories(
            self.model.snapshot, self.times[kept], self.values[kept], sigma, self.rng, always_grow=False
        )

    def admits(self, point: Factors) -> bool:
        """Far faster generators than the times resolve mean nothing, and take long to propagate."""
        return Generator(point).rate * finest_gap(self.times) <= 8 * math.pi

    def slack(self, current: Candidate[Factors]) -> float:
        return _MISFIT_SLACK if self.is_systematic(current) else super().slack(current)

    def is_systematic(self, candidate: Candidate[Factors]) -> bool:
        return not (self.is_exact(candidate) or self.matches_stated_noise(candidate)) and self.is_structured(candidate)

    def leaps(self) -> bool:
        """Whether the states have already moved far by the first time."""
        first = self.changes[np.argmin(np.where(self.times > 0, self.times, np.inf))]
        return energy(first) > _LARGE_FIRST_CHANGE * energy(self.values[0] - self.changes[0])

    def is_lost(self, candidate: Candidate[Factors]) -> bool:
        return self.leaps() and candidate.loss > _LOST * self.motion and self.is_systematic(candidate)

    def may_grow(self, candidate: Candidate[Factors]) -> bool:
        return super().may_grow(candidate) and not (candidate.size >= 4 and self.is_lost(candidate))

    def evidence(self, low: Candidate[Factors], high: Candidate[Factors]) -> float:
        """Jumps can chip at a drift or a memory effect without end, so against one they must make real headway."""
        significance = super().evidence(low, high)
        if significance > 1 and high.loss > 0 and self.is_systematic(high):
            return min(significance, math.log(low.loss / high.loss) / (_HEADWAY * max(high.size - low.size, 1)))
        return significance

    def expected_error(self, candidate: Candidate[Factors]) -> float:
        return super().expected_error(candidate) * math.sqrt(self.signal / max(self.motion, 1e-300))

    def _is_correlated_in_time(self, candidate: Candidate[Factors]) -> bool:
        weights = 1.0 if self.noise.weights is None else self.noise.weights
        residual = (candidate.residual * weights**0.5)[np.argsort(self.times)]
        at_zero = residual[: np.count_nonzero(self.times == 0)]
        if at_zero.any():
            limit = 2 * statistics.variance_limit(candidate.dof, at_zero.size)
            if candidate.variance > limit * energy(at_zero) / at_zero.size:
                return True
        later = residual[len(at_zero) :]
        if len(later) == 1:
            return self.leaps() and candidate.loss > _LOST * self.motion
        correlation = inner(later[1:], later[:-1]) / math.sqrt(energy(later[1:]) * energy(later[:-1]) or 1.0)
        # The fit removes smooth components, which by itself makes neighbours anticorrelate.
        absorbed = (self.values.size - candidate.dof) / max(candidate.dof, 1)
        chance = _LEAST_CORRELATION + 4 / math.sqrt(later[1:].size)
        return not -chance - 2 * absorbed <= correlation <= chance


def derivatives(times: Array, changes: Array) -> Array:
    """The slopes at t = 0 of polynomials through the known first values.

    A short window amplifies noise and a long one bends, so the estimate that agrees best with the next is taken.
    """
    distinct, estimates = np.unique(times[times > 0]), []
    for count in np.unique(np.geomspace(1, len(distinct), 12).round().astype(int)):
        kept = (times > 0) & (times <= distinct[count - 1])
        powers = (times[kept, None] / distinct[count - 1]) ** np.arange(1, min(count, _MAX_DEGREE) + 1)
        estimates.append(np.tensordot(np.linalg.pinv(powers)[0], changes[kept], 1) / distinct[count - 1])
    gaps = [energy(a - b) / (min(energy(a), energy(b)) or 1.0) for a, b in zip(estimates, estimates[1:], strict=False)]
    return estimates[int(np.argmin(gaps)) + 1 if gaps else 0]


def derivative_start(problem: Trajectories, cap: int | None) -> Factors:
    snapshot = problem.model.snapshot
    still = lindbladian(np.zeros((snapshot.dim,) * 2, complex), zero_map(snapshot.dim))
    slopes = derivatives(problem.times, problem.changes)
    if not slopes.any():
        return still
    linear = LeastSquares(snapshot, slopes, Noise(None), problem.form, problem.rng, largest=cap or 4, patience=0)
    start = climb(linear, still, None, prune=False).best.point
    return start if problem.admits(start) else still


def through_longer_stretches(
    problem: Trajectories, start: Factors, cap: int | None
) -> tuple[Trajectories, Ladder[Factors]]:
    """Fit stretches that grow fourfold, since an error in a frequency misleads once its phase has wound round.

    Short stretches are cheap, so most jumps are found on them. A stretch that cannot be followed ends the search.
    """
    distinct = np.unique(problem.times[problem.times > 0])
    end = 2.0 / (Generator(start).rate or math.inf)
    while (end := float(distinct[min(int(np.searchsorted(distinct, end)), len(distinct) - 1)])) < distinct[-1] / 2:
        stretch = problem.until(end)
        ladder = climb(stretch, start, cap, prune=False)
        if stretch.is_lost(ladder.best):
            return stretch, ladder
        start, end = ladder.chosen.point, 4 * end
    return problem, climb(problem, start, cap)
