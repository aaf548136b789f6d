"""What each route from data to a map hands back, and the verdicts that the routes share."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsuper._fitting import findings
from qsuper._fitting.fit import Diagnostic, RankTrial
from qsuper._solvers.gauss_newton import LeastSquares
from qsuper._solvers.identifiability import sensitivity
from qsuper._solvers.ladder import Candidate, Ladder, Problem
from qsuper._support.descent import StopReason
from qsuper._values.factors import Factors, distance, frobenius_norm

_ALLOWANCE = 5.0
_ROUNDING = 1e-6
_IMBALANCE = 100.0
_FEW_DOF, _SOME_DOF = 4, 80
_HARMLESS_ERROR = 2e-4
_CROWDED_LIMITS = (15.0, 1e-8)  # in place of _IMBALANCE and _HARMLESS_ERROR


@dataclass(frozen=True)
class Request:
    cap: int | None
    kind: str
    refine: bool
    rng: np.random.Generator


@dataclass
class Estimate:
    point: Factors
    losses: list[float]
    stop: StopReason


@dataclass
class Analysis:
    """The best estimate that was computed, with the verdict on the data that it gives.

    `start` is the estimate before refinement, and `start_error` the relative error expected of such estimates.
    """

    best: Estimate
    start: Estimate
    start_error: float
    noise: float
    evidence: tuple[RankTrial, ...] = ()
    findings: list[Diagnostic] = field(default_factory=list)
    general_rank: int | None = None
    """The rank before the kind was imposed."""

    @property
    def ok(self) -> bool:
        return not any(finding.fatal for finding in self.findings)

    def disagreement(self, point: Factors) -> list[Diagnostic]:
        """A cruder estimate is sound if it lies as near the best one as noise allows."""
        if point is self.best.point:
            return []
        gap = distance(point, self.best.point) / (frobenius_norm(self.best.point) or math.inf)
        return [findings.short_of_optimum(gap, self.start_error)] * (gap > _ALLOWANCE * self.start_error + _ROUNDING)


def estimate_of(candidate: Candidate[Factors]) -> Estimate:
    return Estimate(candidate.point, candidate.losses, candidate.stop)


def rank_trials(problem: Problem[Any], ladder: Ladder[Any]) -> tuple[RankTrial, ...]:
    rungs = [ladder.rungs[size] for size in sorted(ladder.rungs)]
    gains = [math.nan, *(problem.evidence(low, high) for low, high in zip(rungs, rungs[1:], strict=False))]
    return tuple(RankTrial(rung.size, rung.loss, gain) for rung, gain in zip(rungs, gains, strict=True))


def convergence(stop: StopReason) -> list[Diagnostic]:
    return [findings.not_converged(stop.replace("_", " "))] * (stop is not StopReason.CONVERGED)


def unexplained(size: int, cap: int | None) -> Diagnostic:
    return findings.rank_too_low(size) if size == cap else findings.unresolved(size)


def noise_estimate(problem: LeastSquares, candidate: Candidate[Factors]) -> float:
    return math.sqrt(candidate.variance) if candidate.dof > 0 else math.nan


def residual_findings(
    problem: LeastSquares, ladder: Ladder[Factors], cap: int | None, testable: bool
) -> list[Diagnostic]:
    """The verdict on a least-squares residual. `testable` tells whether missing operators would have shown."""
    fit = ladder.chosen
    if ladder.capped:
        return [findings.rank_too_low(cap or fit.size)]
    if problem.is_exact(fit) and fit.dof > 0:
        return []
    if problem.is_swamped(fit):
        return [findings.swamped(problem.expected_error(fit))]
    if problem.matches_stated_noise(fit):
        return []
    if problem.is_structured(fit):
        return [unexplained(fit.size, cap)]
    harmless = fit.dof >= _FEW_DOF and problem.expected_error(fit) <= 4 * _HARMLESS_ERROR
    if not (testable or harmless or fit.size >= problem.model.dim**2):
        return [findings.untestable(fit.size) if problem.noise.variance is None else findings.unresolved(fit.size)]
    if problem.noise.variance is None:
        return []
    ratio = math.sqrt(fit.variance / problem.noise.variance)
    return [
        findings.unresolved(fit.size) if ratio > 3 and fit.dof < _SOME_DOF else findings.residual_above_noise(ratio)
    ]


def is_determined(problem: LeastSquares, fit: Candidate[Factors]) -> bool:
    """False if the design magnifies the noise far beyond the usual, and to an error that matters.

    In an incomplete design with fewer spare values than parameters, a weak direction is a long, bent valley with
    other optima in it. The error is then far above its linear estimate, so both limits are stricter.
    """
    if fit.size == 0:
        return False
    crowded = 2 * fit.dof < problem.values.size < problem.model.dim**4
    limit, harmless = _CROWDED_LIMITS if crowded else (_IMBALANCE, _HARMLESS_ERROR)
    gain, imbalance = sensitivity(problem.model, problem.form, fit.point, problem.noise.weights, limit, problem.rng)
    variance = fit.variance if fit.dof > 0 else problem.noise.variance or 0.0
    return imbalance <= limit or gain * variance < (harmless * frobenius_norm(fit.point)) ** 2
