"""Fits of one objective at any rank and with any floor, and the test between two of them."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import SETTLED, GiveUp, affords_matrix, minimise
from qsuper._selection import chance
from qsuper._selection.chance import Extension
from qsuper._selection.decisions import Candidate, Larger
from qsuper._selection.operators import enlarged, gradient_spectrum
from qsuper._selection.policy import Policy
from qsuper._selection.rank_path import RankProblem
from qsuper._selection.residual import Residual
from qsuper._selection.thresholds import (
    CLEARLY,
    FEW_RATES,
    GROSS,
    LEAST_EXCESS,
    MOST_ROOM,
    RANK_LEVEL,
    STANDS_OUT,
)
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property

_DOUBT = 0.5  # of what the parameters absorb from noise; a choice of model is safe with that much
_MOST_ROUNDS = 15
_STEPS_TO_GROW = 15  # a new operator starts small and badly aligned, and gains little at first


def _doubt(iterate: Iterate) -> float:
    """Return the loss that the error of a linear model would cause by itself. For any other model it is zero."""
    model = iterate.objective.model
    if not model.is_linearised:
        return 0.0
    return iterate.objective.likelihood.energy(model.doubtful_part(iterate.parameters, iterate.prediction.values))


@dataclass(eq=False)
class Fitted(Candidate):
    """An optimum on all the raw values, with the search that found it."""

    parameters: Parameters
    search: "Search" = field(kw_only=True)
    iterate: Iterate = field(kw_only=True)
    residual: Residual = field(kw_only=True)

    @property
    def objective(self) -> Objective:
        return self.search.objective

    @property
    def values(self) -> Array:
        """What the fit predicts, (rows, columns)."""
        return self.iterate.prediction.values

    @property
    def noise(self) -> float:
        """The standard error of one value, as the residual shows it."""
        return self.objective.likelihood.standard_error(self.values, self.loss, self.dof)

    @property
    def slack(self) -> float:
        """How much worse than this a fit can be by chance, or by rounding."""
        return self.residual.variance * Extension(1).most_gain + 1e-9 * self.loss + 1e-24 * self.objective.signal

    def agrees_with(self, other: Candidate) -> bool:
        are_exact = self.residual.is_exact and isinstance(other, Fitted) and other.residual.is_exact
        return super().agrees_with(other) or (are_exact and self.rank == other.rank)

    @cached_property
    def doubt(self) -> float:
        return _doubt(self.iterate)

    @cached_property
    def leaves_sea(self) -> bool:
        """Whether the residual is a flat sea of weak operators, more than any rank that the design allows could hold.

        Precise values of a real device show one beyond its floor. Climbing through it lowers the error no further.
        """
        room = self.search.largest - self.rank
        is_complete = self.search.largest == self.search.full_rank
        if not self.search.policy.stops_at_sea or is_complete or room > MOST_ROOM:
            return False
        if self.residual.is_noise or not self.parameters.floor or self.loss > GROSS**2 * self.objective.signal:
            return False
        slopes = abs(gradient_spectrum(self.iterate, max(room + 1, FEW_RATES), self.search.rng).weights)
        if slopes[0] >= STANDS_OUT * slopes[-1]:
            return False
        # Few observables spread even a single operator over the whole spectrum. That one would take most of the loss.
        steps = itertools.count()

        def is_hopeless(iterate: Iterate, hope: float) -> bool:
            return next(steps) > _STEPS_TO_GROW and iterate.loss - hope > self.loss / 2

        return self.search.descend(self.search.enlarged(self, 1), is_hopeless).loss > self.loss / 2

    def release(self) -> None:
        self.iterate.forget_values()

    def with_terms(self, terms: Mapping[str, Array], width: float = math.inf) -> Iterate:
        """Return the fit's point in a model that has these terms too. It is its own iterate if none is new."""
        wider = self.parameters.with_terms(terms, width)
        return self.objective.at(wider) if wider.value_count > self.parameters.value_count else self.iterate

    def continued(self, search: "Search", tolerance: float | None = None) -> "Fitted":
        """Return the optimum that a search reaches from here, with the whole history of the loss."""
        self.release()
        better = search.descend(self.parameters, tolerance=tolerance)
        return replace(better, losses=self.losses + better.losses[1:])

    def followed(self, allowed: float, give_up: GiveUp | None, tolerance: float) -> "Fitted":
        """Return the fit once its linear model errs by at most this share of what the parameters absorb from noise.

        Each round propagates the states once, and descends. Where that does not settle, the exact model takes over.
        """
        fit = self
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            model = fit.objective.model
            if not model.is_linearised or fit.residual.is_exact:
                break
            absorbed = fit.variance * fit.objective.parameter_count(fit.parameters)
            if fit.doubt <= allowed * absorbed:
                break
            relative_noise = math.sqrt(max(fit.loss, 0) / fit.objective.signal)
            search = fit.search.on(model=model.moved_to(fit.parameters, relative_noise) if rounds_left else model.exact)
            fit.release()
            better = search.minimised(search.objective.at(fit.parameters), give_up, tolerance)
            fit = replace(better, losses=fit.losses + better.losses[1:])
        return fit

    def renewed(self) -> "Fitted":
        """Return the fit with the noise that is known only to first order taken about this core, or as good a one."""
        if self.objective.model.reference_error(self.parameters) <= self.residual.isotropic_error:
            # The error of a linear model looks like noise on every qubit, so it must be small beside the floor's own.
            floor_share = self.parameters.value_count / self.objective.parameter_count(self.parameters)
            return self.followed(min(_DOUBT / 10, floor_share or math.inf), None, self.search.policy.tolerance)
        return self.continued(self.search.about(self.parameters))

    def polished(self) -> "Fitted":
        """Return the fit after a more careful descent, if the policy asks for one and the data are explained."""
        if not (self.search.policy.polishes and self.residual.is_noise):
            return self
        better = self.continued(self.search, tolerance=SETTLED / 100)
        has_hardly_moved = self.loss - better.loss <= self.residual.variance
        return replace(better, stop=self.stop) if has_hardly_moved else better


@dataclass(frozen=True, eq=False)
class Search(RankProblem[Fitted]):
    """It never changes. `on`, `about` and `reweighted` return another."""

    objective: Objective
    rng: np.random.Generator
    policy: Policy = Policy()

    @property
    def smallest(self) -> int:  # type: ignore[override]
        return self.objective.constraint.smallest

    @property
    def largest(self) -> int:  # type: ignore[override]
        countable = self.objective.constraint.largest(self.objective.model.dim, self.objective.likelihood.count)
        return max(self.smallest, min(self.policy.largest, countable))

    @property
    def full_rank(self) -> int:
        return self.objective.constraint.full_rank(self.objective.model.dim)

    @property
    def patience(self) -> int:  # type: ignore[override]
        """Complete data are explained in the end, at full rank if not before. A patient search goes all the way."""
        is_complete = self.largest == self.full_rank
        return self.largest if self.policy.patience and is_complete else self.policy.patience

    def on(self, **changes: Any) -> "Search":
        """Return the same search on an objective that differs in some of its fields."""
        return replace(self, objective=replace(self.objective, **changes))

    def about(self, reference: Parameters) -> "Search":
        """Return the search whose kernels take weak noise to first order about these parameters."""
        return self.on(model=self.objective.model.about(reference))

    def reweighted(self, fit: Fitted) -> "Search | None":
        """Return the search whose standard errors are taken at a fit's values; None if that changes nothing.

        Without the whole matrix, very precise values can count in full only if they are enough to fix the map.
        Fewer would stall the descent, and hardly lower the error.
        """
        has_matrix = self.objective.model.needs_matrix or affords_matrix(fit.iterate)
        held_back = 0 if has_matrix else int(CLEARLY * self.objective.parameter_count(fit.parameters))
        likelihood = self.objective.likelihood.at_prediction(fit.values, held_back)
        if likelihood is None:
            return None
        search = self.on(likelihood=likelihood)
        return replace(search, policy=self.policy.careful()) if likelihood.is_stiff else search

    def _fitted(self, iterate: Iterate, parameters: Parameters) -> Fitted:
        dof = self.objective.dof(parameters)
        return Fitted(
            parameters, parameters.rank, iterate.loss, dof, search=self, iterate=iterate, residual=Residual(iterate)
        )

    def unfitted(self, parameters: Parameters) -> Fitted:
        """Return these very parameters as a fit, with no descent."""
        return self._fitted(self.objective.at(parameters), parameters)

    def descend(self, start: Parameters, give_up: GiveUp | None = None, tolerance: float | None = None) -> Fitted:
        """Return the optimum below a start, with orthogonal operators. A linear model's reference follows it."""
        tolerance = tolerance or self.policy.tolerance
        first = self.objective.at(start)
        # A test between two fits is fair only on one reference, so a small step does not move it.
        allowed = 2 * _doubt(first)
        fit = self.minimised(first, give_up, tolerance)
        return fit if fit.doubt <= allowed else fit.followed(max(_DOUBT, 20 * tolerance), give_up, tolerance)

    def minimised(self, first: Iterate, give_up: GiveUp | None, tolerance: float) -> Fitted:
        """Return the optimum below an iterate on this very model, with orthogonal operators."""
        last, losses, stop = minimise(first, tolerance, give_up, is_generic=self.policy.is_generic)
        parameters = last.parameters.with_core(last.around.canonical())
        fit = replace(self._fitted(last, parameters), iterate=last.restated(parameters), losses=losses)
        return fit if fit.residual.is_exact else replace(fit, stop=stop)

    def _beside(self, fit: Fitted) -> "Search":
        """Return the search for a model near a fit. It takes over the fit's linear model, which has followed it."""
        return self.on(model=fit.objective.model) if self.objective.model.is_linearised else self

    def refit(self, trimmed: Fitted, rival: Fitted | None = None) -> Fitted:
        def is_beaten(iterate: Iterate, hope: float) -> bool:
            return rival is not None and self.significance(replace(trimmed, loss=iterate.loss - hope), rival) > CLEARLY

        return self._beside(trimmed).descend(trimmed.parameters, is_beaten)

    def _descend_against(self, start: Parameters, holder: Fitted, extension: Extension) -> Fitted:
        """Return the fit of a larger model, which is given up once it cannot become significant."""

        def is_beaten(iterate: Iterate, hope: float) -> bool:
            return iterate.loss > hope and self._ratio(holder, iterate.loss - hope, extension) < 1

        return self._beside(holder).descend(start, is_beaten)

    def fit(self, start: Parameters, rival: Fitted | None = None) -> Fitted:
        if rival is None:
            return self.descend(start)
        if (self.policy.patience or self.policy.is_lenient) and not self.explains(rival):
            return self._beside(rival).descend(start)  # it may be built on, or kept, without being significant
        return self._descend_against(start, rival, self._of_operators(rival, start.rank))

    def challenge(self, larger: Larger, holder: Fitted) -> Fitted:
        if larger.is_forced:
            return self._beside(holder).descend(larger.start)
        if larger.extension is None:
            return self.fit(larger.start, holder)
        return self._descend_against(larger.start, holder, larger.extension)

    def compare(self, larger: Larger, holder: Fitted, found: Fitted) -> float:
        if larger.extension is None:
            return self.significance(holder, found)
        return self.test(holder, found, larger.extension)

    def enlarged(self, candidate: Fitted, count: int) -> Parameters:
        return enlarged(candidate.iterate, count, self.rng)

    def reduced(self, candidate: Fitted, rank: int) -> Fitted:
        core = self.objective.constraint.project(candidate.parameters.core, rank)
        return self._beside(candidate).unfitted(candidate.parameters.with_core(core))

    def explains(self, candidate: Fitted) -> bool:
        return candidate.residual.is_noise

    def may_grow(self, candidate: Fitted) -> bool:
        residual = candidate.residual
        if residual.is_exact or (self.policy.trusts_start and residual.is_noise):
            return False
        # Shot noise is known, and an operator that is worth keeping adds several times N^2 to it.
        is_shot_noise = isinstance(self.objective.likelihood, Multinomial) and self.policy.is_generic
        if is_shot_noise and residual.loss - residual.dof < self.objective.model.dim**2:
            return False
        return not candidate.leaves_sea

    def _ratio(self, small: Fitted, loss: float, extension: Extension) -> float:
        """Return the significance that a larger model has if it reaches this loss."""
        stated = small.residual.stated
        dof = small.residual.dof
        # A sigma may be wrong, unlike shot noise, so it counts only where the larger model bears it out.
        if stated and isinstance(self.objective.likelihood, Gaussian) and not chance.matches_noise(loss, dof, stated):
            stated = None
        scattering_share = dof / small.dof if small.dof else 1
        spare = (small.dof - extension.added) * scattering_share
        return chance.significance(small.loss, loss, extension, spare, stated)

    def test(self, small: Fitted, large: Fitted, extension: Extension) -> float:
        """Return the gain of a larger model over a smaller one, relative to chance: above 1 is significant."""
        if small.residual.is_exact:
            return 0.0
        if large.residual.is_exact and large.dof > 0:
            return math.inf
        return self._ratio(small, large.loss, extension)

    def _of_operators(self, low: Fitted, rank: int, level: float = RANK_LEVEL) -> Extension:
        """Return what the operators from a fit's rank up to this one add."""
        constraint = self.objective.constraint
        dim = self.objective.model.dim
        added = constraint.parameter_count(dim, rank) - constraint.parameter_count(dim, low.rank)
        return chance.of_operators(max(rank - low.rank, 1), max(added, 1), level)

    def significance(self, low: Fitted, high: Fitted) -> float:
        if high.rank >= self.full_rank and high.dof <= 0 and not self.explains(low):
            return math.inf
        if high.rank <= low.rank:
            return 0.0
        more_is_missing = self.policy.is_lenient and not chance.matches_noise(high.loss, high.dof, LEAST_EXCESS)
        return self.test(low, high, self._of_operators(low, high.rank, 1 / 2 if more_is_missing else RANK_LEVEL))
