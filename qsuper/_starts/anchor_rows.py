"""A map from the anchor rows of a blockwise design, in the steps of the paper's ALS-I and Algorithm 5.

1. Fit U, and choose its rank, on a few random combinations of the blocks (`fit_rows`).
2. Solve for V on all the blocks, with the normal equations that the kernels built for that U.
3. Reconstruct the whole map from U and V (both in `AnchorRows.report`).

The diagonal blocks of the other rows take no part in the fit, so they can test it.
The shapes are those of qsuper.sensing._paper.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import ztrtrs

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors
from qsuper._models.once import Once
from qsuper._selection import chance
from qsuper._selection.decisions import Candidate
from qsuper._selection.rank_path import RankPath, best_path, choose_rank, with_lower_ranks
from qsuper._selection.thresholds import ALLOWANCE, AMPLE_DOF, NEARLY_ALL, RESTARTS, SWAMPED
from qsuper._starts.variable_projection import ColumnSpace
from qsuper._support.arrays import Array, Scaled, complex_normal, dagger, energy, inner, narrowed
from qsuper._support.cached import cached_property
from qsuper._support.descent import StopReason
from qsuper._support.linalg import matmul
from qsuper._support.shortcuts import single_suffices
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._paper.completion import Completion, complete
from qsuper.sensing._paper.projection import whole_row


class Effort(NamedTuple):
    """How hard to look for U."""

    combinations: int
    """How many random combinations of the blocks to fit, for each anchor row."""
    tolerance: float


_QUICK = Effort(combinations=8, tolerance=5e-2)
_THOROUGH = Effort(combinations=48, tolerance=1e-4)
_DOUBT_OF_A_GUESS = 1e8  # in variances of a value; the combinations of the blocks then leave the anchor out
_PATIENCE = 4  # near the threshold, several operators may gain only together


class RowData:
    """The values of a design, and the noise along an anchor row: shared^T conj(shared) + diag(own), (N, N)."""

    def __init__(self, model: BlockwiseOperator, noise: Gaussian, doubts_anchors: bool = False) -> None:
        """If it `doubts_anchors`, their values may be mere guesses, whose error must not pass for an operator."""
        self.model = model
        self.values = noise.values
        self.noise = noise
        self.state_variances = noise.state_variances()
        shared, own = zip(*(model.block_row_noise(self.state_variances, row) for row in model.anchors), strict=True)
        self.shared = np.array(shared) / len(shared) ** 0.5
        self.own = np.mean(own, axis=0)
        self._doubt = _DOUBT_OF_A_GUESS if doubts_anchors else 1.0

    def mixed(self, mixing: Array) -> Array:
        """Return the combinations `mixing`, (L, N), of the blocks, made to carry white noise, as (q, L, M).

        They share U with the blocks themselves.
        """
        of_shared = mixing @ self.shared.T
        covariance = self._doubt * of_shared @ dagger(of_shared) + matmul(mixing * self.own, dagger(mixing))
        whitened_mixing, _ = ztrtrs(np.linalg.cholesky(covariance), mixing, lower=True)
        return self.model.mixed_blocks(self.values, whitened_mixing)

    def sketch(self, count: int, rng: np.random.Generator) -> Array:
        """Return q * count random combinations of the blocks, (q, L, M), or all the blocks if they are hardly more.

        Unlike the paper's subset of the blocks, combinations cannot miss an operator that acts on few of them.
        """
        dim = self.model.dim
        combinations = max(count, self.model.observables.fewest_blocks) * len(self.model.anchors)
        if dim <= 2 * combinations:
            return self.mixed(np.eye(dim, dtype=complex))
        return self.mixed(complex_normal(rng, combinations, dim))


@dataclass
class RowReport:
    """The map that one U leads to, and the tests of it."""

    completion: Completion
    inflation: float
    """How much the observables' lack of balance inflates the variance of V."""
    diagonal_excess: float
    """The root mean square residual of the diagonal blocks, over what the row's noise would leave there."""
    echoes_anchor: bool
    """Whether the residual of the anchor row's diagonal block recurs in its others, as signal would and noise not."""

    @property
    def fits_diagonal(self) -> bool:
        return self.diagonal_excess <= ALLOWANCE / 2 and not self.completion.dropped


class AnchorRows(ColumnSpace):
    """The fit of U to a sketch of the anchor rows. A candidate is also judged by the whole map that it leads to."""

    is_quick = False
    """Whether only an operator that stands out of the residual's spectrum is tried."""

    @property
    def patience(self) -> int:  # type: ignore[override]
        return 0 if self.is_quick else _PATIENCE

    def __init__(self, data: RowData, effort: Effort, rng: np.random.Generator) -> None:
        variance = None if data.noise.variance is None else data.noise.variance / 2
        sketch = data.sketch(effort.combinations, rng)
        super().__init__(data.model.observables, sketch, variance, effort.tolerance, rng)
        self.data = data
        self._reports: dict[Candidate, RowReport] = {}  # `is_exact` asks which candidates have one

    def value_variance(self, candidate: Candidate) -> float:
        """Return the variance of one raw value that the residual implies, or failing that the stated one."""
        if candidate.dof > 0:
            return 2 * candidate.variance
        return self.data.noise.variance or 0.0

    def report(self, candidate: Candidate) -> RowReport:
        """Return the whole map that follows from a candidate's U, with its tests. It is computed once."""
        if candidate not in self._reports:
            completion, inflation = self._reconstruct(candidate)
            excess = self._diagonal_excess(completion, self.value_variance(candidate))
            echoes = not self.matches_stated(candidate) and self._echoes_anchor(candidate)
            self._reports[candidate] = RowReport(completion, inflation, excess, echoes)
        return self._reports[candidate]

    def _reconstruct(self, candidate: Candidate) -> tuple[Completion, float]:
        """Return the whole map for a candidate's U, and the factor by which the observables inflate V's variance."""
        data = self.data
        left = candidate.parameters
        fit = self.projection(left)
        right = whole_row(data.model, data.values, fit.sensing, fit.equations)

        inflation = fit.equations.inflation(self.rng)
        block_variance = self.value_variance(candidate) * (energy(data.shared) + data.own.sum()) / data.model.dim
        squared_column_norm = energy(left) / candidate.rank
        entry_error = math.sqrt(block_variance * min(inflation, 1e4) * squared_column_norm / fit.equations.scale)
        return complete(data.model, left, right, entry_error), inflation

    def _diagonal_excess(self, completion: Completion, variance: float) -> float:
        """Return the root mean square residual of the diagonal blocks, over what noise of this variance would leave."""
        data = self.data
        model = data.model
        point = completion.point
        residual = data.values[: model.dim]
        expected = variance * data.state_variances[: model.dim].sum() * model.shape[1]
        if point.size:
            # The error of K spreads over N^2 blocks, of which N are diagonal.
            expected += completion.error**2 * energy(point.weights) / model.dim * model.observables.gain
            single = single_suffices(expected, energy(residual))
            predicted = _diagonal_values(model, point, single)
            residual = np.subtract(residual, predicted, out=predicted)
        rounding = Once.exact_share**2 * energy(data.values[: model.dim]) * len(data.values) / model.dim
        return math.sqrt(energy(residual) / (expected + rounding))

    def _echoes_anchor(self, candidate: Candidate) -> bool:
        """Return whether the residual of the anchor row's diagonal block recurs in the row's other blocks.

        Whitening assumes that the noise of that block enters every other; the signal of a missing operator does not.
        The probe is the combination of blocks that shows this most. U must not have been fitted to it.
        """
        data = self.data
        dim = data.model.dim
        probe_dof = 2 * (self.observables.count - candidate.parameters.size)
        if self.is_exact(candidate) or len(data.model.anchors) > 1 or min(probe_dof, candidate.dof) <= 0 or dim < 6:
            return False
        probe = self._probe()

        # A small sketch holds little of the probe. After a larger one, U is fitted again without it.
        problem: ColumnSpace = self
        if self.blocks.shape[1] > dim // 3:
            problem = self._without_anchor
            if problem.dof(candidate.rank) <= 0:
                return False
            candidate = problem.fit(candidate.parameters)
        fit = problem.projection(candidate.parameters)
        right = fit.solve(probe)
        probe_loss = energy(probe - fit.sensing.forward(right))

        # The probe also feels the error of U, in proportion to its own large signal.
        leverage = inner(right[0], fit.inverse_gram() @ right[0])
        expected = candidate.variance * (1.1 * probe_dof + 3 * dim * leverage)
        return probe_loss > expected * chance.variance_limit(probe_dof, candidate.dof)

    def _probe(self) -> Array:
        """Return the combination of the one anchor row's blocks, (1, 1, M), that `_echoes_anchor` tests."""
        data = self.data
        anchor = int(data.model.anchors[0])
        shared_noise = data.shared[0] / data.shared[0, anchor]
        mixing = shared_noise.conj()
        mixing[anchor] = 1 - energy(shared_noise)
        return data.mixed(mixing[None])

    @cached_property
    def _without_anchor(self) -> ColumnSpace:
        """The fit of U to differences of off-diagonal blocks, which hold neither the diagonal block nor its noise."""
        data = self.data
        others = np.delete(np.diag(1 / data.shared[0]), data.model.anchors, axis=0)
        differences = (others[1:] - others[0])[: self.blocks.shape[1]]
        return ColumnSpace(self.observables, data.mixed(differences), self.variance, _QUICK.tolerance, self.rng)

    def is_exact(self, candidate: Candidate) -> bool:
        """Return whether the residual is down to rounding. With no values to spare, the diagonal blocks must tell."""
        if candidate.dof > 0:
            return super().is_exact(candidate)
        was_tested = len(self.blocks) < self.observables.dim and candidate in self._reports
        return was_tested and self.variance is None and self._reports[candidate].fits_diagonal

    def fit(self, start: Array, rival: Candidate | None = None) -> Candidate:
        candidate = super().fit(start)
        if candidate.dof <= 0:
            self.report(candidate)  # for `is_exact`
        return candidate

    def explains(self, candidate: Candidate) -> bool:
        """Return whether the residual passes for noise. Unless sigma bears that out, the map must look sound too."""
        if self.is_exact(candidate) or self.matches_stated(candidate):
            return True
        if not super().explains(candidate):
            return False
        report = self.report(candidate)
        return not (report.echoes_anchor or report.completion.error > SWAMPED)

    def may_grow(self, candidate: Candidate) -> bool:
        return self.hides_operator(candidate) if self.is_quick else super().may_grow(candidate)


def _diagonal_values(model: BlockwiseOperator, point: Factors, single: bool) -> Array:
    """Return the values, (N, M), that a map gives on the diagonal blocks, in single precision if `single`."""
    operators, unit = narrowed(point.operators, single)
    weights = narrowed(point.weights, single)
    columns = np.ascontiguousarray(model.columns(operators))
    weighted_columns = Scaled(weights.array[:, None] * columns, weights.unit * unit)
    return model.observables.expect(Scaled(columns, unit), weighted_columns)


def fit_rows(
    data: RowData, cap: int | None, rng: np.random.Generator, guess: Factors | None = None, is_quick: bool = False
) -> tuple[AnchorRows, RankPath[Candidate]]:
    """Return the problem that was solved for U, and its fits at each rank tried. `cap` limits the chosen rank.

    A quick attempt comes first, from the guess or a spectral start. If it leaves the data unexplained, thorough ones
    follow, unless it `is_quick`.
    """
    problem = AnchorRows(data, _QUICK, rng)
    problem.is_quick = is_quick
    if guess is not None and 0 < guess.size <= problem.largest:
        start = data.model.columns(guess.operators)[data.model.anchors]
    else:
        start = problem.spectral_start(cap)
    path = choose_rank(problem, problem.fit(start), cap)
    if path.capped or (problem.explains(path.best) and path.best.stop is StopReason.CONVERGED):
        return problem, with_lower_ranks(problem, path) if cap is None else path

    if is_quick or (path.best.dof > AMPLE_DOF and path.best.loss < NEARLY_ALL**2 * problem.signal):
        return problem, path  # only weak operators are left, which all the raw values show better

    problem = AnchorRows(data, _THOROUGH, rng)
    return problem, best_path(problem, _paths(problem, path.best.parameters, cap), problem.explains)


def _paths(problem: AnchorRows, start: Array, cap: int | None) -> Iterator[RankPath[Candidate]]:
    """Yield the path from U = `start`, and then those from random starts of a somewhat higher rank."""
    path = choose_rank(problem, problem.fit(start), cap)
    yield path
    rank = min(problem.largest, cap or path.best.rank + 2)
    for _ in range(RESTARTS + 1):
        yield choose_rank(problem, problem.fit(problem.random_start(rank)), cap)
