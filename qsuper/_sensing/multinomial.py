"""How counts scatter about their probabilities."""

import copy

import numpy as np

from qsuper._ext import deviance
from qsuper._sensing.scatter import Information, Scatter
from qsuper._support.arrays import Array, energy
from qsuper._support.threads import threads_for

_TINY_PROBABILITY = 1e-9  # share of an even one; it keeps the likelihood off its pole at zero
_LEAST_COUNT = 1e-3  # expected; it bounds the information of an outcome that should never occur
_WORTH_NARROWING, _MOST_ROUGH_SHOTS = 8000, 100_000
_SAMPLE_CELLS = 5000  # simulated outcomes that give the mean deviance to 2%


class Multinomial(Scatter):
    """Counts, one circuit a row. The loss is the deviance: twice the log-likelihood short of a perfect match.

    Args:
        seen: False for each outcome whose count is missing. The others are then fitted by their proportions.
        blur: Mixes this much of an even distribution into both sides, which removes most local optima.
        narrow: Allows single precision.
    """

    variance = 1.0
    is_quadratic = False
    weights: Array

    def __init__(
        self, counts: Array, seen: Array | None = None, blur: float = _TINY_PROBABILITY, narrow: bool = True
    ) -> None:
        self.counts, self.seen, self.blur = counts, seen, blur
        shots = counts.sum(axis=1, keepdims=True)
        # Shot noise dwarfs the rounding of single precision, unless the shots are very many.
        rough = narrow and counts.size >= _WORTH_NARROWING and shots.max() <= _MOST_ROUGH_SHOTS
        self.shots = shots.astype(np.float32 if rough else float)
        self.values = np.divide(counts, np.maximum(shots, 1), dtype=self.shots.dtype)
        outcomes = counts.shape[1] if seen is None else seen.sum(axis=1, keepdims=True)
        self.count = int(np.sum((self.shots > 0) * (outcomes - 1)))
        self.weights = self.shots * counts.shape[1]

    def of_rows(self, kept: Array) -> "Multinomial":
        return Multinomial(self.counts[kept], None if self.seen is None else self.seen[kept], self.blur)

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

    def misfit(self, predicted: Array) -> tuple[float, Array]:
        if self.seen is None:
            return self._deviance(predicted)
        chances, total = self._chances(predicted)
        loss, pull = self._deviance(chances)
        return loss, self.seen / total * (pull - (chances * pull).sum(axis=1, keepdims=True))

    def _deviance(self, chances: Array) -> tuple[float, Array]:
        """The loss, and shots (observed / chances - 1)."""
        dtype = np.result_type(chances, self.values)
        observed, chances, shots = (np.ascontiguousarray(part, dtype) for part in (self.values, chances, self.shots))
        lift, losses, pull = self.blur / chances.shape[1], np.empty(len(chances)), np.empty(chances.shape, dtype)
        deviance.by_row(observed, chances, shots[:, 0], lift, losses, pull, threads_for(200 * chances.size))
        return float(losses.sum()), pull

    def information(self, predicted: Array) -> Information:
        chances, total = self._chances(predicted)
        chances += _LEAST_COUNT / np.maximum(self.shots, 1) + self.blur / chances.shape[1]
        weights = np.divide(self.shots / total**2, chances, out=chances)
        if self.seen is None:
            return Information(weights)
        weights *= self.seen
        return Information(weights, -1 / np.maximum(_reciprocal(weights).sum(axis=1, keepdims=True), 1e-300))

    def residual(self, predicted: Array) -> Array:
        return (self.shots > 0) * (self.values - self._chances(predicted)[0])

    def standard_error(self, predicted: Array, loss: float, dof: float) -> float:
        return super().standard_error(predicted, energy(self.residual(predicted)) * self.count / predicted.size, dof)

    def noise_share(self, predicted: Array, rng: np.random.Generator) -> float:
        """Simulated, because a rare outcome adds less than the one unit of the large-sample rule."""
        count = max(_SAMPLE_CELLS // predicted.shape[1], 256, min(len(predicted) // 4, 600))
        rows = np.resize(rng.permutation(len(predicted)), count)
        sample = self.of_rows(rows)
        loss = sample.redrawn(predicted[rows], 1.0, rng).misfit(predicted[rows])[0]
        return max(loss, 1.0) / max(sample.count, 1)

    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "Multinomial":
        return Multinomial(draw_counts(rng, self.shots[:, 0].astype(np.int64), self._chances(predicted)[0]), self.seen)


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
        self.values, self.weights = self._whole.values[:, :-1], self.shots * counts.shape[1]
        self.count = int(np.count_nonzero(self._cells & (self.shots > 0)))

    def blurred(self, blur: float) -> "WithLoss":
        return WithLoss(self.counts, self.attempts, self.seen, blur)

    def _extended(self, predicted: Array) -> tuple[Array, Array]:
        """With the chance of a loss, which is kept positive by rounding it off over a few shots; and that slope."""
        chances = self._cells * np.maximum(predicted, 0)
        rest = 1 - chances.sum(axis=1, keepdims=True)
        root = np.hypot(rest, 3 / np.maximum(self.shots, 30))
        return np.column_stack([chances, (rest + root) / 2]), (1 + rest / root) / 2

    def misfit(self, predicted: Array) -> tuple[float, Array]:
        extended, slope = self._extended(predicted)
        loss, pull = self._whole.misfit(extended)
        return loss, self._cells * (pull[:, :-1] - slope * pull[:, -1:])

    def information(self, predicted: Array) -> Information:
        extended, slope = self._extended(predicted)
        weights = np.asarray(self._whole.information(extended).weights)
        return Information(self._cells * weights[:, :-1], slope * weights[:, -1:])

    def residual(self, predicted: Array) -> Array:
        return self._cells * (self.shots > 0) * (self.values - predicted)

    def noise_share(self, predicted: Array, rng: np.random.Generator) -> float:
        return self._whole.noise_share(self._extended(predicted)[0], rng) * self._whole.count / self.count

    def redrawn(self, predicted: Array, variance: float, rng: np.random.Generator) -> "WithLoss":
        return WithLoss(draw_counts(rng, self.attempts, self._extended(predicted)[0])[:, :-1], self.attempts, self.seen)
