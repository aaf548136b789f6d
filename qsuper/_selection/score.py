"""Rao's score test, which asks about further terms of a generator without fitting any.

One pass gives the slopes of the loss in all the candidates. Only the steepest few need their information.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qsuper._noise.terms import JUMPS
from qsuper._optimise.curvature import information_at, unit_diagonal
from qsuper._optimise.objective import Iterate
from qsuper._optimise.optimiser import affords_matrix
from qsuper._selection import chance
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import RANK_LEVEL
from qsuper._support.arrays import Array

_STEEPEST = 4  # in each block; a slope is scaled only roughly, and ignores what the other terms can make up for


class Lacking(NamedTuple):
    """A term that the data ask for, and by how much it is expected to lower the loss."""

    block: str
    number: int
    gain: float

    @property
    def terms(self) -> dict[str, Array]:
        return {self.block: np.array([self.number])}


def _steepest(fit: Fitted, block: str, numbers: Array) -> Array:
    """Return the few of these sorted terms along which the loss falls fastest for their size."""
    if len(numbers) <= _STEEPEST or affords_matrix(fit.iterate):
        return numbers
    model = fit.objective.model
    slopes = model.term_slopes(fit.parameters, fit.iterate.prediction, fit.iterate.score, block, numbers)
    slopes /= model.speeds(block, numbers)
    return np.sort(numbers[np.argsort(-slopes if block == JUMPS else -abs(slopes))[:_STEEPEST]])


def _information(iterate: Iterate) -> Array:
    """Return the information that ends with the blocks'. A large core can make up for little, and is left out."""
    if not iterate.core_size:
        return iterate.information(np.empty((0, 0)))
    return information_at(iterate)[1] if affords_matrix(iterate) else iterate.block_information()


def _gains(iterate: Iterate, places: Array, speeds: Array) -> Array:
    """Return what each of these coordinates would gain alone, as far as the other parameters cannot do the same."""
    information = _information(iterate).copy()
    slopes = iterate.gradient[places]
    is_allowed = (slopes < 0) | (iterate.lowest[places - iterate.size] < 0)  # a rate cannot fall below zero
    places = places - iterate.size + len(information)
    # The slopes of a term that no value sees are mere rounding errors.
    rounding = 1e-10 * (information.diagonal()[places] / speeds**2).max()
    for block, own in iterate.parameters.terms.items():
        of_block = np.arange(iterate.size)[iterate.places[block]] - iterate.size
        information[of_block, of_block] += rounding * iterate.objective.model.speeds(block, own.terms) ** 2
    is_free = np.ones(len(information), bool)
    is_free[-len(iterate.lowest) :] = iterate.lowest < 0
    is_free[places] = False
    matrix, scales = unit_diagonal(information, 1e-6)
    across = matrix[is_free][:, places]
    share_left = 1 - (across * np.linalg.solve(matrix[is_free][:, is_free], across)).sum(axis=0)
    return is_allowed * (slopes / scales[places]) ** 2 / np.maximum(share_left, 1e-2)


def steepest_term(fit: Fitted, candidates: Mapping[str, Array], level: float = RANK_LEVEL) -> Lacking | None:
    """Return the candidate that would gain most, if that beats chance among them all."""
    blocks = fit.parameters.blocks
    lacking = {block: np.setdiff1d(numbers, blocks[block].terms) for block, numbers in candidates.items()}
    count = sum(map(len, lacking.values()))
    if not count or fit.residual.is_exact or fit.dof <= 1:
        return None
    chosen = {block: _steepest(fit, block, numbers) for block, numbers in lacking.items() if len(numbers)}
    iterate = fit.with_terms(chosen)
    places = [iterate.places[block].stop + np.arange(-len(numbers), 0) for block, numbers in chosen.items()]
    speeds = [fit.objective.model.speeds(block, numbers) for block, numbers in chosen.items()]
    gains = _gains(iterate, np.concatenate(places), np.concatenate(speeds))
    after = max(fit.loss - gains.max(), fit.loss / 100)
    if not chance.significance(fit.loss, after, chance.Extension(1, 1.0, level / count), fit.dof - 1, None) > 1:
        return None
    listed = [(block, number) for block, numbers in chosen.items() for number in numbers.tolist()]
    return Lacking(*listed[np.argmax(gains)], float(gains.max()))
