"""How measured values scatter about their prediction. One optimiser serves both families."""

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array, energy, inner, row_blocks

_LEAST_SIGMA = 0.1  # share of the median; a few nearly exact values would otherwise decide every step and test
_TINY_PROBABILITY = 1e-9  # share of an even one; it keeps the likelihood off its pole at zero
_LEAST_COUNT = 1e-3  # expected; it bounds the information of an outcome that should never occur
_WORTH_NARROWING, _MOST_ROUGH_SHOTS = 8000, 100_000
_SAMPLE_CELLS = 5000  # simulated outcomes that give the mean deviance to 2%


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
        if self.seen is not None:
            chances, total = self._chances(predicted)
            loss, excess = self._deviance(slice(None), chances.copy())
            return loss, self.seen * self.shots / total * (excess - (chances * excess).sum(axis=1, keepdims=True))
        loss, pull = 0.0, np.empty(predicted.shape, np.result_type(predicted, self.shots))
        for rows in row_blocks(predicted):
            part, excess = self._deviance(rows, np.maximum(predicted[rows], 0))
            np.multiply(self.shots[rows], excess, out=pull[rows])
            loss += part
        return loss, pull

    def _deviance(self, rows: slice, chances: Array) -> tuple[float, Array]:
        """The loss of some rows, and observed / chances - 1. It overwrites the chances."""
        lift = self.blur / self.counts.shape[1]
        observed = self.values[rows] + lift
        chances += lift
        ratios = observed / chances
        # The last two terms cancel over a row, and take with them the first order of any rounding error.
        terms = np.log(ratios)
        terms *= observed
        terms += chances
        terms -= observed
        ratios -= 1
        return 2 * float(self.shots[rows, 0] @ np.einsum("mo->m", terms).astype(float)), ratios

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
