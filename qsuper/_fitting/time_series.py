"""The route for time series."""

import math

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
from qsuper._solvers.time_series import Trajectories, derivative_start, finest_gap, through_longer_stretches
from qsuper._support.descent import StopReason
from qsuper._values.dataset import Dataset

_SAFE_PHASE = 2.0


def analyse_series(snapshot: BlockwiseModel, data: Dataset, request: Request) -> Analysis:
    assert data.times is not None
    whole = Trajectories(snapshot, data.times, data.values, data.sigma, request.rng)
    start = derivative_start(whole, request.cap)
    problem, ladder = through_longer_stretches(whole, start, request.cap)
    fit, gap = ladder.chosen, finest_gap(data.times)

    generator, systematic = Generator(fit.point), problem.is_systematic(ladder.best)
    found = residual_findings(problem, ladder, request.cap, fit.size < problem.largest)
    failed = any(finding.fatal for finding in found)
    aliased = max(generator.frequency, generator.decay) * gap > math.pi
    # After a leap the start may belong to an alias, whose many jumps can leave a residual that passes for noise.
    confirmed = problem.matches_stated_noise(ladder.best) or generator.rate * gap <= _SAFE_PHASE
    if aliased or (problem.leaps() and (systematic or not confirmed or (failed and not ladder.capped))):
        found = [findings.times_too_coarse(gap)]
    elif not ladder.capped:
        if not is_determined(problem, fit):
            found.insert(0, findings.undetermined())
        elif systematic:
            found = [findings.no_constant_generator(math.sqrt(fit.loss / problem.motion))]
    return Analysis(
        estimate_of(fit),
        Estimate(start, [], StopReason.CONVERGED),
        3 * problem.expected_error(fit),
        noise_estimate(problem, fit),
        rank_trials(problem, ladder),
        found + convergence(fit.stop),
    )
