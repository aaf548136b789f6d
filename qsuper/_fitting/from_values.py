"""The route from expectation values to a map, by least squares."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.dataset import seen_mask
from qsuper._diagnostics.route_checks import ValuesChecks
from qsuper._diagnostics.verdict import judge
from qsuper._fitting.flawed import has_ample_rows, is_as_good_as_random, tried_on_raw_values
from qsuper._fitting.mistakes import likely_mistake
from qsuper._fitting.options import Options
from qsuper._fitting.outcome import Outcome, outcome_of
from qsuper._fitting.own_basis import outcome_with_basis, start_with_basis, without_basis
from qsuper._fitting.problem import Problem
from qsuper._fitting.relaxed import channel_from_general
from qsuper._fitting.start import values_start, with_rates
from qsuper._fitting.unrefined import as_started, can_stand_alone, paper_outcome, start_outcome
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._models.parameters import Parameters
from qsuper._selection.floors import is_generator
from qsuper._selection.outliers import mistaken_line
from qsuper._selection.policy import Policy, Wanted
from qsuper._selection.rank_path import RankPath
from qsuper._selection.search import Fitted, Search
from qsuper._selection.select import choose_model, finished, with_restarts, with_settled_weights
from qsuper._selection.thresholds import PATIENCE
from qsuper._starts.paper import PaperMethod
from qsuper._starts.start import Estimate, Start
from qsuper._support.shortcuts import single_suffices


def map_from_values(problem: Problem, options: Options, rng: np.random.Generator) -> Outcome:
    """Return the map that the options ask for. By default that is the refined one."""
    if options.method != "auto":
        return _by_paper_method(problem, options, rng)
    if not options.refine and isinstance(problem.data.design, BlockwiseDesign):
        return _unrefined(problem, options, rng)
    wanted = options.wanted
    own = without_basis(problem)
    start = values_start(own, wanted, rng, is_quick=has_ample_rows(own.objective))
    if is_generator(problem.objective) and wanted.allows_floor:
        start = with_rates(problem, start, rng)
    if own is problem:
        return _refined(problem, start, wanted, rng)
    if not start.is_generic:
        return _refined(problem, start_with_basis(start, problem), wanted, rng)
    path = _optimum(own, start, replace(_policy(start, wanted), lacks_basis=True), rng)[0]
    if not path.chosen.parameters.floor:
        return outcome_with_basis(_judged(own, start, path), problem)
    start = replace(start, estimate=None, is_relaxed=False)
    return _refined(problem, start_with_basis(start, problem, path.chosen.parameters), wanted, rng)


def _refined(problem: Problem, start: Start, wanted: Wanted, rng: np.random.Generator) -> Outcome:
    """Return the optimum on all the raw values, at the rank and with the floor that they ask for, and its verdict."""
    path, start = _optimum(problem, start, _policy(start, wanted), rng)
    return _judged(problem, start, path)


def _optimum(
    problem: Problem, start: Start, policy: Policy, rng: np.random.Generator
) -> tuple[RankPath[Fitted], Start]:
    """Return the choice of model, and the start that led to it. That is another if a rough one has failed."""
    search = Search(problem.objective, rng, policy)
    if not start.is_generic:
        fit, start = tried_on_raw_values(problem, search, start)
        if mistaken_line(fit):
            return RankPath(fit, fit), start
        path = _chosen(fit.search, fit if fit.search.policy.trusts_start else fit.parameters, start)
        # An operator that the start has missed may be one that the design hardly sees.
        last = path.chosen
        if last.search.policy.trusts_start and last.rank > fit.rank and not is_as_good_as_random(last):
            path = _chosen(replace(last.search, policy=policy), last.parameters, start)
        return path, start
    if start.estimate is not None and single_suffices(_least_error(problem, start.estimate) ** 2):
        search = search.on(model=problem.objective.model.in_single_precision())
    if start.capped and not policy.wanted.floor:  # the start has seen more operators than the rank allows
        fit = search.fit(start.parameters)
        return RankPath(fit, fit, capped=True), start
    first = channel_from_general(search, start.parameters) if start.is_relaxed else start.parameters
    return _chosen(search, first, start), start


def _judged(problem: Problem, start: Start, path: RankPath[Fitted]) -> Outcome:
    checks = ValuesChecks(start.largest, start.design_warning, partial(likely_mistake, problem.data))
    outcome = outcome_of(problem, path, judge(path, checks))
    return outcome._replace(evidence=max(start.evidence, path.evidence, key=len))


def _chosen(search: Search, first: Parameters | Fitted, start: Start) -> RankPath[Fitted]:
    """Return the choice of model from a first fit, after outliers, weights and restarts are settled."""
    path = choose_model(search, first)
    path = with_settled_weights(path)
    path = with_restarts(path, start.restart)
    return finished(path)


def _least_error(problem: Problem, estimate: Estimate) -> float:
    """Return the error that the start would have if all values were as precise as the best."""
    likelihood = problem.objective.likelihood
    assert isinstance(likelihood, Gaussian)
    return estimate.error * math.sqrt(likelihood.least_variance / likelihood.variance if likelihood.variance else 1.0)


def _policy(start: Start, wanted: Wanted) -> Policy:
    largest = max(start.largest, start.parameters.rank + 2)
    policy = Policy(wanted, largest=largest, patience=PATIENCE, stops_at_sea=True, polishes=True)
    return replace(policy.trusting(), start_has_pruned=start.estimate is not None) if start.is_generic else policy


def _wanted_of_estimate(options: Options) -> Wanted:
    """An estimate takes all the values and has no floor, and so it is with the optimum that it is held against."""
    floor = False if options.rank is None and not options.refine else options.floor
    return Wanted(options.rank, floor, drops_outliers=False)


def _unrefined(problem: Problem, options: Options, rng: np.random.Generator) -> Outcome:
    """Return the start itself. Only where it cannot vouch for itself is an optimum found, to judge it by."""
    wanted = _wanted_of_estimate(options)
    own = without_basis(problem)
    start = values_start(own, wanted, rng)
    if can_stand_alone(start):
        return as_started(problem, start) if own is problem else outcome_with_basis(as_started(own, start), problem)
    if own is not problem:
        start = start_with_basis(start, problem)
    return start_outcome(start, _refined(problem, start, wanted, rng))


def _by_paper_method(problem: Problem, options: Options, rng: np.random.Generator) -> Outcome:
    """Return what one of the paper's methods finds. It has no verdict of its own, so the start's serves."""
    wanted = _wanted_of_estimate(options)
    operator = problem.objective.model.experiment.operator
    method = PaperMethod(options.method, operator, options.controls, rng)
    guess = None
    if options.rank is not None and seen_mask(problem.data) is None:
        guess = method.run(problem.data.values, options.rank).core
    start = values_start(problem, wanted, rng, guess)
    # ALS-N^2 takes all the values, and so comes nearer to the optimum than the start can tell.
    if not options.refine and options.method != "als-n2" and can_stand_alone(start):
        yardstick = as_started(problem, start)
    else:
        yardstick = _refined(problem, start, wanted, rng)
    return paper_outcome(method, start, yardstick, options.refine, rng)
