"""The route for counts."""

import math

from qsuper._fitting import findings
from qsuper._fitting.analysis import Analysis, Request, convergence, estimate_of, rank_trials
from qsuper._sensing.counts import CountsModel
from qsuper._solvers.identifiability import sensitivity
from qsuper._solvers.ladder import climb
from qsuper._solvers.likelihood import Likelihood
from qsuper._support.arrays import Array, energy
from qsuper._values.factors import Factors

_RESTARTS = 2
_IMBALANCE = 1e3
_GROSS_MISFIT = 0.25


def _is_determined(problem: Likelihood, point: Factors) -> bool:
    return sensitivity(problem.model, problem.form, point, None, _IMBALANCE, problem.rng).imbalance <= _IMBALANCE


def analyse_counts(model: CountsModel, counts: Array, request: Request) -> Analysis:
    problem, cap = Likelihood(model, model.merged(counts), request.rng), request.cap
    # Positivity keeps needless operators small, so a given rank is kept unless the data cannot carry it.
    ladder = climb(problem, problem.starting_point(min(cap or 2, problem.largest)), cap, prune=cap is None)
    for _ in range(_RESTARTS):
        if ladder.capped or problem.explains(ladder.best):
            break
        old = ladder.best
        other = problem.descend(problem.starting_point(old.size))
        if other.loss > 0.99 * old.loss:
            break
        ladder = climb(problem, other.point, cap, prune=cap is None)
    determined = _is_determined(problem, ladder.chosen.point)
    if not determined and cap is not None and cap > 1:
        ladder = climb(problem, problem.starting_point(min(2, problem.largest)), cap)
        determined = _is_determined(problem, ladder.chosen.point)

    fit, found = ladder.chosen, [] if determined else [findings.undetermined()]
    squares = energy(problem.frequencies - model.values(fit.point))
    if ladder.capped:
        found.append(findings.rank_too_low(fit.size))
    elif not problem.explains(fit):
        gross = squares > _GROSS_MISFIT**2 * energy(problem.frequencies - 1 / model.dim)
        ratio = math.sqrt(fit.loss / problem.expected_deviance(fit))
        if (gross and ratio > 2) or fit.size >= problem.largest < model.dim**2:
            found.append(findings.unresolved(fit.size))
        else:
            found.append(findings.residual_above_noise(ratio))
    noise = math.sqrt(squares / problem.counts.size * problem.independent / fit.dof) if fit.dof > 0 else math.nan
    best = estimate_of(fit)
    return Analysis(best, best, 0.0, noise, rank_trials(problem, ladder), found + convergence(fit.stop))
