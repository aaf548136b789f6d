"""The last stage for all expectation values: impose the kind on a general fit, and judge the result."""

import math
from dataclasses import dataclass

from qsuper._fitting import findings
from qsuper._fitting.analysis import (
    Analysis,
    Request,
    convergence,
    estimate_of,
    noise_estimate,
    rank_trials,
    residual_findings,
)
from qsuper._solvers import statistics
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares
from qsuper._solvers.ladder import Candidate, Ladder, climb
from qsuper._values.factors import Factors

SMALL = 20_000
"""Up to this many values, the most searching tests cost too little to skip."""

_UNREFINED_ERROR = 3.0  # times the refined one
_CLEARLY_WORSE = 1.5


@dataclass
class Refined:
    analysis: Analysis
    problem: LeastSquares
    fit: Candidate[Factors]


def exceeds(fit: Candidate[Factors], variance: float, dof: float) -> bool:
    """Block rows and the whole of the data give one noise estimate only if what is left over is noise."""
    if not 0 < dof < fit.dof:
        return False
    # The rows are part of the whole, so the two estimates share some of their scatter.
    return fit.variance > variance * statistics.variance_limit(1e9, dof / (1 - 0.8 * dof / fit.dof))


def _constrained(
    general: LeastSquares, free: Candidate[Factors], request: Request
) -> tuple[LeastSquares, Ladder[Factors]]:
    form = FORMS[request.kind]
    problem = LeastSquares(
        general.model,
        general.values,
        general.noise,
        form,
        request.rng,
        structure_test=general.structure_test,
        always_grow=False,
        largest=free.size + form.smallest - 1,
    )
    return problem, climb(problem, form.adopt(free.point), None, prune=general.always_grow)


def _cost_of_constraint(
    general: LeastSquares, free: Candidate[Factors], problem: LeastSquares, bound: Candidate[Factors]
) -> float:
    """By what factor the constraint raised the residual; 1 if chance explains it."""
    added = max(bound.dof - free.dof, 1)
    gain = statistics.gain_over_chance(bound.loss, free.loss, added, free.dof, 2.0, general.noise.variance)
    if (
        problem.is_exact(bound)
        or problem.matches_stated_noise(bound)
        or not (gain > 1 or (free.dof > 0 and general.is_exact(free)))
    ):
        return 1.0
    return math.sqrt(bound.variance / max(free.variance, statistics.EXACT**2 * general.signal / general.values.size))


def conclude(general: LeastSquares, ladder: Ladder[Factors], request: Request, testable: bool) -> Refined:
    problem, final, cost = general, ladder, 1.0
    if request.kind != "general":
        problem, final = _constrained(general, ladder.chosen, request)
        final.capped = ladder.capped
        cost = _cost_of_constraint(general, ladder.chosen, problem, final.chosen)
    found = [findings.wrong_kind(request.kind, cost)] * (cost > _CLEARLY_WORSE)
    if not found or ladder.capped or not general.explains(ladder.chosen):
        found = residual_findings(problem, final, request.cap, testable) + found
    fit, best = final.chosen, estimate_of(final.chosen)
    error, noise = _UNREFINED_ERROR * problem.expected_error(fit), noise_estimate(problem, fit)
    analysis = Analysis(best, best, error, noise, rank_trials(general, ladder), found + convergence(fit.stop))
    analysis.general_rank = ladder.chosen.size
    return Refined(analysis, problem, fit)
