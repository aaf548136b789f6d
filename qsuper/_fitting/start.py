"""The choice of a start."""

from dataclasses import replace

import numpy as np

from qsuper._designs.dataset import seen_mask
from qsuper._dynamics.series_start import series_start
from qsuper._fitting.problem import Problem
from qsuper._maps.factors import Factors, zero_map
from qsuper._maps.operators import norm, row_numbers
from qsuper._measurement.counts import CountsOperator
from qsuper._models.parameters import Parameters
from qsuper._models.repeats import Repeats
from qsuper._noise.terms import JUMPS
from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection.floors import first_terms
from qsuper._selection.policy import Policy, Wanted, is_generic
from qsuper._selection.search import Search
from qsuper._selection.thresholds import AMPLE_DOF, GROSS
from qsuper._starts.blockwise import blockwise_start
from qsuper._starts.repeats import repeats_start
from qsuper._starts.start import Start
from qsuper._starts.unstructured import blurred_start, spectral_start
from qsuper._support.arrays import energy
from qsuper.sensing._operators.blockwise import BlockwiseOperator


def values_start(
    problem: Problem, wanted: Wanted, rng: np.random.Generator, guess: Factors | None = None, is_quick: bool = False
) -> Start:
    """Return the start for expectation values. `guess` is a general map that one of the paper's methods found."""
    operator = problem.objective.model.experiment.operator
    if isinstance(operator, BlockwiseOperator):
        start = blockwise_start(problem.objective, operator, wanted.cap, rng, guess, is_quick)
        return replace(start, is_rough=is_quick and not start.is_generic)
    return spectral_start(problem.objective, wanted.cap, rng, guess)


def _needs_no_rates(objective: Objective, start: Start) -> bool:
    """Return whether a start explains the data with free jumps that are nothing like the named ones."""
    terms = objective.model.terms
    if not start.is_generic or terms.jumps is not None:
        return False
    free = start.parameters.core.operators[2:]
    named = [term.operator for term in terms.listed(JUMPS, first_terms(objective)[JUMPS])]
    overlaps = [free[:, row_numbers(jump), jump.indices] @ jump.data.conj() / norm(jump) for jump in named]
    return energy(np.array(overlaps)) < GROSS


def with_rates(problem: Problem, start: Start, rng: np.random.Generator) -> Start:
    """Return the start for a generator's derivatives. H and the named rates go before any free jump.

    The values are linear in those, so they need no start of their own.
    """
    objective = problem.objective
    if _needs_no_rates(objective, start):
        return start
    nothing = Parameters(objective.constraint.project(zero_map(objective.model.dim), 2))
    search = Search(objective, rng, Policy(is_generic=is_generic(objective)))
    named = search.descend(nothing.with_terms(first_terms(objective)), tolerance=ROUGH)
    is_gross = named.loss > GROSS**2 * objective.signal
    if is_gross and (objective.model.terms.jumps is None or not start.is_generic):
        return start
    is_sound = search.policy.is_generic and named.dof > AMPLE_DOF and named.residual.is_noise
    return replace(
        start,
        parameters=named.parameters,
        is_generic=is_sound,
        estimate=None,
        capped=False,
        evidence=(),
        is_rough=False,
    )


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
