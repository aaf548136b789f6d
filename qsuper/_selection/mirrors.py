"""Few settings leave mirror images of H, which only decay tells from it, or nothing.

A mirror is a matrix that takes the values of the named terms to those of an image.
"""

from collections.abc import Iterator

import numpy as np

from qsuper._maps import paulis
from qsuper._models.parameters import Parameters
from qsuper._selection import chance
from qsuper._selection.scan import with_hamiltonian
from qsuper._selection.search import Fitted
from qsuper._support.arrays import Array

_I, _X, _Y, _Z = range(4)
_BEFORE_A_REFIT = 20  # a refit can stop the decay that speaks against an image, which takes back most of the gap


def _sign_changes(letters: Array) -> Iterator[Array]:
    """Of each term alone, of all, by a reflection of one axis, and by half a turn of one qubit about Z.

    A reflection reverses time, so it changes the terms that hold its letter an even number of times.
    """
    reflections = [(letters == axis).sum(axis=1) % 2 == 0 for axis in (_X, _Y, _Z)]
    half_turns = np.isin(letters, (_X, _Y)).T
    for changed in (*np.eye(len(letters)), np.ones(len(letters)), *reflections, *half_turns):
        yield np.diag(1.0 - 2 * changed)


def _exchanges(letters: Array) -> Iterator[Array]:
    """A qubit may turn the other way for just one state of its neighbour. Then IX and ZX, say, change places."""
    place_of = {tuple(row): place for place, row in enumerate(letters)}
    for qubit in range(letters.shape[1]):
        with_z = letters + _Z * (np.arange(letters.shape[1]) == qubit)
        alone = [place for place in np.flatnonzero(letters[:, qubit] == _I) if tuple(with_z[place]) in place_of]
        pairs = [np.array([place, place_of[tuple(with_z[place])]]) for place in alone]
        for chosen in (*([pair] for pair in pairs), pairs):
            for sign in (1, -1):
                mirror = np.eye(len(letters))
                for pair in chosen:
                    mirror[np.ix_(pair, pair)] = [[0, sign], [sign, 0]]
                yield mirror


def _mirrored(parameters: Parameters, mirror: Array) -> Parameters:
    return with_hamiltonian(parameters, mirror @ parameters.blocks["hamiltonian"].values)


def _slack(fit: Fitted) -> float:
    """How much worse than the best a fit can be by chance, or by rounding."""
    return fit.residual.variance * chance.Extension(1).most_gain + 1e-9 * fit.loss + 1e-24 * fit.objective.signal


def _is_behind_a_ridge(fit: Fitted, mirror: Array) -> bool:
    """An image in the fit's own valley is no other solution: the error bars speak for it."""
    halfway = (mirror + np.eye(len(mirror))) / 2
    ridge, image = (fit.objective.at(_mirrored(fit.parameters, one)).loss for one in (halfway, mirror))
    return ridge > max(image, fit.loss)


def near_symmetries(fit: Fitted) -> list[Array]:
    """The mirrors that leave the fit nearly as good."""
    letters = paulis.digits(fit.parameters.blocks["hamiltonian"].terms, 4, fit.objective.model.sites)
    distinct = {mirror.tobytes(): mirror for mirror in (*_sign_changes(letters), *_exchanges(letters))}
    mirrors = [mirror for mirror in distinct.values() if (mirror != np.eye(len(letters))).any()]
    whole, times = fit.objective, fit.objective.model.times
    for objective in (whole.of_rows(times <= np.quantile(times, 0.25)), whole):  # early times dismiss most, cheaply
        limit = objective.at(fit.parameters).loss + _BEFORE_A_REFIT * _slack(fit)
        mirrors = [mirror for mirror in mirrors if objective.at(_mirrored(fit.parameters, mirror)).loss <= limit]
    return [mirror for mirror in mirrors if _is_behind_a_ridge(fit, mirror)]


def best_image(fit: Fitted, mirrors: list[Array]) -> Fitted:
    for mirror in mirrors:
        if (image := fit.search.descend(_mirrored(fit.parameters, mirror))).loss < fit.loss - fit.residual.variance:
            fit = image
    return fit


def tied_images(fit: Fitted, mirrors: list[Array]) -> Array:
    """The terms of each image that fits as well, (images, terms)."""
    images = [fit.search.descend(_mirrored(fit.parameters, mirror)) for mirror in mirrors]
    limit, terms = fit.loss + _slack(fit), fit.parameters.blocks["hamiltonian"].terms
    tied = [image.parameters.blocks["hamiltonian"].values for image in images if image.loss <= limit]
    return np.reshape(tied, (len(tied), len(terms)))
