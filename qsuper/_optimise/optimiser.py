"""The one optimiser: quasi-Newton steps with a line search, on the best curvature that the problem can afford."""

from collections.abc import Callable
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
_SMALL = 200  # a problem with up to this many coordinates gets the whole matrix from the start
_MOST_ENTRIES = 3e7  # of a Jacobian

GiveUp = Callable[[Iterate, float], bool]
"""Whether to stop early, given the iterate and a generous guess at the gain still to come."""


class Optimum(NamedTuple):
    """Where a descent ended, and its loss after each step."""

    iterate: Iterate
    losses: list[float]
    stop: StopReason


class _Tolerance(NamedTuple):
    """What is too little to gain: a share of the loss, plus the loss that rounding alone leaves."""

    share: float
    rounding: float
    share_of_blocks: float
    """The same share for the blocks' values alone. Beside a large core, each of them must still be settled."""

    def negligible(self, loss: float) -> float:
        """Return the gain that is not worth a step at this loss."""
        return self.share * max(loss, 0.0) + self.rounding


def _tolerance_at(iterate: Iterate, tolerance: float) -> _Tolerance:
    """Return the tolerance on the whole loss, for one on the part of it that the parameters absorb from noise."""
    objective = iterate.objective
    parameter_count = max(objective.parameter_count(iterate.parameters), iterate.size - iterate.core_size)
    dof = max(objective.likelihood.count - parameter_count, 1)
    absorbed_share = min(1.0, parameter_count / dof)
    of_blocks = max(tolerance * (iterate.size - iterate.core_size), 0.5) / dof
    return _Tolerance(tolerance * absorbed_share, 1e-27 * objective.signal, of_blocks)


def affords_matrix(iterate: Iterate) -> bool:
    """Return whether the Jacobian and the information are small enough to form as matrices."""
    objective = iterate.objective
    rows = max(objective.likelihood.values.size, iterate.size)
    columns = max(iterate.size, 2 * objective.model.dim**2)
    return objective.model.has_jacobian and rows * columns <= _MOST_ENTRIES and iterate.size <= 8 * _SMALL


def _curvature(
    iterate: Iterate, negligible: Callable[[float], float], first: Information | None, is_generic: bool
) -> Curvature:
    """Return the kind of curvature that suits a problem at the start."""
    objective = iterate.objective
    wants_matrix = iterate.size <= _SMALL or objective.likelihood.is_stiff
    if (wants_matrix and affords_matrix(iterate)) or first is not None or objective.model.needs_matrix:
        return WholeMatrix(first)
    # A solve pays only where the loss is a quadratic in the map; elsewhere each pass may as well be a new gradient.
    if isinstance(objective.likelihood, Gaussian) and not iterate.blocks:
        return ConjugateGradients(negligible)
    return Preconditioned(is_generic)


def _patience(iterate: Iterate) -> float:
    """Return the number of passes after which the whole matrix would have cost less."""
    if not affords_matrix(iterate):
        return _BUDGET
    return max(iterate.size / 6, 8 * matrix_cost(iterate))


def _narrowed(iterate: Iterate) -> Iterate:
    """Return the same point, from which a large channel takes its steps in single precision if its counts are."""
    objective = iterate.objective
    if is_single(objective.likelihood.values) and isinstance(iterate.around, Isometry) and not affords_matrix(iterate):
        return Iterate(objective, Isometry(iterate.around.kraus.astype(np.complex64)), iterate.blocks)
    return iterate


def minimise(
    iterate: Iterate,
    tolerance: float = SETTLED,
    give_up: GiveUp | None = None,
    first: Information | None = None,
    is_generic: bool = False,
) -> Optimum:
    """Return the optimum that a descent from this iterate reaches, or the point at which `give_up` stops it.

    `first` is the information to begin with, which copies of one experiment can share. `is_generic` tells that the
    design is large and as good as random.
    """
    iterate = _narrowed(iterate)
    limits = _tolerance_at(iterate, tolerance)
    curvature = _curvature(iterate, limits.negligible, first, is_generic)
    losses = [iterate.loss]
    patience = _patience(iterate)
    while curvature.passes < _BUDGET:
        tick(f"rank {iterate.parameters.rank}, loss {iterate.loss:.3e}")
        if iterate.loss <= 10 * limits.rounding:
            return Optimum(iterate, losses, StopReason.CONVERGED)
        if not isinstance(curvature, WholeMatrix) and curvature.passes >= patience:
            curvature = WholeMatrix()

        # The quadratic model gives a direction, and predicts its gain.
        direction = curvature.direction(iterate)
        predicted = -inner(iterate.gradient, direction)
        negligible = limits.negligible(iterate.loss)
        if _has_converged(predicted, negligible, losses, curvature.window) and _blocks_rest(iterate, direction, limits):
            return Optimum(iterate, losses, StopReason.CONVERGED)
        if give_up and len(losses) > curvature.window + 1:
            generous_gain = 4 * (abs(predicted) + _recent_gain(losses, curvature.window))
            if give_up(iterate, generous_gain):
                return Optimum(iterate, losses, StopReason.CONVERGED)

        found = _line_search(iterate, direction, predicted)
        if found is None:
            if curvature.retreat():
                continue
            return Optimum(iterate, losses, _reason_for_no_step(iterate, predicted, negligible))
        trial, length = found
        losses.append(trial.loss)

        # The true gain shows how good the model was.
        gain = iterate.loss - trial.loss
        misprediction = abs(gain - predicted)
        negligible = limits.negligible(trial.loss)
        # Most of a misprediction lies outside the span of the parameters, where no further step can gain it.
        # After a long step its two parts may cancel by chance, so the step's own square must be negligible too.
        is_short = 100 * gain**2 <= negligible * iterate.objective.signal
        if curvature.is_settled and is_short and misprediction <= 4 * negligible:
            return Optimum(trial, losses, StopReason.CONVERGED)
        as_predicted = 0.75 < gain / predicted < 1.5 or misprediction <= negligible
        curvature.learn(iterate, trial, length * direction, length, as_predicted)
        iterate = trial
    return Optimum(iterate, losses, StopReason.ITERATION_LIMIT)


def _recent_gain(losses: list[float], window: int) -> float:
    """Return by how much the last `window` steps lowered the loss."""
    return losses[max(len(losses) - 1 - window, 0)] - losses[-1]


def _has_converged(predicted: float, negligible: float, losses: list[float], window: int) -> bool:
    """Return whether the predicted gain and that of the last `window` steps are negligible together.

    Before there have been so many steps, the predicted gain must be far smaller.
    """
    is_trusted = len(losses) > window or predicted <= SETTLED * negligible
    return is_trusted and 0 <= predicted <= negligible - _recent_gain(losses, window)


def _blocks_rest(iterate: Iterate, direction: Array, limits: _Tolerance) -> bool:
    """Return whether the blocks' part of a step would gain next to nothing."""
    gain = -inner(iterate.gradient[iterate.core_size :], direction[iterate.core_size :])
    return gain <= limits.share_of_blocks * abs(iterate.loss) + limits.rounding


def _line_search(iterate: Iterate, direction: Array, predicted: float) -> tuple[Iterate, float] | None:
    """Return a point along the direction that lowers the loss enough, and its share of the direction; or None."""

    def along(length: float) -> Iterate:
        return iterate.moved(length * direction)

    iterate.forget_values()  # to make room for those of the trials
    return backtrack(along, iterate.loss, -2 * predicted) if predicted > 0 else None


def _reason_for_no_step(iterate: Iterate, predicted: float, negligible: float) -> StopReason:
    """Return whether a failed line search means a stall, or only that the gain is lost in rounding."""
    rounding = 1e-14 * (iterate.loss * iterate.objective.signal) ** 0.5
    return StopReason.CONVERGED if predicted <= 100 * negligible + rounding else StopReason.STALLED
