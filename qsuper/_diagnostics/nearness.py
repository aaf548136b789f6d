"""The verdict on a cruder estimate, which is sound if it lies as near the optimum as noise allows."""

import math

from qsuper._diagnostics import findings
from qsuper._diagnostics.verdict import Verdict, convergence_findings
from qsuper._maps.factors import Factors, distance, frobenius_norm
from qsuper._models.once import Once
from qsuper._selection.thresholds import ALLOWANCE
from qsuper._support.descent import StopReason


def relative_gap(estimate: Factors, optimum: Factors) -> float:
    return distance(estimate, optimum) / (frobenius_norm(optimum) or math.inf)


def is_near(gap: float, expected: float) -> bool:
    return gap <= ALLOWANCE * (expected + 2 * Once.exact_share)


def expected_start_error(stated: float, optimum: Verdict) -> float:
    """Return the error to expect of a start. It leaves out values, so it has two to six times the optimum's."""
    least = 2 * optimum.error
    return least if math.isnan(stated) else min(max(stated, least), 3 * least)


def judge_estimate(estimate: Factors, stop: StopReason, expected: float, optimum: Factors, verdict: Verdict) -> Verdict:
    """Return the optimum's verdict as it holds for an estimate. The gap between the two adds to the error."""
    gap = relative_gap(estimate, optimum)
    found = convergence_findings(stop)
    if not found and verdict.ok and not is_near(gap, expected):
        found = [findings.short_of_optimum(gap, expected)]
    error = math.hypot(verdict.error, gap)
    covariance = None if verdict.covariance is None else verdict.covariance.times(error / verdict.error)
    return Verdict(error, verdict.findings + found, covariance)
