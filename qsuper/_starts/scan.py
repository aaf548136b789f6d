"""The best of a scan's many local optima."""

from dataclasses import replace

import numpy as np

from qsuper._likelihoods.multinomial import Multinomial
from qsuper._models.parameters import Parameters
from qsuper._models.scan import strings
from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import NEARLY_SETTLED, ROUGH, GiveUp, minimise
from qsuper._selection import chance
from qsuper._selection.scan import with_hamiltonian
from qsuper._selection.search import Fitted, Search
from qsuper._starts.stretches import stretch_ends, through_stretches
from qsuper._support.arrays import Array, dagger, energy

_PEAKS, _BLUR = 3, 0.05
_GROWTH = 2  # a scan has few settings, which fix a frequency less well than a whole design does


def _usual_gap(objective: Objective) -> float:
    return float(np.median(np.diff(np.unique(np.r_[0, objective.model.times]))))


def peaks(objective: Objective) -> Array:
    """The strongest angular frequencies in the traces, up to the one that the usual gap between times can show."""
    model, values = objective.model, objective.likelihood.values
    grid = np.linspace(0, np.pi / _usual_gap(objective), min(8 * len(np.unique(np.r_[0, model.times])), 4000))[1:]
    power = np.zeros(len(grid))
    for row in np.unique(model.rows):
        trace = values[model.rows == row] - values[model.rows == row].mean(axis=0)
        power += (abs(np.exp(1j * np.outer(grid, model.times[model.rows == row])) @ trace) ** 2).sum(axis=1)
    tops = np.flatnonzero((power >= np.r_[0, power[:-1]]) & (power >= np.r_[power[1:], 0]))
    return grid[tops[np.argsort(-power[tops])[:_PEAKS]]]


def _noise(objective: Objective) -> float:
    """The unit in which the loss counts a misfit. A start is rough, so expectation values are blurred as counts are."""
    if isinstance(likelihood := objective.likelihood, Multinomial):
        return 1.0
    return ((likelihood.variance or 0.0) + _BLUR**2 * objective.signal / likelihood.count) ** 0.5 or 1.0


def _through_stretches(objective: Objective, start: Parameters, frequency: float) -> Parameters:
    """A prior as wide as the traces' frequency keeps a term that the first times hardly see from leaping away."""
    times = objective.model.times
    width = frequency / 2 / _noise(objective)

    def settled(stretch: Objective, first: Parameters) -> Parameters:
        """Only H is handed on, since short times tell the rates too poorly."""
        if stretch.likelihood.count < first.value_count:
            return first
        held = first.with_block("hamiltonian", first.blocks["hamiltonian"]._replace(width=width))
        return with_hamiltonian(first, minimise(stretch.at(held), ROUGH).iterate.blocks["hamiltonian"].values)

    ends = stretch_ends(times, times[times > 0].min(), _GROWTH)
    return through_stretches(objective, times, ends[:-1], start, settled)[-1]


def _from_the_spectrum(objective: Objective, start: Parameters, frequencies: Array) -> Parameters:
    """Each term in turn takes half of whichever frequency suits it best."""
    for place in range(len(start.blocks["hamiltonian"].terms)):
        values = start.blocks["hamiltonian"].values
        own = np.arange(len(values)) == place
        trials = [
            with_hamiltonian(start, np.where(own, h, values))
            for h in np.r_[values[place], frequencies / 2, -frequencies / 2]
        ]
        start = min(trials, key=lambda trial: objective.at(trial).loss)
    return start


def _folded(objective: Objective, parameters: Parameters) -> Parameters | None:
    """Even times see each energy only up to pi / gap. So the H of the lowest such energies, if that is another."""
    block, dim, period = parameters.blocks["hamiltonian"], objective.model.dim, np.pi / _usual_gap(objective)
    paulis = strings(block.terms, dim)
    energies, states = np.linalg.eigh(np.tensordot(block.values, paulis, 1))
    if not (turns := np.rint(energies / period)).any():
        return None
    slow = (states * (energies - period * turns)) @ dagger(states)
    return with_hamiltonian(parameters, np.tensordot(paulis.conj(), slow, 2).real / dim)


def _preferred(fits: list[Fitted]) -> Fitted:
    """Among those that fit alike, which are aliases, the one of lowest frequency."""
    best = min(fits, key=lambda fit: fit.loss)
    alike = [fit for fit in fits if fit.loss - best.loss <= best.residual.variance * chance.Extension(1).most_gain]
    return min(alike, key=lambda fit: energy(fit.parameters.blocks["hamiltonian"].values))


def _lags(fits: list[Fitted]) -> GiveUp | None:
    """A descent is given up once it cannot reach the best so far."""
    return (lambda iterate, hope: iterate.loss - hope > 1.05 * fits[0].loss) if fits else None


def best_scan(search: Search, start: Parameters, tries: int = 10) -> Fitted:
    """From a slow start, a spectral one and then random ones, until one explains the data or two agree."""
    objective, count, fits = search.objective, len(start.blocks["hamiltonian"].terms), list[Fitted]()
    if isinstance(objective.likelihood, Multinomial):  # a wrong start makes some outcomes impossible
        objective = replace(objective, likelihood=objective.likelihood.blurred(_BLUR))
    frequencies, fastest = peaks(objective), 1.5 / objective.model.finest_gap
    for attempt in range(tries if count else 1):
        frequency = frequencies[max(attempt - 1, 0) % len(frequencies)]
        # Not zero, where a term that shows only in a cosine has no slope.
        size = frequency / 2 / max(count, 1) ** 0.5 if attempt > 1 else 0.3 / objective.model.times.max()
        drawn = with_hamiltonian(start, np.clip(size * search.rng.standard_normal(count), -fastest, fastest))
        is_spectral = attempt == 1 and objective.model.has_jacobian
        guess = (
            _from_the_spectrum(objective, drawn, frequencies)
            if is_spectral
            else _through_stretches(objective, drawn, frequency)
        )
        found = [search.descend(guess, _lags(fits), NEARLY_SETTLED)]
        slow = _folded(objective, found[0].parameters)
        if slow is not None and search.objective.at(slow).loss < 2 * found[0].loss:
            found.append(search.descend(slow, tolerance=NEARLY_SETTLED))
        fits = sorted(fits + found, key=lambda fit: fit.loss)
        if fits[0].residual.is_verified or (attempt > 1 and fits[1].loss <= 1.05 * fits[0].loss):
            break
    return _preferred(fits)
