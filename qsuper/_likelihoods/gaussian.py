"""Expectation values with Gaussian noise."""

import numpy as np

from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._likelihoods.variance_law import VarianceLaw, find_law
from qsuper._support.arrays import Array, energy, inner

_LEAST_SIGMA = 0.1  # share of the median; a few nearly exact values would otherwise decide every step and test


class Gaussian(Likelihood):
    """loss = sum w (values - predicted)^2. The weights w are the mean variance over each value's own."""

    def __init__(
        self, values: Array, sigma: float | Array | None, seen: Array | None = None, law: VarianceLaw | None = None
    ) -> None:
        self.values, self.sigma, self.seen, self._law = values, sigma, seen, law
        self.count = values.size if seen is None else int(np.count_nonzero(seen))
        self.typical_weights, self._share = None if seen is None else seen.astype(float), 1.0
        self.variance = None if sigma is None or not np.any(sigma) or self.count == 0 else float(np.max(sigma)) ** 2
        if isinstance(sigma, np.ndarray) and self.variance is not None:
            present = sigma if seen is None else sigma[seen]
            self._least = _LEAST_SIGMA * float(np.median(present[present > 0]))
            variances = np.maximum(sigma, self._least) ** 2
            self.variance = float(np.mean(variances, where=True if seen is None else seen))
            self.typical_weights = self.variance / variances * (1 if seen is None else seen)
            self._share = float(np.mean(np.minimum(present / self._least, 1) ** 2))

    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        residual = self.values - predicted
        score = residual if self.typical_weights is None else self.typical_weights * residual
        return inner(residual, score), score

    def weights(self, predicted: Array) -> Weights:
        return Weights(self.typical_weights)

    def residual(self, predicted: Array) -> Array:
        return self.values - predicted if self.seen is None else self.seen * (self.values - predicted)

    def expected_count(self, predicted: Array) -> float:
        return self._share * self.count

    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "Gaussian":
        errors = variance**0.5 if self.variance is None else (variance / self.variance) ** 0.5 * np.asarray(self.sigma)
        values = predicted + errors * rng.standard_normal(predicted.shape)
        return Gaussian(values, self.sigma, self.seen)

    def of_rows(self, kept: Array) -> "Gaussian":
        sigma = self.sigma[kept] if isinstance(self.sigma, np.ndarray) else self.sigma
        return Gaussian(self.values[kept], sigma, None if self.seen is None else self.seen[kept])

    def at_prediction(self, predicted: Array) -> "Gaussian | None":
        if not isinstance(self.sigma, np.ndarray) or self.variance is None:
            return None
        if (law := self._law or find_law(self.values, self.sigma**2, self.seen, self._least**2)) is None:
            return None
        variances = law.at(predicted)
        changes = np.log(np.maximum(variances, self._least**2) / np.maximum(self.sigma, self._least) ** 2)
        if energy(changes) <= 1e-3 * changes.size:
            return None
        return Gaussian(self.values, np.sqrt(variances), self.seen, law)

    def state_variances(self) -> Array:
        """The mean variance of each row's values, relative to `variance`."""
        if (weights := self.typical_weights) is None:
            return np.ones(len(self.values))
        return np.divide(1, weights, out=np.ones(weights.shape), where=weights > 0).mean(axis=1)
