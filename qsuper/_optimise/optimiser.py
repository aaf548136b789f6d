"""The one optimiser: quasi-Newton steps with a line search, on the best curvature that the problem can afford."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._optimise.curvature import (
    ConjugateGradients,
    Curvature,
    Information,
    Preconditioned,
    WholeMatrix,
    matrix_cost,
)
from qsuper._optimise.objective import Iterate
from qsuper._optimise.parametrisations import Isometry
from qsuper._support.arrays import Array, inner, is_single
from qsuper._support.descent import StopReason, backtrack
from qsuper._support.progress import tick

SETTLED = 1e-3  # share of the loss that the parameters absorb from noise; its root is the error left by stopping
NEARLY_SETTLED = 2.5e-2  # enough where all directions converge alike; it adds about 2% to the error
ROUGH = 0.1  # enough to tell what stands out
_BUDGET = 2000  # passes over the data
_SMALL, _MOST_ENTRIES = 200, 3e7  # coordinates that always get the whole matrix; the largest Jacobian

GiveUp = Callable[[Iterate, float], bool]
"""It gets the iterate, and a generous guess at the gain still to come."""


class Optimum(NamedTuple):
    iterate: Iterate
    losses: list[float]
    stop: StopReason


def affords_matrix(iterate: Iterate) -> bool:
    objective = iterate.objective
    entries = max(objective.likelihood.values.size, iterate.size) * max(iterate.size, 2 * objective.model.dim**2)
    return objective.model.has_jacobian and entries <= _MOST_ENTRIES and iterate.size <= 8 * _SMALL


def _curvature(iterate: Iterate, negligible: Callable[[float], float], first: Information | None) -> Curvature:
    objective = iterate.objective
    is_small = iterate.size <= _SMALL and affords_matrix(iterate)
    if is_small or first is not None or objective.model.needs_matrix:
        return WholeMatrix(first)
    # A solve pays only where the loss is a quadratic in the map; elsewhere each pass may as well be a new gradient.
    if isinstance(objective.likelihood, Gaussian) and not iterate.blocks:
        return ConjugateGradients(negligible)
    return Preconditioned()


def _narrowed(iterate: Iterate) -> Iterate:
    """The same point, from which a large channel takes its steps in single precision if its counts are."""
    objective, around = iterate.objective, iterate.around
    if not (is_single(objective.likelihood.values) and isinstance(around, Isometry) and not affords_matrix(iterate)):
        return iterate
    return Iterate(objective, Isometry(around.kraus.astype(np.complex64)), iterate.blocks)


def minimise(
    iterate: Iterate, tolerance: float = SETTLED, give_up: GiveUp | None = None, first: Information | None = None
) -> Optimum:
    """Go down to an optimum, or until `give_up` says so. Copies of one experiment can share the `first` information."""
    objective, iterate = iterate.objective, _narrowed(iterate)
    count = max(objective.parameter_count(iterate.parameters), iterate.size - iterate.core_size)
    share, rounding = tolerance * min(1.0, count / max(objective.likelihood.count - count, 1)), 1e-27 * objective.signal

    def negligible(loss: float) -> float:
        return share * max(loss, 0.0) + rounding

    curvature, losses = _curvature(iterate, negligible, first), [iterate.loss]
    patience = max(iterate.size / 6, 8 * matrix_cost(iterate)) if affords_matrix(iterate) else _BUDGET
    while curvature.passes < _BUDGET:
        tick(f"rank {iterate.parameters.rank}, loss {iterate.loss:.3e}")
        if iterate.loss <= 10 * rounding:
            return Optimum(iterate, losses, StopReason.CONVERGED)
        if not isinstance(curvature, WholeMatrix) and curvature.passes >= patience:
            curvature = WholeMatrix()  # by now the matrix would have cost less
        direction = curvature.direction(iterate)
        promised = -inner(iterate.gradient, direction)
        recent = losses[max(len(losses) - 1 - curvature.window, 0)] - iterate.loss
        is_proven = len(losses) > curvature.window or promised <= SETTLED * negligible(iterate.loss)
        if is_proven and 0 <= promised <= negligible(iterate.loss) - recent:
            return Optimum(iterate, losses, StopReason.CONVERGED)
        if give_up and len(losses) > curvature.window + 1 and give_up(iterate, 4 * (abs(promised) + recent)):
            return Optimum(iterate, losses, StopReason.CONVERGED)

        iterate.forget_values()
        found = backtrack(partial(_along, iterate, direction), iterate.loss, -2 * promised) if promised > 0 else None
        if found is None:
            if curvature.retreat():
                continue
            # A line search also fails where the gain is lost in rounding.
            at_bottom = promised <= 100 * negligible(iterate.loss) + 1e-14 * (iterate.loss * objective.signal) ** 0.5
            return Optimum(iterate, losses, StopReason.CONVERGED if at_bottom else StopReason.STALLED)
        trial, length = found
        losses.append(trial.loss)
        gain = iterate.loss - trial.loss
        # Most of a surprise lies outside the span of the parameters, where no further step can gain it.
        if curvature.is_settled and abs(gain - promised) <= 4 * negligible(trial.loss):
            return Optimum(trial, losses, StopReason.CONVERGED)
        as_promised = 0.75 < gain / promised < 1.5 or abs(gain - promised) <= negligible(trial.loss)
        curvature.learn(iterate, trial, length * direction, length, as_promised)
        iterate = trial
    return Optimum(iterate, losses, StopReason.ITERATION_LIMIT)


def _along(iterate: Iterate, direction: Array, length: float) -> Iterate:
    return iterate.moved(length * direction)
