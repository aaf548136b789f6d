"""The experiment behind a fit, as something that can be run again."""

import copy
import math
from dataclasses import replace

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, filled_values, seen_mask, with_changes
from qsuper._designs.design import qubits_in
from qsuper._fitting.fit import Fit, details_of
from qsuper._fitting.outcome import Resume
from qsuper._fitting.problem import set_up
from qsuper._fitting.results import as_map, as_parameters
from qsuper._fitting.simulate import draw_with_loss, predict, predicted
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.multinomial import draw_counts
from qsuper._maps.superoperator import Superoperator
from qsuper._models.parameters import Parameters
from qsuper._optimise.curvature import information_at
from qsuper._optimise.optimiser import affords_matrix
from qsuper._selection.floors import with_floor, with_further_terms
from qsuper._selection.search import Search
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property


class Redraw:
    """Draws copies of a dataset from `parameters`, which are at first the fit's."""

    def __init__(self, data: Dataset, fit: Fit, rng: np.random.Generator) -> None:
        if fit.superoperator.dim != data.design.dim:
            raise ValueError(f"fit must have the data's dimension, {data.design.dim}; got {fit.superoperator.dim}.")
        data = _without_outliers(data, fit)
        self.data = data
        self.rng = rng
        self.apparatus = details_of(fit).apparatus
        named = details_of(fit).named
        self.problem = set_up(data, fit.kind, terms=None if named is None else named.terms)
        self.objective = self.problem.objective
        self.parameters = as_parameters(fit.superoperator, named, self.problem.bench, self.objective)
        self._scan = details_of(fit).scan
        self._fitted = fit.superoperator
        self._sigma: float | Array | None = None
        likelihood = self.objective.likelihood
        if isinstance(likelihood, Gaussian):
            fitted = predicted(fit.superoperator, data.design, data, self._scan).reshape(likelihood.values.shape)
            likelihood = likelihood.at_prediction(fitted, fitted.size) or likelihood
            self.objective = replace(self.objective, likelihood=likelihood)
            self._sigma = _standard_errors(likelihood, fit)

    @property
    def superoperator(self) -> Superoperator:
        return self._fitted if self._scan else as_map(self.parameters, self.objective, self.data.design.dims)

    @cached_property
    def _exact(self) -> list[Array]:
        """The values of the data, and those of their calibration."""
        design = self.data.design
        calibration = self.data.calibration
        if self.apparatus is None or not isinstance(design, CountsDesign):
            return [predicted(self.superoperator, design, self.data, self._scan)]
        exact = [predicted(self.superoperator, self.apparatus.applied(design), self.data, self._scan)]
        if calibration is not None and isinstance(calibration.design, CountsDesign):
            exact.append(predict(np.eye(design.dim), self.apparatus.applied(calibration.design)))
        return exact

    def _with_room_for_weak_noise(self) -> Parameters:
        """Return the optimum with a whole floor, and without qubits with one operator more."""
        search = Search(self.objective, self.rng).about(self.parameters)
        fit = search.fit(self.parameters)
        if fit.rank >= search.full_rank or fit.residual.is_exact:
            return fit.parameters
        design = self.data.design
        has_qubits = design.dims is not None and qubits_in(design) is not None
        if not has_qubits and self.data.times is None and fit.rank < search.largest:
            fit = search.fit(search.enlarged(fit, 1))
        return with_further_terms(with_floor(fit, forced=True)).renewed().parameters

    def widen(self) -> Resume:
        """Move to a fit that has room for noise too weak to beat chance. Return how its copies are refitted."""
        self.parameters = self._with_room_for_weak_noise()
        self.apparatus = self.problem.calibrated(self.parameters)
        # The information is that of a copy, whose standard errors may differ from the data's. It uses up no draws.
        twin = copy.copy(self)
        twin.rng = copy.deepcopy(self.rng)
        problem = set_up(
            twin.again(), self.objective.constraint.name, self.parameters.bench, self.objective.model.terms
        )
        iterate = problem.objective.at(self.parameters)
        return Resume(self.parameters, information_at(iterate) if affords_matrix(iterate) else None)

    def again(self) -> Dataset:
        """Return one more copy of the data, with new noise."""
        data = self.data
        exact = self._exact[0]
        if self._sigma is not None:
            sigma = self._sigma.reshape(exact.shape) if isinstance(self._sigma, np.ndarray) else self._sigma
            values = exact + sigma * self.rng.standard_normal(exact.shape)
            return with_changes(data, values=_masked(values, data), sigma=None if data.sigma is None else sigma)
        calibration = data.calibration
        if calibration is not None and len(self._exact) > 1:
            calibration = with_changes(calibration, values=self._counts(calibration, self._exact[1]))
        return with_changes(data, values=self._counts(data, exact), calibration=calibration)

    def _counts(self, data: Dataset, exact: Array) -> Array:
        """Return counts that are drawn with as many shots as the data's had."""
        if data.shots is not None and data.times is None:
            return _masked(draw_with_loss(self.rng, data.shots, exact), data)
        shots = filled_values(data).sum(axis=-1)
        seen = seen_mask(data)
        if seen is not None:  # the masked outcomes had their share of the shots too
            shots = np.rint(shots / np.maximum((seen * exact).sum(axis=-1), 1e-3)).astype(np.int64)
        return _masked(draw_counts(self.rng, shots, exact), data)


def _without_outliers(data: Dataset, fit: Fit) -> Dataset:
    """Return the dataset in which the fit's outliers are missing values."""
    if not len(fit.outliers[0]):
        return data
    values = np.ma.array(data.values, copy=True)
    values[fit.outliers] = np.ma.masked
    return with_changes(data, values=values)


def _masked(values: Array, data: Dataset) -> Array:
    seen = seen_mask(data)
    return values if seen is None else np.ma.MaskedArray(values, ~seen)


def _standard_errors(likelihood: Gaussian, fit: Fit) -> float | Array:
    """Return the stated ones, unless the residual shows them to be too small."""
    if likelihood.variance is None or likelihood.sigma is None:
        if math.isnan(fit.noise):
            raise ValueError("The fit leaves no residual to estimate the noise from. Give the dataset its sigma.")
        return fit.noise if likelihood.own_weights is None else fit.noise / np.sqrt(likelihood.own_weights)
    understated = any(warning.code == "residual_above_noise" for warning in fit.warnings)
    return likelihood.sigma * (fit.noise / likelihood.variance**0.5 if understated else 1.0)
