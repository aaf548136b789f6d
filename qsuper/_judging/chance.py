"""What noise alone can do: the two tests behind every decision."""

import math

from scipy.special import chdtri, fdtri, ndtri, stdtrit

from qsuper._judging.thresholds import ALARM_LEVEL, LEAST_EXCESS, RANK_LEVEL


def variance_limit(dof: float, reference_dof: float = math.inf) -> float:
    """How far an estimated variance may exceed a reference, known or itself estimated, by chance."""
    if dof <= 0 or reference_dof <= 0:
        return math.inf
    if math.isinf(reference_dof):
        return max(LEAST_EXCESS, float(chdtri(dof, ALARM_LEVEL)) / dof)
    return max(LEAST_EXCESS, float(fdtri(dof, reference_dof, 1 - ALARM_LEVEL)))


def matches_noise(loss: float, dof: float, variance: float) -> bool:
    return loss <= variance * max(dof, 1) * variance_limit(max(dof, 1))


def student_factor(dof: float) -> float:
    """How much wider a 95% interval must be when the noise is estimated from this many spare values."""
    return float(stdtrit(dof, 0.975) / ndtri(0.975))


def most_gain(added: float, level: float) -> float:
    """The most that as many needless linear parameters lower a chi-squared."""
    return float(chdtri(added, level))


def gain_over_chance(
    before: float,
    after: float,
    added: float,
    dof: float,
    greed: float,
    variance: float | None,
    level: float = RANK_LEVEL,
) -> float:
    """A drop in the loss over the most that `added` needless parameters give; NaN if nothing tells the noise.

    `dof` belongs to the larger model. Pass a stated variance only where that model bears it out.
    """
    ratios = []
    if dof > 0 and added > 0:
        chance = greed * math.log1p(added / dof * float(fdtri(added, dof, 1 - level)))
        ratios.append(math.log(before / after) / chance if before > after > 0 else 0.0)
    if variance is not None and added > 0:
        ratios.append(max(0.0, before - after) / variance / (greed * most_gain(added, level)))
    return max(ratios, default=math.nan)
