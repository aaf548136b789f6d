"""Weighted least squares on all the raw values, by Gauss-Newton steps along the maps of one rank and form."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from qsuper._sensing.protocol import Model
from qsuper._solvers import statistics
from qsuper._solvers.forms import Form, Preconditioner
from qsuper._solvers.growth import missing_operators
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._solvers.ladder import Candidate, Problem
from qsuper._solvers.noise import Noise
from qsuper._support.arrays import Array, inner
from qsuper._support.descent import StopReason
from qsuper._support.progress import tick
from qsuper._values.factors import Factors, canonical, moved

_MAX_STEPS = 80
_MAX_INNER_STEPS = 100
_INNER_BUDGET = 1500
_SETTLED = 1e-3  # share of the loss that the parameters absorb from noise; its root is the error left by stopping
_FORCING = 1e-4
_GREED = 2.0
_HOPE = 4.0  # how many more steps like the last a challenger is credited with


class LeastSquares(Problem[Factors]):
    """Maps of one form, against one set of values.

    Args:
        structure_test: May tell that a residual is no noise, by what is known of the design.
        always_grow: Whether to try a higher rank even where the residual passes for noise.
        largest: A limit on the rank, if the caller knows a lower one than the number of values gives.
        patience: As in Problem.
    """

    exactness = statistics.EXACT

    def __init__(
        self,
        model: Model,
        values: Array,
        noise: Noise,
        form: Form,
        rng: np.random.Generator,
        *,
        structure_test: Callable[[Candidate[Factors]], bool] = lambda candidate: False,
        always_grow: bool = True,
        largest: int = sys.maxsize,
        patience: int | None = None,
    ) -> None:
        self.model, self.values, self.noise, self.form, self.rng = model, values, noise, form, rng
        self.structure_test, self.always_grow = structure_test, always_grow
        self.signal, supported = inner(values, noise.weighted(values)), form.largest(model.dim, values.size)
        self.smallest, self.largest = form.smallest, min(supported, largest)
        if patience is not None:
            self.patience = patience
        elif supported >= model.dim**2:
            self.patience = 30  # complete data are explained in the end, at full rank if not before

    def at(self, point: Factors) -> Candidate[Factors]:
        residual = self.values - self.model.values(point)
        dof = self.values.size - self.form.parameters(self.model.dim, point.size)
        return Candidate(point, point.size, inner(residual, self.noise.weighted(residual)), dof, residual=residual)

    def admits(self, point: Factors) -> bool:
        return True

    def _negligible(self, loss: float, dof: float) -> float:
        absorbed = min(1.0, (self.values.size - dof) / max(dof, 1))
        return _SETTLED * absorbed * max(loss, 0.0) + 1e-27 * self.signal

    def _step(self, current: Candidate[Factors], partners: Array) -> tuple[Array, float, int, bool]:
        """The step, the decrease that it promises, its cost, and whether more inner steps would be wasted."""
        tangent, weights = self.model.tangent(current.point, partners), self.noise.weights
        iterates = conjugate_gradients(
            lambda step: tangent.normal(step, weights),
            tangent.adjoint(self.noise.weighted(current.residual)),
            Preconditioner(self.model.metric(current.point, weights), partners, self.form.constrained),
        )
        step, gains, settled = np.zeros_like(partners), [], True
        for iterate in islice(iterates, _MAX_INNER_STEPS):
            step = iterate.solution
            gains.append(iterate.gain)
            # Slow convergence hides much in small gains, so the window grows with the count.
            recent = sum(gains[-1 - len(gains) // 5 :])
            settled = len(gains) > 1 and recent <= self._negligible(current.loss - sum(gains), current.dof)
            if settled or recent <= _FORCING * sum(gains):
                break
        return step, sum(gains), len(gains), settled

    def challenge(self, start: Factors, holder: Candidate[Factors]) -> Candidate[Factors]:
        return self.descend(start, holder if self.explains(holder) else None)

    def slack(self, current: Candidate[Factors]) -> float:
        """A large residual slows Gauss-Newton to a crawl, just where a little more loss matters least."""
        return float(np.clip(300 * self.expected_error(current), 1, 20))

    def descend(self, start: Factors, holder: Candidate[Factors] | None = None) -> Candidate[Factors]:
        current = self.at(start)
        losses, spent, stop = [current.loss], 0, StopReason.ITERATION_LIMIT
        while len(losses) <= _MAX_STEPS and spent < _INNER_BUDGET:
            tick(f"rank {current.size}, loss {current.loss:.3e}")
            if current.size == 0 or current.loss <= (1e-6 * self.exactness) ** 2 * self.signal:
                stop = StopReason.CONVERGED
                break
            partners = self.form.partners(current.point)
            step, promised, cost, settled = self._step(current, partners)
            spent += cost
            for length in 0.4 ** np.arange(8):
                point = self.form.project(moved(current.point, length * step, partners), current.size)
                if self.admits(point) and (trial := self.at(point)).loss < current.loss:
                    break
            else:
                small = promised <= 100 * self._negligible(current.loss, current.dof)
                stop = StopReason.CONVERGED if small else StopReason.STALLED
                break
            gained, negligible = current.loss - trial.loss, self._negligible(trial.loss, trial.dof)
            current = trial
            losses.append(current.loss)
            as_promised = settled and abs(promised - gained) <= negligible
            negligible *= self.slack(current)
            hoped = replace(current, loss=max(current.loss - _HOPE * max(gained, promised), 0.0))
            beaten = holder is not None and len(losses) > 2 and hoped.loss > 0 and self.evidence(holder, hoped) < 1
            if as_promised or beaten or (gained <= negligible and promised <= 100 * negligible):
                stop = StopReason.CONVERGED
                break
        current.stop, current.losses = StopReason.CONVERGED if self.is_exact(current) else stop, losses
        return current

    def enlarged(self, candidate: Candidate[Factors], count: int) -> Factors:
        point = candidate.point
        pull = self.noise.weighted(candidate.residual)
        operators = missing_operators(self.model, self.form, point, pull, self.noise.weights, count, self.rng)
        weights = np.empty(len(operators))
        for index, operator in enumerate(operators):
            image = self.model.tangent(point, operator[None]).forward(operator[None])
            weights[index] = inner(image, pull) / (inner(image, self.noise.weighted(image)) or math.inf)
        added = Factors(operators, abs(weights) if self.form.constrained else weights)
        return self.form.project(canonical(point.plus(added)), point.size + count)

    def reduced(self, candidate: Candidate[Factors], size: int) -> Candidate[Factors]:
        return self.at(self.form.project(candidate.point, size))

    def is_exact(self, candidate: Candidate[Factors]) -> bool:
        return candidate.loss <= self.exactness**2 * self.signal

    def evidence(self, low: Candidate[Factors], high: Candidate[Factors]) -> float:
        if self.is_exact(low):
            return 0.0
        if self.is_exact(high) and high.dof > 0:
            return math.inf
        if high.dof <= 0 and high.size >= self.model.dim**2 and not self.explains(low):
            return math.inf
        return statistics.gain_over_chance(
            low.loss, high.loss, low.dof - high.dof, high.dof, _GREED, self.noise.variance
        )

    def matches_stated_noise(self, candidate: Candidate[Factors]) -> bool:
        variance = self.noise.variance
        return variance is not None and statistics.matches_noise(candidate.loss, candidate.dof, variance)

    def is_structured(self, candidate: Candidate[Factors]) -> bool:
        return self._shows_depolarisation(candidate) or self.structure_test(candidate)

    def _shows_depolarisation(self, candidate: Candidate[Factors]) -> bool:
        """Many weak operators hide one by one, but their mean is a single direction, and that can be tested."""
        if candidate.dof < 3 or not (direction := self.model.depolarised()).any():
            return False
        weighted, fitted = self.noise.weighted, self.values - candidate.residual
        across = direction - inner(direction, weighted(fitted)) / (inner(fitted, weighted(fitted)) or math.inf) * fitted
        gain = inner(across, weighted(candidate.residual)) ** 2 / (inner(across, weighted(across)) or math.inf)
        rest = (candidate.loss - gain) / (candidate.dof - 1)
        return gain > rest * statistics.variance_limit(1, candidate.dof - 1)

    def explains(self, candidate: Candidate[Factors]) -> bool:
        if self.is_exact(candidate) or self.matches_stated_noise(candidate):
            return True
        return self.noise.variance is None and not (self.is_structured(candidate) or self.is_swamped(candidate))

    def may_grow(self, candidate: Candidate[Factors]) -> bool:
        return not self.is_exact(candidate) and (self.always_grow or not self.explains(candidate))

    def expected_error(self, candidate: Candidate[Factors]) -> float:
        """The relative error that noise of the residual's size causes in an evenly sampled problem."""
        count = self.values.size
        variance = candidate.variance if candidate.dof > 0 else self.noise.variance or 0.0
        crowding = min(count / max(candidate.dof, 1), 4.0)
        return math.sqrt(variance * (count - candidate.dof) * crowding / self.signal)

    def is_swamped(self, candidate: Candidate[Factors]) -> bool:
        return self.expected_error(candidate) > statistics.SWAMPED


def starting_point(problem: LeastSquares, size: int = 1) -> Factors:
    """The strongest operators in the back-projected data."""
    empty = problem.at(Factors(np.empty((0, problem.model.dim, problem.model.dim), complex), np.empty(0)))
    return problem.enlarged(empty, size)
