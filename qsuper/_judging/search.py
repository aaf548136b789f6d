"""An objective as the ladder sees it: the one rank test, and the tests of whether a residual is noise."""

import math
import sys
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from qsuper._judging import chance
from qsuper._judging import thresholds as limits
from qsuper._judging.ladder import Candidate, Problem
from qsuper._maps.floor import is_dissipator
from qsuper._sensing.model import Point
from qsuper._solvers.growth import enlarged
from qsuper._solvers.objective import Objective, Site
from qsuper._solvers.optimiser import NEARLY_SETTLED, SETTLED, GiveUp, descend, never
from qsuper._support.arrays import energy
from qsuper._support.descent import StopReason

Fitted = Candidate[Point]

_SITES_KEPT = 2  # the holder and its challenger; each holds arrays as large as the data


class Witness(NamedTuple):
    """An estimate of one value's variance from a part of the data that fewer faults of the model can reach."""

    variance: float
    dof: float


class Search(Problem[Point]):
    """Args:
    largest: A limit on the rank, if the design has a lower one than the number of values gives.
    eager: Whether to try a higher rank even where the residual passes for noise.
    """

    def __init__(
        self,
        objective: Objective,
        rng: np.random.Generator,
        *,
        witness: Witness | None = None,
        largest: int = sys.maxsize,
        eager: bool = True,
    ) -> None:
        self.objective, self.rng, self.witness, self.eager = objective, rng, witness, eager
        self.tolerance = SETTLED if eager else NEARLY_SETTLED
        form, dim = objective.form, objective.model.dim
        self.smallest = form.smallest
        self.largest = max(self.smallest, min(largest, form.largest(dim, objective.scatter.count)))
        if not (objective.scatter.is_quadratic and objective.model.is_linear):
            self.patience = 0  # known shot noise hides no gain, and jumps could chip at a drift without end
        elif self.largest == form.full_rank(dim):
            self.patience = self.largest  # complete data are explained in the end, at full rank if not before
        self._sites: dict[Fitted, Site] = {}
        self._shares: WeakKeyDictionary[Fitted, float] = WeakKeyDictionary()
        self._leanings: WeakKeyDictionary[Fitted, bool] = WeakKeyDictionary()
        self._structures: WeakKeyDictionary[Fitted, bool] = WeakKeyDictionary()
        self._sketches: WeakSet[Fitted] = WeakSet()
        self._simulated: dict[tuple[int, int], list[float]] = {}

    def site(self, candidate: Fitted) -> Site:
        site = self._sites.pop(candidate, None) or self.objective.at(candidate.point)
        self._sites[candidate] = site
        for oldest in list(self._sites)[:-_SITES_KEPT]:
            del self._sites[oldest]
        return site

    def _candidate(self, site: Site) -> Fitted:
        candidate = Candidate(site.point, site.point.size, site.loss, self.objective.dof(site.point))
        self._sites[candidate] = site.straightened()
        self.site(candidate)
        return candidate

    def descend(self, start: Point, tolerance: float | None = None, give_up: GiveUp = never) -> Fitted:
        optimum = descend(self.objective.at(start), tolerance or self.tolerance, give_up)
        candidate = self._candidate(optimum.site)
        candidate.losses = optimum.losses
        if not self.is_exact(candidate):
            candidate.stop = optimum.stop
        return candidate

    def _continued(self, fit: Fitted, tolerance: float | None = None) -> Fitted:
        better = self.descend(fit.point, tolerance)
        better.losses = fit.losses + better.losses[1:]
        return better

    def polished(self, fit: Fitted) -> Fitted:
        """A weak direction hides a long way behind a small gradient, so the last fit of a small design gets care."""
        is_trimmed = is_dissipator(fit.point.floor)  # a further descent would bring back the terms that were left out
        if is_trimmed or not (self.eager and self.objective.scatter.is_quadratic and self.explains(fit)):
            return fit
        better = self._continued(fit, SETTLED / 100)
        if fit.stop is StopReason.CONVERGED and fit.loss - better.loss <= self.variance(fit):
            better.stop = fit.stop
        return better

    def challenge(self, start: Point, holder: Fitted) -> Fitted:
        def at_loss(loss: float) -> Fitted:
            return Candidate(start, start.size, loss, self.objective.dof(start))

        def is_beaten(site: Site, hope: float) -> bool:
            hoped = at_loss(site.loss - hope)
            return site.loss > hope and self._over_chance(holder, hoped, *self._least_chance(holder, hoped)) < 1

        def has_won(loss: float) -> bool:
            reached = at_loss(loss)
            ratio = self._over_chance(holder, reached, holder.dof - reached.dof, limits.GREED)
            return ratio > limits.CLEARLY and self._far_above_noise(reached)

        def is_far_enough(site: Site, hope: float) -> bool:
            return hope < limits.SKETCHY * (holder.loss - site.loss) and has_won(site.loss)

        if not self.objective.model.is_linear or self.explains(holder):
            return self.descend(start, give_up=is_beaten)
        if not self._may_sketch:
            return self.descend(start)
        challenger = self.descend(start, give_up=is_far_enough)
        if has_won(challenger.loss):
            self._sketches.add(challenger)
        return challenger

    @property
    def _may_sketch(self) -> bool:
        """Large fits of counts spend most of their steps on the last few percent of the gain."""
        objective = self.objective
        is_large = objective.model.dim**2 > limits.MOST_SIMULATED
        return is_large and objective.model.is_linear and not objective.scatter.is_quadratic

    def sketch(self, start: Point) -> Fitted:
        """A descent that may stop short, for a fit that will probably be set aside."""
        if not self._may_sketch:
            return self.descend(start)
        self._sketches.add(fit := self.descend(start, NEARLY_SETTLED))
        return fit

    def is_sketch(self, candidate: Fitted) -> bool:
        return candidate in self._sketches

    def finished(self, candidate: Fitted) -> Fitted:
        return self._continued(candidate) if self.is_sketch(candidate) else candidate

    def enlarged(self, candidate: Fitted, count: int) -> Point:
        return enlarged(self.site(candidate), count, self.rng)

    def reduced(self, candidate: Fitted, size: int) -> Fitted:
        core = self.objective.form.project(candidate.point.core, size)
        point = candidate.point._replace(core=core)
        return Candidate(point, point.size, self.objective.at(point).loss, self.objective.dof(point))

    def may_grow(self, candidate: Fitted) -> bool:
        if self.is_exact(candidate) or self._leaves_no_room(candidate):
            return False
        return self.eager or not self.explains(candidate)

    def _leaves_no_room(self, candidate: Fitted) -> bool:
        """An operator beats chance only if it lifts the loss by N^2, and many counts would show that by themselves."""
        lift = self.objective.model.dim**2
        if self.objective.scatter.is_quadratic or lift < limits.SHARP * math.sqrt(2 * max(candidate.dof, lift)):
            return False
        return (self.excess(candidate) - 1) * candidate.dof < lift

    def evidence(self, low: Fitted, high: Fitted) -> float:
        """The rank test: the gain of the further operators, over the most that needless ones gain in this form."""
        if self.is_exact(low):
            return 0.0
        if self.is_exact(high) and high.dof > 0:
            return math.inf
        complete = high.size >= self.objective.form.full_rank(self.objective.model.dim)
        if complete and high.dof <= 0 and not self.explains(low):
            return math.inf
        if high.dof >= low.dof:
            return 0.0
        ratio = self._over_chance(low, high, low.dof - high.dof, limits.GREED)
        if ratio > 1 or not low.losses or self._over_chance(low, high, *self._least_chance(low, high)) <= 1:
            return ratio
        gains = self._simulated.setdefault((low.size, high.size), [])
        while not gains or (len(gains) < limits.SIMULATIONS and self._over_simulated(low, high, gains) > 1):
            gains.append(self._needless_gain(low, high))
        return max(ratio, self._over_simulated(low, high, gains))

    def _least_chance(self, low: Fitted, high: Fitted) -> tuple[float, float]:
        """The fewest parameters, and the greed, that a simulation could find needless operators to be worth."""
        added = low.dof - high.dof
        if self.objective.form.constrained and added <= limits.MOST_SIMULATED * (high.size - low.size):
            return min(added, 2 + added / limits.FIRM), 1.0
        return added, limits.GREED

    def _over_simulated(self, low: Fitted, high: Fitted, gains: list[float]) -> float:
        return self._over_chance(low, high, self._least_chance(low, high)[0] + limits.SIMULATION_MARGIN * max(gains), 1)

    def _over_chance(self, low: Fitted, high: Fitted, added: float, greed: float) -> float:
        scatter = self.objective.scatter
        is_noise = scatter.variance is None or chance.matches_noise(high.loss, high.dof, scatter.variance)
        # Where shot noise shows that more is missing anyway, an operator need only be likelier to help than to harm.
        is_wanted = not scatter.is_quadratic and self.objective.model.is_linear and self._far_above_noise(high)
        ratio = self.over_chance(low.loss, low.dof, high, added, greed, 1 / 2 if is_wanted else limits.RANK_LEVEL)
        return ratio / limits.USEFUL if is_noise and low.point.floor.any() else ratio

    @staticmethod
    def _far_above_noise(fit: Fitted) -> bool:
        """For counts, whose loss is about 1 for each spare value."""
        return not chance.matches_noise(fit.loss, fit.dof, limits.LEAST_EXCESS)

    def over_chance(self, loss: float, dof: float, high: Fitted, added: float, greed: float, level: float) -> float:
        """The gain of a larger model on one with this loss and dof, over the most that chance gives."""
        stated = self.objective.scatter.variance
        # A sigma may be wrong, unlike shot noise. Operators at the edge of positivity absorb less than their count,
        # so the larger model is held to the smaller one's dof.
        if stated and self.objective.scatter.is_quadratic and not chance.matches_noise(high.loss, dof, stated):
            stated = None
        return chance.gain_over_chance(loss, high.loss, added, high.dof, greed, stated, level)

    def _needless_gain(self, low: Fitted, high: Fitted) -> float:
        """What as many operators gain, in units of the variance, on data that were drawn without them."""
        variance = self.variance(high) or self.variance(low)
        scatter = self.objective.scatter.redrawn(self.site(low).response.values, variance, self.rng)
        twin = self.objective.with_scatter(scatter)
        before = descend(twin.at(low.point)).site.straightened()
        # With many parameters the last few percent of the gain take most of the steps, and the margin covers them.
        tolerance = 10 * SETTLED if low.dof - high.dof > limits.MOST_SIMULATED / 2 else SETTLED
        after = descend(twin.at(enlarged(before, high.size - low.size, self.rng)), tolerance).site
        return max(0.0, before.loss - after.loss) / (variance if scatter.is_quadratic else 1.0)

    def _share(self, candidate: Fitted) -> float:
        if candidate not in self._shares:
            self._shares[candidate] = self.objective.scatter.noise_share(self.site(candidate).response.values, self.rng)
        return self._shares[candidate]

    def excess(self, candidate: Fitted) -> float:
        """The variance that the residual shows, over the stated one."""
        return candidate.variance / self._share(candidate) / (self.objective.scatter.variance or math.nan)

    def variance(self, candidate: Fitted) -> float:
        """The stated variance, unless the residual is large enough to know better. Zero if neither tells."""
        stated, limit = self.objective.scatter.variance, chance.variance_limit(max(candidate.dof, 1))
        if stated is None:
            return candidate.variance if candidate.dof > 0 else 0.0
        too_small = self.excess(candidate) * chance.variance_limit(1e9, candidate.dof) < 1
        if self.excess(candidate) > limit or (too_small and self.objective.scatter.is_quadratic):
            return stated * self.excess(candidate)
        return stated

    @property
    def exact_loss(self) -> float:
        share = limits.EXACT if self.objective.model.is_linear else limits.EXACT_SERIES
        return share**2 * self.objective.signal if self.objective.scatter.is_quadratic else 0.0

    def is_exact(self, candidate: Fitted) -> bool:
        return candidate.loss <= self.exact_loss

    def matches_stated_noise(self, candidate: Fitted) -> bool:
        stated = self.objective.scatter.variance
        if stated is None:
            return False
        return chance.matches_noise(candidate.loss / self._share(candidate), candidate.dof, stated)

    def is_structured(self, candidate: Fitted) -> bool:
        """Whether the residual shows by itself that it is not noise, whatever the size of that."""
        if candidate not in self._structures:
            self._structures[candidate] = self._is_structured(candidate)
        return self._structures[candidate]

    def _is_structured(self, candidate: Fitted) -> bool:
        if candidate.dof <= 0:
            return False
        if self.witness is not None and 0 < self.witness.dof < candidate.dof:
            # The witness is part of the whole, so the two estimates share some of their scatter.
            dof = self.witness.dof / (1 - 0.8 * self.witness.dof / candidate.dof)
            if candidate.variance > self.witness.variance * chance.variance_limit(1e9, dof):
                return True
        site, scatter = self.site(candidate), self.objective.scatter
        weights = site.information.weights
        residual = scatter.residual(site.response.values)
        if weights is not None:
            residual = residual * np.sqrt(weights)
        pooled = self.objective.model.pooled(residual)
        variance = energy(residual) / candidate.dof * scatter.count / residual.size
        if pooled.size and energy(pooled) > pooled.size * variance * chance.variance_limit(pooled.size, candidate.dof):
            return True
        return self.leans_to_baseline(candidate)

    def leans_to_baseline(self, candidate: Fitted) -> bool:
        """Many weak operators hide one by one, but their mean is a single direction, and that can be tested."""
        if candidate not in self._leanings:
            self._leanings[candidate] = self._leans_to_baseline(candidate)
        return self._leanings[candidate]

    def _leans_to_baseline(self, candidate: Fitted) -> bool:
        site = self.site(candidate)
        if not (self.objective.model.is_linear and self.objective.scatter.is_quadratic) or candidate.dof < 3:
            return False
        fitted, weigh = site.response.values, site.information.weigh
        direction = self.objective.model.baseline() - fitted
        if not self.objective.form.constrained:
            weighted = weigh(fitted)
            direction -= np.vdot(direction, weighted) / (np.vdot(fitted, weighted) or math.inf) * fitted
        size = np.vdot(direction, weigh(direction))
        gain = np.vdot(direction, site.pull) ** 2 / size if size > limits.EXACT**2 * self.objective.signal else 0.0
        rest = (candidate.loss - gain) / (candidate.dof - 1)
        return bool(gain > rest * chance.variance_limit(1, candidate.dof - 1))

    def rough_error(self, candidate: Fitted) -> float:
        """The relative error that noise of the residual's size would cause if the design were even."""
        count = self.objective.scatter.count
        crowding = min(count / max(candidate.dof, 1), 4.0)
        return math.sqrt(self.variance(candidate) * max(count - candidate.dof, 0) * crowding / self.objective.signal)

    def is_verified(self, candidate: Fitted) -> bool:
        return (self.is_exact(candidate) and candidate.dof > 0) or self.matches_stated_noise(candidate)

    def explains(self, candidate: Fitted) -> bool:
        if self.is_exact(candidate) or self.matches_stated_noise(candidate):
            return True
        if self.objective.scatter.variance is not None:
            return False
        return not self.is_structured(candidate) and self.rough_error(candidate) <= limits.SWAMPED

    def on(self, **changes: object) -> "Search":
        """The same search on an objective that differs in some of its choices."""
        objective = replace(self.objective, **changes)  # type: ignore[arg-type]
        return Search(objective, self.rng, witness=self.witness, largest=self.largest, eager=self.eager)
