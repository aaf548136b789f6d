"""The loss is a comb in a term that turns many times but is seen only faintly, as a blockade is.

No descent leaves its tooth, and the error bar speaks of that tooth alone. So such a term is scanned.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from qsuper._diagnostics.coefficients import coefficient_spread
from qsuper._dynamics.named import hamiltonian_of, with_hamiltonian
from qsuper._dynamics.scan_start import SAME_PHASE, is_gross, speeds_of
from qsuper._noise.terms import HAMILTONIAN
from qsuper._selection.search import Fitted
from qsuper._support.arrays import Array
from qsuper._support.threads import map_in_threads

_OCTAVES = {False: 1.0, True: 1 / 6}  # to either side, by whether the term was guessed
_MOST_POINTS = 100  # to either side
_BEFORE_A_REFIT = 4  # times what chance allows; a point of the scan may lie half way up its tooth


class Comb(NamedTuple):
    """The H near each other optimum of a scan, and at each of its points that fits about as well as the fit."""

    teeth: list[Array]
    plateau: list[Array]


def _faint_phases(fit: Fitted) -> Array:
    """Return the radians by which each term of H turns in all, or zero where no other tooth can be near."""
    iterate = fit.iterate
    in_radians = 2 * speeds_of(fit.objective, fit.parameters) * fit.objective.model.times.max()
    phases = abs(hamiltonian_of(fit)) * in_radians
    if not (phases > 2 * np.pi).any() or is_gross(fit):
        return 0 * phases
    spread = coefficient_spread(iterate, iterate.information(np.empty((0, 0))), fit.residual.variance)
    errors = spread.errors(HAMILTONIAN) * in_radians
    return phases * ((phases > 2 * np.pi) & (errors > SAME_PHASE) & np.isfinite(errors))


def _profiled_losses(fit: Fitted, trials: list[Array], place: int) -> Array:
    """Return the loss at each H, less what its terms but one could still gain, going by the fit's own slopes."""
    is_free = np.arange(len(trials[0])) != place
    information = fit.iterate.information(np.empty((0, 0)))[: len(is_free), : len(is_free)]
    inverse = np.linalg.pinv(information * np.outer(is_free, is_free), hermitian=True)
    rows = np.arange(len(fit.objective.model.rows))

    def misfit(values: Array) -> tuple[float, Array]:
        trial = fit.objective.of_rows(rows).at(with_hamiltonian(fit.parameters, values))  # a model for each thread
        return trial.loss, trial.score if math.isfinite(trial.loss) else 0 * fit.iterate.score

    losses, scores = zip(*map_in_threads(misfit, trials), strict=True)
    slopes = np.array([fit.iterate.prediction.adjoint(score)[HAMILTONIAN] for score in scores])
    return np.array(losses) - np.sum(slopes @ inverse * slopes, axis=1)


def scanned(fit: Fitted, guess: Array) -> Comb:
    """Return what may rival the fit along each such term. `guess` is NaN where there is none."""
    phases = _faint_phases(fit)
    own = hamiltonian_of(fit)
    comb = Comb([], [])
    for place in np.flatnonzero(phases).tolist():
        octaves = _OCTAVES[not np.isnan(guess[place])]
        count = min(math.ceil(octaves * phases[place] / 2), _MOST_POINTS)
        is_own = np.arange(len(own)) == place
        trials = [own * factor**is_own for factor in 2 ** np.linspace(-octaves, octaves, 2 * count + 1)]
        losses = _profiled_losses(fit, trials, place)
        is_dip = (losses <= np.r_[np.inf, losses[:-1]]) & (losses <= np.r_[losses[1:], np.inf])
        is_dip[count] = False
        comb.teeth.extend(compress(trials, is_dip & (losses <= fit.loss + _BEFORE_A_REFIT * fit.slack)))
        comb.plateau.extend(compress(trials, losses <= fit.loss + 2 * fit.slack))
    return comb
