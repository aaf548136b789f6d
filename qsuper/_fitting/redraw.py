"""The experiment behind a fit, as something that can be run again."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, filled_values, seen_mask, with_changes
from qsuper._designs.design import qubits_in
from qsuper._fitting.fit import Fit, details_of
from qsuper._fitting.options import Resume
from qsuper._fitting.problem import set_up
from qsuper._fitting.results import as_map, as_parameters
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.multinomial import draw_counts
from qsuper._maps.superoperator import Superoperator
from qsuper._models.simulate import draw_with_loss, predict, predicted
from qsuper._optimise.curvature import information_at
from qsuper._optimise.optimiser import affords_matrix
from qsuper._selection.floors import with_floor, with_further_terms
from qsuper._selection.search import Search
from qsuper._support.arrays import Array


class Redraw:
    """Draws copies of a dataset from `parameters`, which are at first the fit's."""

    def __init__(self, data: Dataset, fit: Fit, rng: np.random.Generator) -> None:
        if fit.superoperator.dim != data.design.dim:
            raise ValueError(f"fit must have the data's dimension, {data.design.dim}; got {fit.superoperator.dim}.")
        self.data, self.rng, self.apparatus, self.problem = data, rng, details_of(fit).apparatus, set_up(data, fit.kind)
        self.objective, self._scan, self._fitted = self.problem.objective, details_of(fit).scan, fit.superoperator
        self.parameters = as_parameters(fit.superoperator, self.objective, self.problem.bench)
        self._sigma: float | Array | None = None
        if isinstance(likelihood := self.objective.likelihood, Gaussian):
            likelihood = likelihood.at_prediction(self.objective.model.at(self.parameters).values) or likelihood
            self.objective = replace(self.objective, likelihood=likelihood)
            self._sigma = _standard_errors(likelihood, fit)

    @property
    def superoperator(self) -> Superoperator:
        return self._fitted if self._scan else as_map(self.parameters, self.objective, self.data.design.dims)

    @cached_property
    def _exact(self) -> list[Array]:
        """The values of the data, and those of their calibration."""
        design, other = self.data.design, self.data.calibration
        if self.apparatus is None or not isinstance(design, CountsDesign):
            return [predicted(self.superoperator, design, self.data, self._scan)]
        exact = [predicted(self.superoperator, self.apparatus.applied(design), self.data, self._scan)]
        if other is not None and isinstance(other.design, CountsDesign):
            exact.append(predict(np.eye(design.dim), self.apparatus.applied(other.design)))
        return exact

    def widen(self) -> Resume:
        """Move to a fit that has room for noise too weak to beat chance, and tell how its copies are refitted."""
        search, design = Search(self.objective, self.rng), self.data.design
        fit = search.fit(self.parameters)
        if fit.rank < search.full_rank and not fit.residual.is_exact:
            has_qubits = design.dims is not None and qubits_in(design) is not None
            if not has_qubits and self.data.times is None and fit.rank < search.largest:
                fit = search.fit(search.enlarged(fit, 1))
            fit = search.renewed(with_further_terms(search, with_floor(search, fit, forced=True)))
        self.parameters, self.apparatus = fit.parameters, self.problem.calibrated(fit.parameters)
        # The information is that of a copy, whose standard errors may differ from the data's. It uses up no draws.
        twin = copy.copy(self)
        twin.rng = copy.deepcopy(self.rng)
        iterate = set_up(twin.again(), self.objective.constraint.name, fit.parameters.bench).objective.at(
            fit.parameters
        )
        return Resume(fit.parameters, information_at(iterate) if affords_matrix(iterate) else None)

    def again(self) -> Dataset:
        data, exact = self.data, self._exact
        if self._sigma is not None:
            sigma = self._sigma.reshape(exact[0].shape) if isinstance(self._sigma, np.ndarray) else self._sigma
            values = exact[0] + sigma * self.rng.standard_normal(exact[0].shape)
            return with_changes(data, values=_masked(values, data), sigma=None if data.sigma is None else sigma)
        other = data.calibration
        if other is not None and len(exact) > 1:
            other = with_changes(other, values=self._counts(other, exact[1]))
        return with_changes(data, values=self._counts(data, exact[0]), calibration=other)

    def _counts(self, data: Dataset, exact: Array) -> Array:
        if data.shots is not None and data.times is None:
            return _masked(draw_with_loss(self.rng, data.shots, exact), data)
        shots = filled_values(data).sum(axis=-1)
        if seen_mask(data) is not None:
            shots = np.rint(shots / np.maximum((seen_mask(data) * exact).sum(axis=-1), 1e-3)).astype(np.int64)
        return _masked(draw_counts(self.rng, shots, exact), data)


def _masked(values: Array, data: Dataset) -> Array:
    seen = seen_mask(data)
    return values if seen is None else np.ma.MaskedArray(values, ~seen)


def _standard_errors(likelihood: Gaussian, fit: Fit) -> float | Array:
    """The stated ones, unless the residual shows them to be too small."""
    if likelihood.variance is None or likelihood.sigma is None:
        if math.isnan(fit.noise):
            raise ValueError("The fit leaves no residual to estimate the noise from. Give the dataset its sigma.")
        return fit.noise
    understated = any(warning.code == "residual_above_noise" for warning in fit.warnings)
    return likelihood.sigma * (fit.noise / likelihood.variance**0.5 if understated else 1.0)
