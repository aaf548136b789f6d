"""Gaps, outliers and a wrong sigma spoil a start's own tests, so the raw values must judge it.

A rough start is nearly always in the right valley, and one descent from it costs less than a thorough search.
"""

import itertools
from dataclasses import replace

import numpy as np

from qsuper._diagnostics.verdict import unexplained_share
from qsuper._fitting.problem import Problem
from qsuper._fitting.start import values_start
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import canonical
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection.outliers import keeps_outliers, line_that_is_off, screened
from qsuper._selection.policy import is_generic
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import CLEARLY, GROSS, NEARLY_ALL, SUSPECT
from qsuper._starts.blockwise import blockwise_start, is_seen_evenly
from qsuper._starts.start import Start
from qsuper.sensing._operators.blockwise import BlockwiseOperator

_AMPLE = 2.0  # values for each parameter; with fewer, a wrong optimum can fit well, and weak directions appear
_ROUGH_STEPS = 25  # a descent in the right valley needs under half as many


def has_ample_rows(objective: Objective) -> bool:
    """Return whether the design is generic and blockwise, with a full row and enough values for a rough start."""
    operator = objective.model.experiment.operator
    has_rows = isinstance(operator, BlockwiseOperator) and len(operator.anchors) > 0
    return has_rows and objective.model.shows_patterns and is_generic(objective)


def _has_scattered_gaps(fit: Fitted) -> bool:
    """Return whether no state but an anchor, and few observables, have lost much more than their share."""
    seen = fit.objective.likelihood.seen
    if seen is None:
        return True
    least = seen.mean() / 2
    by_state = np.delete(seen.mean(axis=1), fit.objective.model.experiment.operator.anchors)
    return bool(by_state.min() > least and np.mean(seen.mean(axis=0) < least) < GROSS)


def _is_ample(fit: Fitted) -> bool:
    return fit.objective.likelihood.count > _AMPLE * fit.objective.parameter_count(fit.parameters)


def is_as_good_as_random(fit: Fitted) -> bool:
    """Return whether the design, with its gaps, sees every change of this map about equally well."""
    operators = canonical(fit.parameters.core).operators
    operator = fit.objective.model.experiment.operator
    if not (_is_ample(fit) and _has_scattered_gaps(fit) and is_seen_evenly(operator, operators, fit.search.rng)):
        return False
    equations = operator.balanced.observables.around(operator.columns(operators)[operator.anchors]).equations()
    return equations.inflation(fit.search.rng) <= SUSPECT


def _briefly_descended(search: Search, start: Parameters) -> Fitted:
    steps = itertools.count()
    return screened(search.about(start).descend(start, lambda iterate, hope: next(steps) > _ROUGH_STEPS))


def _with_gaps_filled(fit: Fitted) -> Parameters:
    """Return a quick start on values whose gaps a fit has filled. It shows operators that the first guesses drowned."""
    objective = fit.objective
    values = np.where(np.asarray(objective.likelihood.seen), objective.likelihood.values, fit.values)
    filled = replace(objective, likelihood=Gaussian(values, None))
    operator = objective.model.experiment.operator
    start = blockwise_start(filled, operator, fit.search.policy.wanted.cap, fit.search.rng, is_quick=True)
    return Parameters(objective.constraint.adopt(start.parameters.core)) if start.is_relaxed else start.parameters


def _from_rough_start(search: Search, start: Start) -> Fitted | None:
    """Return the optimum without outliers, or None if it looks like a wrong one."""
    fit = _briefly_descended(replace(search, policy=search.policy.trusting()), start.parameters)
    if not fit.residual.is_noise and fit.objective.likelihood.seen is not None:
        again = _with_gaps_filled(fit)
        if again.rank > fit.rank:
            fit = _briefly_descended(fit.search, again)
        if not fit.residual.is_noise and fit.rank < min(search.largest, search.policy.wanted.cap or search.largest):
            larger = _briefly_descended(fit.search, fit.search.enlarged(fit, 1))
            fit = larger if larger.loss < GROSS * fit.loss else fit
    share = unexplained_share(fit)
    is_plausible = fit.residual.is_noise or share < GROSS or line_that_is_off(fit) is not None
    if not (share < NEARLY_ALL or (is_plausible and _is_ample(fit))):
        return None
    # If the anchor rows fit far better than the rest, they miss an operator.
    suits_the_rows = start.estimate is None or fit.residual.is_verified or fit.noise <= CLEARLY * start.estimate.noise
    is_trusted = (suits_the_rows or keeps_outliers(fit)) and is_as_good_as_random(fit)
    return fit if is_trusted else replace(fit, search=replace(fit.search, policy=search.policy))


def tried_on_raw_values(problem: Problem, search: Search, start: Start) -> tuple[Fitted, Start]:
    """Return the optimum without outliers below a start, and that start; or a thorough one, if a rough one fails."""
    if start.is_rough:
        fit = _from_rough_start(search, start)
        if fit is not None:
            return fit, start
        start = values_start(problem, search.policy.wanted, search.rng)
    return screened(search.about(start.parameters).descend(start.parameters, tolerance=ROUGH)), start
