"""Nesterov-ALS, the paper's Algorithm 2: the one loop of its four methods. Without momentum it is Algorithm 1."""

import math
from dataclasses import dataclass
from typing import Protocol

from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason
from qsuper._support.progress import tick

_ROUNDING = 1e-24


@dataclass(frozen=True)
class Controls:
    """The paper's controls; `recover` documents them."""

    momentum: bool = True
    beta: float = 1.0
    eta: float = 1.2
    tolerance: float = 1e-4
    max_iterations: int = 500
    retries: int = 5
    start: str = "spectral"


class HalfSteps(Protocol):
    """A least-squares problem in X = U V^H."""

    signal: float

    def solve_right(self, left: Array) -> tuple[Array, float]:
        """The best V for this U, and the loss there."""

    def solve_left(self, right: Array) -> Array: ...


@dataclass
class Alternation:
    left: Array
    right: Array
    losses: list[float]
    stop: StopReason


def alternate(problem: HalfSteps, left: Array, controls: Controls) -> Alternation:
    """Momentum acts on U alone, since V follows from it exactly.

    It also makes the loss oscillate, and a turning point looks like convergence. So a plain step must confirm it.
    """
    previous, loss, losses, coasting = left, math.inf, [], controls.momentum
    for _ in range(controls.max_iterations):
        ahead = left + controls.beta * (left - previous) if coasting else left
        right, new_loss = problem.solve_right(ahead)
        if coasting and new_loss >= controls.eta * loss:
            ahead, coasting = left, False
            right, new_loss = problem.solve_right(ahead)
        losses.append(new_loss)
        tick(f"loss {new_loss:.3e}")
        settled = abs(loss - new_loss) <= controls.tolerance * new_loss
        if (settled and not coasting) or new_loss <= _ROUNDING * problem.signal:
            return Alternation(ahead, right, losses, StopReason.CONVERGED)
        previous, left, loss = left, problem.solve_left(right), new_loss
        coasting = controls.momentum and not settled
    return Alternation(ahead, right, losses, StopReason.ITERATION_LIMIT)
