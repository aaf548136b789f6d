"""The shared column space U of block rows K_kl = U_k V_l^H, by variable projection.

The loss is that of the paper's joint ALS, (3.14), and so is the half-step for V: kernels build its normal equations.
With V thus eliminated, the loss depends on U alone, and L-BFGS takes the place of the Nesterov loop.
The shapes are those of qsuper.sensing._paper.
"""

import math
from functools import partial

import numpy as np

from qsuper._models.once import Once
from qsuper._selection import chance
from qsuper._selection.decisions import Candidate
from qsuper._selection.rank_path import RankProblem
from qsuper._selection.thresholds import AMPLE_DOF, SUSPECT, SWAMPED
from qsuper._support.arrays import Array, complex_normal, energy
from qsuper._support.descent import Descent, Slope, StopReason, lbfgs
from qsuper._support.shortcuts import single_suffices
from qsuper.sensing._operators.protocol import ColumnSpectrum, Observables, as_factor
from qsuper.sensing._paper.precision import Precision
from qsuper.sensing._paper.projection import Projection, orthonormal, project

_MAX_STEPS = 400


def _unknowns(dim: int, anchors: int, blocks: int, rank: int) -> int:
    """Return the number of complex parameters of U V^H."""
    return rank * ((anchors + blocks) * dim - rank)


def fewest_observables(dim: int, anchors: int, blocks: int, rank: int) -> int:
    """Return the fewest observables that can determine `anchors` rows of `blocks` blocks each, at this rank.

    The block values must outnumber the unknowns, or just match them when U is square.
    """
    spare = 1 if rank < anchors * dim else 0
    return math.ceil((_unknowns(dim, anchors, blocks, rank) + spare) / (anchors * blocks))


def highest_rank(dim: int, anchors: int, blocks: int, count: int) -> int:
    """Return the highest rank that `count` observables can determine."""
    for rank in range(1, anchors * dim + 1):
        if count < fewest_observables(dim, anchors, blocks, rank):
            return rank - 1
    return anchors * dim


class ColumnSpace(RankProblem[Candidate]):
    """The fit of U to some blocks, at any rank. The parameters of a candidate are its U, (q, r, N).

    Args:
        blocks: Their values, (q, L, M), which must carry white noise.
        variance: That of each of their real and imaginary parts, if it is known.
        tolerance: The gain that counts as negligible, as a share of the loss that U absorbs from noise.
    """

    smallest = 1

    def __init__(
        self,
        observables: Observables,
        blocks: Array,
        variance: float | None,
        tolerance: float,
        rng: np.random.Generator,
    ) -> None:
        self.observables = observables
        self.blocks = blocks
        self.variance = variance
        self.rng = rng
        self.signal = energy(blocks)
        self.largest = highest_rank(observables.dim, *blocks.shape)
        self._tolerance = tolerance
        # Only the latest of each is kept, since they are large.
        self._latest: Projection | None = None
        self._spectrum: tuple[Candidate, ColumnSpectrum] | None = None

    def dof(self, rank: int) -> int:
        """Return how many real values are left over after the parameters of this rank."""
        anchors, count, _ = self.blocks.shape
        return 2 * (self.blocks.size - _unknowns(self.observables.dim, anchors, count, rank))

    def projection(self, left: Array, single: bool = False) -> Projection:
        """Return the best V for this U. The latest one serves again, if it is precise enough."""
        if self._latest is None or self._latest.left is not left or (self._latest.single and not single):
            self.forget()
            self._latest = project(self.observables, left, self.blocks, single)
        return self._latest

    def forget(self) -> None:
        """Free the latest factorisation, which is the bulk of the memory."""
        self._latest = None
        self._spectrum = None

    def spectral_start(self, rank: int | None) -> Array:
        """Return a start for U, (q, r, N), from the spectrum of the back-projected blocks.

        Without a rank, it has the operators that stand out from the noise, which spares fitting the ranks below.
        """
        spectrum = self.observables.spectrum_of(self.blocks)
        standing_out = spectrum.beyond_noise() if rank is None and self.observables.looks_random else None
        if standing_out is not None:
            return standing_out[:, : self.largest]
        return spectrum.leading(min(rank or 1, self.largest))

    def random_start(self, rank: int) -> Array:
        """Return a random orthonormal U, (q, rank, N)."""
        return orthonormal(complex_normal(self.rng, len(self.blocks), rank, self.observables.dim))

    def fit(self, start: Array, rival: Candidate | None = None) -> Candidate:
        """Return the optimum that L-BFGS reaches from U = `start`, (q, r, N)."""
        rank = start.shape[1]
        precision = Precision(rank * self.observables.dim, self.signal)
        descent = self._descend(orthonormal(start), precision, _MAX_STEPS)
        losses = descent.losses

        # A descent that ended in single precision may not be at an optimum, so it goes on in double.
        last = self._latest
        if last is not None and last.left is descent.point and self._noise_hides_rounding(last):
            last.single = False
        elif descent.slope.extra:
            precision.single = False
            descent = self._descend(descent.point, precision, _MAX_STEPS + 1 - len(losses))
            losses = losses[:-1] + descent.losses

        # The line search fails only where the gradient is down to its rounding errors.
        stop = StopReason.CONVERGED if descent.stop is StopReason.STALLED else descent.stop
        return Candidate(descent.point, rank, descent.slope.loss, self.dof(rank), stop, losses)

    def _descend(self, left: Array, precision: Precision, max_steps: int) -> Descent:
        """Return a run of L-BFGS from this U. It drops single precision as it nears the optimum."""
        absorbed_share = min(1.0, 2 * left.size / max(self.dof(left.shape[1]), 1))

        def finished(slope: Slope, expected_gain: float, _losses: list[float]) -> bool:
            negligible = self._tolerance * absorbed_share * slope.loss + 1e-25 * self.signal
            precision.require_gain(expected_gain, 0.0)
            return expected_gain <= negligible

        return lbfgs(partial(self._slope, precision=precision), left, finished, max_steps)

    def _slope(self, left: Array, precision: Precision) -> Slope:
        """Return the loss at this U and its best V, with the gradient in U and a preconditioner.

        Its `extra` says whether it is in single precision.
        """
        fit = self.projection(left, precision.single)
        loss = energy(fit.residual)
        precision.note_loss(loss)

        # V is at its optimum, so its own change adds nothing to the gradient.
        gradient = -2 * fit.sensing.pull_back(fit.residual, fit.right)
        spare_share = max(self._spare_share(left.shape[1]), 0.05)
        inverse_hessian = fit.inverse_gram() / (2 * spare_share * self.observables.gain)
        return Slope(loss, gradient, partial(np.matmul, inverse_hessian), extra=fit.single)

    def _spare_share(self, rank: int) -> float:
        """Return the share of the values that is left over after fitting V."""
        return 1 - rank * self.observables.dim / (len(self.blocks) * self.observables.count)

    def _noise_hides_rounding(self, fit: Projection) -> bool:
        """Return whether a projection in single precision is as good as one in double."""
        if not fit.single:
            return False
        inflation = fit.equations.inflation(self.rng)
        return 0 < inflation <= SUSPECT and single_suffices(energy(fit.residual), inflation * self.signal)

    def _residual_spectrum(self, candidate: Candidate) -> ColumnSpectrum:
        """Return the spectrum of a candidate's residual. It tells whether to add operators, and then which."""
        if self._spectrum is None or self._spectrum[0] is not candidate:
            residual = self.projection(candidate.parameters).residual
            self._spectrum = (candidate, self.observables.spectrum_of(residual))
        return self._spectrum[1]

    def enlarged(self, candidate: Candidate, count: int) -> Array:
        """Return the candidate's U with the leading columns of its residual added, (q, r + count, N)."""
        residual = self._residual_spectrum(candidate)
        return self.observables.further_columns(candidate.parameters, self.blocks, residual, count)

    def reduced(self, candidate: Candidate, rank: int) -> Candidate:
        """Return the candidate cut to the `rank` leading singular vectors of U V^H.

        Its loss is an estimate, which saves a factorisation.
        """
        squared_singular_values, vectors = self.projection(candidate.parameters).singular
        left = as_factor(vectors[:, -rank:].T, self.observables.dim)

        discarded = max(float(squared_singular_values[:-rank].sum()), 0.0)
        added_loss = self.observables.gain * max(self._spare_share(rank), 0.0) * discarded
        return Candidate(left, rank, candidate.loss + added_loss, self.dof(rank))

    def is_exact(self, candidate: Candidate) -> bool:
        """Return whether the residual is down to rounding, with values to spare."""
        return candidate.dof > 0 and candidate.loss <= Once.exact_share**2 * self.signal

    def significance(self, low: Candidate, high: Candidate) -> float:
        """Return what the higher rank gains, relative to chance: above 1 is significant, and NaN is unknown."""
        if self.is_exact(low):
            return 0.0
        if self.is_exact(high):
            return math.inf
        if low.dof <= 0:
            return math.nan
        anchors, count, _ = self.blocks.shape
        rank_one_inflation = (anchors**0.5 + count**0.5) ** 2 / (anchors + count)
        # With few spare values, U bends V's projection and takes more of the noise than an ideal rank-one fit:
        # a tenth more with many spare values, and three tenths more with none.
        inflation = rank_one_inflation * (1.1 + 0.2 * (1 - high.dof / low.dof))
        extension = chance.Extension(low.dof - high.dof, inflation)
        stated_variance = self.variance if high.dof > 0 and self.matches_stated(high) else None
        return chance.significance(low.loss, high.loss, extension, high.dof, stated_variance)

    def matches_stated(self, candidate: Candidate) -> bool:
        return self.variance is not None and chance.matches_noise(candidate.loss, candidate.dof, self.variance)

    def explains(self, candidate: Candidate) -> bool:
        """Return whether the residual passes for noise: the stated noise, or else any that does not swamp the fit.

        Ample spare values tell the noise better than a sigma that they do not bear out.
        """
        if self.matches_stated(candidate):
            return True
        if self.variance is not None and candidate.dof < AMPLE_DOF:
            return False
        parameter_count = 2 * self.blocks.size - candidate.dof
        absorbed = parameter_count * 2 * self.blocks.size / max(candidate.dof, 1)
        return candidate.variance * absorbed <= SWAMPED**2 * self.signal

    def hides_operator(self, candidate: Candidate) -> bool:
        """Return whether the spectrum of the residual may hold a further operator."""
        return not self.is_exact(candidate) and self._residual_spectrum(candidate).may_hide_operator(candidate.rank)

    def may_grow(self, candidate: Candidate) -> bool:
        """Return whether a higher rank is worth fitting, by the size of the residual and by its spectrum."""
        return self.hides_operator(candidate) or not (self.is_exact(candidate) or self.explains(candidate))
