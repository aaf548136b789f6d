"""What every iterative method reports, and L-BFGS on complex arrays."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from qsuper._support.arrays import Array, inner
from qsuper._support.progress import tick

_MEMORY = 12
_BACKTRACKS = 12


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


def _direction(slope: Slope, memory: deque[tuple[Array, Array, float]]) -> Array:
    direction, shares = -slope.gradient, []
    for step, change, curvature in reversed(memory):
        shares.append(inner(step, direction) / curvature)
        direction = direction - shares[-1] * change
    direction = slope.precondition(direction)
    if memory:
        _, change, curvature = memory[-1]
        direction = direction * (curvature / inner(change, slope.precondition(change)))
    for (step, change, curvature), share in zip(memory, reversed(shares), strict=True):
        direction = direction + (share - inner(change, direction) / curvature) * step
    return direction


def lbfgs(
    objective: Callable[[Array], Slope],
    point: Array,
    finished: Callable[[Slope, float, list[float]], bool],
    max_iterations: int,
) -> Descent:
    """Minimise until finished(slope, the decrease expected of the next step, the losses so far).

    SciPy's L-BFGS-B takes neither a preconditioner nor such a stopping rule.
    """
    slope = objective(point)
    losses = [slope.loss]
    memory: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    for _ in range(max_iterations):
        tick(f"loss {slope.loss:.3e}")
        direction = _direction(slope, memory)
        rate = inner(slope.gradient, direction)
        if finished(slope, -rate / 2, losses):
            return Descent(point, slope, losses, StopReason.CONVERGED)
        length = 1.0
        for _ in range(_BACKTRACKS):
            step = length * direction
            trial = objective(moved := point + step)
            if trial.loss < slope.loss + 1e-4 * length * rate:
                break
            excess = trial.loss - slope.loss - length * rate
            length *= float(np.clip(-length * rate / (2 * excess), 0.1, 0.5)) if 0 < excess < np.inf else 0.1
        else:
            if not memory:
                return Descent(point, slope, losses, StopReason.STALLED)
            memory.clear()
            continue
        change = trial.gradient - slope.gradient
        if (curvature := inner(step, change)) > 0:
            memory.append((step, change, curvature))
        point, slope = moved, trial
        losses.append(slope.loss)
    return Descent(point, slope, losses, StopReason.ITERATION_LIMIT)
