"""How far noise may have moved a fit. `fit.error`, the error bars and the verdict are all read from here."""

import math

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._diagnostics.coefficients import CoefficientSpread, coefficient_spread, marginal_information, rate_reach
from qsuper._diagnostics.spread import (
    Spread,
    covariance_root,
    inverse_root,
    matrix_spread,
    positivity_prior,
    probed_spread,
    quick_spread,
)
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import frobenius_norm
from qsuper._maps.pauli_channel import Rates
from qsuper._noise.terms import JUMPS, NamedFit
from qsuper._optimise.objective import Iterate
from qsuper._optimise.optimiser import affords_matrix
from qsuper._selection.chance import student_factor
from qsuper._selection.floors import first_terms, is_generator
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import LEAST_EXCESS
from qsuper._support.arrays import Array, energy
from qsuper._support.cached import cached_property

_MOST_CHANGES = 256  # random mixtures of more give each standard error to 4%
_QUICK_MATRIX = 300  # coordinates


class Covariance:
    """The covariance of a fit's parameters: the variance of one value times the inverse of the Fisher information."""

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit

    @cached_property
    def _unexplained(self) -> float:
        """What little an exact fit leaves may be the map's, unless there is enough of it to show that it is noise."""
        residual = self.fit.residual
        is_noise = residual.matches_stated or (
            student_factor(self.fit.dof) ** 2 < LEAST_EXCESS and not residual.has_pattern
        )
        return self.fit.loss if residual.is_exact and not is_noise else 0.0

    @cached_property
    def variance(self) -> float:
        """That of one value, as far as error bars must allow for it."""
        fit = self.fit
        variance = fit.residual.variance
        if fit.residual.stated is None and fit.dof > 0:
            variance *= student_factor(fit.dof) ** 2
        return max(variance, self._unexplained / max(fit.objective.parameter_count(fit.parameters), 1))

    @cached_property
    def _norm(self) -> float:
        return frobenius_norm(self.fit.objective.model.summed(self.fit.parameters))

    @cached_property
    def spread(self) -> Spread:
        """The squared error of the map for a unit variance, by the cheapest way that can be trusted."""
        fit = self.fit
        iterate = fit.iterate
        policy = fit.search.policy
        rng = fit.search.rng
        if self._norm == 0 or fit.dof < 0:
            return Spread(math.inf)
        has_spare = fit.dof > 3 * fit.objective.parameter_count(fit.parameters)
        is_ample = policy.trusts_start or (policy.is_generic and has_spare)
        if is_ample and not iterate.blocks and not fit.objective.model.is_over_time:
            return quick_spread(iterate, rng)
        has_quick_jacobian = iterate.prediction.is_plain or isinstance(fit.objective.likelihood, Gaussian)
        is_quick = iterate.size <= _QUICK_MATRIX or (iterate.blocks and has_quick_jacobian)
        is_wanted = is_quick or fit.objective.likelihood.is_stiff
        if fit.objective.model.needs_matrix or (affords_matrix(iterate) and is_wanted):
            return self._matrix_spread()
        spread = probed_spread(iterate, self.variance, rng, thorough=not is_ample)
        if math.isinf(spread.gain) and affords_matrix(iterate):  # a probe also fails on very uneven information
            return self._matrix_spread()
        return spread

    @cached_property
    def _widest(self) -> Iterate:
        """The fit's point with a floor that was too weak to keep. It may be there, so it widens the bars."""
        fit = self.fit
        model = fit.objective.model
        is_cheap = model.experiment.on_qubits or model.has_jacobian
        if not is_cheap or (fit.search.policy.is_generic and not fit.iterate.blocks):
            return fit.iterate
        return fit.with_terms(first_terms(fit.objective))

    def _matrix_spread(self) -> Spread:
        if self.fit.objective.model.has_jacobian:
            self.fit.iterate.take_slopes_from(self._widest)
        return matrix_spread(self.fit.iterate, self.variance, self.fit.search.rng)

    def _with_terms(self, terms: dict[str, Array], width: float = math.inf) -> Iterate:
        """Return the fit's point with these further rates at zero. One Jacobian serves all such models."""
        fit = self.fit
        iterate = fit.with_terms(terms, width)
        has_matrix = self.spread.root is not None and fit.objective.model.has_jacobian
        if has_matrix and fit.iterate not in (iterate, self._widest):
            iterate.take_slopes_from(self._widest)
        return iterate

    @cached_property
    def error(self) -> float:
        """The relative Frobenius error that noise causes; infinite where the data leave the map open."""
        if math.isinf(self.spread.gain):
            return math.inf
        from_noise = self.spread.gain * self.variance
        hidden = self.spread.weakest * self._unexplained  # as much again as is left may hide where least is seen
        return max(math.sqrt(max(from_noise, hidden)) / self._norm, 1e-14)

    def spread_at(self, iterate: Iterate) -> CoefficientSpread:
        """Return the covariance of the coefficients at the fit's point, in a model that may have further blocks."""
        fit = self.fit
        variance = self.variance
        if fit.residual.stated is None:
            variance = max(
                variance, fit.objective.model.exact_share**2 * fit.objective.signal / fit.objective.likelihood.count
            )
        has_matrix = bool(iterate.core_size) and self.spread.root is not None
        information = marginal_information(iterate, variance, has_matrix, fit.search.policy.is_generic)
        return coefficient_spread(iterate, information, variance)

    @cached_property
    def of_rates(self) -> CoefficientSpread | None:
        """That of a generator's rates beside its core. A usual rate that was too weak to keep is there at zero."""
        fit = self.fit
        if not is_generator(fit.objective) or not fit.objective.signal:
            return None
        iterate = self._with_terms({JUMPS: fit.objective.model.terms.usual_jumps})
        return self.spread_at(iterate) if iterate.parameters.terms else None

    def named_fit(self) -> NamedFit | None:
        """Return a generator's coefficients with their covariance."""
        return None if self.of_rates is None else self.of_rates.named_fit({})

    def _with_unseen_floor(self, error: float) -> Iterate:
        """Return the widest model, with a prior that keeps its further rates within the error."""
        fit = self.fit
        if self._widest is fit.iterate:
            return fit.iterate
        unit = frobenius_norm(fit.parameters.core) / fit.objective.model.dim if is_generator(fit.objective) else 1.0
        return self._with_terms(first_terms(fit.objective), error * unit / math.sqrt(self.variance))

    def of_map(self, error: float) -> MapCovariance | None:
        """Return the changes of the map that a budget reads its error bars from. `error` is the verdict's."""
        if not math.isfinite(error) or not self.variance:
            return None
        if self.of_rates is not None and self.spread.root is None:
            iterate = self.of_rates.iterate
            return isotropic_covariance(iterate, error)._replace(floor=self.of_rates.floor, reach=rate_reach(iterate))
        iterate = self._with_unseen_floor(error)
        split = iterate.core_size
        covariance = isotropic_covariance(iterate, error)
        if self.spread.root is not None:
            root = self.spread.root if iterate is self.fit.iterate else covariance_root(iterate, self.variance)[0]
            changes = self._changes(root)
            steps = np.ascontiguousarray(changes[:, :split]).view(complex).reshape(-1, *covariance.kraus.shape)
            return covariance._replace(steps=steps, isotropic=0.0, floor=_of_floor(iterate, changes[:, split:]))
        if not iterate.blocks:
            return covariance
        information = iterate.block_information() + np.diag(positivity_prior(iterate, self.variance)[split:])
        return covariance._replace(floor=_of_floor(iterate, self._changes(inverse_root(information)[0])))

    def _changes(self, root: Array) -> Array:
        """Return changes of the parameters, (K, coordinates), whose squares sum to the covariance or nearly so."""
        changes = root.T * self.variance**0.5
        if len(changes) <= _MOST_CHANGES:
            return changes
        mixing = np.linalg.qr(self.fit.search.rng.standard_normal((len(changes), _MOST_CHANGES)))[0]
        return mixing.T @ changes * (len(changes) / _MOST_CHANGES) ** 0.5


def _of_floor(iterate: Iterate, changes: Array) -> dict[str, Rates]:
    """Return the floor's part of changes of all the blocks, (K, values), under the name of each kind of noise."""
    floor = {}
    for name, block in iterate.parameters.floor.items():
        first = iterate.places[name].start - iterate.core_size
        floor[name] = Rates(block.terms, changes[:, first : first + len(block.terms)])
    return floor


def isotropic_covariance(iterate: Iterate, error: float) -> MapCovariance:
    """Return the covariance of a large core whose error is shared alike by all the directions in which it can move."""
    kraus = iterate.around.kraus
    core = iterate.around.core
    if iterate.around.linear_slots:
        norm = frobenius_norm(core)
    else:  # the operators are orthogonal already
        norm = float(np.linalg.norm(core.weights * [energy(operator) for operator in core.operators]))
    variance = (error * norm) ** 2 / iterate.objective.constraint.parameter_count(core.dim, core.size)
    return MapCovariance(kraus, np.empty((0, *kraus.shape), complex), {}, variance)
