"""The experiment behind a fit, as something that can be run again."""

import copy
import math
from functools import cached_property

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._fitting.fit import Fit
from qsuper._fitting.options import Resume
from qsuper._fitting.pose import pose
from qsuper._fitting.recover import as_map
from qsuper._judging.floors import revived, unit_floor, with_floor
from qsuper._judging.search import Search
from qsuper._maps.factors import canonical
from qsuper._maps.superoperator import Superoperator
from qsuper._sensing.model import Point
from qsuper._sensing.multinomial import draw_counts
from qsuper._sensing.scatter import Gaussian
from qsuper._sensing.simulate import draw_with_loss, predict, predicted
from qsuper._sensing.variance_law import at_fitted_values
from qsuper._solvers.optimiser import first_fisher
from qsuper._support.arrays import Array


class Experiment:
    """Draws copies of a dataset from `point`, which is at first the fit's."""

    def __init__(self, data: Dataset, fit: Fit, rng: np.random.Generator) -> None:
        if fit.superoperator.dim != data.design.dim:
            raise ValueError(f"fit must have the data's dimension, {data.design.dim}; got {fit.superoperator.dim}.")
        self.data, self.rng, self.apparatus = data, rng, fit._apparatus
        self.tilted = fit._apparatus is not None and fit._apparatus.axes.size > 0
        self.posed = pose(data, fit.kind, self.tilted)
        self.objective = self.posed.objective
        core, blocks = fit.superoperator._parts
        self.point = Point(self.objective.form.project(canonical(core), 2 * core.size + 2), blocks)
        self._sigma: float | Array | None = None
        if isinstance(scatter := self.objective.scatter, Gaussian):
            scatter = at_fitted_values(scatter, self.objective.model.at(self.point).values) or scatter
            self.objective, self._sigma = self.objective.with_scatter(scatter), _standard_errors(scatter, fit)

    @property
    def superoperator(self) -> Superoperator:
        return as_map(self.point, self.objective.form, self.data.design.dims)

    @cached_property
    def _exact(self) -> list[Array]:
        """The values of the data, and those of their calibration."""
        design, other = self.data.design, self.data.calibration
        if self.apparatus is None or not isinstance(design, CountsDesign):
            return [predicted(self.superoperator, design, self.data)]
        exact = [predicted(self.superoperator, self.apparatus.applied(design), self.data)]
        if other is not None and isinstance(other.design, CountsDesign):
            exact.append(predict(np.eye(design.dim), self.apparatus.applied(other.design)))
        return exact

    def resume(self, start: Point) -> Resume:
        """The curvature is that of a copy, whose standard errors may differ from the data's. It uses up no draws."""
        twin = copy.copy(self)
        twin.rng = copy.deepcopy(self.rng)
        objective = pose(twin.again(), self.objective.form.name, self.tilted).objective
        return Resume(start, self.tilted, first_fisher(objective.at(start)))

    def again(self) -> Dataset:
        data, exact = self.data, self._exact
        if self._sigma is not None:
            sigma = self._sigma.reshape(exact[0].shape) if isinstance(self._sigma, np.ndarray) else self._sigma
            values = exact[0] + sigma * self.rng.standard_normal(exact[0].shape)
            return data._with(values=_masked(values, data), sigma=None if data.sigma is None else sigma)
        other = data.calibration
        if other is not None and len(exact) > 1:
            other = other._with(values=self._counts(other._with(shots=None), exact[1]), shots=None)
        return data._with(values=self._counts(data, exact[0]), calibration=other)

    def _counts(self, data: Dataset, exact: Array) -> Array:
        if data.shots is not None and data.times is None:
            return _masked(draw_with_loss(self.rng, data.shots, exact), data)
        shots = data._filled.sum(axis=-1)
        if data._seen is not None:
            shots = np.rint(shots / np.maximum((data._seen * exact).sum(axis=-1), 1e-3)).astype(np.int64)
        return _masked(draw_counts(self.rng, shots, exact), data)


def _masked(values: Array, data: Dataset) -> Array:
    return values if data._seen is None else np.ma.MaskedArray(values, ~data._seen)


def _standard_errors(scatter: Gaussian, fit: Fit) -> float | Array:
    """The stated ones, unless the residual shows them to be too small."""
    if scatter.variance is None or scatter.sigma is None:
        if math.isnan(fit.noise):
            raise ValueError("The fit leaves no residual to estimate the noise from. Give the dataset its sigma.")
        return fit.noise
    understated = any(warning.code == "residual_above_noise" for warning in fit.warnings)
    return scatter.sigma * (fit.noise / scatter.variance**0.5 if understated else 1.0)


def widened(experiment: Experiment) -> tuple[Experiment, Resume]:
    """The experiment at a fit that has room for noise too weak to beat chance, and how its copies are refitted."""
    search, design = Search(experiment.objective, experiment.rng), experiment.data.design
    fit = search.descend(experiment.point)
    form = experiment.objective.form
    unit = unit_floor(form.name, experiment.data)
    if fit.size < form.full_rank(design.dim) and not search.is_exact(fit):
        has_qubits = design.dims is not None and design._qubits is not None
        if not has_qubits and experiment.data.times is None and fit.size < search.largest:
            fit = search.descend(search.enlarged(fit, 1))
        fit = with_floor(search, fit, unit)
    wider = copy.copy(experiment)
    wider.point, wider.apparatus = fit.point, experiment.posed.calibrated(fit.point.apparatus)
    return wider, wider.resume(revived(search, fit, unit))
