"""A start for a time series: from a generator of zero, through ever longer stretches of it."""

import math
from dataclasses import replace

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._likelihoods.multinomial import Multinomial
from qsuper._maps.factors import Factors, fastest_rates, lindbladian, zero_map
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._optimise.optimiser import SETTLED
from qsuper._selection.floors import floor_terms
from qsuper._selection.rank_path import choose_rank
from qsuper._selection.search import Search
from qsuper._selection.select import Wanted
from qsuper._stages.blocks import Blocks
from qsuper._starts.start import Start
from qsuper._support.arrays import energy

_GROWTH, _BLUR = 4, 0.05


def series_start(whole: Objective, bench: Blocks, wanted: Wanted, rng: np.random.Generator) -> Start:
    """An error in a frequency misleads once its phase has wound round, so each stretch prepares the next."""
    model = whole.model
    times = np.unique(model.times[model.times > 0])
    parameters = Parameters(lindbladian(np.zeros((model.dim,) * 2, complex), zero_map(model.dim)), bench)
    if wanted.allows_floor:
        parameters = parameters.with_terms(next(floor_terms(whole), {}))
    first, end = whole.of_rows(model.times == times[0]), float(times[0])
    if isinstance(first.likelihood, Multinomial):  # a state that stands still makes some outcomes impossible
        blurred = Search(replace(first, likelihood=first.likelihood.blurred(_BLUR)), rng)
        parameters = blurred.descend(parameters, tolerance=30 * SETTLED).parameters
    while len(times) > 1 and (end == times[0] or end < times[-1] / 2):
        stretch = whole.of_rows(model.times <= end)
        if stretch.dof(parameters) > 0:
            search = Search(stretch, rng)
            search.most_simulated = 0  # an unclear jump is tested again on the whole series
            fit = search.descend(parameters, tolerance=30 * SETTLED)
            fit = fit if search.explains(fit) else choose_rank(search, fit, wanted.cap, prune=False).chosen
            parameters = fit.parameters
        later = times[times > end]
        end = float(later[later <= _GROWTH * end].max(initial=later[0]))

    still, gap = first.model.baseline(), model.finest_gap
    leaps = energy(first.likelihood.residual(still)) > energy(still - still.mean(axis=0)) / 2

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        frequency, decay = fastest_rates(core)
        # After a leap the fit may be an alias, whose many jumps leave a residual that passes for noise.
        unconfirmed = failed or (whole.likelihood.variance is None and (frequency + 2 * decay) * gap > 2)
        aliased = max(frequency, decay) * gap > math.pi
        return findings.times_too_coarse(gap) if aliased or (leaps and unconfirmed) else None

    return Start(parameters, flaw=flaw)
