"""Expectation values with Gaussian noise."""

import numpy as np

from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._likelihoods.variance_law import VarianceLaw, find_law
from qsuper._support.arrays import Array, energy, inner

_LEAST_SIGMA = 0.1  # share of a typical sigma; a few nearly exact values would otherwise decide every step and test
_AS_ZERO = 1e-5  # share of the median; a smaller sigma is a zero that was rounded, or written so as to avoid one


class Gaussian(Likelihood):
    """loss = sum w (values - predicted)^2. The weights w are the mean variance over each value's own.

    At first the smallest errors are raised to a share of the median. `at_prediction` lowers them to the stated ones,
    as far as `least_sigma`.
    """

    def __init__(
        self,
        values: Array,
        sigma: float | Array | None,
        seen: Array | None = None,
        law: VarianceLaw | None = None,
        least_sigma: float | None = None,
    ) -> None:
        self.values = values
        self.sigma = sigma
        self.seen = seen
        self._law = law
        self._least_sigma = least_sigma
        self.count = values.size if seen is None else int(np.count_nonzero(seen))
        self.typical_weights = None if seen is None else seen.astype(float)
        self.variance = None
        self.least_variance = 0.0
        self._noise_share = 1.0  # the mean loss of a value over `variance`; below 1 where errors were raised
        if sigma is not None and np.any(sigma) and self.count > 0:
            if isinstance(sigma, np.ndarray):
                self._weigh_by(sigma)
            else:
                self.variance = self.least_variance = float(sigma) ** 2

    def _weigh_by(self, sigma: Array) -> None:
        """Set the mean variance and the weights from each value's standard error."""
        seen = True if self.seen is None else self.seen
        median = float(np.median(sigma[seen & (sigma > 0)]))
        self._tempered_sigma = _LEAST_SIGMA * median
        self._is_stated = seen & (sigma > _AS_ZERO * median)
        least = np.where(self._is_stated, self._least_sigma or self._tempered_sigma, self._tempered_sigma)
        variances = np.maximum(sigma, least) ** 2
        self.variance = float(np.mean(variances, where=seen))
        self.least_variance = float(sigma.min(where=self._is_stated, initial=median)) ** 2
        self.typical_weights = self.variance / variances * seen
        self.is_stiff = self._least_sigma is not None
        self._noise_share = float(np.mean(sigma**2 / variances, where=seen))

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
        return Gaussian(
            self.values[kept], sigma, None if self.seen is None else self.seen[kept], None, self._least_sigma
        )

    def at_prediction(self, predicted: Array, held_back: int) -> "Gaussian | None":
        """Return the likelihood with each error taken at the predicted value, if the errors follow the values.

        Errors that do not are taken as stated, down to a share of the one that follows the `held_back` smallest.
        Return None if they would hardly change.
        """
        if not isinstance(self.sigma, np.ndarray) or self.variance is None or self.is_stiff:
            return None
        tempered = self._tempered_sigma
        law = self._law or find_law(self.values, self.sigma**2, self.seen, tempered**2)
        if law is None:
            stated = self.sigma[self._is_stated]
            place = min(held_back, len(stated) - 1)
            least = _LEAST_SIGMA * float(np.partition(stated, place)[place])
            is_sharper = max(least**2, self.least_variance) < tempered**2 / 4
            return Gaussian(self.values, self.sigma, self.seen, None, least) if is_sharper else None
        variances = law.at(predicted)
        changes = np.log(np.maximum(variances, tempered**2) / np.maximum(self.sigma, tempered) ** 2)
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
