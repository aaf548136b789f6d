"""The experiment behind a fit, as something that can be run again."""

import copy
import math
from functools import cached_property

import numpy as np

from qsuper._fitting.fit import Fit
from qsuper._fitting.pose import pose
from qsuper._fitting.recover import as_map
from qsuper._judging.floors import unit_floor, with_floor
from qsuper._judging.search import Search
from qsuper._sensing.model import Point
from qsuper._sensing.scatter import Gaussian
from qsuper._sensing.simulate import draw, predict
from qsuper._sensing.variance_law import at_fitted_values
from qsuper._support.arrays import Array
from qsuper._values.dataset import Dataset
from qsuper._values.factors import canonical
from qsuper._values.superoperator import Superoperator


class Experiment:
    """Draws copies of a dataset from `point`, which is at first the fit's."""

    def __init__(self, data: Dataset, fit: Fit, rng: np.random.Generator) -> None:
        if fit.superoperator.dim != data.design.dim:
            raise ValueError(f"fit must have the data's dimension, {data.design.dim}; got {fit.superoperator.dim}.")
        self.data, self.kind, self.rng, self.objective = data, fit.kind, rng, pose(data, fit.kind)
        core, blocks = fit.superoperator._parts
        self.point = Point(self.objective.form.project(canonical(core), 2 * core.size + 2), blocks)
        self._sigma: float | Array | None = None
        if isinstance(scatter := self.objective.scatter, Gaussian):
            scatter = at_fitted_values(scatter, self.objective.model.at(self.point).values) or scatter
            self.objective, self._sigma = self.objective.with_scatter(scatter), _standard_errors(scatter, fit)

    @property
    def superoperator(self) -> Superoperator:
        return as_map(self.point, self.kind, self.data.design.dims)

    @cached_property
    def _exact(self) -> Array:
        return predict(self.superoperator, self.data.design, self.data.times)

    def again(self) -> Dataset:
        data = self.data
        spread = data._filled.sum(axis=1) if self._sigma is None else self._sigma
        if self._sigma is None and data._seen is not None:
            spread = np.rint(spread / np.maximum((data._seen * self._exact).sum(axis=1), 1e-3)).astype(np.int64)
        values = draw(self.rng, self._exact, data.design, spread)
        if data._seen is not None:
            values = np.ma.MaskedArray(values, ~data._seen)
        return data._with(values=values, sigma=None if data.sigma is None else self._sigma)


def _standard_errors(scatter: Gaussian, fit: Fit) -> float | Array:
    """The stated ones, unless the residual shows them to be too small."""
    if scatter.variance is None or scatter.sigma is None:
        if math.isnan(fit.noise):
            raise ValueError("The fit leaves no residual to estimate the noise from. Give the dataset its sigma.")
        return fit.noise
    understated = any(warning.code == "residual_above_noise" for warning in fit.warnings)
    return scatter.sigma * (fit.noise / scatter.variance**0.5 if understated else 1.0)


def widened(experiment: Experiment) -> Experiment:
    """The experiment at a fit that has room for noise too weak to beat chance."""
    search, design = Search(experiment.objective, experiment.rng), experiment.data.design
    fit = search.descend(experiment.point)
    if fit.size >= experiment.objective.form.full_rank(design.dim) or search.is_exact(fit):
        return experiment
    has_qubits = design.dims is not None and design._qubits is not None
    if not has_qubits and fit.size < search.largest:
        fit = search.descend(search.enlarged(fit, 1))
    wider = copy.copy(experiment)
    wider.point = with_floor(search, fit, unit_floor(experiment.kind, design._qubits)).point
    return wider
