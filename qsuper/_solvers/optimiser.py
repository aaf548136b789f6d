"""The one optimiser: quasi-Newton steps with a line search, on the best curvature that the problem can afford."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qsuper._solvers.curvature import DenseFisher, FrameGuess, IteratedFisher, damping
from qsuper._solvers.objective import Site
from qsuper._support.arrays import Array, inner
from qsuper._support.descent import Memory, StopReason, backtrack
from qsuper._support.progress import tick

SETTLED = 1e-3  # share of the loss that the parameters absorb from noise; its root is the error left by stopping
NEARLY_SETTLED = 2.5e-2  # enough where all directions converge alike; it adds about 2% to the error
_BUDGET = 2000  # passes over the data
_ALWAYS_DENSE, _EVER_DENSE = 110, 600  # real coordinates
_LEAST_CAUTION = 1e-10
_SURPRISE = 0.25  # how far a gain may differ from its promise, as a share of it

GiveUp = Callable[[Site, float], bool]
"""It gets the site, and a generous guess at the gain still to come."""


class Optimum(NamedTuple):
    site: Site
    losses: list[float]
    stop: StopReason


class _Stepper(ABC):
    """Proposes directions, and learns from how each turned out."""

    window = 0
    """How many of the last gains must be negligible too, where promises cannot be trusted."""
    settled = False
    """Whether the last direction led to the very bottom of the quadratic model."""

    def __init__(self) -> None:
        self.memory, self.passes = Memory(), 0

    @abstractmethod
    def direction(self, site: Site) -> Array: ...

    def learn(self, site: Site, trial: Site, step: Array, length: float, as_promised: bool) -> None:
        """The memory is only needed while the curvature misleads."""
        self.passes += 1
        if as_promised:
            self.memory.clear()
        else:
            self.memory.remember(step, trial.gradient - site.gradient)

    def retreat(self) -> bool:
        """After a direction that led nowhere: whether there is a safer one to try."""
        had_memory = bool(self.memory)
        self.memory.clear()
        return had_memory


class _ByFrame(_Stepper):
    window = 4

    def direction(self, site: Site) -> Array:
        guess = FrameGuess(site, damping(site))
        scale = self.memory.scale(guess)
        return site.tangent(self.memory.direction(site.gradient, guess, scale))

    def learn(self, site: Site, trial: Site, step: Array, length: float, as_promised: bool) -> None:
        super().learn(site, trial, step, length, as_promised=False)


class _ByConjugateGradients(_Stepper):
    def __init__(self, negligible: Callable[[float], float]) -> None:
        super().__init__()
        self._negligible = negligible

    def direction(self, site: Site) -> Array:
        solver = IteratedFisher(site, lambda gain: self._negligible(site.loss - gain))
        direction = self.memory.direction(site.gradient, solver)
        self.passes += solver.cost + 5
        self.settled = solver.settled and not self.memory
        return site.tangent(direction) if self.memory else direction


class _ByMatrix(_Stepper):
    window = 1

    def __init__(self) -> None:
        super().__init__()
        self._fisher: DenseFisher | None = None
        self._age, self._caution = 0, _LEAST_CAUTION

    def direction(self, site: Site) -> Array:
        if self._fisher is None:
            self._fisher, self._age = DenseFisher(site), 0
            self.passes += 10
        return site.tangent(self.memory.direction(site.gradient, self._fisher.at(site, self._caution)))

    def learn(self, site: Site, trial: Site, step: Array, length: float, as_promised: bool) -> None:
        super().learn(site, trial, step, length, as_promised=False)
        self._age += 1
        self._caution = max(self._caution / 10, _LEAST_CAUTION) if length == 1 else self._caution / length**2
        if not as_promised and self._age > site.length // 8:
            self._fisher = None
            self.memory.clear()

    def retreat(self) -> bool:
        super().retreat()
        self._fisher, self._caution = None, 1e4 * self._caution
        return self._caution < 1e3


class _ByBorrowedMatrix(_ByMatrix):
    """For a refit. It starts beside its optimum, so no saddle lies in the way, and a small promise can be trusted."""

    def __init__(self, fisher: DenseFisher, negligible: Callable[[float], float]) -> None:
        super().__init__()
        self._fisher = self._borrowed = fisher
        self._negligible = negligible

    def direction(self, site: Site) -> Array:
        direction = super().direction(site)
        self.settled = -inner(site.gradient, direction) <= self._negligible(site.loss)
        return direction

    def learn(self, site: Site, trial: Site, step: Array, length: float, as_promised: bool) -> None:
        """Weak operators turn far from copy to copy, and then need a matrix of their own."""
        super().learn(site, trial, step, length, as_promised)
        fell_short = length < 1 or site.loss - trial.loss < -(1 - _SURPRISE) * inner(site.gradient, step)
        if fell_short and self._fisher is self._borrowed:
            self._fisher = None
            self.memory.clear()


def first_fisher(site: Site) -> DenseFisher | None:
    """The matrix that a descent from here would begin with, if any. It does not depend on the measured values."""
    return DenseFisher(site) if site.length <= _ALWAYS_DENSE else None


def _stepper(site: Site, negligible: Callable[[float], float], fisher: DenseFisher | None) -> _Stepper:
    objective = site.objective
    if site.length <= _ALWAYS_DENSE:
        return _ByMatrix() if fisher is None else _ByBorrowedMatrix(fisher, negligible)
    # A solve pays only where the loss is a quadratic in the map; elsewhere each pass may as well be a new gradient.
    return _ByConjugateGradients(negligible) if objective.scatter.is_quadratic else _ByFrame()


def never(site: Site, hope: float) -> bool:
    return False


def descend(
    site: Site, tolerance: float = SETTLED, give_up: GiveUp = never, fisher: DenseFisher | None = None
) -> Optimum:
    """Go down to an optimum, or until `give_up` says so. Copies of one experiment can share their `first_fisher`."""
    objective = site.objective
    parameters, dof = objective.parameters(site.as_charted), objective.dof(site.as_charted)
    site = site.roughened()
    share, rounding = tolerance * min(1.0, parameters / max(dof, 1)), 1e-27 * objective.signal

    def negligible(loss: float) -> float:
        return share * max(loss, 0.0) + rounding

    stepper, losses = _stepper(site, negligible, fisher), [site.loss]
    while stepper.passes < _BUDGET:
        tick(f"rank {site.chart.core.size}, loss {site.loss:.3e}")
        if site.loss <= 10 * rounding:
            return Optimum(site, losses, StopReason.CONVERGED)
        if not isinstance(stepper, _ByMatrix) and site.length <= min(_EVER_DENSE, stepper.passes):
            stepper = _ByMatrix()  # by now the matrix would have cost less
        direction = stepper.direction(site)
        promised = -inner(site.gradient, direction)
        recent = losses[max(len(losses) - 1 - stepper.window, 0)] - site.loss
        proven = len(losses) > stepper.window or promised <= SETTLED * negligible(site.loss)
        if proven and 0 <= promised <= negligible(site.loss) - recent:
            return Optimum(site, losses, StopReason.CONVERGED)
        if len(losses) > stepper.window + 1 and give_up(site, 4 * (abs(promised) + recent)):
            return Optimum(site, losses, StopReason.CONVERGED)

        found = backtrack(partial(_along, site, direction), site.loss, -2 * promised) if promised > 0 else None
        if found is None:
            if stepper.retreat():
                continue
            # A line search also fails where the gain is lost in rounding.
            at_bottom = promised <= 100 * negligible(site.loss) + 1e-14 * (site.loss * objective.signal) ** 0.5
            return Optimum(site, losses, StopReason.CONVERGED if at_bottom else StopReason.STALLED)
        trial, length = found
        losses.append(trial.loss)
        surprise = abs(site.loss - trial.loss - promised)
        # Most of a surprise lies outside the span of the parameters, where no further step can gain it.
        if stepper.settled and surprise <= 4 * negligible(trial.loss):
            return Optimum(trial, losses, StopReason.CONVERGED)
        stepper.learn(site, trial, length * direction, length, as_promised=surprise <= _SURPRISE * promised)
        site = trial
    return Optimum(site, losses, StopReason.ITERATION_LIMIT)


def _along(site: Site, direction: Array, length: float) -> Site:
    return site.moved(length * direction)
