"""The signs of a scan's terms. Few settings leave a mirror image of H that only decay tells from it, or nothing."""

import numpy as np

from qsuper._maps import paulis
from qsuper._models.parameters import Parameters
from qsuper._selection import chance
from qsuper._selection.search import Fitted, Search
from qsuper._support.arrays import Array

_X, _Y, _Z = 1, 2, 3
_BEFORE_A_REFIT = 20  # a refit can stop the decay that speaks against a sign, which takes back 3/4 of the gap or more


def _flips(terms: Array, qubits: int) -> Array:
    """Which terms change sign: each alone, all, those that a reflection turns, and those that half a turn about Z does.

    A reflection of one axis reverses time, so it changes the terms that hold that letter an even number of times.
    """
    letters = paulis.digits(terms, 4, qubits)
    reflections = [(letters == axis).sum(axis=1) % 2 == 0 for axis in (_X, _Y, _Z)]
    half_turns = np.isin(letters, (_X, _Y)).T
    flips = np.vstack([np.eye(len(terms), dtype=bool), np.ones(len(terms), bool), *reflections, half_turns])
    return np.unique(flips[flips.any(axis=1)], axis=0)


def _flipped(parameters: Parameters, flip: Array) -> Parameters:
    block = parameters.blocks["hamiltonian"]
    return parameters.with_block("hamiltonian", block._replace(values=np.where(flip, -1, 1) * block.values))


def _slack(search: Search, fit: Fitted) -> float:
    """How much worse than the best a fit can be by chance, or by rounding."""
    return fit.residual.variance * chance.Extension(1).most_gain + 1e-9 * fit.loss + 1e-24 * search.objective.signal


def near_symmetries(search: Search, fit: Fitted) -> list[Array]:
    """The flips that leave the fit nearly as good, with the fewest terms first."""
    flips = sorted(_flips(fit.parameters.blocks["hamiltonian"].terms, search.objective.model.sites), key=sum)
    limit = fit.loss + _BEFORE_A_REFIT * _slack(search, fit)
    return [flip for flip in flips if search.objective.at(_flipped(fit.parameters, flip)).loss <= limit]


def _mirror_image(search: Search, fit: Fitted, flip: Array) -> Fitted:
    return search.descend(_flipped(fit.parameters, flip))


def with_best_signs(search: Search, fit: Fitted, flips: list[Array]) -> Fitted:
    for flip in flips:
        if (other := _mirror_image(search, fit, flip)).loss < fit.loss - fit.residual.variance:
            fit = other
    return fit


def open_signs(search: Search, fit: Fitted, flips: list[Array], is_clear: Array) -> Array:
    """Which of the terms that clearly differ from zero may as well have the other sign."""
    is_open, values = np.zeros(len(is_clear), bool), fit.parameters.blocks["hamiltonian"].values
    limit = fit.loss + _slack(search, fit)
    for flip in flips:
        if (flip & is_clear & ~is_open).any() and (other := _mirror_image(search, fit, flip)).loss <= limit:
            is_open |= is_clear & (other.parameters.blocks["hamiltonian"].values * values < 0)
    return is_open
