"""A map from full block rows. The diagonal blocks take no part in the fit, so they can test it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import ztrtrs

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._models.once import Once
from qsuper._paper.completion import Completion, complete
from qsuper._paper.precision import ROUNDING
from qsuper._selection import chance
from qsuper._selection.rank_path import Candidate, RankPath, choose_rank
from qsuper._selection.thresholds import ALLOWANCE, RESTARTS, SWAMPED
from qsuper._starts.variable_projection import ColumnSpace
from qsuper._support.arrays import Array, Scaled, complex_normal, dagger, energy, inner, narrowed
from qsuper._support.descent import StopReason
from qsuper._support.linalg import matmul

_QUICK = (8, 5e-2)  # blocks in the sketch, and tolerance
_THOROUGH = (48, 1e-4)


class RowData:
    """The values of the anchor rows' blocks, (q, N, M), and the covariance of their noise along a row."""

    def __init__(self, model: BlockwiseOperator, values: Array, noise: Gaussian) -> None:
        self.model, self.values, self.noise = model, values, noise
        self.blocks = model.anchor_blocks(values)
        self.state_variances = noise.state_variances()
        covariances = (model.block_row_covariance(self.state_variances, row) for row in model.anchors)
        self.covariance = sum(covariances, start=np.zeros(())) / len(model.anchors)

    def mixed(self, mixing: Array) -> Array:
        """Combinations of blocks, made to carry white noise. They share U with the blocks themselves."""
        root = np.linalg.cholesky(matmul(matmul(mixing, self.covariance), dagger(mixing)))
        return matmul(ztrtrs(root, mixing, lower=True)[0], self.blocks)

    def sketch(self, count: int, rng: np.random.Generator) -> Array:
        """Unlike a subset of the blocks, random combinations cannot miss an operator that acts on few of them."""
        dim, count = self.model.dim, count * len(self.model.anchors)
        return self.mixed(np.eye(dim, dtype=complex) if dim <= 2 * count else complex_normal(rng, count, dim))


@dataclass
class RowReport:
    completion: Completion
    inflation: float
    """How much the observables' lack of balance inflates the variance of V."""
    diagonal_excess: float
    """The root mean square residual of the diagonal blocks, over what the row's noise would leave there."""
    echoes_anchor: bool
    """Whether the residual of the anchor block recurs in the others, as signal would and noise would not."""

    @property
    def fits_diagonal(self) -> bool:
        return self.diagonal_excess <= ALLOWANCE / 2 and not self.completion.dropped


class AnchorRows(ColumnSpace):
    patience = 4

    def __init__(self, data: RowData, effort: tuple[int, float], rng: np.random.Generator) -> None:
        variance = None if data.noise.variance is None else data.noise.variance / 2
        super().__init__(data.model.observables, data.sketch(effort[0], rng), variance, effort[1], rng)
        self.data = data
        self._reports: dict[Candidate, RowReport] = {}

    def value_variance(self, candidate: Candidate) -> float:
        """The variance of one raw value that the residual implies, or failing that the stated one."""
        return 2 * candidate.variance if candidate.dof > 0 else self.data.noise.variance or 0.0

    def report(self, candidate: Candidate) -> RowReport:
        if candidate not in self._reports:
            self._reports[candidate] = self._examine(candidate)
        return self._reports[candidate]

    def _examine(self, candidate: Candidate) -> RowReport:
        data, model, fit = self.data, self.data.model, self.projection(candidate.parameters)
        variance, inflation = self.value_variance(candidate), fit.equations.inflation(self.rng)
        block_variance = variance * data.covariance.trace().real / model.dim
        unit = energy(candidate.parameters) / candidate.rank
        entry_error = math.sqrt(block_variance * min(inflation, 1e4) * unit / fit.equations.scale)
        completion = complete(model, candidate.parameters, fit.solve(data.blocks), entry_error)

        point, residual = completion.point, data.values[: model.dim]
        expected = variance * data.state_variances[: model.dim].sum() * model.shape[1]
        if point.size:
            # The error of K spreads over N^2 blocks, of which N are diagonal.
            expected += completion.error**2 * energy(point.weights) / model.dim * model.observables.gain
            operators, unit = narrowed(point.operators, single := expected > ROUNDING * energy(residual))
            columns, weights = np.ascontiguousarray(model.columns(operators)), narrowed(point.weights, single)
            kets = Scaled(weights.array[:, None] * columns, weights.unit * unit)
            residual = residual - model.observables.expect(Scaled(columns, unit), kets)
        floor = Once.exact_share**2 * energy(data.values)
        excess = math.sqrt(energy(residual) / (expected + floor))
        return RowReport(completion, inflation, excess, self._echoes_anchor(candidate))

    def _echoes_anchor(self, candidate: Candidate) -> bool:
        """Whitening assumes that the anchor's noise enters every block; for missing operators it does not.

        The probe is the combination of blocks that shows this most. U must not have been fitted to it.
        """
        data, dim = self.data, self.data.model.dim
        spare = 2 * (self.observables.count - candidate.parameters.size)
        if self.is_exact(candidate) or len(data.model.anchors) > 1 or min(spare, candidate.dof) <= 0 or dim < 6:
            return False
        anchor = int(data.model.anchors[0])
        shared = data.covariance[:, anchor] / data.covariance[anchor, anchor]
        mixing = shared.conj()
        mixing[anchor] = 1 - energy(shared)
        probe, others = data.mixed(mixing[None]), self if self.blocks.shape[1] <= dim // 3 else self._without_anchor
        if others is not self:
            if others.dof(candidate.rank) <= 0:
                return False
            candidate = others.fit(candidate.parameters)
        fit = others.projection(candidate.parameters)
        right = fit.solve(probe)
        # The probe also feels the error of U, in proportion to its own large signal.
        share = inner(right[0], fit.inverse_strengths() @ right[0])
        expected = candidate.variance * (1.1 * spare + 3 * dim * share)
        return energy(probe - fit.stacked.forward(right)) > expected * chance.variance_limit(spare, candidate.dof)

    @cached_property
    def _without_anchor(self) -> ColumnSpace:
        """The differences between the other blocks, in which neither the anchor nor its noise appears."""
        data = self.data
        others = np.delete(np.eye(data.model.dim, dtype=complex), data.model.anchors, axis=0)
        others = others / (others @ data.covariance[:, data.model.anchors])
        differences = (others[1:] - others[0])[: self.blocks.shape[1]]
        return ColumnSpace(self.observables, data.mixed(differences), self.variance, _QUICK[1], self.rng)

    def is_exact(self, candidate: Candidate) -> bool:
        if candidate.dof > 0:
            return super().is_exact(candidate)
        held_out = len(self.blocks) < self.observables.dim and candidate in self._reports
        return held_out and self.variance is None and self._reports[candidate].fits_diagonal

    def fit(self, start: Array, rival: Candidate | None = None) -> Candidate:
        candidate = super().fit(start)
        if candidate.dof <= 0:
            self.report(candidate)
        return candidate

    def explains(self, candidate: Candidate) -> bool:
        if self.is_exact(candidate):
            return True
        if not super().explains(candidate):
            return False
        report = self.report(candidate)
        return self.variance is not None or not (report.echoes_anchor or report.completion.error > SWAMPED)


def fit_rows(
    data: RowData, cap: int | None, rng: np.random.Generator, guess: Factors | None = None
) -> tuple[AnchorRows, RankPath[Candidate]]:
    """A quick attempt from a guess or a spectral start; if that leaves the data unexplained, thorough ones."""
    problem = AnchorRows(data, _QUICK, rng)
    if guess is None or not 0 < guess.size <= problem.largest:
        start = problem.spectral_start(cap)
    else:
        start = data.model.columns(guess.operators)[data.model.anchors]
    path = choose_rank(problem, problem.fit(start), cap)
    if path.capped or (problem.explains(path.best) and path.best.stop is StopReason.CONVERGED):
        if cap is None:  # the evidence should still show the ranks that the start skipped
            path.by_rank |= {size: problem.reduced(path.best, size) for size in range(1, min(path.by_rank))}
        return problem, path
    problem = AnchorRows(data, _THOROUGH, rng)
    path = choose_rank(problem, problem.fit(path.best.parameters), cap)
    for _ in range(RESTARTS + 1):
        if path.capped or problem.explains(path.best):
            break
        size = min(problem.largest, cap or path.best.rank + 2)
        old, other = path.best, choose_rank(problem, problem.fit(problem.random_start(size)), cap)
        if problem.prefers(other.best, old):
            path = other
        if other.best.agrees_with(old):
            break
    return problem, path
