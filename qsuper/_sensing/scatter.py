"""How measured values scatter about their prediction. Counts have their own law, in multinomial.py."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array, energy, inner

_LEAST_SIGMA = 0.1  # share of the median; a few nearly exact values would otherwise decide every step and test


class Information(NamedTuple):
    """The Fisher information of the values: diag(weights), plus coupling times s s^T within each row.

    s marks the cells that have weight. No weights means ones.
    """

    weights: Array | None
    coupling: Array | None = None

    def of_rows(self, rows: Array | slice) -> "Information":
        return Information(*(part if part is None else part[rows] for part in self))

    def weigh(self, values: Array) -> Array:
        if self.weights is None:
            return values
        weighted = self.weights * values
        if self.coupling is not None:
            seen = self.weights > 0
            weighted += seen * self.coupling * (seen * values).sum(axis=-1, keepdims=True)
        return weighted


class Scatter(ABC):
    """The loss is a chi-squared times `variance`."""

    values: Array
    seen: Array | None
    """False for each value that is missing; None if none is."""
    count: int
    """How many independent numbers were measured."""
    variance: float | None
    """The loss that noise adds for each of them; None if nothing was stated."""
    weights: Array | None
    """The typical information of each value, whatever the prediction."""
    is_quadratic: bool

    @abstractmethod
    def misfit(self, predicted: Array) -> tuple[float, Array]:
        """The loss, and the pull: minus half its gradient."""

    @abstractmethod
    def information(self, predicted: Array) -> Information: ...

    @abstractmethod
    def residual(self, predicted: Array) -> Array:
        """Measured minus predicted values, and zero where they are missing."""

    @abstractmethod
    def noise_share(self, predicted: Array, rng: np.random.Generator) -> float:
        """The mean loss that noise gives, over count * variance. It is below 1 where some values cannot scatter."""

    @abstractmethod
    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "Scatter":
        """The same experiment again, with new noise about a prediction."""

    @abstractmethod
    def of_rows(self, kept: Array) -> "Scatter": ...

    def standard_error(self, predicted: Array, loss: float, dof: float) -> float:
        """That of one value, as the residual shows it."""
        return math.sqrt(loss / dof) if dof > 0 else math.nan

    def energy(self, values: Array) -> float:
        """The loss that a residual of this size would typically cause."""
        return energy(values) if self.weights is None else inner(values, self.weights * values)


class Gaussian(Scatter):
    """Expectation values. Their weights are relative to the mean variance, and zero where a value is missing."""

    is_quadratic = True

    def __init__(self, values: Array, sigma: float | Array | None, seen: Array | None = None) -> None:
        self.values, self.sigma, self.seen = values, sigma, seen
        self.count = values.size if seen is None else int(np.count_nonzero(seen))
        self.weights, self._share = None if seen is None else seen.astype(float), 1.0
        self.variance = None if sigma is None or not np.any(sigma) or self.count == 0 else float(np.max(sigma)) ** 2
        if isinstance(sigma, np.ndarray) and self.variance is not None:
            present = sigma if seen is None else sigma[seen]
            self.least_sigma = _LEAST_SIGMA * float(np.median(present[present > 0]))
            variances = np.maximum(sigma, self.least_sigma) ** 2
            self.variance = float(np.mean(variances, where=True if seen is None else seen))
            self.weights = self.variance / variances * (1 if seen is None else seen)
            self._share = float(np.mean(np.minimum(present / self.least_sigma, 1) ** 2))

    def misfit(self, predicted: Array) -> tuple[float, Array]:
        residual = self.values - predicted
        pull = residual if self.weights is None else self.weights * residual
        return inner(residual, pull), pull

    def information(self, predicted: Array) -> Information:
        return Information(self.weights)

    def residual(self, predicted: Array) -> Array:
        return self.values - predicted if self.seen is None else self.seen * (self.values - predicted)

    def noise_share(self, predicted: Array, rng: np.random.Generator) -> float:
        return self._share

    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "Gaussian":
        scale = (variance / (self.variance or 1.0)) ** 0.5
        errors = scale if self.variance is None or self.sigma is None else scale * self.sigma
        values = predicted + errors * rng.standard_normal(predicted.shape)
        return Gaussian(values, None if self.variance is None else errors, self.seen)

    def of_rows(self, kept: Array) -> "Gaussian":
        sigma = self.sigma[kept] if isinstance(self.sigma, np.ndarray) else self.sigma
        return Gaussian(self.values[kept], sigma, None if self.seen is None else self.seen[kept])

    def state_variances(self, states: int) -> Array:
        """The mean variance of each state's values in a blockwise design, relative to `variance`."""
        if self.weights is None:
            return np.ones(states)
        present = self.weights > 0
        variances = np.divide(1, self.weights, out=np.ones(self.weights.shape), where=present)
        return variances.mean(axis=1)
