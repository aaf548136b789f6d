"""Whether the data fix the map, and how well."""

import math

import numpy as np

from qsuper._judging import thresholds as limits
from qsuper._judging.chance import student_factor
from qsuper._judging.search import Fitted, Search
from qsuper._maps.expansion import expanded
from qsuper._maps.factors import Factors, canonical, frobenius_norm
from qsuper._maps.floor import dissipator, is_dissipator
from qsuper._sensing.model import Point
from qsuper._solvers.objective import Site
from qsuper._solvers.rivals import distance_to_centre
from qsuper._solvers.uncertainty import (
    Spread,
    bend,
    dissipator_spread,
    even_gain,
    exact_spread,
    floor_gain,
    probed_spread,
    unseen_coherences,
    unseen_floor,
)
from qsuper._support.arrays import haar_isometry

_EXACT_DIM = 4  # up to here the Fisher matrix costs no more than probes of it
_MOST_COORDINATES = 1500  # for the matrix as a last resort
_ROUNDING = 1e-14


def _spread(site: Site, rng: np.random.Generator, thorough: bool) -> Spread:
    if site.objective.model.dim <= _EXACT_DIM:
        return exact_spread(site)
    spread = probed_spread(site, rng, thorough)
    # A probe also fails where the information is merely very uneven.
    return exact_spread(site) if math.isinf(spread.gain) and site.length <= _MOST_COORDINATES else spread


def expected_error(search: Search, fit: Fitted, generic: bool, ample: bool, complete: bool = True) -> float:
    """The relative Frobenius error that noise causes; infinite where the data leave the map open.

    `generic` tells that the design is as good as random for this map, so that no direction need be searched for.
    Where it is only `ample`, a short search is enough.
    Unless the fit is `complete`, its residual is no noise, and cannot tell whether noise has bent a valley.
    """
    site, variance, norm = search.site(fit), search.variance(fit), frobenius_norm(fit.point.summed())
    if norm == 0 or fit.dof < 0:
        return math.inf
    has_spare = fit.dof > limits.SPARE * search.objective.parameters(fit.point)
    spread = Spread(even_gain(site)) if generic else _spread(site, search.rng, thorough=not (ample and has_spare))
    if math.isinf(spread.gain):
        return math.inf
    if complete and _is_bent(search, fit, spread):
        return math.inf
    if search.objective.scatter.variance is None and fit.dof > 0:
        variance *= student_factor(fit.dof) ** 2
    if search.is_exact(fit):
        # What little is left need not be noise, so all of it may be the map's.
        variance = max(variance, fit.loss / search.objective.parameters(fit.point))
    squared = spread.gain * variance + _from_floor(site, variance, norm)
    # Pauli values each see few terms of a local error. Counts and random designs see them all.
    if not generic and search.objective.scatter.is_quadratic and not is_dissipator(fit.point.floor):
        squared += unseen_coherences(site, variance, negligible=squared)
    return max(math.sqrt(squared) / norm, _ROUNDING)


def _from_floor(site: Site, variance: float, norm: float) -> float:
    """The squared error that the floor adds."""
    blocks, dim = site.point.floor, site.objective.model.dim
    if is_dissipator(blocks) and blocks.any() and dim <= _EXACT_DIM:
        return dissipator_spread(site, variance)
    unitary = dim if is_dissipator(blocks) else norm
    return unitary**2 * (floor_gain(site) * variance + unseen_floor(site) ** 2)


def sees_decay(search: Search, fit: Fitted) -> bool:
    """A strong H hides the dissipator in the relative error, so that is judged on its own."""
    if fit.size > search.smallest:
        return True  # each jump has beaten chance
    if not fit.point.floor.any():
        return False
    size = frobenius_norm(dissipator(fit.point.floor, dim := fit.point.core.dim))
    return dim * math.sqrt(floor_gain(search.site(fit)) * search.variance(fit)) <= limits.SWAMPED * size


def _whole(point: Point) -> Factors:
    return expanded(point.core, point.floor)[0] if point.floor.any() else point.core


def _is_bent(search: Search, fit: Fitted, spread: Spread) -> bool:
    """Whether the weakest direction is a flat valley to which only noise has given a slope."""
    if spread.weakest is None:
        return False
    # A direction that is seen far less than the rest is the likelier valley, so half the evidence is enough.
    stands_out = spread.weakest_share * search.objective.parameters(fit.point) > limits.SUSPECT
    growth = bend(search.site(fit), spread, search.variance(fit), search.rng)
    if growth <= (math.sqrt(limits.CLEARLY) if stands_out else limits.CLEARLY):
        return False
    sees_every_map = fit.point.core.dim <= _EXACT_DIM and math.isfinite(exact_spread(_inside(search, fit)).gain)
    return not sees_every_map


def could_see_more(search: Search, fit: Fitted, largest: int, error: float) -> bool:
    """A rank counts as found only if the design could have seen one more operator, or two if the noise is unknown."""
    form, dim = search.objective.form, search.objective.model.dim
    full, verified = form.full_rank(dim), search.is_verified(fit)
    if fit.size >= full:
        return True
    if dim > _EXACT_DIM and fit.dof >= dim and search.rough_error(fit) <= limits.HARMLESS:
        return True
    wanted = min(fit.size + (1 if verified else 2), full)
    if wanted > form.largest(dim, search.objective.scatter.count):
        return False
    if dim > _EXACT_DIM:
        return wanted <= largest
    # Counting values is not enough, since some may follow from the others.
    if form.constrained and search.objective.model.is_linear:
        return not _has_rival(search, fit, error)
    return math.isfinite(exact_spread(_widened(search, fit, 1, limits.HARMLESS)).gain)


def _has_rival(search: Search, fit: Fitted, error: float) -> bool:
    """Whether a far map of higher rank gives the very same values. Several operators together can go unseen."""
    core = _whole(fit.point)
    size = max(error, limits.HARMLESS) * frobenius_norm(core)
    far = 2 * limits.CLEARLY * size
    return distance_to_centre(_inside(search, fit), core, size / core.dim**2 / limits.ALLOWANCE, far) > far


def _inside(search: Search, fit: Fitted) -> Site:
    """A map of full rank, well away from the edge of its form."""
    return _widened(search, fit, search.objective.form.full_rank(fit.point.core.dim) - fit.size, 1 / 2)


def _widened(search: Search, fit: Fitted, count: int, share: float) -> Site:
    """The fit with further random operators, which together have this share of its size."""
    core, objective = _whole(fit.point), search.objective
    operators = haar_isometry(search.rng, core.dim**2, core.dim**2).reshape(-1, core.dim, core.dim)
    operators = operators if count != 1 else operators[:1]
    wider = canonical(
        core.plus(Factors(operators, np.full(len(operators), share * frobenius_norm(core) / len(operators))))
    )
    return objective.at(Point(objective.form.project(wider, fit.size + count), apparatus=fit.point.apparatus))
