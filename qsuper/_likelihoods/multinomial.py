"""How counts scatter about their probabilities."""

import copy
from functools import cache

import numpy as np
from scipy.special import gammaln, kl_div

from qsuper._ext import deviance
from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._support.arrays import SAMPLED_VALUES, Array, energy, is_single
from qsuper._support.shortcuts import single_pays
from qsuper._support.threads import threads_for

_TINY_PROBABILITY = 1e-9
_LEAST_COUNT = 1e-3  # added to every count and to its expectation; it keeps the likelihood off its pole at zero
_MOST_SINGLE_SHOTS = 100_000  # the deviance is a small difference of terms that grow with the shots


class Multinomial(Likelihood):
    """loss = 2 sum counts log(frequencies / predicted), the deviance. Counts are (circuits, outcomes).

    Args:
        seen: False for each outcome whose count is missing. The others are then fitted by their proportions.
        blur: Mixes this much of a uniform distribution into both sides, which removes most local optima.
        narrow: Allows single precision.
    """

    variance = 1.0
    typical_weights: Array

    def __init__(self, counts: Array, seen: Array | None = None, blur: float = 0.0, narrow: bool = True) -> None:
        self.counts = counts
        self.seen = seen
        self.blur = blur
        shots = counts.sum(axis=1, keepdims=True)
        # Shot noise dwarfs the rounding of single precision, unless the shots are very many.
        single = narrow and single_pays(counts.size**0.5) and shots.max() <= _MOST_SINGLE_SHOTS
        self.shots = shots.astype(np.float32 if single else float)
        self.values = np.divide(counts, np.maximum(shots, 1), dtype=self.shots.dtype)
        outcomes = counts.shape[1] if seen is None else seen.sum(axis=1, keepdims=True)
        self.count = int(np.sum((self.shots > 0) * (outcomes - 1)))
        self.typical_weights = self.shots * counts.shape[1]

    def of_rows(self, kept: Array | slice) -> "Multinomial":
        seen = None if self.seen is None else self.seen[kept]
        return Multinomial(self.counts[kept], seen, self.blur, is_single(self.values))

    def blurred(self, blur: float) -> "Multinomial":
        """Return the likelihood of the same counts with another blur."""
        changed = copy.copy(self)
        changed.blur = blur
        return changed

    @property
    def _lift(self) -> float:
        """What is added to each frequency and probability. The score and the information must share it.

        A step may make a counted outcome impossible, as where a chance of misreading reaches its bound. Their ratio
        is then one count, which is the step back.
        """
        return self.blur / self.counts.shape[1] + _LEAST_COUNT / max(float(self.shots.max()), 1)

    def _chances(self, predicted: Array) -> tuple[Array, Array | float]:
        """Return the probabilities given that the outcome was seen, (rows, outcomes), and each row's chance of that."""
        chances = np.maximum(predicted, 0)
        if self.seen is None:
            return chances, 1.0
        total = np.maximum((self.seen * chances).sum(axis=1, keepdims=True), _TINY_PROBABILITY)
        return self.seen * chances / total, total

    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        """Return the deviance, and the score, (rows, outcomes). Missing outcomes are conditioned away."""
        if self.seen is None:
            return self._deviance(predicted)
        chances, total = self._chances(predicted)
        loss, score = self._deviance(chances)
        return loss, self.seen / total * (score - (chances * score).sum(axis=1, keepdims=True))

    def _deviance(self, chances: Array) -> tuple[float, Array]:
        """Return the deviance, and the score shots * (observed / chances - 1), (rows, outcomes)."""
        dtype = np.result_type(chances, self.values)
        observed = np.ascontiguousarray(self.values, dtype)
        chances = np.ascontiguousarray(chances, dtype)
        shots = np.ascontiguousarray(self.shots, dtype)[:, 0]
        losses = np.empty(len(chances))
        score = np.empty(chances.shape, dtype)
        deviance.by_row(observed, chances, shots, self._lift, losses, score, threads_for(200 * chances.size))
        return float(losses.sum()), score

    def weights(self, predicted: Array) -> Weights:
        """Return the Fisher information, shots / probability. Missing outcomes couple the others in their row."""
        chances, total = self._chances(predicted)
        chances += self._lift
        weights = np.divide(self.shots / total**2, chances, out=chances)
        if self.seen is None:
            return Weights(weights)
        weights *= self.seen
        row_variances = _reciprocal(weights).sum(axis=1, keepdims=True)
        return Weights(weights, -1 / np.maximum(row_variances, 1e-300))

    def residual(self, predicted: Array) -> Array:
        return (self.shots > 0) * (self.values - self._chances(predicted)[0])

    def standard_error(self, predicted: Array, loss: float, dof: float) -> float:
        squared_residual = energy(self.residual(predicted)) * self.count / predicted.size
        return super().standard_error(predicted, squared_residual, dof)

    def expected_count(self, predicted: Array) -> float:
        """Return the mean deviance that shot noise gives, estimated on a sample of the rows.

        A rare outcome adds less than the one unit of the large-sample rule.
        """
        stride = min(predicted.size // SAMPLED_VALUES, len(predicted) // 200) | 1  # odd, and so at least 1
        rows = slice(None, None, stride)
        sample = self.of_rows(rows)
        chances, _ = sample._chances(predicted[rows])
        deviances = np.interp(np.sqrt(sample.shots * chances), *_poisson_deviances())
        # A fixed number of shots takes one degree of freedom from each row.
        total = deviances.sum() - np.count_nonzero(sample.shots)
        return max(total, 1.0) * self.count / max(sample.count, 1)


@cache
def _poisson_deviances() -> tuple[Array, Array]:
    """Return a table for interpolation: the roots of some means, and the mean deviance of a Poisson count at each."""
    means = np.geomspace(1e-6, 300, 120)[:, None]
    counts = np.arange(500)
    chances = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    return np.sqrt(means[:, 0]), 2 * (chances * kl_div(counts, means)).sum(axis=1)


def _reciprocal(weights: Array) -> Array:
    """Return 1 / weights, with zero where a weight is zero."""
    return np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)


def draw_counts(rng: np.random.Generator, shots: Array, probabilities: Array) -> Array:
    """Return multinomial counts in the shape of the probabilities, which are clipped and normalised first."""
    clipped = np.maximum(probabilities, 1e-300, dtype=float)
    return rng.multinomial(shots, clipped / clipped.sum(axis=-1, keepdims=True))


class WithLoss(Multinomial):
    """Counts out of a known number of attempts. Those lost, or whose count is missing, are one more outcome."""

    def __init__(self, counts: Array, attempts: Array, seen: Array | None, blur: float = 0.0) -> None:
        self.counts = counts
        self.seen = seen
        self.blur = blur
        self.attempts = attempts
        self.shots = attempts[:, None].astype(float)
        self._cells = np.ones(counts.shape, bool) if seen is None else seen
        lost = attempts - counts.sum(axis=1)
        self._whole = Multinomial(np.column_stack([counts, lost]), None, blur, narrow=False)
        self.values = self._whole.values[:, :-1]
        self.typical_weights = self.shots * counts.shape[1]
        self.count = int(np.count_nonzero(self._cells & (self.shots > 0)))

    def blurred(self, blur: float) -> "WithLoss":
        return WithLoss(self.counts, self.attempts, self.seen, blur)

    def _extended(self, predicted: Array) -> tuple[Array, Array]:
        """Return the probabilities with that of a loss last, (rows, outcomes + 1), and the slope of that, (rows, 1).

        The chance of a loss is what the others lack of 1, rounded off over a few shots so that it stays positive.
        The slope is its derivative in what they lack.
        """
        chances = self._cells * np.maximum(predicted, 0)
        rest = 1 - chances.sum(axis=1, keepdims=True)
        root = np.hypot(rest, 3 / np.maximum(self.shots, 30))
        lost = (rest + root) / 2
        slope = (1 + rest / root) / 2
        return np.column_stack([chances, lost]), slope

    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        extended, slope = self._extended(predicted)
        loss, score = self._whole.evaluate(extended)
        return loss, self._cells * (score[:, :-1] - slope * score[:, -1:])

    def weights(self, predicted: Array) -> Weights:
        extended, slope = self._extended(predicted)
        weights = np.asarray(self._whole.weights(extended).diagonal)
        return Weights(self._cells * weights[:, :-1], slope * weights[:, -1:])

    def residual(self, predicted: Array) -> Array:
        return self._cells * (self.shots > 0) * (self.values - predicted)

    def expected_count(self, predicted: Array) -> float:
        extended, _ = self._extended(predicted)
        return self._whole.expected_count(extended)

    def of_rows(self, kept: Array | slice) -> "WithLoss":
        return WithLoss(self.counts[kept], self.attempts[kept], None if self.seen is None else self.seen[kept])
