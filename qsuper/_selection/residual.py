"""What a fit leaves of the data, and whether that is noise."""

import math

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate
from qsuper._optimise.parametrisations import Isometry
from qsuper._selection import chance
from qsuper._selection.thresholds import SWAMPED
from qsuper._support.arrays import energy


class Residual:
    """A few numbers, so that the arrays of an iterate need not be kept.

    Attributes:
        dof: The spare values, less those that cannot scatter.
        stated: The variance of one value by sigma or by shot noise; None if nothing tells it.
        is_exact: Whether only rounding is left.
        has_pattern: Whether the residual shows by itself that it is not noise, whatever the size of that.
    """

    def __init__(self, iterate: Iterate) -> None:
        objective, likelihood, values = iterate.objective, iterate.objective.likelihood, iterate.prediction.values
        spare, self._is_gaussian = objective.dof(_alive(iterate)), isinstance(likelihood, Gaussian)
        self.loss, self.stated = iterate.loss, likelihood.variance
        self.dof = spare * likelihood.expected_count(values) / max(likelihood.count, 1)
        self.is_exact = self._is_gaussian and self.loss <= objective.model.exact_share**2 * objective.signal
        crowding = min(likelihood.count / max(spare, 1), 4.0)
        self._even_gain = (likelihood.count - spare) * crowding / objective.signal
        self.has_pattern = spare > 0 and not self.matches_stated and _has_pattern(iterate, spare)

    @property
    def excess(self) -> float:
        """The variance that the residual shows, over the stated one."""
        return self.loss / max(self.dof, 1) / (self.stated or math.nan)

    @property
    def matches_stated(self) -> bool:
        return self.stated is not None and chance.matches_noise(self.loss, self.dof, self.stated)

    @property
    def variance(self) -> float:
        """The stated one, unless the residual is large enough to know better. Zero if neither tells."""
        if self.stated is None:
            return self.loss / self.dof if self.dof > 0 else 0.0
        is_overstated = self._is_gaussian and self.excess * chance.variance_limit(1e9, self.dof) < 1
        return self.stated * self.excess if is_overstated or not self.matches_stated else self.stated

    @property
    def isotropic_error(self) -> float:
        """The relative error that noise of this size would cause if the design were even."""
        return math.sqrt(self.variance * self._even_gain)

    @property
    def is_verified(self) -> bool:
        return (self.is_exact and self.dof > 0) or self.matches_stated

    @property
    def is_noise(self) -> bool:
        if self.is_exact or self.stated is not None:
            return self.is_exact or self.matches_stated
        return not self.has_pattern and self.isotropic_error <= SWAMPED


def _alive(iterate: Iterate) -> Parameters:
    """An operator that positivity has pressed far below the noise absorbs next to nothing, like a rate at zero."""
    objective, parameters = iterate.objective, iterate.parameters
    if not isinstance(iterate.around, Isometry):
        return parameters
    weights = np.linalg.eigvalsh(iterate.around.overlaps)
    is_seen = (
        weights**2 / energy(weights) * objective.signal
        > objective.model.dim * iterate.loss / objective.likelihood.count
    )
    return parameters.with_core(parameters.core.take(slice(max(np.count_nonzero(is_seen), 1))))


def _has_pattern(iterate: Iterate, dof: float) -> bool:
    likelihood, weights = iterate.objective.likelihood, iterate.weights.diagonal
    residual = likelihood.residual(iterate.prediction.values)
    residual = residual if weights is None else residual * np.sqrt(weights)
    pooled, variance = (
        iterate.objective.model.pooled(residual),
        energy(residual) / dof * likelihood.count / residual.size,
    )
    return pooled.size > 0 and energy(pooled) > pooled.size * variance * chance.variance_limit(pooled.size, dof)
