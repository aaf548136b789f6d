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
from qsuper._selection.select import Wanted
from qsuper._starts.blockwise import blockwise_start
from qsuper._starts.repeats import repeats_start
from qsuper._starts.series import series_start
from qsuper._starts.start import Start
from qsuper._starts.unstructured import blurred_start, spectral_start


def find_start(problem: Problem, wanted: Wanted, rng: np.random.Generator, guess: Factors | None = None) -> Start:
    """`guess` is a general map that one of the paper's methods found."""
    objective, operator = problem.objective, problem.objective.model.experiment.operator
    if problem.data.times is not None:
        return series_start(objective, problem.bench, wanted, rng)
    if isinstance(objective.model, Repeats):
        return repeats_start(objective, problem.bench, wanted, rng)
    if isinstance(operator, BlockwiseOperator):
        return blockwise_start(objective, operator, wanted.cap, rng, guess)
    if not isinstance(operator, CountsOperator):
        return spectral_start(objective, wanted.cap, rng, guess)
    start = blurred_start(objective, wanted.cap, rng, operator.is_generic and seen_mask(problem.data) is None)
    return replace(start, parameters=Parameters(start.parameters.core, problem.bench))
