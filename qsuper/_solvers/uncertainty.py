"""How far noise moves the fitted map: the trace of the inverse Fisher information, in the Frobenius norm."""

import math
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import canonical, composed, frobenius_norm
from qsuper._maps.floor import dissipator
from qsuper._sensing.model import Change, Point
from qsuper._solvers.curvature import ConstrainedGuess
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._solvers.objective import Site
from qsuper._solvers.sides import inverse_of
from qsuper._support.arrays import Array, complex_normal, dagger, hermitian_part, inner
from qsuper._support.linalg import matmul

_MAX_STEPS = 600
_SINGULAR = 1e-12  # the least ratio of two eigenvalues of the information that rounding leaves meaningful
_MOST_TURN = 0.1
_MOST_PROBES = 6
_REACH = 1 / 4  # about how far an entry of a random positive 3 x 3 matrix strays, as a share of the trace
_ENOUGH_DIRECTIONS = 50  # a trace that this many share is known to 20% from one probe


class Spread(NamedTuple):
    gain: float
    """The mean squared Frobenius error for values of unit variance; infinite if some change cannot be seen."""
    weakest: Array | None = None
    """A direction made mostly of those that are seen least."""
    weakest_share: float = 0.0
    """At least this share of the gain lies in one direction."""


def map_metric(site: Site, steps: Array) -> Array:
    """For steps (..., r, N, N), the gradient of half the squared Frobenius norm of the map's change."""
    rows = site.chart.partners.reshape(len(site.chart.partners), -1)
    flat = steps.reshape(*steps.shape[:-2], -1)
    return ((site.chart.overlaps @ flat + (rows @ dagger(flat)) @ rows) / 2).reshape(steps.shape)


def squared_change(site: Site, direction: Array) -> float:
    return inner(site.steps(direction), map_metric(site, site.steps(direction)))


def _basis(site: Site) -> Array:
    """Directions that change the map by orthonormal amounts, and span all that the form allows."""
    sizes = np.repeat(np.sqrt(site.chart.overlaps.diagonal().real), 2 * site.chart.partners[0].size)
    steps = site.chart.tangents()
    flat = steps.reshape(len(steps), -1).view(float)
    units = np.pad(flat, ((0, 0), (0, site.sides.length)))
    pulled = map_metric(site, steps).reshape(len(steps), -1).view(float)
    metric = flat @ pulled.T / sizes / sizes[:, None]
    eigenvalues, vectors = np.linalg.eigh(metric)
    kept = eigenvalues > 1e-10 * eigenvalues[-1]
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept]) / sizes[:, None]).T @ units


def exact_spread(site: Site) -> Spread:
    basis = _basis(site)
    eigenvalues, vectors = np.linalg.eigh(site.fisher_matrix(site.steps(basis)))
    if not eigenvalues[0] > _SINGULAR * eigenvalues[-1]:
        return Spread(math.inf)
    gain = float(np.sum(1 / eigenvalues))
    return Spread(gain, vectors[:, 0] @ basis, min(1 / eigenvalues[0] / gain, 1.0))


def unseen_directions(site: Site) -> Array:
    """Directions that change the map by orthonormal amounts, and no value at all."""
    basis = _basis(site)
    eigenvalues, vectors = np.linalg.eigh(site.fisher_matrix(site.steps(basis)))
    return vectors[:, eigenvalues <= _SINGULAR * eigenvalues[-1]].T @ basis


def _white_gradient(site: Site, rng: np.random.Generator) -> Array:
    """The gradient of <Z, map> for a Hermitian Z of unit variance in every direction. The partners are orthogonal."""
    partners = site.chart.partners
    sizes = np.sqrt(site.chart.overlaps.diagonal().real)[:, None]
    rows, noise = partners.reshape(len(partners), -1) / sizes, complex_normal(rng, len(partners), partners[0].size)
    within = matmul(noise, dagger(rows))
    white = (noise - matmul(within, rows)) / 2**0.5 + matmul(hermitian_part(within), rows)
    return site.flat(Change((sizes * white).reshape(partners.shape)))


def _solved(site: Site, guess: ConstrainedGuess, side: Array, allowed: float) -> tuple[Array, float] | None:
    """F^-1 side and side F^-1 side, or None if the solve does not get down to `allowed` of the side's energy."""
    gain, first = 0.0, 0.0
    for iterate in islice(conjugate_gradients(site.fisher, side, guess), _MAX_STEPS):
        gain, first = gain + iterate.gain, first or iterate.gain
        if not gain * _SINGULAR**0.6 <= first:
            break
        if iterate.left <= allowed:
            return iterate.solution, gain
    return None


def probed_spread(site: Site, rng: np.random.Generator, thorough: bool = True) -> Spread:
    """Hutchinson's estimate. If `thorough`, it also finds a single direction that is not seen at all.

    Such a direction holds 1 / parameters of a probe's energy, so the solve must get well below that.
    """
    guess, parameters = ConstrainedGuess(site), site.objective.parameters(site.point)
    allowed, top, weakest = 1e-3 / parameters if thorough else 1e-2, 0.0, None
    gains: list[float] = []
    while len(gains) < _MOST_PROBES:
        if (solved := _solved(site, guess, _white_gradient(site, rng), allowed)) is None:
            return Spread(math.inf)
        solution, gain = solved
        gains.append(gain)
        # Where one direction makes up the trace, a probe may all but miss it. Its solution still points that way.
        if (bound := squared_change(site, solution) / gain) > top:
            top, weakest = bound, solution
        if top * _ENOUGH_DIRECTIONS <= sum(gains):
            break
    gain = max(float(np.mean(gains)), top)
    return Spread(gain, weakest if thorough else None, top / gain)


def floor_gain(site: Site) -> float:
    """What the floor's own uncertainty adds to the gain, over the squared norm of a unitary channel."""
    if not site.point.floor.any():
        return 0.0
    rates = site.sides.terms()[0]
    # A misread bit looks like a flip, so the apparatus widens the rates' spread.
    both = np.vstack([rates, np.eye(site.sides.length)[site.sides.length - len(site.sides.apparatus) :]])
    spread = inverse_of(both @ site.side_fisher() @ both.T)[: len(rates), : len(rates)]
    # Each rate moves weight from the identity to an error of its own.
    return float(np.sum(spread * (1 + np.eye(len(rates)))))


def unseen_floor(site: Site) -> float:
    """How far the floor can move without changing any value. Only positivity holds such rates, whatever the noise."""
    if not site.point.floor.any():
        return 0.0
    linear, rates, _ = site.sides.terms()
    information = linear @ site.side_fisher() @ linear.T
    scales = np.sqrt(np.maximum(information.diagonal(), _SINGULAR * information.diagonal().max()) + 1e-300)
    eigenvalues, vectors = np.linalg.eigh(information / scales / scales[:, None])
    shares = np.sum(vectors[:, eigenvalues < _SINGULAR**0.75] ** 2, axis=1)
    free = rates[shares > 1 / 100]
    return math.sqrt(len(free)) * float(free.max(initial=0.0))


def unseen_coherences(site: Site, variance: float, negligible: float) -> float:
    """The squared error from the terms that a channel's floor leaves out, where the values could not show them.

    Decay, for one, is X and Y errors with a coherence between them, which positivity holds below their mean rate.
    """
    core, objective = site.point.core, site.objective
    rates, size, total = site.point.floor[:-1].reshape(-1, 3), frobenius_norm(core), 0.0
    for qubit, (first, second), phase in product(range(len(rates)), combinations(range(3), 2), (1, 1j)):
        reach = math.sqrt(rates[qubit, first] * rates[qubit, second])
        if (2 * reach * size) ** 2 <= negligible:
            continue
        blocks = np.zeros((len(rates), 3, 3), complex)
        blocks[qubit, first, second] = 2 * reach * phase
        move = canonical(composed(dissipator(hermitian_part(blocks), core.dim), core))
        if objective.scatter.energy(objective.model.at(Point(move)).values) <= variance:
            total += frobenius_norm(move) ** 2
    return total


def dissipator_spread(site: Site, variance: float) -> float:
    """The squared error that a generator's floor adds, where it and the core can make up for each other.

    Where the values tell little, positivity still keeps each qubit's block within a share of its trace.
    """
    steps, sides, partners = site.steps(_basis(site)), site.sides, site.chart.partners
    traces = np.trace(sides.floor, axis1=1, axis2=2).real[:, None, None]
    changes = [sides.change(np.zeros_like(partners), row) for row in sides.basis()]
    of_apparatus = [change for change in changes if not change.floor.any()]
    of_floor = [change._replace(floor=_REACH * traces * change.floor) for change in changes if change.floor.any()]
    fisher = site.fisher_matrix(steps, of_apparatus + of_floor)

    halves = steps.reshape(*steps.shape[:2], -1).swapaxes(1, 2) @ partners.reshape(len(partners), -1).conj()
    core_moves = hermitian_part(halves).reshape(len(steps), -1)
    floor_moves = np.array([dissipator(change.floor, partners.shape[-1]).choi().ravel() for change in of_floor])

    # The core and the apparatus follow each change of the floor as far as that hides it from the values.
    free = len(steps) + len(of_apparatus)
    following = np.linalg.lstsq(fisher[:free, :free], fisher[:free, free:], rcond=_SINGULAR / 100)[0].T
    information, directions = np.linalg.eigh(fisher[free:, free:] - following @ fisher[:free, free:])
    moves = directions.T @ (floor_moves - following[:, : len(steps)] @ core_moves)
    is_seen = information > _SINGULAR * fisher.diagonal()[free:].max()
    variances = np.ones(len(information))
    variances[is_seen] = variance / (variance + information[is_seen])
    return float(variances @ np.linalg.norm(moves, axis=1) ** 2)


def even_gain(site: Site) -> float:
    """The gain in closed form, for a design whose settings are as good as random."""
    objective, frame = site.objective, site.frame
    parameters, dof = objective.parameters(site.point), objective.dof(site.point)
    crowding = (parameters + dof) / max(dof, 1)
    return parameters / 2 * float(frame.inverse.diagonal().real.mean()) * crowding


def bend(site: Site, spread: Spread, variance: float, rng: np.random.Generator) -> float:
    """By what factor the information along the weakest direction grows when noise moves the point once more.

    Where the true map leaves a direction free, the fit's own error is all that seems to fix it, and this doubles.
    """
    scatter, direction = site.objective.scatter, spread.weakest
    assert direction is not None
    shift = ConstrainedGuess(site)(_white_gradient(site, rng))
    shift *= math.sqrt(variance * spread.gain * (1 - spread.weakest_share) / squared_change(site, shift))
    # An operator near the noise would turn all the way, and so mix directions that are merely unequal.
    turns = np.linalg.norm(site.steps(shift), axis=(1, 2)) / np.sqrt(site.chart.overlaps.diagonal().real) / 2
    turns[: site.chart.linear_slots] = 0
    site.steps(shift)[:] /= np.maximum(turns / _MOST_TURN, 1)[:, None, None]
    other = site.moved(site.tangent(shift))

    def sharpness(at: Site) -> float:
        along = at.tangent(direction)
        image = at.response.derivative(at.chart.partners, rough=False).forward(at.change(along))
        return scatter.energy(image) / squared_change(at, along)

    return sharpness(other) / sharpness(site)
