"""The loss is a comb in a term that turns many times but is seen only faintly, as a blockade is.

No descent leaves its tooth, and the error bar speaks of that tooth alone. So such a term is scanned.
"""

import math
from itertools import compress

import numpy as np

from qsuper._diagnostics.coefficients import coefficient_spread
from qsuper._dynamics.named import hamiltonian_of, with_hamiltonian
from qsuper._dynamics.scan_start import speeds_of
from qsuper._noise.terms import HAMILTONIAN
from qsuper._selection.search import Fitted
from qsuper._support.arrays import Array

_FAINT = 0.1  # radians; a phase at the last time that is known better leaves the next tooth ten errors away
_OCTAVES = {False: 1.0, True: 1 / 6}  # to either side, by whether the term was guessed
_MOST_POINTS = 100  # to either side
_BEFORE_A_REFIT = 4  # times what chance allows; a point of the scan may lie half way up its tooth


def _faint_phases(fit: Fitted) -> Array:
    """Return the radians by which each term of H turns in all, or zero where no other tooth can be near."""
    iterate = fit.iterate
    in_radians = 2 * speeds_of(fit.objective, fit.parameters) * fit.objective.model.times.max()
    phases = abs(hamiltonian_of(fit)) * in_radians
    if not (phases > 2 * np.pi).any():
        return 0 * phases
    spread = coefficient_spread(iterate, iterate.information(np.empty((0, 0))), fit.residual.variance)
    errors = spread.errors(HAMILTONIAN) * in_radians
    return phases * ((phases > 2 * np.pi) & (errors > _FAINT) & np.isfinite(errors))


def _profiled_loss(fit: Fitted, values: Array, inverse: Array) -> float:
    """Return the loss at another H, less what H could still gain by the fit's own slopes and `inverse` information."""
    trial = fit.objective.at(with_hamiltonian(fit.parameters, values))
    if math.isinf(trial.loss):
        return math.inf
    slopes = fit.iterate.prediction.adjoint(trial.score)[HAMILTONIAN]
    return trial.loss - slopes @ inverse @ slopes


def other_teeth(fit: Fitted, guess: Array) -> list[Array]:
    """Return the H near the optima along each such term that may rival the fit. `guess` is NaN where there is none."""
    phases = _faint_phases(fit)
    own = hamiltonian_of(fit)
    teeth: list[Array] = []
    for place in np.flatnonzero(phases):
        octaves = _OCTAVES[not np.isnan(guess[place])]
        count = min(math.ceil(octaves * phases[place] / 2), _MOST_POINTS)
        is_own = np.arange(len(own)) == place
        trials = [own * factor**is_own for factor in 2 ** np.linspace(-octaves, octaves, 2 * count + 1)]
        information = fit.iterate.information(np.empty((0, 0)))[: len(own), : len(own)]
        inverse = np.linalg.pinv(information * np.outer(~is_own, ~is_own), hermitian=True)
        losses = np.array([_profiled_loss(fit, trial, inverse) for trial in trials])
        is_dip = (losses <= np.r_[np.inf, losses[:-1]]) & (losses <= np.r_[losses[1:], np.inf])
        is_dip[count] = False
        teeth += compress(trials, is_dip & (losses <= fit.loss + _BEFORE_A_REFIT * fit.slack))
    return teeth
