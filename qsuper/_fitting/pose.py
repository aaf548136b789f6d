"""From a dataset to an objective."""

import numpy as np

from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.models import model_of, sensor_of
from qsuper._sensing.scatter import Gaussian, Multinomial, Scatter
from qsuper._solvers.forms import FORMS
from qsuper._solvers.objective import Objective
from qsuper._values.dataset import Dataset


def _scatter(data: Dataset) -> Scatter:
    sensor, values, seen = sensor_of(data.design), data._filled, data._seen
    if isinstance(sensor, CountsSensor):
        return Multinomial(*sensor.merged(values, seen))
    sigma = data.sigma
    if isinstance(sigma, np.ndarray) and seen is not None:
        sigma = np.where(seen, sigma, 0.0)
    return Gaussian(values, sigma, seen)


def pose(data: Dataset, kind: str) -> Objective:
    scatter = _scatter(data)
    rough = isinstance(scatter, Multinomial) and scatter.values.dtype == np.float32
    return Objective(model_of(data.design, data.times, rough), scatter, FORMS[kind])
