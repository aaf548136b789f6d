"""Few settings leave mirror images of H, which only decay tells from it, or nothing.

A mirror is a matrix that takes the values of the named terms to those of an image.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from qsuper._dynamics.named import hamiltonian_of, hoped_loss, with_hamiltonian
from qsuper._dynamics.response import with_solved_response
from qsuper._maps import pauli_basis, paulis
from qsuper._models.model import SAMPLED_STATES
from qsuper._noise.terms import DENSE_UP_TO, HAMILTONIAN
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import SETTLED
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import AGREEMENT
from qsuper._support.arrays import Array

_EVERY_SIGN_UP_TO = 7  # terms
_BEFORE_A_REFIT = 20  # a refit can stop the decay that speaks against an image, which takes back most of the gap


def _sign_changes(letters: Array) -> Iterator[Array]:
    """Of any set of a few terms. Of more: each alone, all, by a reflection of one axis, and by a qubit's half turn.

    A reflection reverses time, so it changes the terms that hold its letter an even number of times.
    """
    count = len(letters)
    reflections = [(letters == axis).sum(axis=1) % 2 == 0 for axis in "XYZ"]
    half_turns = [qubit for axis in "XYZ" for qubit in ((letters != "I") & (letters != axis)).T]
    likeliest = (*np.eye(count), np.ones(count), *reflections, *half_turns)
    for changed in product((0, 1), repeat=count) if count <= _EVERY_SIGN_UP_TO else likeliest:
        yield np.diag(1.0 - 2 * np.array(changed))


def _sign_changes_by_form(fit: Fitted) -> Iterator[Array]:
    """Of all the diagonal terms, the other real ones, or the rest, and of any two of those sets.

    On any system, reversing time and turning the phases of the levels gives such images.
    """
    terms = fit.objective.model.terms.listed(HAMILTONIAN, fit.parameters.blocks[HAMILTONIAN].terms)
    is_diagonal = np.array([np.count_nonzero(term.operator.diagonal()) == term.operator.nnz for term in terms], bool)
    is_complex = np.array([term.operator.data.imag.any() for term in terms], bool)
    for changed in (is_diagonal, is_complex, ~is_diagonal & ~is_complex):
        yield np.diag(1.0 - 2 * changed)
        yield np.diag(2.0 * changed - 1)


def _exchanges(letters: Array) -> Iterator[Array]:
    """A qubit may turn the other way for just one state of its neighbour. Then IX and ZX, say, change places."""
    place_of = {tuple(row): place for place, row in enumerate(letters)}
    for qubit in range(letters.shape[1]):
        with_z = np.where(np.arange(letters.shape[1]) == qubit, "Z", letters)
        alone = [place for place in np.flatnonzero(letters[:, qubit] == "I") if tuple(with_z[place]) in place_of]
        pairs = [np.array([place, place_of[tuple(with_z[place])]]) for place in alone]
        for chosen in (*([pair] for pair in pairs), pairs):
            for sign in (1, -1):
                mirror = np.eye(len(letters))
                for pair in chosen:
                    mirror[np.ix_(pair, pair)] = [[0, sign], [sign, 0]]
                yield mirror


def _negative_contrasts(fit: Fitted) -> int:
    response = fit.parameters.blocks.get("response")
    return 0 if response is None else int(np.count_nonzero(response.values[::2] < 0))


def _at(objective: Objective, fit: Fitted, values: Array) -> Iterate:
    """Return the fit's point with another H. Once a contrast is negative, any may change its sign with it."""
    parameters = with_hamiltonian(fit.parameters, values)
    return objective.at(with_solved_response(objective, parameters) if _negative_contrasts(fit) else parameters)


def _mirrored(objective: Objective, fit: Fitted, mirror: Array) -> Iterate:
    return _at(objective, fit, mirror @ hamiltonian_of(fit))


def _letters(fit: Fitted) -> Array:
    """Return the letters, (terms, qubits), of the strongest Pauli string in each term. Other systems have none."""
    model = fit.objective.model
    numbers = fit.parameters.blocks[HAMILTONIAN].terms
    if not model.qubits or (model.terms.hamiltonian and model.dim > DENSE_UP_TO):
        return np.empty((len(numbers), 0), str)
    if model.terms.hamiltonian:
        dense = np.array([term.operator.toarray() for term in model.terms.listed(HAMILTONIAN, numbers)])
        numbers = 1 + abs(pauli_basis.coefficients(dense)[:, 1:]).argmax(axis=1)
    return np.array(list(paulis.LETTERS))[paulis.digits(numbers, 4, model.qubits)]


def near_symmetries(fit: Fitted) -> list[Array]:
    """Return the mirrors that leave the fit nearly as good."""
    letters = _letters(fit)
    every = (*_sign_changes(letters), *_sign_changes_by_form(fit), *_exchanges(letters))
    distinct = {mirror.tobytes(): mirror for mirror in every}
    mirrors = [mirror for mirror in distinct.values() if (mirror != np.eye(len(letters))).any()]
    model = fit.objective.model
    rows = model.sampled_rows(SAMPLED_STATES)
    early = rows[model.times[rows] <= np.quantile(model.times[rows], 0.25)]
    # A few states, first at early times, dismiss most cheaply.
    parts = [*map(fit.objective.of_rows, [early, rows][: 1 + (len(rows) < len(model.rows))]), fit.objective]
    for part in parts:
        limit = (fit.loss if part is fit.objective else part.at(fit.parameters).loss) + _BEFORE_A_REFIT * fit.slack
        mirrors = [mirror for mirror in mirrors if _mirrored(part, fit, mirror).loss <= limit]
    return [mirror for mirror in mirrors if any(_is_behind_a_ridge(part, fit, mirror) for part in parts)]


def _is_behind_a_ridge(part: Objective, fit: Fitted, mirror: Array) -> bool:
    """An image in the fit's own valley is no other solution: the error bars speak for it."""
    identity = np.eye(len(mirror))
    own, ridge, image = (_mirrored(part, fit, each).loss for each in (identity, (mirror + identity) / 2, mirror))
    return ridge > max(image, own) + (part is not fit.objective) * fit.slack


class Images(NamedTuple):
    """The best fit, and the coefficients of H in each other optimum that fits as well."""

    fit: Fitted
    tied: list[Array]


def _refitted(fit: Fitted, values: Array) -> Fitted | None:
    """Return the optimum below another H, or None if that has no hope of fitting as well."""
    image = _at(fit.objective, fit, values)
    if abs(image.loss - fit.loss) <= SETTLED * fit.slack:  # an exact symmetry needs no refit
        return fit.search.unfitted(image.parameters)
    if image.loss > fit.loss + fit.slack and hoped_loss(image) > (image.loss + 3 * fit.loss) / 4 + fit.slack:
        return None
    return fit.search.descend(image.parameters, lambda iterate, hope: iterate.loss - hope > fit.loss + 2 * fit.slack)


def _ties_with(image: Fitted, best: Fitted) -> bool:
    """Return whether the image may be the truth. The best of many optima of other sizes can lead by more than usual."""
    has_other_sizes = not np.allclose(abs(hamiltonian_of(image)), abs(hamiltonian_of(best)), rtol=2 * AGREEMENT)
    return image.loss <= best.loss + (1 + has_other_sizes) * best.slack


def best_image(fit: Fitted, mirrors: list[Array], rivals: list[Array], margin: float) -> Images:
    """Refit the images and the rivals. A rival wins only beyond chance, and an image if it is lower by the margin."""
    best = fit
    images = [fit]
    starts = [(mirror @ hamiltonian_of(fit), margin) for mirror in mirrors] + [(rival, fit.slack) for rival in rivals]
    for values, needed in starts:
        image = _refitted(best, values)
        if image is not None:
            image.release()
            images.append(image)
            # Of two that fit alike, the one with fewer negative contrasts is the likelier.
            lead = np.sign(_negative_contrasts(best) - _negative_contrasts(image)) * 2 * best.slack
            best = image if image.loss < best.loss - needed + lead else best
    tied = [hamiltonian_of(image) for image in images if image is not best and _ties_with(image, best)]
    return best_image(best, mirrors, tied, margin) if mirrors and best is not fit else Images(best, tied)
