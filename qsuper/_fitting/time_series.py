"""The route for time series."""

import math

import numpy as np

from qsuper._fitting import findings
from qsuper._fitting.analysis import (
    Analysis,
    Estimate,
    Request,
    convergence,
    estimate_of,
    is_determined,
    noise_estimate,
    rank_trials,
    residual_findings,
)
from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._sensing.trajectories import Generator
from qsuper._solvers.ladder import climb
from qsuper._solvers.time_series import Trajectories, derivative_start, finest_gap, through_longer_stretches
from qsuper._support.arrays import energy
from qsuper._support.descent import StopReason
from qsuper._values.dataset import Dataset

_LARGE_FIRST_CHANGE = 0.5  # of the values' energy


def analyse_series(snapshot: BlockwiseModel, data: Dataset, request: Request) -> Analysis:
    assert data.times is not None
    problem = Trajectories(snapshot, data.times, data.values, data.sigma, request.rng)
    start = derivative_start(problem, request.cap)
    ladder = climb(problem, through_longer_stretches(problem, start), request.cap)
    fit, gap = ladder.chosen, finest_gap(data.times)

    generator = Generator(fit.point)
    found = residual_findings(problem, ladder, request.cap, fit.size < problem.largest)
    settled = problem.is_exact(ladder.best) or problem.matches_stated_noise(ladder.best)
    systematic = not settled and problem.is_structured(ladder.best)
    first = problem.changes[np.argmin(np.where(data.times > 0, data.times, np.inf))]
    leaps = energy(first) > _LARGE_FIRST_CHANGE * energy(data.values[0] - problem.changes[0])
    if max(generator.frequency, generator.decay) * gap > math.pi or (leaps and (systematic or (found and not settled and found[0].fatal))):
        found = [findings.times_too_coarse(gap), *found[: ladder.capped]]
    elif systematic:
        found = [*found[: ladder.capped], findings.no_constant_generator(math.sqrt(ladder.best.loss / problem.motion))]
    elif not any(finding.fatal for finding in found) and not is_determined(problem, fit):
        found.insert(0, findings.undetermined())
    return Analysis(
        estimate_of(fit),
        Estimate(start, [], StopReason.CONVERGED),
        3 * problem.expected_error(fit),
        noise_estimate(problem, fit),
        rank_trials(problem, ladder),
        found + convergence(fit.stop),
    )
