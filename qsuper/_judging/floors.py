"""Whether a fit needs a floor, and how much of one."""

import math

import numpy as np

from qsuper._designs.dataset import Dataset
from qsuper._judging import chance
from qsuper._judging import thresholds as limits
from qsuper._judging.ladder import Ladder, climb
from qsuper._judging.search import Fitted, Search
from qsuper._maps import expansion, floor
from qsuper._maps.factors import frobenius_norm
from qsuper._sensing.model import NO_FLOOR, NOTHING, Point
from qsuper._solvers.nonnegative import nonnegative_minimum
from qsuper._solvers.objective import Site
from qsuper._solvers.sides import Sides
from qsuper._support.arrays import Array, inner


def unit_floor(kind: str, data: Dataset) -> Array:
    """A floor with each rate at 1, for a map of this kind."""
    qubits = data.design._qubits
    if kind == "lindbladian":
        # Where levels are far apart, no times show how their decays are phased. A ladder's floor then supplies that.
        is_ladder = data.times is not None and len(data.design.dims or ()) <= 1
        return np.tile(np.eye(3, dtype=complex), (qubits or 1, 1, 1)) if qubits or is_ladder else NO_FLOOR
    # On one qubit, global depolarisation is no different from the three rates.
    return np.r_[np.ones(3 * (qubits or 0)), float(qubits != 1)].reshape(-1, 1, 1)


def _best_rates(information: Array, slopes: Array) -> tuple[Array, float]:
    """The rates that are not negative and gain most on a quadratic loss, and that gain."""
    if len(slopes) == 0:
        return slopes, 0.0
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(information / scales / scales[:, None])
    rates = nonnegative_minimum(np.maximum(eigenvalues, 1e-9), vectors, slopes / scales) / scales
    return rates, float(2 * rates @ slopes - rates @ information @ rates)


def _chance_gain(count: float, level: float) -> float:
    """A needless rate stays at zero half of the time, and then gains nothing."""
    return chance.most_gain((count + 1) / 2, level)


def _first_guess(search: Search, fit: Fitted, unit: Array, needed: float = -math.inf) -> Point | None:
    """The fit with a floor from one linear step; None unless that step promises the gain `needed`."""
    site = search.objective.at(fit.point._replace(floor=0 * unit))
    linear, _, _ = Sides.of(fit.point._replace(floor=unit)).terms()
    information, slopes = linear @ site.side_fisher() @ linear.T, linear @ site.sides.linear(site.ascent)
    useful = np.ones(len(slopes), bool)
    if not search.objective.form.constrained:
        # A general core can shrink by itself, which takes that part from every rate.
        weighted = site.information.weigh(site.response.values)
        shared = linear @ site.sides.linear(site.derivative.adjoint(weighted))
        size = inner(weighted, site.response.values)
        whole, information = information.diagonal(), information - np.outer(shared, shared) / (size or math.inf)
        slopes = slopes - shared * inner(site.pull, site.response.values) / (size or math.inf)
        useful = information.diagonal() > limits.HARMLESS * whole
    useful &= information.diagonal() > 0
    if not useful.any():
        return None
    linear, information = linear[useful], information[np.ix_(useful, useful)]
    rates, gain = _best_rates(information, slopes[useful])
    if gain <= needed:
        return None
    # A descent cannot start from zero, so every rate gets at least its own standard error.
    errors = np.sqrt((search.variance(fit) or fit.variance) / information.diagonal())
    if not floor.is_dissipator(unit):
        rates = np.minimum(rates, limits.SWAMPED)
        errors = np.clip(errors, limits.EXACT, limits.SWAMPED / len(errors))
    guess = site.sides.change(NO_FLOOR, np.maximum(rates, max(np.median(errors), rates.mean() / 4)) @ linear).floor
    return fit.point._replace(floor=guess)


def with_floor(search: Search, fit: Fitted, unit: Array) -> Fitted:
    if fit.point.floor.size or not unit.size:
        return fit
    return search.descend(_first_guess(search, fit, unit) or fit.point)


def revived(search: Search, fit: Fitted, unit: Array) -> Point:
    """A start from which the rates of a channel's floor that have died away can come back."""
    rates = fit.point.floor
    if not rates.size or floor.is_dissipator(rates):
        return fit.point
    information = search.site(fit).side_fisher().diagonal()[: rates.size].reshape(rates.shape)
    errors = np.sqrt(search.variance(fit) / np.where(information > 0, information, np.inf))
    return fit.point._replace(floor=np.maximum(rates, unit * np.minimum(errors, limits.SWAMPED / rates.size)))


def _beats_chance(search: Search, plain: Fitted, floored: Fitted, level: float, rates: int = 0) -> bool:
    if search.is_exact(plain):
        return False
    added = (max(plain.dof - floored.dof, rates, 1) + 1) / 2
    # Each of the two fits may have stopped this short of its optimum.
    slack = 2 * search.tolerance * search.objective.parameters(plain.point) * search.variance(floored)
    return search.over_chance(plain.loss - slack, plain.dof, floored, added, 1.0, level) > 1


def significant_floor(search: Search, fit: Fitted, unit: Array, level: float = limits.RANK_LEVEL) -> Fitted | None:
    """The fit with a floor, if that beats chance. A linear step spares most maps without one the second fit."""
    if not unit.size or search.is_exact(fit) or fit.size >= search.objective.form.full_rank(fit.point.core.dim):
        return None
    if not search.eager and search.explains(fit) and not search.leans_to_baseline(fit):
        return None
    by_chance = min(search.variance(fit), fit.variance) * _chance_gain(unit.size / len(unit[0]), level)
    unabsorbed = max(fit.dof, 1) / search.objective.scatter.count  # the core has taken up the rest of any floor
    if (guess := _first_guess(search, fit, unit, by_chance * unabsorbed / limits.CLEARLY)) is None:
        return None
    floored = search.descend(guess)
    return floored if _beats_chance(search, fit, floored, level) else None


def _needed_terms(site: Site, variance: float) -> Array:
    """The terms of the floor that are left after dropping as many as together gain only by chance."""
    linear, rates, _ = site.sides.terms()
    information = linear @ site.side_fisher() @ linear.T
    slopes, kept = information @ rates, list(range(len(rates)))

    def loss(chosen: list[int]) -> float:
        return rates @ slopes - _best_rates(information[np.ix_(chosen, chosen)], slopes[chosen])[1]

    while kept:
        # The last term is the global rate, which can stand in for many others. It goes first on a tie.
        fewer = min(([term for term in kept if term != dropped] for dropped in reversed(kept)), key=loss)
        if loss(fewer) > variance * _chance_gain(len(rates) - len(fewer), limits.RANK_LEVEL):
            break
        kept = fewer
    return np.array(kept, int)


def _leanest_dissipator(search: Search, fit: Fitted, variance: float) -> Fitted:
    """A term that turns fast leaves hardly a trace in a time series, so noise would fill it unless it is left out."""
    plain = search.on(secular=True)
    fewer = plain.descend(fit.point)
    if not _beats_chance(search, fewer, fit, limits.RANK_LEVEL, 12 * len(fit.point.floor)):
        search, fit = plain, fewer
    site = search.site(fit)
    kept, (linear, rates, _) = _needed_terms(site, variance), site.sides.terms()
    if len(kept) > limits.FEW_RATES and not search.is_exact(fit):
        return fit
    blocks = site.sides.change(NOTHING, rates[kept] @ linear[kept]).floor
    fewer = search.descend(fit.point._replace(floor=blocks if len(kept) else NO_FLOOR))
    return fit if _beats_chance(search, fewer, fit, limits.RANK_LEVEL, 3 * (len(rates) - len(kept))) else fewer


def simplest(search: Search, ladder: Ladder[Point], unit: Array) -> Ladder[Point]:
    """A ladder with a floor, or one without if a map of low rank does as well."""
    fit, form = ladder.best, search.objective.form
    variance = max(search.variance(fit), search.exact_loss / search.objective.scatter.count)
    if not search.objective.model.is_linear:
        return _with(ladder, _leanest_dissipator(search, fit, variance))
    if fit.size > limits.FEW_RATES and not search.explains(fit):
        return ladder  # this is no map of low rank in any guise
    site, blocks = search.site(fit), fit.point.floor
    needed = site.sides.terms()[2][_needed_terms(site, variance)]
    is_global = not floor.is_dissipator(blocks) and len(blocks) - 1 in needed
    if is_global or (len(needed) > limits.FEW_RATES and not search.is_exact(fit)):
        return ladder
    qubits = np.arange(len(blocks)) // (1 if floor.is_dissipator(blocks) else 3)
    few = fit.point._replace(floor=blocks * np.isin(qubits, qubits[needed])[:, None, None])
    whole = expansion.expanded(few.core, few.floor)[0] if few.floor.any() else few.core
    start = few._replace(core=form.project(whole, min(fit.size + len(needed), search.largest)), floor=NO_FLOOR)
    plain = climb(search, start, None)
    idle_rates = 0 if len(needed) else len(blocks)
    as_good = plain.best.loss <= fit.loss + variance * _chance_gain(idle_rates, limits.RANK_LEVEL)
    if (as_good or search.is_exact(plain.best)) and significant_floor(search, plain.best, unit) is None:
        return plain
    if few.floor.any() and not _beats_chance(search, fewer := search.descend(few), fit, limits.RANK_LEVEL):
        return _with(ladder, fewer)
    return ladder


def _with(ladder: Ladder[Point], fit: Fitted) -> Ladder[Point]:
    return Ladder(fit, fit, ladder.rungs | {fit.size: fit}, capped=False)


def floor_size(fit: Fitted) -> float:
    """The share of the map by which the floor changes it."""
    blocks = fit.point.floor
    if floor.is_dissipator(blocks):
        return frobenius_norm(floor.dissipator(blocks, fit.point.core.dim)) / (
            frobenius_norm(fit.point.core) or math.inf
        )
    return float(-np.expm1(-blocks.sum()))
