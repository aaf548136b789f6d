"""How counts scatter about their probabilities."""

import copy
from functools import cache

import numpy as np
from scipy.special import gammaln, kl_div

from qsuper._ext import deviance
from qsuper._likelihoods.likelihood import Likelihood, Weights
from qsuper._support.arrays import Array, energy, is_single
from qsuper._support.threads import threads_for

_TINY_PROBABILITY = 1e-9  # share of an even one; it keeps the likelihood off its pole at zero
_LEAST_COUNT = 1e-3  # expected; it bounds the information of an outcome that should never occur
_SINGLE_FROM, _MOST_SINGLE_SHOTS = 8000, 100_000  # cells, and shots
_SAMPLE_CELLS = 20_000  # enough for the mean deviance


class Multinomial(Likelihood):
    """loss = 2 sum counts log(frequencies / predicted), the deviance. Counts are (circuits, outcomes).

    Args:
        seen: False for each outcome whose count is missing. The others are then fitted by their proportions.
        blur: Mixes this much of an even distribution into both sides, which removes most local optima.
        narrow: Allows single precision.
    """

    variance = 1.0
    typical_weights: Array

    def __init__(
        self, counts: Array, seen: Array | None = None, blur: float = _TINY_PROBABILITY, narrow: bool = True
    ) -> None:
        self.counts, self.seen, self.blur = counts, seen, blur
        shots = counts.sum(axis=1, keepdims=True)
        # Shot noise dwarfs the rounding of single precision, unless the shots are very many.
        single = narrow and counts.size >= _SINGLE_FROM and shots.max() <= _MOST_SINGLE_SHOTS
        self.shots = shots.astype(np.float32 if single else float)
        self.values = np.divide(counts, np.maximum(shots, 1), dtype=self.shots.dtype)
        outcomes = counts.shape[1] if seen is None else seen.sum(axis=1, keepdims=True)
        self.count = int(np.sum((self.shots > 0) * (outcomes - 1)))
        self.typical_weights = self.shots * counts.shape[1]

    def of_rows(self, kept: Array | slice) -> "Multinomial":
        return Multinomial(
            self.counts[kept], None if self.seen is None else self.seen[kept], self.blur, is_single(self.values)
        )

    def blurred(self, blur: float) -> "Multinomial":
        twin = copy.copy(self)
        twin.blur = blur
        return twin

    def _chances(self, predicted: Array) -> tuple[Array, Array | float]:
        """The probabilities given that the outcome is one of those seen, and the chance that it is."""
        chances = np.maximum(predicted, 0)
        if self.seen is None:
            return chances, 1.0
        total = np.maximum((self.seen * chances).sum(axis=1, keepdims=True), _TINY_PROBABILITY)
        return self.seen * chances / total, total

    def evaluate(self, predicted: Array) -> tuple[float, Array]:
        if self.seen is None:
            return self._deviance(predicted)
        chances, total = self._chances(predicted)
        loss, score = self._deviance(chances)
        return loss, self.seen / total * (score - (chances * score).sum(axis=1, keepdims=True))

    def _deviance(self, chances: Array) -> tuple[float, Array]:
        """The loss, and shots (observed / chances - 1)."""
        dtype = np.result_type(chances, self.values)
        observed, chances, shots = (np.ascontiguousarray(part, dtype) for part in (self.values, chances, self.shots))
        lift, losses, score = self.blur / chances.shape[1], np.empty(len(chances)), np.empty(chances.shape, dtype)
        deviance.by_row(observed, chances, shots[:, 0], lift, losses, score, threads_for(200 * chances.size))
        return float(losses.sum()), score

    def weights(self, predicted: Array) -> Weights:
        chances, total = self._chances(predicted)
        chances += _LEAST_COUNT / np.maximum(self.shots, 1) + self.blur / chances.shape[1]
        weights = np.divide(self.shots / total**2, chances, out=chances)
        if self.seen is None:
            return Weights(weights)
        weights *= self.seen
        return Weights(weights, -1 / np.maximum(_reciprocal(weights).sum(axis=1, keepdims=True), 1e-300))

    def residual(self, predicted: Array) -> Array:
        return (self.shots > 0) * (self.values - self._chances(predicted)[0])

    def standard_error(self, predicted: Array, loss: float, dof: float) -> float:
        return super().standard_error(predicted, energy(self.residual(predicted)) * self.count / predicted.size, dof)

    def expected_count(self, predicted: Array) -> float:
        """A rare outcome adds less than the one unit of the large-sample rule."""
        rows = slice(None, None, min(predicted.size // _SAMPLE_CELLS, len(predicted) // 200) | 1)
        part = self.of_rows(rows)
        means = part.shots * part._chances(predicted[rows])[0]
        total = np.interp(np.sqrt(means), *_poisson_deviances()).sum() - np.count_nonzero(part.shots)
        return max(total, 1.0) * self.count / max(part.count, 1)

    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "Multinomial":
        return Multinomial(draw_counts(rng, self.shots[:, 0].astype(np.int64), self._chances(predicted)[0]), self.seen)


@cache
def _poisson_deviances() -> tuple[Array, Array]:
    """The mean deviance of a Poisson count, against the root of its mean."""
    means, counts = np.geomspace(1e-6, 300, 120)[:, None], np.arange(500)
    chances = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    return np.sqrt(means[:, 0]), 2 * (chances * kl_div(counts, means)).sum(axis=1)


def _reciprocal(weights: Array) -> Array:
    return np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)


def draw_counts(rng: np.random.Generator, shots: Array, probabilities: Array) -> Array:
    clipped = np.maximum(probabilities, 1e-300, dtype=float)
    return rng.multinomial(shots, clipped / clipped.sum(axis=-1, keepdims=True))


class WithLoss(Multinomial):
    """Counts out of a known number of attempts. Those lost, or whose count is missing, are one more outcome."""

    def __init__(self, counts: Array, attempts: Array, seen: Array | None, blur: float = _TINY_PROBABILITY) -> None:
        self.counts, self.seen, self.blur, self.attempts = counts, seen, blur, attempts
        self._cells = np.ones(counts.shape, bool) if seen is None else seen
        self.shots = attempts[:, None].astype(float)
        self._whole = Multinomial(np.column_stack([counts, attempts - counts.sum(axis=1)]), None, blur, narrow=False)
        self.values, self.typical_weights = self._whole.values[:, :-1], self.shots * counts.shape[1]
        self.count = int(np.count_nonzero(self._cells & (self.shots > 0)))

    def blurred(self, blur: float) -> "WithLoss":
        return WithLoss(self.counts, self.attempts, self.seen, blur)

    def _extended(self, predicted: Array) -> tuple[Array, Array]:
        """With the chance of a loss, which is kept positive by rounding it off over a few shots; and that slope."""
        chances = self._cells * np.maximum(predicted, 0)
        rest = 1 - chances.sum(axis=1, keepdims=True)
        root = np.hypot(rest, 3 / np.maximum(self.shots, 30))
        return np.column_stack([chances, (rest + root) / 2]), (1 + rest / root) / 2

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
        return self._whole.expected_count(self._extended(predicted)[0])

    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "WithLoss":
        return WithLoss(draw_counts(rng, self.attempts, self._extended(predicted)[0])[:, :-1], self.attempts, self.seen)

    def of_rows(self, kept: Array | slice) -> "WithLoss":
        return WithLoss(self.counts[kept], self.attempts[kept], None if self.seen is None else self.seen[kept])
