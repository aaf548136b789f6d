"""A start for a time series: derivatives first, and then ever longer stretches of it."""

import math
import sys
from collections.abc import Callable

import numpy as np

from qsuper._judging import findings
from qsuper._judging.findings import Diagnostic
from qsuper._judging.ladder import climb
from qsuper._judging.search import Search
from qsuper._judging.verdict import Hints
from qsuper._sensing.model import Point
from qsuper._sensing.scatter import Gaussian
from qsuper._sensing.snapshot import Snapshot
from qsuper._sensing.trajectories import Generator, TrajectoryModel
from qsuper._solvers.objective import Objective
from qsuper._starts.start import Start
from qsuper._support.arrays import Array, energy
from qsuper._values.factors import Factors, lindbladian, zero_map

_MAX_DEGREE = 5


def derivatives(times: Array, changes: Array) -> Array:
    """The slopes at t = 0 of polynomials through the known first values.

    A short window amplifies noise and a long one bends, so the estimate that agrees best with the next is taken.
    """
    distinct, estimates = np.unique(times[times > 0]), []
    for count in np.unique(np.geomspace(1, len(distinct), 12).round().astype(int)):
        kept = (times > 0) & (times <= distinct[count - 1])
        powers = (times[kept, None] / distinct[count - 1]) ** np.arange(1, min(count, _MAX_DEGREE) + 1)
        estimates.append(np.tensordot(np.linalg.pinv(powers)[0], changes[kept], 1) / distinct[count - 1])
    gaps = [energy(a - b) / (min(energy(a), energy(b)) or 1.0) for a, b in zip(estimates, estimates[1:], strict=False)]
    return estimates[int(np.argmin(gaps)) + 1 if gaps else 0]


def series_start(
    whole: Objective, until: Callable[[float], Objective], cap: int | None, rng: np.random.Generator
) -> Start:
    """Fit stretches that grow fourfold, since an error in a frequency misleads once its phase has wound round."""
    model = whole.model
    assert isinstance(model, TrajectoryModel)
    changes, gap = whole.scatter.residual(model.baseline()), model.finest_gap
    point = still = Point(lindbladian(np.zeros((model.dim,) * 2, complex), zero_map(model.dim)))
    if (slopes := derivatives(model.times, changes)).any():
        linear = Objective(Snapshot(model.snapshot), Gaussian(slopes, None), whole.form)
        point = climb(Search(linear, rng, largest=cap or 4), still, None, prune=False).best.point
        point = point if model.admits(point.core) else still
    distinct, end = np.unique(model.times[model.times > 0]), 2.0 / (Generator(point.core).rate or math.inf)
    while (end := float(distinct[min(int(np.searchsorted(distinct, end)), len(distinct) - 1)])) < distinct[-1] / 2:
        point, end = climb(Search(until(end), rng, eager=False), point, cap, prune=False).chosen.point, 4 * end
    leaps = energy(changes[np.argmax(model.times == distinct[0])]) > energy(model.baseline()[0]) / 2

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        generator = Generator(core)
        aliased = max(generator.frequency, generator.decay) * gap > math.pi
        # After a leap the fit may be an alias, whose many jumps leave a residual that passes for noise.
        unconfirmed = failed or (whole.scatter.variance is None and generator.rate * gap > 2)
        return findings.times_too_coarse(gap) if aliased or (leaps and unconfirmed) else None

    return Start(point, Hints(sys.maxsize, flaw=flaw))
