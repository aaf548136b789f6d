"""Nesterov-ALS, the paper's Algorithm 2: the one loop of its four methods. Without momentum it is Algorithm 1.

It restarts when the loss grows by `eta`, applies momentum to U alone, and stops when a step without momentum changes
the loss by less than `tolerance`.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason
from qsuper._support.progress import tick

_ROUNDING = 1e-24  # share of the signal; a loss below it is rounding error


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
    """A least-squares problem in X = U V^H, which is linear in either factor while the other is fixed."""

    signal: float
    """The sum of the squared data."""

    def solve_right(self, left: Array) -> tuple[Array, float]:
        """Return the best V for this U, and the loss there."""

    def solve_left(self, right: Array) -> Array:
        """Return the best U for this V."""


@dataclass
class Alternation:
    """The U and V at which a run of ALS ended, and its loss at each iteration."""

    left: Array
    right: Array
    losses: list[float]
    stop: StopReason


def alternate(problem: HalfSteps, left: Array, controls: Controls) -> Alternation:
    """Return the U and V that Nesterov-ALS reaches from the start U = `left`.

    Momentum acts on U alone, since V follows from it exactly. It also makes the loss oscillate, and a turning point
    looks like convergence. So a step without momentum must confirm it.
    """
    previous_left = left
    previous_loss = math.inf
    losses = []
    has_momentum = controls.momentum
    for _ in range(controls.max_iterations):
        extrapolated = left + controls.beta * (left - previous_left) if has_momentum else left
        right, loss = problem.solve_right(extrapolated)

        # Restart: the momentum overshot, so take this step again without it.
        if has_momentum and loss >= controls.eta * previous_loss:
            has_momentum = False
            extrapolated = left
            right, loss = problem.solve_right(extrapolated)
        losses.append(loss)
        tick(f"loss {loss:.3e}")

        is_settled = abs(previous_loss - loss) <= controls.tolerance * loss
        is_exact = loss <= _ROUNDING * problem.signal
        if is_exact or (is_settled and not has_momentum):
            return Alternation(extrapolated, right, losses, StopReason.CONVERGED)

        previous_left = left
        previous_loss = loss
        left = problem.solve_left(right)
        has_momentum = controls.momentum and not is_settled
    return Alternation(extrapolated, right, losses, StopReason.ITERATION_LIMIT)
