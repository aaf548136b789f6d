"""The shared column space U of block rows K_kl = U_k V_l^H: V is eliminated exactly, and L-BFGS runs on U."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qsuper._sensing.protocol import Observables, Stacked
from qsuper._solvers import statistics
from qsuper._solvers.ladder import Candidate, Problem
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.descent import Slope, StopReason, lbfgs
from qsuper._support.linalg import NormalEquations, gram, matmul

_MAX_STEPS = 400


@dataclass(eq=False)
class Projection:
    """The best V, (L, r, N), for one U, (q, r, N), and what it leaves of the blocks, (q, L, M)."""

    left: Array
    right: Array
    residual: Array
    stacked: Stacked
    equations: NormalEquations

    def solve(self, blocks: Array) -> Array:
        return self.equations.solve(self.stacked.adjoint(blocks.conj()))


def project(observables: Observables, left: Array, blocks: Array) -> Projection:
    stacked = observables.around(left)
    equations = NormalEquations(stacked.normal)
    right = equations.solve(stacked.adjoint(blocks.conj()))
    return Projection(left, right, blocks - stacked.forward(right), stacked, equations)


def as_rows(factor: Array) -> Array:
    """A factor (blocks, r, N) as a matrix with a row for each operator."""
    return factor.swapaxes(0, 1).reshape(factor.shape[1], -1)


def as_factor(rows: Array, dim: int) -> Array:
    return np.ascontiguousarray(rows.reshape(len(rows), -1, dim).swapaxes(0, 1))


def orthonormal(left: Array) -> Array:
    return as_factor(np.linalg.qr(as_rows(left).T)[0].T, left.shape[2])


def column_spectrum(observables: Observables, blocks: Array) -> Array:
    """The upper triangle of sum_l X_l X_l^H, for the back-projections X_l of the blocks, stacked over rows."""
    anchors, count, _ = blocks.shape
    dim, step = observables.dim, max(1, 2**20 // (anchors * observables.dim**2))
    total = np.zeros((anchors * dim,) * 2, complex)
    for first in range(0, count, step):
        weights = blocks[:, first : first + step].conj().reshape(-1, observables.count)
        adjoints = observables.combine(weights, rough=True).reshape(anchors, -1, dim)
        total += gram(adjoints.swapaxes(0, 1).reshape(-1, anchors * dim))
    return total


def leading_columns(observables: Observables, blocks: Array, count: int) -> Array:
    total = column_spectrum(observables, blocks)
    leading = (len(total) - count, len(total) - 1)
    vectors = scipy.linalg.eigh(total, lower=False, subset_by_index=leading, check_finite=False)[1]
    return as_factor(vectors[:, ::-1].T, observables.dim)


def highest_rank(dim: int, anchors: int, blocks: int, count: int) -> int:
    """The highest rank whose unknowns the block values outnumber, or just match when U is square."""
    ranks = np.arange(1, anchors * dim + 1)
    spare = anchors * blocks * count - ranks * (anchors * dim + blocks * dim - ranks)
    return int(np.count_nonzero((spare > 0) | ((spare == 0) & (ranks == anchors * dim))))


class ColumnSpace(Problem[Array]):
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

    def dof(self, size: int) -> int:
        anchors, count, _ = self.blocks.shape
        return 2 * (self.blocks.size - size * ((anchors + count) * self.observables.dim - size))

    def projection(self, left: Array) -> Projection:
        if self._latest is None or self._latest.left is not left:
            self.forget()
            self._latest = project(self.observables, left, self.blocks)
        return self._latest

    def forget(self) -> None:
        """Free the latest factorisation, which is the bulk of the memory."""
        self._latest = None

    def spectral_start(self, size: int) -> Array:
        return leading_columns(self.observables, self.blocks, size)

    def random_start(self, size: int) -> Array:
        return orthonormal(complex_normal(self.rng, len(self.blocks), size, self.observables.dim))

    def _slope(self, left: Array) -> Slope:
        fit = self.projection(left)
        anchors, size, dim = left.shape
        rows = as_rows(fit.right)
        strengths = rows @ dagger(rows)
        spare = max(1 - size * dim / (anchors * self.observables.count), 0.05)
        ridge = 1e-14 * strengths.trace().real or 1.0
        inverse = np.linalg.inv(strengths + ridge * np.eye(size)) / (2 * spare * self.observables.gain)
        gradient = -2 * fit.stacked.pull_back(fit.residual, fit.right)
        return Slope(energy(fit.residual), gradient, lambda direction: inverse @ direction)

    def descend(self, start: Array) -> Candidate[Array]:
        size = start.shape[1]
        absorbed = min(1.0, 2 * start.size / max(self.dof(size), 1))

        def finished(slope: Slope, expected: float, _losses: list[float]) -> bool:
            return expected <= self._tolerance * absorbed * slope.loss + 1e-25 * self.signal

        descent = lbfgs(self._slope, orthonormal(start), finished, _MAX_STEPS)
        # The line search fails only where the gradient is down to its rounding errors.
        stop = StopReason.CONVERGED if descent.stop is StopReason.STALLED else descent.stop
        return Candidate(descent.point, size, descent.slope.loss, self.dof(size), stop, descent.losses)

    def enlarged(self, candidate: Candidate[Array], count: int) -> Array:
        added = leading_columns(self.observables, self.projection(candidate.point).residual, count)
        return np.concatenate([candidate.point, added], axis=1)

    def reduced(self, candidate: Candidate[Array], size: int) -> Candidate[Array]:
        """Its loss is an estimate, which saves a factorisation."""
        anchors, _, dim = candidate.point.shape
        basis, triangle = np.linalg.qr(as_rows(candidate.point).T)
        weighted = triangle @ as_rows(self.projection(candidate.point).right).conj()
        strengths, rotation = np.linalg.eigh(matmul(weighted, dagger(weighted)))
        spare = max(1 - size * dim / (anchors * self.observables.count), 0.0)
        lost = self.observables.gain * spare * max(strengths[:-size].sum(), 0.0)
        left = as_factor((basis @ rotation[:, -size:]).T, dim)
        return Candidate(left, size, candidate.loss + lost, self.dof(size))

    def is_exact(self, candidate: Candidate[Array]) -> bool:
        return candidate.dof > 0 and candidate.loss <= statistics.EXACT**2 * self.signal

    def evidence(self, low: Candidate[Array], high: Candidate[Array]) -> float:
        if self.is_exact(low):
            return 0.0
        if self.is_exact(high):
            return math.inf
        if low.dof <= 0:
            return math.nan
        anchors, count, _ = self.blocks.shape
        # The ideal greed of a rank-one fit; with few spare values, U bends V's projection and takes more.
        greed = (anchors**0.5 + count**0.5) ** 2 / (anchors + count) * (1.1 + 0.2 * (1 - high.dof / low.dof))
        return statistics.gain_over_chance(low.loss, high.loss, low.dof - high.dof, high.dof, greed, self.variance)

    def explains(self, candidate: Candidate[Array]) -> bool:
        if self.variance is not None:
            return statistics.matches_noise(candidate.loss, candidate.dof, self.variance)
        absorbed = (2 * self.blocks.size - candidate.dof) * 2 * self.blocks.size / max(candidate.dof, 1)
        return candidate.variance * absorbed <= statistics.SWAMPED**2 * self.signal

    def may_grow(self, candidate: Candidate[Array]) -> bool:
        if self.is_exact(candidate):
            return False
        return self._shows_spike(candidate) or not self.explains(candidate)

    def _shows_spike(self, candidate: Candidate[Array]) -> bool:
        """Noise alone leaves a Marchenko-Pastur spectrum, and a missing operator an eigenvalue beyond its edge."""
        anchors, count, _ = self.blocks.shape
        total = column_spectrum(self.observables, self.projection(candidate.point).residual)
        eigenvalues = scipy.linalg.eigvalsh(total, lower=False, check_finite=False)[candidate.size :]
        if len(eigenvalues) < 16:
            return True
        return bool(eigenvalues[-1] > 1.2 * (1 + (anchors / count) ** 0.5) ** 2 * eigenvalues.mean())
