"""The choice of a start."""

import numpy as np

from qsuper._designs.dataset import Dataset
from qsuper._judging.refinement import Wanted
from qsuper._maps.factors import Factors
from qsuper._sensing.blockwise import BlockwiseSensor
from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.models import sensor_of
from qsuper._solvers.objective import Objective
from qsuper._starts.blockwise import blockwise_start
from qsuper._starts.series import series_start
from qsuper._starts.start import Start
from qsuper._starts.unstructured import blurred_start, spectral_start


def find_start(
    data: Dataset, objective: Objective, wanted: Wanted, rng: np.random.Generator, guess: Factors | None = None
) -> Start:
    """`guess` is a general map that one of the paper's methods found."""
    if data.times is not None:
        return series_start(objective, wanted, rng)
    cap = wanted.cap
    if isinstance(sensor := sensor_of(data.design), BlockwiseSensor):
        return blockwise_start(objective, sensor, cap, rng, guess)
    if objective.scatter.is_quadratic:
        return spectral_start(objective, cap, rng, guess)
    ample = isinstance(sensor, CountsSensor) and sensor.looks_random and data._seen is None
    return blurred_start(objective, cap, rng, ample)
