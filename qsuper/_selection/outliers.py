"""Gross outliers among expectation values are left out, if they are rare and scattered and no physics explains them.

A fit spreads an outlier over its state and its observable, so each value is also held against the others in those
lines. A whole line that is off is a mistake in the data, which is reported and never dropped.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsuper._likelihoods.gaussian import Gaussian
from qsuper._optimise.objective import Iterate
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection import chance
from qsuper._selection.floors import first_step_of_floor
from qsuper._selection.search import Fitted
from qsuper._selection.thresholds import GROSS, RANK_LEVEL
from qsuper._support.arrays import SAMPLED_VALUES, Array, energy

_GROSS_SCORE = 8.0  # standard errors; honest noise never gets there, and what stays below costs little
_RARE = 0.03  # the largest share of the values that is left out; more are the noise itself
_SHORTEST_LINE = 6  # values; fewer tell no scale
_ROUNDS = 6
_MEDIAN_SCORE = 0.6745  # of the size of a standard normal number
_GEOMETRIC_SCORE = 0.53  # its geometric mean


class Line(NamedTuple):
    """All the values of one state, observable or time."""

    noun: str
    number: int


def _gaussian(fit: Fitted) -> Gaussian | None:
    """Return the likelihood, if it is that of expectation values with enough to spare for telling an outlier."""
    likelihood = fit.objective.likelihood
    has_spare = fit.dof > max(likelihood.count / 4, _GROSS_SCORE**2 / 2)
    return likelihood if isinstance(likelihood, Gaussian) and has_spare else None


def _scores(fit: Fitted, likelihood: Gaussian) -> Array | None:
    """Return the size of each residual in standard errors, (rows, columns); or None if none is gross."""
    residual = fit.iterate.score
    if likelihood.typical_weights is not None:
        residual = (likelihood.values - fit.values) * (True if likelihood.measured is None else likelihood.measured)
    if likelihood.own_weights is not None:
        residual *= np.sqrt(likelihood.own_weights)
    rounding = fit.objective.model.exact_share**2 * fit.objective.signal / likelihood.count
    stated = math.sqrt(max(likelihood.variance or 0.0, rounding))
    largest = max(residual.max(), -residual.min())
    if largest <= _GROSS_SCORE * stated:
        return None
    places = np.arange(0, residual.size, residual.size // SAMPLED_VALUES | 1)
    if likelihood.seen is not None:
        places = places[likelihood.seen.flat[places]]
    typical = np.median(abs(residual.flat[places])) / _MEDIAN_SCORE * math.sqrt(likelihood.count / fit.dof)
    return None if largest <= _GROSS_SCORE * typical else abs(residual) / max(typical, stated)


def _lines(fit: Fitted) -> Iterator[tuple[str, int, Array]]:
    """Yield each way to group the values: its noun, the axis that is summed, and the line of each row or column."""
    model = fit.objective.model
    columns = fit.objective.likelihood.values.shape[1]
    yield "state", 1, model.rows
    if columns > 1:
        yield "observable", 0, np.arange(columns)
    if model.is_over_time:
        yield "time", 1, np.unique(model.times, return_inverse=True)[1]


def _line_scores(fit: Fitted, likelihood: Gaussian, scores: Array) -> Iterator[tuple[str, Array, Array]]:
    """Yield for each way to group the values its noun, each value's line, and each line's typical score."""
    measured = np.ones(scores.shape, bool) if likelihood.measured is None else likelihood.measured
    logarithms = np.log(np.maximum(scores, 0.1), dtype=np.float32) * measured
    for noun, axis, line_of in _lines(fit):
        lengths = np.bincount(line_of, measured.sum(axis=axis))
        means = np.bincount(line_of, logarithms.sum(axis=axis)) / np.maximum(lengths, 1)
        typical = np.where(lengths < _SHORTEST_LINE, 1, np.exp(means) / _GEOMETRIC_SCORE)
        yield noun, np.expand_dims(line_of, axis), typical


def _outliers(fit: Fitted, likelihood: Gaussian) -> Array | None:
    """Return True for each value that is gross by itself. One that was left out before gets another chance."""
    scores = _scores(fit, likelihood)
    if scores is None:
        return None
    is_gross = scores > _GROSS_SCORE
    for _, line_of, typical in _line_scores(fit, likelihood, scores):
        is_gross &= scores > _GROSS_SCORE * typical[line_of]
    # Among few values, one outlier spoils its lines too. It still stands out by its share of the loss.
    fitted = scores if likelihood.seen is None else scores * likelihood.seen
    is_gross |= (fitted > _GROSS_SCORE) & (fitted**2 > GROSS * energy(fitted))
    return is_gross if 0 < np.count_nonzero(is_gross) <= _RARE * likelihood.count else None


def keeps_outliers(fit: Fitted) -> bool:
    """Return whether the values have outliers that the user has asked to keep."""
    likelihood = _gaussian(fit)
    return (
        likelihood is not None
        and not fit.search.policy.wanted.drops_outliers
        and _outliers(fit, likelihood) is not None
    )


def _is_physics(fit: Fitted) -> bool:
    """Return whether a floor or one more operator takes most of the loss. No such thing takes scattered values."""
    search = fit.search
    if not fit.rank:
        return False
    starts = [search.enlarged(fit, 1)] if fit.rank < search.largest else []
    starts.append(first_step_of_floor(fit))
    hopeful = (start for start in starts if fit.objective.at(start).loss < (1 - GROSS) * fit.loss)

    def has_halved(iterate: Iterate, hope: float) -> bool:
        return iterate.loss < fit.loss / 2

    return any(has_halved(search.descend(start, has_halved, ROUGH).iterate, 0) for start in hopeful)


def screened(fit: Fitted) -> Fitted:
    """Return the optimum without the gross outliers. It is the fit itself if they are those that it leaves out."""
    likelihood = _gaussian(fit)
    if likelihood is None or not fit.search.policy.wanted.drops_outliers:
        return fit
    best = fit
    for _ in range(_ROUNDS):
        outliers = _outliers(best, likelihood)
        if np.array_equal(np.asarray(outliers), np.asarray(likelihood.outliers)):
            break
        if best is fit and likelihood.outliers is None and _is_physics(fit):
            break
        likelihood = replace(likelihood, outliers=outliers)
        best = best.continued(best.search.on(likelihood=likelihood))
    return best


def line_that_is_off(fit: Fitted) -> Line | None:
    """Return the worst line, if a few hold most of the loss and it is off as by a wrong sign, scale or label."""
    likelihood = _gaussian(fit)
    scores = None if likelihood is None or fit.residual.is_verified else _scores(fit, likelihood)
    if likelihood is None or scores is None:
        return None
    scores = scores if likelihood.seen is None else scores * likelihood.seen
    noun, line_of, typical = max(_line_scores(fit, likelihood, scores), key=lambda found: found[2].max())
    is_off = np.broadcast_to(typical[line_of] > _GROSS_SCORE / 2, scores.shape)
    is_off = is_off & (scores < _GROSS_SCORE * typical[line_of])  # an outlier that was kept is no fault of its line
    if energy(scores[is_off]) <= energy(scores) / 2:  # weak noise, too, moves a few observables more than most
        return None
    own = np.broadcast_to(line_of == np.argmax(typical), scores.shape)
    own = own if likelihood.seen is None else own & likelihood.seen
    if np.ptp(fit.values[own]) <= fit.residual.variance**0.5 * 1e-3:  # the identity, which tells of the map's kind
        return None
    residual = (likelihood.values - fit.values)[own]
    # A line that is merely noisier than the rest follows neither its fitted values nor a constant.
    regressors = np.column_stack([fit.values[own], np.ones(len(residual))])
    left = energy(residual - regressors @ np.linalg.lstsq(regressors, residual)[0])
    extension = chance.Extension(2, 1.0, RANK_LEVEL / len(typical))
    is_systematic = chance.significance(energy(residual), left, extension, len(residual) - 2, None) > 1
    return Line(noun, int(np.argmax(typical))) if is_systematic else None


def mistaken_line(fit: Fitted) -> Line | None:
    """Return the line that is off, unless a larger model would mend it."""
    line = line_that_is_off(fit)
    return None if line is None or _is_physics(fit) else line
