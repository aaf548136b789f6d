"""The questions of a verdict whose answers depend on the route: a map from values, counts, or a time series."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.covariance import Covariance
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.rivals import is_valley, levels_off, unseen_coherences
from qsuper._diagnostics.twins import twin_distance
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors, canonical
from qsuper._models.once import Once
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._selection import chance
from qsuper._selection import thresholds as limits
from qsuper._selection.floors import floor_information, is_generator
from qsuper._selection.rank_path import RankPath, choose_rank
from qsuper._selection.search import Fitted

DesignWarning = Callable[[Factors, bool], Diagnostic | None]
"""Returns a known weakness of the design that a map runs into, given whether its fit has failed otherwise."""


@dataclass(frozen=True)
class Checks:
    """Those for counts, which need nothing beyond what all routes share."""

    largest_rank: int = sys.maxsize
    """The highest rank that the design determines."""
    design_warning: DesignWarning = lambda core, failed: None
    likely_mistake: Callable[[Fitted], str | None] = lambda fit: None
    """Returns the mistake in entering the data that accounts for a gross residual, if one does."""

    patterns_blame_model = False
    """Whether a pattern in a gross residual speaks against the model, rather than for such a mistake."""

    def covariance(self, fit: Fitted) -> Covariance:
        return Covariance(fit)

    def known_cause(self, fit: Fitted) -> list[Diagnostic] | None:
        """Return the route's own findings on the residual, or None to leave that question to the judge."""
        return None

    def wrong_kind(self, fit: Fitted) -> list[Diagnostic]:
        """Return a finding if another kind of map does clearly better."""
        return []

    def model_misfit(self, fit: Fitted, share: float) -> list[Diagnostic]:
        """Return a finding if the residual, this share of the signal, shows that the model lacks something."""
        return []

    def unseen_error(self, path: RankPath[Fitted], covariance: Covariance) -> float:
        """Return the relative error that the covariance misses; infinite where the map is open after all."""
        return 0.0

    def ambiguity(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        """Return a finding if the route knows of another answer that fits as well."""
        return []

    def caveats(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        """Return what a user should know of a map that the data do fix."""
        return []


class ValuesChecks(Checks):
    def wrong_kind(self, fit: Fitted) -> list[Diagnostic]:
        objective = fit.objective
        if not objective.constraint.is_physical or (fit.search.policy.is_generic and fit.residual.is_noise):
            return []
        general = _best_general_map(fit)
        rounding = objective.model.exact_share**2 * objective.signal / objective.likelihood.count
        ratio = math.sqrt(fit.variance / max(general.variance, rounding))
        extension = chance.Extension(max(fit.dof - general.dof, 1), inflation=2.0)
        if general.dof > 0 and fit.search.test(fit, general, extension) > 1 and ratio > limits.CLEARLY:
            return [findings.wrong_kind(objective.constraint.name, ratio)]
        return []

    def model_misfit(self, fit: Fitted, share: float) -> list[Diagnostic]:
        if fit.leaves_sea and fit.residual.has_pattern:
            return [findings.weak_operators(share)]
        return [findings.unresolved(fit.rank)] if fit.residual.has_pattern else []

    def unseen_error(self, path: RankPath[Fitted], covariance: Covariance) -> float:
        if not path.capped and is_valley(path.chosen, covariance.spread):
            return math.inf
        return math.hypot(unseen_coherences(path.chosen, covariance.error), _left_out(path.chosen))

    def ambiguity(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        distance = twin_distance(fit)
        return [findings.twin(distance)] if distance > 2 * (covariance.error + Once.exact_share) else []


def _left_out(fit: Fitted) -> float:
    """Return the relative size of the operators that show in the residual. The values sample them like the rest."""
    residual = fit.residual
    if not residual.has_pattern:
        return 0.0
    beyond_noise = residual.variance - (residual.stated or 0.0)
    return math.sqrt(max(beyond_noise, 0) * fit.objective.likelihood.count / fit.objective.signal)


def _best_general_map(fit: Fitted) -> Fitted:
    """Return the optimum with no constraint to meet, with at most one operator more."""
    search = fit.search.on(constraint=CONSTRAINTS["general"])
    core = canonical(fit.objective.model.summed(fit.parameters)).take(slice(search.largest))
    search = replace(
        search, policy=replace(search.policy, largest=min(search.largest, core.size + (not fit.leaves_sea)))
    )
    floor = {} if is_generator(fit.objective) else fit.parameters.floor
    first = search.fit(fit.parameters.with_core(core).with_floor(floor))
    return choose_rank(search, first, None, prune=False).best


class SeriesChecks(Checks):
    patterns_blame_model = True

    def model_misfit(self, fit: Fitted, share: float) -> list[Diagnostic]:
        # Settings that change with time show no pattern, but a large excess over the known noise is one in itself.
        most_excess = limits.FAR_ABOVE_NOISE if isinstance(fit.objective.likelihood, Gaussian) else limits.CLEARLY
        if fit.residual.has_pattern or fit.residual.excess > most_excess**2:
            return [findings.no_constant_generator(share)]
        return []

    def unseen_error(self, path: RankPath[Fitted], covariance: Covariance) -> float:
        matters = limits.HARMLESS < covariance.error < math.inf
        if matters and levels_off(path.chosen, covariance.spread, covariance.variance):
            return math.inf
        return _beyond_shot_noise(path.chosen, covariance)

    def caveats(self, fit: Fitted, covariance: Covariance) -> list[Diagnostic]:
        return [] if fit.residual.is_exact or _sees_decay(fit) else [findings.times_too_short()]


def _beyond_shot_noise(fit: Fitted, covariance: Covariance) -> float:
    """Return the relative size of what counts show beyond the fit, if they see it as well as its parameters."""
    residual = fit.residual
    if isinstance(fit.objective.likelihood, Gaussian) or residual.matches_stated:  # a sigma may just be wrong
        return 0.0
    absorbed = covariance.variance * fit.objective.parameter_count(fit.parameters)
    return covariance.error * math.sqrt((fit.loss - residual.dof) / absorbed)


def _sees_decay(fit: Fitted) -> bool:
    """A strong H hides the dissipator in the relative error, so that is judged on its own."""
    if fit.rank > fit.search.smallest:  # each jump has beaten chance
        return True
    if not fit.parameters.floor:
        return False
    rates = np.concatenate([block.values for block in fit.parameters.floor.values()])
    information = floor_information(fit.iterate, len(rates))
    return bool(rates @ information @ rates * limits.SWAMPED**2 > len(rates) * fit.residual.variance)
