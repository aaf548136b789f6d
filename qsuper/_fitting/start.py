"""The choice of a start."""

from dataclasses import replace

import numpy as np

from qsuper._designs.dataset import seen_mask
from qsuper._dynamics.series_start import series_start
from qsuper._fitting.problem import Problem
from qsuper._maps.factors import Factors, zero_map
from qsuper._measurement.counts import CountsOperator
from qsuper._models.parameters import Parameters
from qsuper._models.repeats import Repeats
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection.floors import first_terms
from qsuper._selection.policy import Policy, Wanted, is_generic
from qsuper._selection.search import Search
from qsuper._selection.thresholds import AMPLE_DOF, GROSS, LEAST_EXCESS
from qsuper._starts.blockwise import blockwise_start
from qsuper._starts.repeats import repeats_start
from qsuper._starts.start import Start
from qsuper._starts.unstructured import blurred_start, spectral_start
from qsuper.sensing._operators.blockwise import BlockwiseOperator


def values_start(problem: Problem, wanted: Wanted, rng: np.random.Generator, guess: Factors | None = None) -> Start:
    """Return the start for expectation values. `guess` is a general map that one of the paper's methods found."""
    operator = problem.objective.model.experiment.operator
    if isinstance(operator, BlockwiseOperator):
        return blockwise_start(problem.objective, operator, wanted.cap, rng, guess)
    return spectral_start(problem.objective, wanted.cap, rng, guess)


def rates_start(problem: Problem, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start for a generator's derivatives. H and the named rates come first, before any free jump.

    The values are linear in those, so they need no start of their own.
    """
    objective = problem.objective
    operator = objective.model.experiment.operator
    nothing = Parameters(objective.constraint.project(zero_map(operator.dim), 2))
    search = Search(objective, rng, Policy(is_generic=is_generic(objective)))
    named = search.descend(nothing.with_terms(first_terms(objective)), tolerance=ROUGH)
    is_gross = named.loss > GROSS**2 * objective.signal
    if search.policy.is_generic and named.dof > AMPLE_DOF and named.residual.stated is not None and not is_gross:
        return Start(named.parameters, is_generic=True)

    start = values_start(problem, wanted, rng)
    if start.is_generic and start.estimate is not None:
        is_enough = named.variance <= LEAST_EXCESS * start.estimate.noise**2
        if not is_enough and objective.model.terms.jumps is None:
            return start
    elif is_gross:
        return start
    return replace(start, parameters=named.parameters, estimate=None, capped=False, evidence=())


def counts_start(problem: Problem, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start for the counts of a gate, with the bench that the calibration found."""
    objective = problem.objective
    if isinstance(objective.model, Repeats):
        return repeats_start(objective, problem.bench, wanted, rng)
    start = blurred_start(objective, wanted.cap, rng, is_generic(objective) and seen_mask(problem.data) is None)
    return replace(start, parameters=Parameters(start.parameters.core, problem.bench))


def any_start(problem: Problem, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start of whichever route the data take."""
    if problem.data.times is not None:
        return series_start(problem.objective, problem.bench, wanted, rng)
    if isinstance(problem.objective.model.experiment.operator, CountsOperator):
        return counts_start(problem, wanted, rng)
    return values_start(problem, wanted, rng)
