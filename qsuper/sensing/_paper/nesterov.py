"""Nesterov-ALS, the paper's Algorithm 2: the one loop of its four methods. Without momentum it is Algorithm 1.

It restarts when the loss grows by `eta`, applies momentum to U alone, and stops when a step without momentum changes
the loss by less than `tolerance`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from qsuper._maps.factors import Factors
from qsuper._support.arrays import Array
from qsuper.sensing._paper.history import History

_ROUNDING = 1e-24  # share of the signal; a loss below it is rounding error


@dataclass(frozen=True)
class Controls:
    """The paper's controls; `als` documents them."""

    momentum: bool = True
    beta: float = 1.0
    eta: float = 1.2
    tolerance: float = 1e-4
    max_iterations: int = 500
    retries: int = 5
    start: str | Factors = "spectral"
    subset: float | None = None


class HalfSteps(Protocol):
    """A least-squares problem in X = U V^H, which is linear in either factor while the other is fixed."""

    signal: float
    """The sum of the squared data."""

    def solve_right(self, left: Array) -> tuple[Array, float]:
        """Return the best V for this U, and the loss there."""

    def solve_left(self, right: Array) -> Array:
        """Return the best U for this V."""

    def as_matrix(self, left: Array) -> Array:
        """Return U as the paper writes it, with a column for each operator."""


class Sweep(NamedTuple):
    """One iteration: its U, the best V for that, and the loss there."""

    left: Array
    right: Array
    loss: float
    is_converged: bool


def sweeps(problem: HalfSteps, left: Array, controls: Controls) -> Iterator[Sweep]:
    """Yield the iterations of Nesterov-ALS from the start U = `left`, until it has converged or reached its limit.

    Momentum acts on U alone, since V follows from it exactly. It also makes the loss oscillate, and a turning point
    looks like convergence. So a step without momentum must confirm it.
    """
    previous_left = left
    previous_loss = math.inf
    has_momentum = controls.momentum
    for _ in range(controls.max_iterations):
        extrapolated = left + controls.beta * (left - previous_left) if has_momentum else left
        right, loss = problem.solve_right(extrapolated)

        # Restart: the momentum overshot, so take this step again without it.
        if has_momentum and loss >= controls.eta * previous_loss:
            has_momentum = False
            extrapolated = left
            right, loss = problem.solve_right(extrapolated)

        is_settled = abs(previous_loss - loss) <= controls.tolerance * loss
        is_converged = loss <= _ROUNDING * problem.signal or (is_settled and not has_momentum)
        yield Sweep(extrapolated, right, loss, is_converged)
        if is_converged:
            return

        previous_left = left
        previous_loss = loss
        left = problem.solve_left(right)
        has_momentum = controls.momentum and not is_settled


def alternate(problem: HalfSteps, left: Array, controls: Controls, history: History) -> Sweep:
    """Return the last of the `sweeps`, each of which is added to the history."""
    for sweep in sweeps(problem, left, controls):
        history.add(sweep.loss, partial(problem.as_matrix, sweep.left))
        if history.is_stopped:
            break
    return sweep
