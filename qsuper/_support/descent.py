"""What every iterative method reports, and L-BFGS on complex arrays."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from qsuper._support.arrays import Array, inner
from qsuper._support.linalg import add_multiple
from qsuper._support.progress import tick

_MEMORY, _LEAST_MEMORY, _MEMORY_BYTES = 12, 4, 2**25
_BACKTRACKS = 12


class _HasLoss(Protocol):
    @property
    def loss(self) -> float: ...


_Trial = TypeVar("_Trial", bound=_HasLoss)


class StopReason(StrEnum):
    CONVERGED = "converged"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"


@dataclass(frozen=True)
class Slope:
    """An objective at one point. `precondition` approximates the inverse Hessian."""

    loss: float
    gradient: Array
    precondition: Callable[[Array], Array]
    extra: Any = None


@dataclass(frozen=True)
class Descent:
    point: Array
    slope: Slope
    losses: list[float]
    stop: StopReason

    @property
    def loss(self) -> float:
        return self.slope.loss


class Memory:
    """The latest steps and the changes of the gradient along them, which correct a guess at the curvature."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def clear(self) -> None:
        self._pairs.clear()

    def remember(self, step: Array, change: Array) -> None:
        if (curvature := inner(step, change)) > 0:
            self._pairs.append((step, change, curvature))
            if len(self._pairs) > _LEAST_MEMORY and 2 * len(self._pairs) * step.nbytes > _MEMORY_BYTES:
                self._pairs.popleft()

    @property
    def latest(self) -> tuple[Array, Array]:
        return self._pairs[-1][:2]

    def scale(self, precondition: Callable[[Array], Array]) -> float:
        """The factor that makes a preconditioner agree with the latest step."""
        return inner(*self.latest) / inner(self.latest[1], precondition(self.latest[1])) if self else 1.0

    def direction(self, gradient: Array, precondition: Callable[[Array], Array], scale: float = 1.0) -> Array:
        direction, shares = np.negative(gradient, order="C"), []
        for step, change, curvature in reversed(self._pairs):
            shares.append(inner(step, direction) / curvature)
            add_multiple(direction, -shares[-1], change)
        direction = np.multiply(precondition(direction), scale, order="C")
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            add_multiple(direction, share - inner(change, direction) / curvature, step)
        return direction


def backtrack(attempt: Callable[[float], _Trial], loss: float, rate: float) -> tuple[_Trial, float] | None:
    """The first trial along a line that lowers the loss enough, and its length. `rate` is the slope at length 0."""
    length = 1.0
    for _ in range(_BACKTRACKS):
        trial = attempt(length)
        if trial.loss < loss + 1e-4 * length * rate:
            return trial, length
        excess = trial.loss - loss - length * rate
        length *= float(np.clip(-length * rate / (2 * excess), 0.1, 0.5)) if 0 < excess < np.inf else 0.1
    return None


def lbfgs(
    objective: Callable[[Array], Slope],
    point: Array,
    finished: Callable[[Slope, float, list[float]], bool],
    max_iterations: int,
) -> Descent:
    """Minimise until finished(slope, the decrease expected of the next step, the losses so far).

    SciPy's L-BFGS-B takes neither a preconditioner nor such a stopping rule.
    """
    slope, memory = objective(point), Memory()
    losses = [slope.loss]

    def attempt(direction: Array, length: float) -> Descent:
        moved = point + length * direction
        return Descent(moved, objective(moved), losses, StopReason.ITERATION_LIMIT)

    for _ in range(max_iterations):
        tick(f"loss {slope.loss:.3e}")
        direction = memory.direction(slope.gradient, slope.precondition, memory.scale(slope.precondition))
        rate = inner(slope.gradient, direction)
        if finished(slope, -rate / 2, losses):
            return Descent(point, slope, losses, StopReason.CONVERGED)
        if (found := backtrack(partial(attempt, direction), slope.loss, rate)) is None:
            if not memory:
                return Descent(point, slope, losses, StopReason.STALLED)
            memory.clear()
            continue
        trial, length = found
        memory.remember(length * direction, trial.slope.gradient - slope.gradient)
        point, slope = trial.point, trial.slope
        losses.append(slope.loss)
    return Descent(point, slope, losses, StopReason.ITERATION_LIMIT)
