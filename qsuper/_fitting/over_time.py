"""The route from a time series to its generator. The series may hold expectation values or counts."""

from functools import partial

import numpy as np

from qsuper._diagnostics.route_checks import SeriesChecks
from qsuper._diagnostics.verdict import judge
from qsuper._dynamics.series_start import series_start
from qsuper._fitting.mistakes import calibration_findings, likely_mistake
from qsuper._fitting.options import Options
from qsuper._fitting.outcome import Outcome, outcome_of
from qsuper._fitting.problem import Problem
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._optimise.optimiser import NEARLY_SETTLED, ROUGH, SETTLED
from qsuper._selection.policy import Policy, Wanted
from qsuper._selection.search import Search
from qsuper._selection.select import choose_model, finished, with_settled_weights
from qsuper._starts.start import Start


def generator_over_time(problem: Problem, options: Options, rng: np.random.Generator) -> Outcome:
    """Return the best Lindbladian, with the jumps and the floor that the series asks for, and its verdict."""
    wanted = options.wanted
    start = series_start(problem.objective, problem.bench, wanted, rng)
    search = Search(problem.objective, rng, _policy(problem, start, wanted))

    path = choose_model(search, start.parameters)
    path = with_settled_weights(path)
    path = finished(path)

    checks = SeriesChecks(start.largest, start.design_warning, partial(likely_mistake, problem.data))
    verdict = judge(path, checks).after(calibration_findings(problem))
    return outcome_of(problem, path, verdict)


def _policy(problem: Problem, start: Start, wanted: Wanted) -> Policy:
    # On counts, positivity keeps needless jumps small, so a given rank is kept.
    prunes = wanted.cap is None or isinstance(problem.objective.likelihood, Gaussian)
    tolerance = NEARLY_SETTLED if start.is_generic else SETTLED
    return Policy(wanted, is_generic=start.is_generic, tolerance=tolerance, first_tolerance=ROUGH, prunes=prunes)
