"""The best of a scan's many local optima."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qsuper._dynamics.named import with_hamiltonian
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import HAMILTONIAN, JUMPS
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import NEARLY_SETTLED, ROUGH, minimise
from qsuper._selection.decisions import try_starts
from qsuper._selection.search import Fitted, Search
from qsuper._stages.blocks import Block
from qsuper._starts.stretches import stretch_ends, through_stretches
from qsuper._support.arrays import Array, dagger, energy, interleaved

_PEAKS = 3
_BLUR = 0.05
_FOLDED_UP_TO = 64  # the dimension
_MIRRORED_DIM = 4  # up to this dimension, or this many terms, the mirrors cover the other optima
_MIRRORED_TERMS = 3
_CONFIRMATIONS = 5
_FEW_TRACES = 10  # for each term
_AMPLE_TRACES = 100  # for each term
_LEAST_STATES = 4
_MOVE = 0.15  # of the frequency in the traces: about how far a term moves in one stretch
_GROWTH = 2  # a scan has few settings, which fix a frequency less well than a whole design does


def _usual_gap(objective: Objective) -> float:
    return float(np.median(np.diff(np.unique(np.r_[0, objective.model.times]))))


def peaks(objective: Objective) -> Array:
    """Return the strongest angular frequencies in the traces, up to the one that the usual gap between times shows."""
    model = objective.model
    values = objective.likelihood.values
    grid = np.linspace(0, np.pi / _usual_gap(objective), min(8 * len(np.unique(np.r_[0, model.times])), 4000))[1:]
    power = np.zeros(len(grid))
    for row in np.unique(model.rows):
        trace = values[model.rows == row] - values[model.rows == row].mean(axis=0)
        power += (abs(np.exp(1j * np.outer(grid, model.times[model.rows == row])) @ trace) ** 2).sum(axis=1)
    tops = np.flatnonzero((power >= np.r_[0, power[:-1]]) & (power >= np.r_[power[1:], 0]))
    return grid[tops[np.argsort(-power[tops])[:_PEAKS]]]


def _noise(objective: Objective) -> float:
    """Return the unit in which the loss counts a misfit. A start is rough, so values are blurred as counts are."""
    likelihood = objective.likelihood
    if isinstance(likelihood, Multinomial):
        return 1.0
    return ((likelihood.variance or 0.0) + _BLUR**2 * objective.signal / likelihood.count) ** 0.5 or 1.0


def _speeds(objective: Objective, parameters: Parameters) -> Array:
    return objective.model.speeds(HAMILTONIAN, parameters.blocks[HAMILTONIAN].terms)


def _held_near(block: Block, widths: Array) -> Block:
    return block._replace(centre=block.values, width=widths)


def _through_stretches(objective: Objective, start: Parameters, frequency: float) -> Parameters:
    """Priors hold each term where it is until a stretch sees it, as a far coupling is when an excitation arrives.

    Unheld, it would leap away, and a huge rate would stand in for every term that is still too small.
    """
    times = objective.model.times
    noise = _noise(objective)
    jumps = start.blocks[JUMPS]
    held_jumps = _held_near(jumps, 1 / times.max() / noise / objective.model.speeds(JUMPS, jumps.terms))
    widths = _MOVE * frequency / noise / _speeds(objective, start)

    def settled(stretch: Objective, first: Parameters) -> Parameters:
        """Only H is handed on, since short times tell the rates too poorly."""
        if stretch.likelihood.count < first.value_count:
            return first
        held = first.with_block(HAMILTONIAN, _held_near(first.blocks[HAMILTONIAN], widths))
        optimum = minimise(stretch.at(held.with_block(JUMPS, held_jumps)), ROUGH)
        return with_hamiltonian(first, optimum.iterate.blocks[HAMILTONIAN].values)

    ends = stretch_ends(times, times[times > 0].min(), _GROWTH)
    return through_stretches(objective, times, ends[:-1], start, settled)[-1]


def _from_the_spectrum(objective: Objective, start: Parameters, frequencies: Array) -> Parameters:
    """Each term in turn takes half of whichever frequency suits it best."""
    for place, speed in enumerate(_speeds(objective, start)):
        values = start.blocks[HAMILTONIAN].values
        is_own = np.arange(len(values)) == place
        choices = np.r_[values[place], frequencies / 2 / speed, -frequencies / 2 / speed]
        trials = [with_hamiltonian(start, np.where(is_own, choice, values)) for choice in choices]
        start = min(trials, key=lambda trial: objective.at(trial).loss)
    return start


def _folded(objective: Objective, parameters: Parameters) -> Parameters | None:
    """Even times see each energy only up to pi / gap. Return the H of the lowest such energies, if that is another."""
    block = parameters.blocks[HAMILTONIAN]
    model = objective.model
    if model.dim > _FOLDED_UP_TO or not len(block.terms):
        return None
    period = np.pi / _usual_gap(objective)
    terms = np.array([term.operator.toarray() for term in model.terms.listed(HAMILTONIAN, block.terms)])
    terms -= np.einsum("kii->k", terms)[:, None, None] * np.eye(model.dim) / model.dim
    energies, states = np.linalg.eigh(np.tensordot(block.values, terms, 1))
    turns = np.rint(energies / period)
    if not turns.any():
        return None
    slow = (states * (energies - period * turns)) @ dagger(states)
    values = np.linalg.lstsq(interleaved(terms).reshape(len(terms), -1).T, interleaved(slow).ravel())[0]
    return with_hamiltonian(parameters, values)


def _preferred(aliases: list[Fitted], centre: Array) -> Fitted:
    """Return the fit that is nearest to the user's guess, or else the slowest."""
    speeds = _speeds(aliases[0].objective, aliases[0].parameters)
    return min(aliases, key=lambda fit: energy(speeds * (fit.parameters.blocks[HAMILTONIAN].values - centre)))


def _optima(search: Search, starts: Iterable[Parameters], folds: bool) -> Iterator[Fitted]:
    """Yield the optimum from each start, or if it `folds` the slowest alias of that, where it fits as well."""
    lowest = math.inf

    def lags(iterate: Iterate, hope: float) -> bool:
        return iterate.loss - hope > 1.05 * lowest

    for start in starts:
        fit = search.descend(start, lags, NEARLY_SETTLED)
        slow = _folded(search.objective, fit.parameters) if folds else None
        if slow is not None and search.objective.at(slow).loss < 2 * fit.loss:
            alias = search.descend(slow, tolerance=NEARLY_SETTLED)
            fit = alias if alias.loss <= fit.loss + fit.slack else fit
        lowest = min(lowest, fit.loss)
        yield fit


def _traces(objective: Objective) -> float:
    """Return how many quantities are followed over time."""
    return objective.likelihood.count / len(np.unique(objective.model.times))


def _for_starts(objective: Objective, term_count: int) -> Objective:
    """Return an objective that is quicker, and has no pole."""
    model = objective.model
    if not model.has_jacobian:  # a few terms show on a few states
        ample = len(model.distinct_states()[0]) * _AMPLE_TRACES * term_count / _traces(objective)
        objective = objective.of_rows(model.sampled_rows(max(math.ceil(ample), _LEAST_STATES)))
    if isinstance(objective.likelihood, Multinomial):  # a wrong start makes some outcomes impossible
        objective = replace(objective, likelihood=objective.likelihood.blurred(_BLUR))
    return objective


def _starts(search: Search, start: Parameters, guess: Array) -> Iterator[Parameters]:
    """Yield a slow start, up to N = 8 one from the spectrum, and then random ones. All begin with the guesses."""
    objective = _for_starts(search.objective, len(guess))
    model = objective.model
    frequencies = peaks(objective)
    fastest = 1.5 / model.finest_gap
    is_guessed = ~np.isnan(guess)
    for attempt in itertools.count():
        frequency = frequencies[max(attempt - 1, 0) % len(frequencies)]
        # Not zero, where a term that shows only in a cosine has no slope.
        size = frequency / 2 / max(len(guess), 1) ** 0.5 if attempt > 1 else 0.3 / model.times.max()
        drawn = np.clip(size * search.rng.standard_normal(len(guess)), -fastest, fastest) / _speeds(objective, start)
        first = with_hamiltonian(start, np.where(is_guessed, guess, drawn))
        if attempt == 1 and is_guessed.any():
            yield first
        elif attempt == 1 and model.has_jacobian:
            yield _from_the_spectrum(objective, first, frequencies)
        else:
            yield _through_stretches(objective, first, frequency)


def _confirmations(objective: Objective, guess: Array) -> int:
    """Return how many starts must reach an optimum that explains the data.

    With few traces, one term can make up for the wrong sign of another, and leave a residual that passes for noise.
    """
    is_mirrored = objective.model.dim <= _MIRRORED_DIM or len(guess) <= _MIRRORED_TERMS
    if is_mirrored or _traces(objective) > _FEW_TRACES * len(guess):
        return 1
    return _CONFIRMATIONS if np.isnan(guess).any() else 2


def _is_alias(rival: Fitted, fit: Fitted) -> bool:
    """Return whether two fits differ by a term that turns by more than half a circle between two times."""
    change = rival.parameters.blocks[HAMILTONIAN].values - fit.parameters.blocks[HAMILTONIAN].values
    speeds = abs(change) * _speeds(fit.objective, fit.parameters)
    return bool(speeds.max(initial=0) * _usual_gap(fit.objective) > np.pi / 2)


def best_scan(
    search: Search, start: Parameters, guess: Array | None = None, tries: int = 10
) -> tuple[Fitted, list[Array]]:
    """Return the best optimum from several starts, and the coefficients of H in others that fit alike.

    Starts are tried until the best explains the data and is confirmed, or until two agree on one that does not.
    `guess` holds the user's coefficients of H, and NaN where they gave none.
    """
    count = len(start.blocks[HAMILTONIAN].terms)
    guess = np.full(count, np.nan) if guess is None else guess
    needed = _confirmations(search.objective, guess)
    starts = itertools.islice(_starts(search, start, guess), tries + needed - 1 if count else 1)
    optima = _optima(search, starts, folds=bool(np.isnan(guess).all()))
    fits = try_starts(optima, lambda fit: fit.residual.is_verified, confirmations=needed)
    alike = [fit for fit in fits if fit.loss <= fits[0].loss + fits[0].slack]
    best = _preferred(alike, np.nan_to_num(guess))
    rivals = [fit for fit in alike if needed > 1 and fit is not best and not _is_alias(fit, best)]
    return best, [fit.parameters.blocks[HAMILTONIAN].values for fit in rivals]
