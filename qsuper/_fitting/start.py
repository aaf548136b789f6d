"""The choice of a start."""

from dataclasses import replace

import numpy as np

from qsuper._designs.dataset import seen_mask
from qsuper._fitting.problem import Problem
from qsuper._maps.factors import Factors
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._measurement.counts import CountsOperator
from qsuper._models.parameters import Parameters
from qsuper._models.repeats import Repeats
from qsuper._selection.policy import Wanted
from qsuper._starts.blockwise import blockwise_start
from qsuper._starts.repeats import repeats_start
from qsuper._starts.series import series_start
from qsuper._starts.start import Start
from qsuper._starts.unstructured import blurred_start, spectral_start


def values_start(problem: Problem, wanted: Wanted, rng: np.random.Generator, guess: Factors | None = None) -> Start:
    """Return the start for expectation values. `guess` is a general map that one of the paper's methods found."""
    operator = problem.objective.model.experiment.operator
    if isinstance(operator, BlockwiseOperator):
        return blockwise_start(problem.objective, operator, wanted.cap, rng, guess)
    return spectral_start(problem.objective, wanted.cap, rng, guess)


def counts_start(problem: Problem, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start for the counts of a gate, with the bench that the calibration found."""
    objective = problem.objective
    if isinstance(objective.model, Repeats):
        return repeats_start(objective, problem.bench, wanted, rng)
    is_generic = objective.model.experiment.operator.is_generic and seen_mask(problem.data) is None
    start = blurred_start(objective, wanted.cap, rng, is_generic)
    return replace(start, parameters=Parameters(start.parameters.core, problem.bench))


def any_start(problem: Problem, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start of whichever route the data take."""
    if problem.data.times is not None:
        return series_start(problem.objective, problem.bench, wanted, rng)
    if isinstance(problem.objective.model.experiment.operator, CountsOperator):
        return counts_start(problem, wanted, rng)
    return values_start(problem, wanted, rng)
