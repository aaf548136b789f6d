"""A start for a time series: from a generator of zero, through ever longer stretches of it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import Factors, fastest_rates, lindbladian, zero_map
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import NEARLY_SETTLED
from qsuper._selection.floors import first_terms
from qsuper._selection.policy import Policy, Wanted, is_generic
from qsuper._selection.rank_path import choose_rank
from qsuper._selection.search import Search
from qsuper._stages.blocks import Blocks
from qsuper._starts.start import Start
from qsuper._starts.stretches import STRETCH_BLUR, stretch_ends, through_stretches
from qsuper._support.arrays import energy


def series_start(whole: Objective, bench: Blocks, wanted: Wanted, rng: np.random.Generator) -> Start:
    """Return the start for a series with no named terms, from stretches of ever longer times."""
    times = whole.model.times
    dim = whole.model.dim
    earliest = times[times > 0].min()
    first = whole.of_rows(times == earliest)
    parameters = Parameters(lindbladian(np.zeros((dim, dim), complex), zero_map(dim)), bench)
    if wanted.allows_floor:
        parameters = parameters.with_terms(first_terms(whole))
    if isinstance(first.likelihood, Multinomial):  # a state that stands still makes some outcomes impossible
        blurred = Search(replace(first, likelihood=first.likelihood.blurred(STRETCH_BLUR)), rng).about(parameters)
        parameters = blurred.descend(parameters, tolerance=NEARLY_SETTLED).parameters
    # From half of the series on, the whole is no harder than a stretch.
    ends = [end for end in stretch_ends(times, earliest)[:-1] if end == earliest or end < times.max() / 2]
    parameters = through_stretches(whole, times, ends, parameters, partial(_settled, wanted.cap, rng))[-1]
    return Start(
        parameters, is_generic=_is_large_and_generic(whole), design_warning=partial(_coarse_times, whole, _leaps(first))
    )


def _is_large_and_generic(series: Objective) -> bool:
    """Up to the reach of the plain path, the shortcuts of a series save too little."""
    return is_generic(series) and series.model.dim > PLAIN_UP_TO


def _settled(cap: int | None, rng: np.random.Generator, stretch: Objective, start: Parameters) -> Parameters:
    """Return the optimum of a stretch, with more jumps if it needs them."""
    if stretch.dof(start) <= 0:
        return start
    policy = Policy(is_generic=_is_large_and_generic(stretch), tolerance=NEARLY_SETTLED)
    fit = Search(stretch, rng, policy).about(start).descend(start)
    if fit.residual.is_noise:
        return fit.parameters
    return choose_rank(fit.search, fit, cap, prune=False).chosen.parameters


def _leaps(first: Objective) -> bool:
    """Return whether the states have moved, by the first time, about as far as they differ among themselves."""
    still = first.model.uninformative_values()
    return energy(first.likelihood.residual(still)) > energy(still - still.mean(axis=0)) / 2


def _coarse_times(whole: Objective, leaps: bool, generator: Factors, failed: bool) -> Diagnostic | None:
    """Return a finding if the generator may be an alias, because the times do not resolve its motion."""
    gap = whole.model.finest_gap
    frequency, decay = fastest_rates(generator)
    is_aliased = max(frequency, decay) * gap > math.pi
    # After a leap the fit may be an alias, whose many jumps leave a residual that passes for noise.
    is_unconfirmed = failed or (whole.likelihood.variance is None and (frequency + 2 * decay) * gap > 2)
    return findings.times_too_coarse(gap) if is_aliased or (leaps and is_unconfirmed) else None
