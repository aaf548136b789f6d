"""The best of a scan's many local optima."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qsuper._diagnostics.verdict import unexplained_share
from qsuper._dynamics.named import hamiltonian_of, with_hamiltonian, with_likely_readout
from qsuper._dynamics.response import possible_responses, with_solved_response
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.pauli_channel import NO_RATES
from qsuper._models.model import SAMPLED_STATES
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import DENSE_UP_TO, HAMILTONIAN, JUMPS
from qsuper._optimise.objective import Iterate, Objective
from qsuper._optimise.optimiser import NEARLY_SETTLED, ROUGH, minimise
from qsuper._selection.decisions import try_starts
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import CLEARLY, GROSS, LEAST_EXCESS, RESTARTS
from qsuper._stages.blocks import Block
from qsuper._starts.stretches import STRETCH_BLUR, stretch_ends, through_stretches
from qsuper._support.arrays import Array, dagger, energy, interleaved
from qsuper._support.memory import ENTRIES_IN_CACHE

SAME_PHASE = 0.2
"""Radians, by the last time, within which two optima are one."""

_PEAKS = 3
_MIRRORED = 4  # below so many terms, and up to this dimension, the mirrors cover the other optima
_CONFIRMATIONS = 5
_FEW_TRACES = 10  # for each term
_AMPLE_TRACES = 100  # for each term
_MOVE = 0.15  # of the frequency in the traces: about how far a term moves in one stretch
_HALF_THE_SIGNAL = 0.7  # of its amplitude; a start in the right valley leaves less, whatever it still lacks
_BEYOND_DECAY = 10  # on kets a response also stands in for decay, but cuts the loss by less than this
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
        times = model.times[model.rows == row]
        step = max(ENTRIES_IN_CACHE // max(trace.shape), 1)
        for first in range(0, len(grid), step):
            phases = np.exp(1j * np.outer(grid[first : first + step], times))
            power[first : first + step] += (abs(phases @ trace) ** 2).sum(axis=1)
    tops = np.flatnonzero((power >= np.r_[0, power[:-1]]) & (power >= np.r_[power[1:], 0]))
    return grid[tops[np.argsort(-power[tops])[:_PEAKS]]]


def _noise(objective: Objective, start: Parameters) -> float:
    """Return the unit in which the loss counts a misfit. A start is rough, so values are blurred as counts are."""
    likelihood = objective.likelihood
    if isinstance(likelihood, Multinomial):
        return 1.0
    offsets = likelihood.values.mean(axis=0) if "response" in start.blocks else 0.0
    signal = likelihood.energy(likelihood.values - offsets)
    return ((likelihood.variance or 0.0) + STRETCH_BLUR**2 * signal / likelihood.count) ** 0.5 or 1.0


def speeds_of(objective: Objective, parameters: Parameters) -> Array:
    return objective.model.speeds(HAMILTONIAN, parameters.blocks[HAMILTONIAN].terms)


def _held_near(block: Block, widths: Array) -> Block:
    return block._replace(centre=block.values, width=widths)


def _through_stretches(objective: Objective, start: Parameters, frequency: float) -> Parameters:
    """Priors hold each term where it is until a stretch sees it, as a far coupling is when an excitation arrives.

    Unheld, it would leap away, and a huge rate would stand in for every term that is still too small.
    """
    times = objective.model.times
    noise = _noise(objective, start)
    jumps = start.blocks[JUMPS]
    held_jumps = _held_near(jumps, 1 / times.max() / noise / objective.model.speeds(JUMPS, jumps.terms))
    widths = _MOVE * frequency / noise / speeds_of(objective, start)

    def settled(stretch: Objective, first: Parameters) -> Parameters:
        """Only H is handed on, since short times tell the rates too poorly."""
        if stretch.likelihood.count < first.value_count:
            return first
        held = first.with_block(HAMILTONIAN, _held_near(first.blocks[HAMILTONIAN], widths))
        optimum = minimise(stretch.at(with_solved_response(stretch, held.with_block(JUMPS, held_jumps))), ROUGH)
        return with_hamiltonian(first, optimum.iterate.blocks[HAMILTONIAN].values)

    ends = stretch_ends(times, times[times > 0].min(), _GROWTH)
    return through_stretches(objective, times, ends[:-1], start, settled)[-1]


def _from_the_spectrum(objective: Objective, start: Parameters, frequencies: Array) -> Parameters:
    """Each term in turn takes half of whichever frequency suits it best."""
    for place, speed in enumerate(speeds_of(objective, start)):
        values = start.blocks[HAMILTONIAN].values
        is_own = np.arange(len(values)) == place
        choices = np.r_[values[place], frequencies / 2 / speed, -frequencies / 2 / speed]
        trials = [with_hamiltonian(start, np.where(is_own, choice, values)) for choice in choices]
        start = min(trials, key=lambda trial: objective.at(with_solved_response(objective, trial)).loss)
    return start


def _folded(objective: Objective, parameters: Parameters) -> Parameters | None:
    """Even times see each energy only up to pi / gap. Return the H of the lowest such energies, if that is another."""
    block = parameters.blocks[HAMILTONIAN]
    model = objective.model
    if model.dim > DENSE_UP_TO or not len(block.terms):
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
    speeds = speeds_of(aliases[0].objective, aliases[0].parameters)
    return min(aliases, key=lambda fit: energy(speeds * (hamiltonian_of(fit) - centre)))


def _optima(search: Search, starts: Iterable[Parameters], folds: bool) -> Iterator[Fitted]:
    """Yield the optimum from each start, or if it `folds` the slowest alias of that, where it fits as well."""
    lowest = math.inf

    def lags(iterate: Iterate, hope: float) -> bool:
        return iterate.loss - hope > 1.05 * lowest

    for start in starts:
        fit = search.descend(with_solved_response(search.objective, start), lags, NEARLY_SETTLED)
        slow = _folded(search.objective, fit.parameters) if folds else None
        if slow is not None and search.objective.at(slow).loss < 2 * fit.loss:
            alias = search.descend(slow, lags, NEARLY_SETTLED)
            fit = alias if alias.loss <= fit.loss + fit.slack else fit
        lowest = min(lowest, fit.loss)
        yield fit


def _traces(objective: Objective) -> float:
    """Return how many quantities are followed over time."""
    return objective.likelihood.count / len(np.unique(objective.model.times))


def _sampled(objective: Objective, term_count: int) -> Objective:
    """Return the objective of a few of the states, on which so many terms show."""
    model = objective.model
    ample = len(model.distinct_states()[0]) * _AMPLE_TRACES * term_count / _traces(objective)
    rows = model.sampled_rows(max(math.ceil(ample), SAMPLED_STATES // 3))
    return objective if model.has_jacobian or len(rows) == len(model.rows) else objective.of_rows(rows)


def _for_starts(objective: Objective, term_count: int) -> Objective:
    """Return an objective that is quicker, and has no pole."""
    objective = _sampled(objective, term_count)
    if isinstance(objective.likelihood, Multinomial):  # a wrong start makes some outcomes impossible
        objective = replace(objective, likelihood=objective.likelihood.blurred(STRETCH_BLUR))
    return objective


def _starts(search: Search, start: Parameters, guess: Array) -> Iterator[Parameters]:
    """Yield any guess as it stands, a slow start, up to N = 8 one from the spectrum, and then random ones.

    All begin with the guesses.
    """
    objective = _for_starts(search.objective, len(guess))
    model = objective.model
    frequencies = peaks(objective)
    fastest = 1.5 / model.finest_gap
    is_guessed = ~np.isnan(guess)
    for attempt in itertools.count():
        frequency = frequencies[max(attempt - 1, 0) % len(frequencies)]
        # Not zero, where a term that shows only in a cosine has no slope.
        size = frequency / 2 / max(len(guess), 1) ** 0.5 if attempt > 1 else 0.3 / model.times.max()
        drawn = np.clip(size * search.rng.standard_normal(len(guess)), -fastest, fastest) / speeds_of(objective, start)
        first = with_hamiltonian(start, np.where(is_guessed, guess, drawn))
        if attempt == 0 and is_guessed.any():
            yield first
        if attempt == 1 and model.has_jacobian:
            yield _from_the_spectrum(objective, first, frequencies)
        else:
            yield _through_stretches(objective, first, frequency)


def _confirmations(objective: Objective, guess: Array) -> int:
    """Return how many starts must reach an optimum that explains the data.

    With few traces, one term can make up for the wrong sign of another, and leave a residual that passes for noise.
    """
    if objective.model.dim <= _MIRRORED or len(guess) < _MIRRORED or _traces(objective) > _FEW_TRACES * len(guess):
        return 1
    return _CONFIRMATIONS if np.isnan(guess).any() else 2


def is_alias(rival: Array, fit: Fitted) -> bool:
    """Return whether another H differs by a term that turns by more than half a circle between two times."""
    speeds = abs(rival - hamiltonian_of(fit)) * speeds_of(fit.objective, fit.parameters)
    return bool(speeds.max(initial=0) * _usual_gap(fit.objective) > np.pi / 2)


def _from_several_starts(
    search: Search, start: Parameters, guess: Array, tries: int, *first: Parameters
) -> list[Fitted]:
    """Return optima, best first, once the best explains the data and is confirmed, or two agree that it cannot."""
    needed = _confirmations(search.objective, guess)
    starts = itertools.islice(_starts(search, start, guess), tries + needed - 1 if len(guess) else 1)
    optima = _optima(search, itertools.chain(first, starts), folds=bool(np.isnan(guess).all()))
    return try_starts(
        optima, lambda fit: fit.residual.is_verified, confirmations=lambda best: 1 if is_gross(best) else needed
    )


def is_gross(fit: Fitted, share: float = GROSS) -> bool:
    """Return whether much of the signal is unexplained. Values of unknown scale are held against their own spread."""
    if fit.residual.is_verified:
        return False
    likelihood = fit.objective.likelihood
    if isinstance(likelihood, Multinomial):
        return unexplained_share(fit) >= share
    seen = np.ones(likelihood.values.shape) if likelihood.seen is None else likelihood.seen
    means = (seen * likelihood.values).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    noise = (likelihood.variance or 0.0) * likelihood.count
    return fit.loss - noise >= share**2 * (likelihood.energy(likelihood.values - means) - noise)


def _at_any_scale(search: Search, start: Parameters, guess: Array, tries: int, gain: float) -> list[Fitted]:
    """Return the same. A signal that stays unexplained may be raw, so a response joins if it cuts the loss so much."""
    fits = _from_several_starts(search, start, guess, tries)
    for response in possible_responses(search.objective):
        if not is_gross(fits[0], _HALF_THE_SIGNAL):
            break
        wider = start.with_block("response", response)
        scouts = itertools.islice(_starts(search, wider, guess), RESTARTS)
        found = _optima(search, [with_hamiltonian(wider, hamiltonian_of(fits[0])), *scouts], folds=False)
        scout = min(found, key=lambda fit: fit.loss)
        if gain * scout.loss < fits[0].loss:
            fits = _from_several_starts(search, wider, guess, tries, scout.parameters)
    return fits


def starts_on_kets(objective: Objective, start: Parameters) -> bool:
    """Return whether starts may leave out the jumps and the bench: it is quicker, and no jump is known to be fast."""
    model = objective.model
    jumps = start.blocks[JUMPS]
    events = jumps.values @ model.speeds(JUMPS, jumps.terms) * model.times.max()
    return not model.has_jacobian and bool(start.bench or len(jumps.terms)) and events <= len(jumps.terms)


def _on_kets(search: Search, start: Parameters) -> tuple[Search, Parameters]:
    """Return a quick search, and a start, without the jumps and the flips in preparation."""
    pure = replace(search.objective, model=search.objective.model.with_pure_states())
    closed = replace(search, objective=_for_starts(pure, len(start.blocks[HAMILTONIAN].terms)))
    return closed, start.with_block(JUMPS, Block(*NO_RATES))


def _distinct_optima(fits: list[Fitted], known: Array) -> list[Fitted]:
    """Return the optima that come close to the first. Each comes once, and none has the known H."""
    limit = LEAST_EXCESS * fits[0].loss + fits[0].slack
    radians = speeds_of(fits[0].objective, fits[0].parameters) * fits[0].objective.model.times.max()
    found: list[Fitted] = []
    for fit in fits:
        distances = [abs(hamiltonian_of(fit) - other) * radians for other in (known, *map(hamiltonian_of, found))]
        is_new = all(distance.max(initial=0) > SAME_PHASE for distance in distances)
        if is_new and fit.loss <= limit:
            found.append(fit)
    return found


def _by_way_of_kets(search: Search, start: Parameters, guess: Array, tries: int) -> tuple[Fitted, list[Array]] | None:
    """Return the optimum from the guess or the best start on kets, and the H of others that come close there.

    Return None if the optimum must be confirmed, and kets explain too little for that.
    """
    closed, bare = _on_kets(search, start)
    needs_confirming = _confirmations(search.objective, guess) > 1
    is_guessed = ~np.isnan(guess)

    def finished(closed_fit: Fitted, values: Array) -> Fitted:
        whole = with_hamiltonian(start, values)
        if "response" in closed_fit.parameters.blocks:
            whole = whole.with_block("response", closed_fit.parameters.blocks["response"])
        return search.descend(_prepared(search, whole), tolerance=NEARLY_SETTLED)

    fits = []
    first = next(_optima(closed, _starts(closed, bare, guess), folds=not is_guessed.any()))
    if is_guessed.any() or not (needs_confirming or is_gross(first, _HALF_THE_SIGNAL)):
        fits.append(finished(first, np.where(is_guessed, guess, hamiltonian_of(first))))
        if fits[0].residual.is_verified and not needs_confirming:
            return fits[0], []

    closed_fits = _at_any_scale(closed, bare, guess, tries, _BEYOND_DECAY)
    best = closed_fits[0]
    if needs_confirming and is_gross(best):
        return None
    reached = first
    if not fits or first.loss > LEAST_EXCESS * best.loss + best.slack:
        fits.append(finished(best, hamiltonian_of(best)))
        reached = best
    others = _distinct_optima(closed_fits, hamiltonian_of(reached))
    return min(fits, key=lambda fit: fit.loss), [hamiltonian_of(other) for other in others]


def _prepared(search: Search, start: Parameters) -> Parameters:
    """Return a start for the whole model that saves it steps: fitted to a sample of many states, and with its bench."""
    start = with_solved_response(search.objective, start)
    sample = _sampled(search.objective, 4 * start.value_count)
    if len(sample.model.rows) < len(search.objective.model.rows) / 2:
        start = minimise(sample.at(start), ROUGH).iterate.parameters
    return with_likely_readout(sample, start)


def best_scan(
    search: Search, start: Parameters, guess: Array | None = None, tries: int = 10, may_use_kets: bool = True
) -> tuple[Fitted, list[Array]]:
    """Return the best optimum from several starts, and the coefficients of H in others that may fit alike.

    `guess` holds the user's coefficients of H, and NaN where they gave none.
    """
    guess = np.full(len(start.blocks[HAMILTONIAN].terms), np.nan) if guess is None else guess
    uses_kets = may_use_kets and len(guess) and starts_on_kets(search.objective, start)
    found = _by_way_of_kets(search, start, guess, tries) if uses_kets else None
    if found is not None:
        return found
    fits = _at_any_scale(search, start, guess, tries, CLEARLY)
    best = _preferred([fit for fit in fits if fit.loss <= fits[0].loss + fits[0].slack], np.nan_to_num(guess))
    return best, [hamiltonian_of(fit) for fit in _distinct_optima(fits, hamiltonian_of(best))]
