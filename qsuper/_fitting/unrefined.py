"""Outcomes that are not the optimum on all the raw values: the start alone, and the paper's methods."""

import math

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.covariance import isotropic_covariance
from qsuper._diagnostics.nearness import expected_start_error, is_near, judge_estimate, relative_gap
from qsuper._diagnostics.verdict import Verdict
from qsuper._fitting.outcome import Outcome
from qsuper._fitting.problem import Problem
from qsuper._maps.factors import canonical
from qsuper._models.parameters import Parameters
from qsuper._selection import chance
from qsuper._selection.search import Search
from qsuper._selection.thresholds import AMPLE_DOF
from qsuper._starts.paper import PaperMethod
from qsuper._starts.start import Estimate, Start


def can_stand_alone(start: Start) -> bool:
    """Return whether a refinement would tell no more of a start than it knows itself.

    On a generic design it has tested itself on held-out blocks. Meeting the constraint must not have moved it far.
    """
    if not start.is_generic or start.estimate is None:
        return False
    if start.parameters.core.weights is start.estimate.core.weights:
        return True
    return is_near(relative_gap(start.parameters.core, start.estimate.core), start.estimate.error / 2)


def as_started(problem: Problem, start: Start) -> Outcome:
    """Return a start that can stand alone, with its own verdict."""
    assert start.estimate is not None
    estimate = start.estimate
    found = [findings.rank_too_low(start.parameters.rank)] if start.capped else []
    stated = problem.objective.likelihood.variance
    if stated and not found and estimate.noise**2 > chance.variance_limit(AMPLE_DOF) * stated:
        found = [findings.residual_above_noise(estimate.noise / stated**0.5)]
    covariance = None
    if math.isfinite(estimate.error):
        covariance = isotropic_covariance(problem.objective.at(start.parameters), estimate.error)
    verdict = Verdict(estimate.error, found, covariance)
    return Outcome(problem, start.parameters, estimate.losses, estimate.stop, verdict, estimate.noise, start.evidence)


def _expected_error(start: Start, yardstick: Outcome) -> float:
    return expected_start_error(math.nan if start.estimate is None else start.estimate.error, yardstick.verdict)


def _held_against(yardstick: Outcome, estimate: Estimate, parameters: Parameters, expected: float) -> Outcome:
    verdict = judge_estimate(parameters.core, estimate.stop, expected, yardstick.parameters.core, yardstick.verdict)
    return yardstick._replace(parameters=parameters, losses=estimate.losses, stop=estimate.stop, verdict=verdict)


def start_outcome(start: Start, optimum: Outcome) -> Outcome:
    """Return the start, judged by how near it lies to the optimum. One that had to fill in values is no result."""
    if start.estimate is None:
        return optimum
    return _held_against(optimum, start.estimate, start.parameters, _expected_error(start, optimum))


def paper_outcome(
    method: PaperMethod, start: Start, yardstick: Outcome, refine: bool, rng: np.random.Generator
) -> Outcome:
    """Return the result of one of the paper's methods, judged by how near it lies to the yardstick."""
    objective = yardstick.problem.objective
    values = objective.likelihood.values
    if objective.likelihood.seen is not None:
        values = np.where(objective.likelihood.seen, values, objective.model.at(yardstick.parameters).values)
    values = values.reshape(yardstick.problem.data.design.shape)
    expected = _expected_error(start, yardstick)
    estimate = method.near(canonical(yardstick.parameters.core), expected, values, yardstick.verdict.ok)
    parameters = Parameters(objective.constraint.adopt(estimate.core))
    if refine and parameters.rank:
        first = yardstick.parameters.with_core(parameters.core)
        fit = Search(objective, rng).about(first).fit(first)
        parameters = fit.parameters
        estimate = estimate._replace(losses=estimate.losses + fit.losses, stop=fit.stop)
    return _held_against(yardstick, estimate, parameters, expected)
