"""What a fit leaves of the data, and whether that is noise."""

import math

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate
from qsuper._optimise.parametrisations import Isometry
from qsuper._selection import chance
from qsuper._selection.thresholds import ALARM_LEVEL, AMPLE_DOF, LEAST_EXCESS, SWAMPED
from qsuper._support.arrays import EXACT, Array, energy


class Residual:
    """A few numbers, so that the arrays of an iterate need not be kept.

    Attributes:
        dof: The spare values, less those that cannot scatter.
        stated: The variance of one value by sigma or by shot noise; None if nothing tells it.
        is_exact: Whether only rounding is left.
        has_pattern: Whether the residual shows by itself that it is not noise, whatever the size of that.
    """

    def __init__(self, iterate: Iterate) -> None:
        objective = iterate.objective
        likelihood = objective.likelihood
        spare = objective.dof(_without_dead_operators(iterate))
        self._is_gaussian = isinstance(likelihood, Gaussian)
        self.loss = iterate.loss
        self.stated = likelihood.variance
        scattering = likelihood.expected_count(iterate.prediction.values)
        # Values whose errors were raised weigh most, so the parameters fit those first.
        self.dof = min(spare, scattering) if self._is_gaussian else spare * scattering / max(likelihood.count, 1)
        # A stated sigma outranks the model's cut-off, down to the rounding of double precision.
        share = objective.model.exact_share if self.stated is None or self.matches_stated else EXACT
        self.is_exact = self._is_gaussian and self.loss <= share**2 * objective.signal
        crowding = min(likelihood.count / max(spare, 1), 4.0)
        self._isotropic_gain = (likelihood.count - spare) * crowding / objective.signal
        self.has_pattern = spare > 0 and not self.matches_stated and _has_pattern(iterate, spare)
        self._overrules_sigma = self._is_gaussian and spare > AMPLE_DOF and objective.model.shows_patterns

    @property
    def excess(self) -> float:
        """The variance that the residual shows, over the stated one."""
        return self.loss / max(self.dof, 1) / (self.stated or math.nan)

    @property
    def matches_stated(self) -> bool:
        """Whether the residual is no larger than the stated noise allows."""
        return self.stated is not None and chance.matches_noise(self.loss, self.dof, self.stated)

    @property
    def variance(self) -> float:
        """That of one value: the stated one, unless the residual is large enough to know better. Zero if unknown."""
        if self.stated is None:
            return self.loss / self.dof if self.dof > 0 else 0.0
        is_overstated = self._is_gaussian and self.excess * chance.variance_limit(1e9, self.dof) < 1
        return self.stated * self.excess if is_overstated or not self.matches_stated else self.stated

    @property
    def isotropic_error(self) -> float:
        """The relative error that noise of this size would cause if the design saw all directions alike."""
        return math.sqrt(self.variance * self._isotropic_gain)

    @property
    def is_verified(self) -> bool:
        """Whether the data prove the residual to be noise: it is as small as was stated, or it is rounding."""
        return (self.is_exact and self.dof > 0) or self.matches_stated

    @property
    def is_noise(self) -> bool:
        """Whether it passes for noise. Unless it is verified, it must show no pattern and leave the map clear.

        A larger residual than was stated can pass only if a fault of the model would have shown as a pattern.
        """
        if self.is_exact or self.matches_stated:
            return True
        if self.stated is not None and not self._overrules_sigma:
            return False
        return not self.has_pattern and self.isotropic_error <= SWAMPED


def _without_dead_operators(iterate: Iterate) -> Parameters:
    """Return the parameters that absorb noise. An operator that positivity has pressed far below it absorbs none."""
    objective = iterate.objective
    parameters = iterate.parameters
    if not isinstance(iterate.around, Isometry):
        return parameters
    weights = np.linalg.eigvalsh(iterate.around.overlaps)
    signals = weights**2 / energy(weights) * objective.signal
    alive = np.count_nonzero(signals > objective.model.dim * iterate.loss / objective.likelihood.count)
    return parameters.with_core(parameters.core.take(slice(max(alive, 1))))


def _is_smooth(runs: Array, spare_share: float) -> bool:
    """Return whether the last residual of each run follows from the two before it, as in a trend or a missed tone."""
    dof = len(runs) * spare_share - 2
    if dof < 1:
        return False
    earlier = runs[:, :2]
    last = runs[:, 2]
    left = energy(last - earlier @ np.linalg.lstsq(earlier, last)[0])
    beats_chance = chance.significance(energy(last), left, chance.Extension(2, 1.0, ALARM_LEVEL), dof, None) > 1
    return beats_chance and energy(last) > LEAST_EXCESS * left


def _has_pattern(iterate: Iterate, dof: float) -> bool:
    """Return whether residuals that a fault of the model would move together do move together."""
    likelihood = iterate.objective.likelihood
    residual = iterate.score
    if iterate.weights.diagonal is not None:
        residual = likelihood.residual(iterate.prediction.values) * np.sqrt(iterate.weights.diagonal)
    if _is_smooth(iterate.objective.model.runs(residual), dof / residual.size):
        return True
    pooled = iterate.objective.model.pooled(residual)
    variance = energy(residual) / dof * likelihood.count / residual.size
    return pooled.size > 0 and energy(pooled) > pooled.size * variance * chance.variance_limit(pooled.size, dof)
