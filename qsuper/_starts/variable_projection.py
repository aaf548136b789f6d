"""The shared column space U of block rows K_kl = U_k V_l^H: V is eliminated exactly, and L-BFGS runs on U."""

import math
from functools import partial

import numpy as np

from qsuper._measurement.protocol import Observables
from qsuper._models.once import Once
from qsuper._paper.precision import ROUNDING, Precision
from qsuper._paper.projection import Projection, as_factor, as_rows, follow, orthonormal, project
from qsuper._paper.spectral import column_moments, columns_beyond, leading_columns, may_hide_operator, noise_edge
from qsuper._selection import chance
from qsuper._selection.rank_path import Candidate, RankProblem
from qsuper._selection.thresholds import SUSPECT, SWAMPED
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.descent import Slope, StopReason, lbfgs
from qsuper._support.linalg import matmul, thin_qr

_MAX_STEPS = 400
_LAST_STEP = 10.0  # a step that promises less than this many negligible gains is likely the last


def _unknowns(dim: int, anchors: int, blocks: int, rank: int) -> int:
    """The complex parameters of U V^H."""
    return rank * ((anchors + blocks) * dim - rank)


def fewest_observables(dim: int, anchors: int, blocks: int, rank: int) -> int:
    """The block values must outnumber the unknowns, or just match them when U is square."""
    return math.ceil((_unknowns(dim, anchors, blocks, rank) + (rank < anchors * dim)) / (anchors * blocks))


def highest_rank(dim: int, anchors: int, blocks: int, count: int) -> int:
    too_high = (rank for rank in range(1, anchors * dim + 1) if count < fewest_observables(dim, anchors, blocks, rank))
    return next(too_high, anchors * dim + 1) - 1


class ColumnSpace(RankProblem[Candidate]):
    """`blocks` must carry white noise; `variance`, if known, is that of each of their real and imaginary parts."""

    smallest = 1

    def __init__(
        self,
        observables: Observables,
        blocks: Array,
        variance: float | None,
        tolerance: float,
        rng: np.random.Generator,
    ) -> None:
        self.observables, self.blocks, self.variance, self.rng = observables, blocks, variance, rng
        self.signal, self._tolerance = energy(blocks), tolerance
        self.largest = highest_rank(observables.dim, *blocks.shape)
        self._latest: Projection | None = None
        self._moments: tuple[Candidate, Array] | None = None

    def dof(self, size: int) -> int:
        anchors, count, _ = self.blocks.shape
        return 2 * (self.blocks.size - _unknowns(self.observables.dim, anchors, count, size))

    def projection(self, left: Array, single: bool = False) -> Projection:
        if self._latest is None or self._latest.left is not left or (self._latest.single and not single):
            self.forget()
            self._latest = project(self.observables, left, self.blocks, single)
        return self._latest

    def forget(self) -> None:
        """Free the latest factorisation, which is the bulk of the memory."""
        self._latest = self._moments = None

    def spectral_start(self, size: int | None) -> Array:
        """Without a size, it has the operators that stand out from the spectrum, which spares the ranks below."""
        moments, (anchors, count, _) = column_moments(self.observables, self.blocks), self.blocks.shape
        if size is None and self.observables.is_generic and (edge := noise_edge(moments, anchors, count, 0)):
            return columns_beyond(moments, edge, self.observables.dim)[:, : self.largest]
        return leading_columns(moments, min(size or 1, self.largest), self.observables.dim)

    def random_start(self, size: int) -> Array:
        return orthonormal(complex_normal(self.rng, len(self.blocks), size, self.observables.dim))

    def _slope(self, left: Array, precision: Precision) -> Slope:
        if precision.single and precision.reuse and self._latest is not None and self._latest.reaches(left):
            self._latest = follow(self.observables, left, self.blocks, self._latest)
        fit = self.projection(left, precision.single)
        precision.note_loss(loss := energy(fit.residual), reused=fit.factorised_at is not left)
        anchors, size, dim = left.shape
        spare = max(1 - size * dim / (anchors * self.observables.count), 0.05)
        inverse = fit.inverse_strengths() / (2 * spare * self.observables.gain)
        gradient = -2 * fit.stacked.pull_back(fit.residual, fit.right)
        return Slope(loss, gradient, partial(np.matmul, inverse), extra=fit.single)

    def _noise_hides_rounding(self, fit: Projection) -> bool:
        """Whether a projection in single precision is as good as one in double."""
        if not fit.single or fit.factorised_at is not fit.left:
            return False
        inflation = fit.equations.inflation(self.rng)
        return 0 < inflation <= SUSPECT and energy(fit.residual) > ROUNDING * inflation * self.signal

    def fit(self, start: Array, rival: Candidate | None = None) -> Candidate:
        size = start.shape[1]
        absorbed = min(1.0, 2 * start.size / max(self.dof(size), 1))
        precision = Precision(size * self.observables.dim, self.signal)
        objective = partial(self._slope, precision=precision)

        def finished(slope: Slope, expected: float, _losses: list[float]) -> bool:
            negligible = self._tolerance * absorbed * slope.loss + 1e-25 * self.signal
            precision.require_gain(expected, 0.0)
            precision.reuse = precision.reuse and expected > _LAST_STEP * negligible
            return expected <= negligible

        descent = lbfgs(objective, orthonormal(start), finished, _MAX_STEPS)
        losses = descent.losses
        while descent.slope.extra:  # it ended on a shortcut, which cannot vouch for an optimum
            last = self._latest
            if last is not None and last.left is descent.point and self._noise_hides_rounding(last):
                last.single = False
                break
            was_reused = last is not None and last.factorised_at is not last.left
            precision.single, precision.reuse = precision.single and was_reused, False
            self.forget()
            descent = lbfgs(objective, descent.point, finished, _MAX_STEPS + 1 - len(losses))
            losses = losses[:-1] + descent.losses
        # The line search fails only where the gradient is down to its rounding errors.
        stop = StopReason.CONVERGED if descent.stop is StopReason.STALLED else descent.stop
        return Candidate(descent.point, size, descent.slope.loss, self.dof(size), stop, losses)

    def _residual_moments(self, candidate: Candidate) -> Array:
        """They tell first whether to grow, and then where to."""
        if self._moments is None or self._moments[0] is not candidate:
            self._moments = candidate, column_moments(self.observables, self.projection(candidate.parameters).residual)
        return self._moments[1]

    def enlarged(self, candidate: Candidate, count: int) -> Array:
        added = leading_columns(self._residual_moments(candidate), count, self.observables.dim)
        return np.concatenate([candidate.parameters, added], axis=1)

    def reduced(self, candidate: Candidate, rank: int) -> Candidate:
        """Its loss is an estimate, which saves a factorisation."""
        anchors, _, dim = candidate.parameters.shape
        basis, triangle = thin_qr(as_rows(candidate.parameters).T)
        weighted = triangle @ as_rows(self.projection(candidate.parameters).right).conj()
        strengths, rotation = np.linalg.eigh(matmul(weighted, dagger(weighted)))
        spare = max(1 - rank * dim / (anchors * self.observables.count), 0.0)
        lost = self.observables.gain * spare * max(float(strengths[:-rank].sum()), 0.0)
        left = as_factor((basis @ rotation[:, -rank:]).T, dim)
        return Candidate(left, rank, candidate.loss + lost, self.dof(rank))

    def is_exact(self, candidate: Candidate) -> bool:
        return candidate.dof > 0 and candidate.loss <= Once.exact_share**2 * self.signal

    def significance(self, low: Candidate, high: Candidate) -> float:
        if self.is_exact(low):
            return 0.0
        if self.is_exact(high):
            return math.inf
        if low.dof <= 0:
            return math.nan
        anchors, count, _ = self.blocks.shape
        # The ideal inflation of a rank-one fit; with few spare values, U bends V's projection and takes more.
        inflation = (anchors**0.5 + count**0.5) ** 2 / (anchors + count) * (1.1 + 0.2 * (1 - high.dof / low.dof))
        stated = self.variance if self.variance is not None and high.dof > 0 and self.explains(high) else None
        return chance.significance(
            low.loss, high.loss, chance.Extension(low.dof - high.dof, inflation), high.dof, stated
        )

    def explains(self, candidate: Candidate) -> bool:
        if self.variance is not None:
            return chance.matches_noise(candidate.loss, candidate.dof, self.variance)
        absorbed = (2 * self.blocks.size - candidate.dof) * 2 * self.blocks.size / max(candidate.dof, 1)
        return candidate.variance * absorbed <= SWAMPED**2 * self.signal

    def may_grow(self, candidate: Candidate) -> bool:
        if self.is_exact(candidate):
            return False
        anchors, count, _ = self.blocks.shape
        hides = may_hide_operator(self._residual_moments(candidate), anchors, count, candidate.rank)
        return hides or not self.explains(candidate)
