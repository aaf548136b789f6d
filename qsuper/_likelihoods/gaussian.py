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
        self.values = values
        self.sigma = sigma
        self.seen = seen
        self._law = law
        self.count = values.size if seen is None else int(np.count_nonzero(seen))
        self.typical_weights = None if seen is None else seen.astype(float)
        self.variance = None
        self._noise_share = 1.0  # the mean loss of a value over `variance`; below 1 where errors were raised
        if sigma is not None and np.any(sigma) and self.count > 0:
            if isinstance(sigma, np.ndarray):
                self._weigh_by(sigma)
            else:
                self.variance = float(sigma) ** 2

    def _weigh_by(self, sigma: Array) -> None:
        """Set the mean variance and the weights from each value's standard error. The smallest errors are raised."""
        seen = self.seen
        present = sigma if seen is None else sigma[seen]
        self._least_sigma = _LEAST_SIGMA * float(np.median(present[present > 0]))
        variances = np.maximum(sigma, self._least_sigma) ** 2
        self.variance = float(np.mean(variances, where=True if seen is None else seen))
        self.typical_weights = self.variance / variances * (1 if seen is None else seen)
        self._noise_share = float(np.mean(np.minimum(present / self._least_sigma, 1) ** 2))

    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        residual = self.values - predicted
        score = residual if self.typical_weights is None else self.typical_weights * residual
        return inner(residual, score), score

    def weights(self, predicted: Array) -> Weights:
        return Weights(self.typical_weights)

    def residual(self, predicted: Array) -> Array:
        return self.values - predicted if self.seen is None else self.seen * (self.values - predicted)

    def expected_count(self, predicted: Array) -> float:
        return self._noise_share * self.count

    def of_rows(self, kept: Array) -> "Gaussian":
        sigma = self.sigma[kept] if isinstance(self.sigma, np.ndarray) else self.sigma
        return Gaussian(self.values[kept], sigma, None if self.seen is None else self.seen[kept])

    def at_prediction(self, predicted: Array) -> "Gaussian | None":
        """Return the likelihood with each error taken at the predicted value, if the errors follow the values.

        Return None if they do not, or if they would hardly change.
        """
        if not isinstance(self.sigma, np.ndarray) or self.variance is None:
            return None
        least_variance = self._least_sigma**2
        law = self._law or find_law(self.values, self.sigma**2, self.seen, least_variance)
        if law is None:
            return None
        variances = law.at(predicted)
        changes = np.log(np.maximum(variances, least_variance) / np.maximum(self.sigma, self._least_sigma) ** 2)
        if energy(changes) <= 1e-3 * changes.size:
            return None
        return Gaussian(self.values, np.sqrt(variances), self.seen, law)

    def state_variances(self) -> Array:
        """Return the mean variance of each row's values, (rows,), relative to `variance`."""
        weights = self.typical_weights
        if weights is None:
            return np.ones(len(self.values))
        variances = np.divide(1, weights, out=np.ones(weights.shape), where=weights > 0)
        return variances.mean(axis=1)
