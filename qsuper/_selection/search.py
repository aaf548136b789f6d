"""Fits of one objective at any rank and with any floor, and the test between two of them."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._models.once import Once
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import NEARLY_SETTLED, SETTLED, GiveUp, minimise
from qsuper._selection import chance
from qsuper._selection.chance import Extension
from qsuper._selection.operators import enlarged
from qsuper._selection.rank_path import Candidate, RankProblem
from qsuper._selection.residual import Residual
from qsuper._selection.thresholds import DECISIVE, LEAST_EXCESS, MOST_SIMULATED, RANK_LEVEL


@dataclass(eq=False)
class Fitted(Candidate):
    parameters: Parameters
    residual: Residual = field(kw_only=True)


class Search(RankProblem[Fitted]):
    """Args:
    largest: A limit on the rank, if the design has a lower one than the number of values gives.
    generic: Whether the design is large and as good as random, so that a residual of noise hides nothing.
    """

    def __init__(
        self, objective: Objective, rng: np.random.Generator, largest: int = sys.maxsize, generic: bool = False
    ) -> None:
        self.objective, self.rng, self.generic = objective, rng, generic
        constraint, dim = objective.constraint, objective.model.dim
        self.smallest, self.full_rank = constraint.smallest, constraint.full_rank(dim)
        self.largest = max(self.smallest, min(largest, constraint.largest(dim, objective.likelihood.count)))
        self.is_least_squares = isinstance(objective.likelihood, Gaussian) and isinstance(objective.model, Once)
        self.tolerance = NEARLY_SETTLED if generic and self.is_least_squares else SETTLED
        if not self.is_least_squares:
            self.patience = 0  # known shot noise hides no gain, and jumps could chip at a drift without end
        elif self.largest == self.full_rank:
            self.patience = self.largest  # complete data are explained in the end, at full rank if not before
        self._iterates: dict[Fitted, Iterate] = {}
        self.most_simulated = MOST_SIMULATED
        self._simulated: dict[tuple[int, int], list[float]] = {}

    def on(self, **changes: Any) -> "Search":
        """The same search on an objective that differs in some of its choices."""
        return Search(replace(self.objective, **changes), self.rng, self.largest, self.generic)

    def iterate(self, fit: Fitted) -> Iterate:
        """The latest two are kept, since each holds arrays as large as the data."""
        iterate = self._iterates.pop(fit, None) or self.objective.at(fit.parameters)
        self._iterates = dict(list(self._iterates.items())[-1:]) | {fit: iterate}
        return iterate

    def _fitted(self, iterate: Iterate) -> Fitted:
        parameters = iterate.parameters.with_core(iterate.around.canonical())
        fit = Fitted(
            parameters, parameters.rank, iterate.loss, self.objective.dof(parameters), residual=Residual(iterate)
        )
        self._iterates[fit] = iterate.restated(parameters)
        self.iterate(fit)
        return fit

    def descend(self, start: Parameters, give_up: GiveUp | None = None, tolerance: float | None = None) -> Fitted:
        if self.objective.model.anchor is None:
            self.anchor(start)
        optimum = minimise(self.objective.at(start), tolerance or self.tolerance, give_up)
        fit = self._fitted(optimum.iterate)
        fit.losses, fit.stop = optimum.losses, fit.stop if fit.residual.is_exact else optimum.stop
        return fit

    def anchor(self, parameters: Parameters) -> None:
        self.objective = replace(self.objective, model=self.objective.model.anchored(parameters))

    def renewed(self, fit: Fitted) -> Fitted:
        """The fit, with the noise that is known only to first order now taken about this very core."""
        self.anchor(fit.parameters)
        if not self.objective.model.is_first_order(fit.parameters):
            return fit
        self._iterates.clear()
        better = self.descend(fit.parameters)
        better.losses = fit.losses + better.losses[1:]
        return better

    def reweighted(self, fit: Fitted) -> Fitted:
        """The fit, with standard errors that follow the values now taken at its own."""
        if (likelihood := self.objective.likelihood.at_prediction(self.iterate(fit).prediction.values)) is None:
            return fit
        self.objective = replace(self.objective, likelihood=likelihood)
        self._iterates.clear()
        return self.descend(fit.parameters)

    def fit(self, start: Parameters, rival: Fitted | None = None) -> Fitted:
        if rival is None or (isinstance(self.objective.model, Once) and not self.explains(rival)):
            return self.descend(start)
        return self.challenge(start, rival, self._at_the_edge(rival, self._of_operators(rival, start.rank), []))

    def polished(self, fit: Fitted) -> Fitted:
        """A weak direction hides a long way behind a small gradient, so the last fit of a small design gets care."""
        if self.generic or not (self.is_least_squares and self.explains(fit)):
            return fit
        better = self.descend(fit.parameters, tolerance=SETTLED / 100)
        better.losses = fit.losses + better.losses[1:]
        better.stop = fit.stop if fit.loss - better.loss <= fit.residual.variance else better.stop
        return better

    def challenge(self, start: Parameters, holder: Fitted, extension: Extension) -> Fitted:
        """The fit of a larger model, which is given up once it cannot become significant."""

        def is_beaten(iterate: Iterate, hope: float) -> bool:
            return iterate.loss > hope and self._ratio(holder, iterate.loss - hope, extension) < 1

        return self.descend(start, is_beaten)

    def enlarged(self, candidate: Fitted, count: int) -> Parameters:
        return enlarged(self.iterate(candidate), count, self.rng)

    def reduced(self, candidate: Fitted, rank: int) -> Fitted:
        core = self.objective.constraint.project(candidate.parameters.core, rank)
        return self.unfitted(candidate.parameters.with_core(core))

    def unfitted(self, parameters: Parameters) -> Fitted:
        """These very parameters, with no descent."""
        iterate, dof = self.objective.at(parameters), self.objective.dof(parameters)
        return Fitted(parameters, parameters.rank, iterate.loss, dof, residual=Residual(iterate))

    def explains(self, candidate: Fitted) -> bool:
        return candidate.residual.is_noise

    def may_grow(self, candidate: Fitted) -> bool:
        residual, lift = candidate.residual, self.objective.model.dim**2
        if self.generic and not self.is_least_squares:
            return residual.loss - residual.dof >= lift  # an operator worth keeping lifts the deviance far more
        return not (residual.is_exact or (self.generic and residual.is_noise))

    def _ratio(self, small: Fitted, loss: float, extension: Extension) -> float:
        stated, dof = small.residual.stated, small.residual.dof
        # A sigma may be wrong, unlike shot noise, so it counts only where the larger model bears it out.
        if stated and isinstance(self.objective.likelihood, Gaussian) and not chance.matches_noise(loss, dof, stated):
            stated = None
        spare = (small.dof - extension.added) * (dof / small.dof if small.dof else 1)
        return chance.significance(small.loss, loss, extension, spare, stated)

    def test(self, small: Fitted, large: Fitted, extension: Extension) -> float:
        """The gain of a larger model over a smaller one, relative to chance: above 1 is significant."""
        if small.residual.is_exact:
            return 0.0
        return math.inf if large.residual.is_exact and large.dof > 0 else self._ratio(small, large.loss, extension)

    def _of_operators(self, low: Fitted, rank: int, level: float = RANK_LEVEL) -> Extension:
        count, dim = self.objective.constraint.parameter_count, self.objective.model.dim
        added = max(count(dim, rank) - count(dim, low.rank), 1)
        return chance.of_operators(max(rank - low.rank, 1), added, level)

    def significance(self, low: Fitted, high: Fitted) -> float:
        if high.rank >= self.full_rank and high.dof <= 0 and not self.explains(low):
            return math.inf
        if high.rank <= low.rank:
            return 0.0
        # Where shot noise shows that more is missing anyway, an operator need only be likelier to help than to harm.
        is_counts = not isinstance(self.objective.likelihood, Gaussian) and isinstance(self.objective.model, Once)
        is_wanted = is_counts and not chance.matches_noise(high.loss, high.dof, LEAST_EXCESS)
        extension = self._of_operators(low, high.rank, 1 / 2 if is_wanted else RANK_LEVEL)
        if (ratio := self.test(low, high, extension)) > 1 or not low.losses:
            return ratio
        # An unclear case is settled by up to three simulations, for as long as it passes them.
        gains = self._simulated.setdefault((low.rank, high.rank), [])
        while (lenient := self.test(low, high, self._at_the_edge(low, extension, gains))) > 1:
            if len(gains) == 3:
                break
            gains.append(self._needless_gain(low, high))
        return max(ratio, lenient) if gains else ratio

    def _at_the_edge(self, low: Fitted, extension: Extension, gains: list[float]) -> Extension:
        """Positivity can leave needless operators far less to gain. They then count as about as many parameters.

        A floor with all its terms holds weak noise anyway, so beside it nothing is lost by the stricter test.
        """
        if (
            not self.objective.constraint.is_physical
            or extension.added > self.most_simulated
            or "decay" in low.parameters.blocks
        ):
            return extension
        simulated = sum(gains) / max(len(gains), 1)
        return Extension(min(extension.added, 2 + extension.added / DECISIVE) + 1.3 * simulated, 1.0, extension.level)

    def _needless_gain(self, low: Fitted, high: Fitted) -> float:
        """What as many operators gain, in units of the variance, on data that were drawn without them."""
        likelihood, variance = self.objective.likelihood, high.residual.variance or low.residual.variance
        redrawn = likelihood.redrawn(self.iterate(low).prediction.values, variance, self.rng)
        twin = self.on(likelihood=redrawn)
        before = twin.descend(low.parameters)
        after = twin.descend(twin.enlarged(before, high.rank - low.rank), tolerance=self.tolerance / 10)
        return max(0.0, before.loss - after.loss) / (variance if isinstance(likelihood, Gaussian) else 1.0)
