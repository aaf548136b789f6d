"""A start for a time series: from a generator of zero, through ever longer stretches of it."""

import math
import sys
from dataclasses import replace

import numpy as np

from qsuper._judging import findings
from qsuper._judging.findings import Diagnostic
from qsuper._judging.ladder import climb
from qsuper._judging.refinement import Wanted
from qsuper._judging.search import Search
from qsuper._judging.verdict import Hints
from qsuper._maps.factors import Factors, fastest_rates, lindbladian, zero_map
from qsuper._sensing.dynamics.series import Series
from qsuper._sensing.model import Point
from qsuper._solvers.objective import Objective
from qsuper._solvers.optimiser import SETTLED
from qsuper._starts.start import Start
from qsuper._support.arrays import energy

_GROWTH = 4
_SEED = 0.01  # the decay over a stretch that each rate of the floor is given afresh, lest it stay at zero


def _until(whole: Objective, model: Series, end: float) -> Objective:
    kept = model.readings.row_times <= end
    return replace(
        whole, model=Series(model.readings.subset(kept), model.accuracy), scatter=whole.scatter.of_rows(kept)
    )


def series_start(whole: Objective, wanted: Wanted, rng: np.random.Generator) -> Start:
    """An error in a frequency misleads once its phase has wound round, so each stretch prepares the next."""
    model = whole.model
    assert isinstance(model, Series)
    times = model.readings.times[model.readings.times > 0]
    point = Point(lindbladian(np.zeros((model.dim,) * 2, complex), zero_map(model.dim)))
    unit = wanted.unit_floor if wanted.floor or wanted.tests_floor else point.floor
    point, end = point._replace(floor=0 * unit), float(times[0])
    while True:
        point = point._replace(floor=point.floor + unit * (_SEED / end / max(len(unit), 1)))
        if len(times) == 1 or (end > times[0] and end >= times[-1] / 2):
            break
        stretch = _until(whole, model, end)
        if stretch.dof(point) > 0:
            search = Search(stretch, rng, eager=False)
            point = climb(search, search.descend(point, tolerance=30 * SETTLED), wanted.cap, prune=False).chosen.point
        later = times[times > end]
        end = float(later[later <= _GROWTH * end].max(initial=later[0]))

    first, gap = _until(whole, model, times[0]), model.readings.finest_gap
    told = model.readings.row_times[model.readings.row_times <= times[0]] > 0
    still = first.model.baseline()[told]
    leaps = energy(first.scatter.residual(first.model.baseline())[told]) > energy(still - still.mean(axis=0)) / 2

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        frequency, decay = fastest_rates(core)
        # After a leap the fit may be an alias, whose many jumps leave a residual that passes for noise.
        unconfirmed = failed or (whole.scatter.variance is None and (frequency + 2 * decay) * gap > 2)
        aliased = max(frequency, decay) * gap > math.pi
        return findings.times_too_coarse(gap) if aliased or (leaps and unconfirmed) else None

    return Start(point, Hints(sys.maxsize, flaw=flaw))
