"""Expectation values with Gaussian noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsuper._ext import deviance
from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._likelihoods.variance_law import VarianceLaw, find_law
from qsuper._support.arrays import Array, energy
from qsuper._support.threads import threads_to_move

_LEAST_SIGMA = 0.1  # share of a typical sigma; a few nearly exact values would otherwise decide every step and test
_AS_ZERO = 1e-5  # share of the median; a smaller sigma is a zero that was rounded, or written so as to avoid one


@dataclass(eq=False)
class Gaussian(Likelihood):
    """loss = sum w (values - predicted)^2. The weights w are the mean variance over each value's own.

    Attributes:
        measured: False for each value that is missing; None if none is.
        sizes: The norms of the observables, if they differ widely. Errors are compared in those units, and without a
            sigma they are taken to be alike in them.
        outliers: True for each measured value that is left out; None if none is.
        least_sigma: At first the smallest errors are raised to a share of the median. `at_prediction` may lower them
            to the stated ones, as far as this.
    """

    values: Array
    sigma: float | Array | None
    measured: Array | None = None
    sizes: Array | None = None
    outliers: Array | None = None
    law: VarianceLaw | None = None
    least_sigma: float | None = None

    def __post_init__(self) -> None:
        self.values = np.ascontiguousarray(self.values, float)
        self.seen = self.measured
        if self.outliers is not None:
            self.seen = ~self.outliers if self.measured is None else self.measured & ~self.outliers
        self.count = self.values.size if self.seen is None else int(np.count_nonzero(self.seen))
        self.is_stiff = self.least_sigma is not None
        self.variance = None
        self.least_variance = 0.0
        self._noise_share = 1.0  # the mean loss of a value over `variance`; below 1 where errors were raised
        self.own_weights: Array | None = None
        """The weight that each value would have if it were seen."""
        has_sigma = self.sigma is not None and np.any(self.sigma) and self.count > 0
        if has_sigma and (isinstance(self.sigma, np.ndarray) or self.sizes is not None):
            self.sigma = np.broadcast_to(np.asarray(self.sigma), self.values.shape)
            self._weigh_by(self.sigma)
        elif has_sigma:
            self.variance = self.least_variance = float(np.square(np.asarray(self.sigma)))
        elif self.sizes is not None:
            self.own_weights = np.broadcast_to(np.mean(self.sizes**2) / self.sizes**2, self.values.shape).copy()
        self.typical_weights = self.own_weights
        if self.seen is not None:
            self.typical_weights = self.seen * (1.0 if self.own_weights is None else self.own_weights)
        if self.typical_weights is not None:
            self.typical_weights = np.ascontiguousarray(self.typical_weights)

    def _weigh_by(self, sigma: Array) -> None:
        """Set the mean variance and the weights from each value's standard error."""
        seen = True if self.seen is None else self.seen
        sizes = 1.0 if self.sizes is None else self.sizes
        self._relative = relative = sigma / sizes
        median = float(np.median(relative[seen & (sigma > 0)]))
        self._tempered_sigma = _LEAST_SIGMA * median
        self._is_stated = relative > _AS_ZERO * median
        least = np.where(self._is_stated, self.least_sigma or self._tempered_sigma, self._tempered_sigma)
        variances = (np.maximum(relative, least) * sizes) ** 2
        self.variance = float(np.mean(variances, where=seen))
        finest = float(relative.min(where=self._is_stated, initial=median))
        self._is_tempered = finest < self._tempered_sigma / 2
        self.least_variance = finest**2 * float(np.mean(np.square(sizes)))
        self.own_weights = self.variance / variances
        self._noise_share = float(np.mean(sigma**2 / variances, where=seen))

    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        score = np.empty(self.values.shape)
        losses = np.empty(len(score))
        predicted = np.ascontiguousarray(predicted, float)
        deviance.squares_by_row(
            self.values, predicted, self.typical_weights, losses, score, threads_to_move(score.nbytes)
        )
        return float(losses.sum()), score

    def weights(self, predicted: Array) -> Weights:
        return Weights(self.typical_weights)

    def residual(self, predicted: Array) -> Array:
        return self.values - predicted if self.seen is None else self.seen * (self.values - predicted)

    def expected_count(self, predicted: Array) -> float:
        return self._noise_share * self.count

    def state_variances(self) -> Array:
        """Return the mean variance of each row's values, (rows,), relative to `variance`."""
        return np.ones(len(self.values)) if self.own_weights is None else (1 / self.own_weights).mean(axis=1)

    def of_rows(self, kept: Array) -> "Gaussian":
        tables = {name: getattr(self, name) for name in ("values", "sigma", "measured", "sizes", "outliers")}
        return replace(self, law=None, **{name: table[kept] for name, table in tables.items() if np.ndim(table) == 2})

    def at_prediction(self, predicted: Array, held_back: int) -> "Gaussian | None":
        """Return the likelihood with each error taken at the predicted value, if the errors follow the values.

        Errors that do not are taken as stated, down to a share of the one that follows the `held_back` smallest.
        Return None if they would hardly change.
        """
        if self.variance is None:
            return replace(self, sizes=None) if self._ignores_sizes(predicted) else None
        if not isinstance(self.sigma, np.ndarray) or self.is_stiff:
            return None
        tempered = self._tempered_sigma
        law = self.law
        if law is None and self.sizes is None:
            law = find_law(self.values, self.sigma**2, self.seen, tempered**2)
        if law is None:
            if not self._is_tempered:
                return None
            stated = self._relative[self._is_stated]
            place = min(held_back, len(stated) - 1)
            least = _LEAST_SIGMA * float(np.partition(stated, place)[place])
            return replace(self, least_sigma=least) if least < tempered / 2 else None
        variances = law.at(predicted)
        changes = np.log(np.maximum(variances, tempered**2) / np.maximum(self.sigma, tempered) ** 2)
        return replace(self, sigma=np.sqrt(variances), law=law) if energy(changes) > 1e-3 * changes.size else None

    def _ignores_sizes(self, predicted: Array) -> bool:
        """Return whether the residual is likelier to be alike in all values than to grow with their observables."""
        if self.sizes is None:
            return False
        residual = self.residual(predicted)
        return energy(residual) < energy(residual / self.sizes) * math.exp(2 * np.log(self.sizes).mean())


def uneven_sizes(squared_norms: Array, shape: tuple[int, ...]) -> Array | None:
    """Return the observables' norms for a table of values, or None if they are much alike."""
    norms = np.sqrt(squared_norms)
    norms[norms == 0] = norms.max()
    if norms.max() * _LEAST_SIGMA < norms.min():
        return None
    return np.tile(norms, math.prod(shape) // len(norms)).reshape(shape)
