"""The significance tests behind the choice of rank and the diagnostics. docs/method.md explains the levels."""

import math

from scipy.special import chdtri, fdtri

EXACT = 1e-7
"""A residual below this share of the signal counts as none: rounding and single-precision files leave as much."""

SWAMPED = 0.3
"""At an expected relative error above this, a wrong optimum cannot be told from noise."""

_ALARM_LEVEL = 1e-5
_RANK_LEVEL = 5e-3
_LEAST_EXCESS_OVER_KNOWN = 1.1
_LEAST_EXCESS_OVER_ESTIMATED = 1.15


def variance_limit(dof: float, reference_dof: float = math.inf) -> float:
    """How far an estimated variance may exceed a reference, known or itself estimated, by chance."""
    if dof <= 0 or reference_dof <= 0:
        return math.inf
    if math.isinf(reference_dof):
        return max(_LEAST_EXCESS_OVER_KNOWN, float(chdtri(dof, _ALARM_LEVEL)) / dof)
    return max(_LEAST_EXCESS_OVER_ESTIMATED, float(fdtri(dof, reference_dof, 1 - _ALARM_LEVEL)))


def matches_noise(loss: float, dof: float, variance: float) -> bool:
    return loss <= variance * max(dof, 1) * variance_limit(max(dof, 1))


def chance_gain(added: float, greed: float) -> float:
    """The most that `added` needless parameters lower a chi-squared.

    A new operator is free to pick the best of many directions in the noise, so it gains `greed`
    times what as many linear parameters would.
    """
    return greed * float(chdtri(added, _RANK_LEVEL))


def gain_over_chance(
    before: float, after: float, added: float, dof: float, greed: float, variance: float | None
) -> float:
    """A drop in a sum of squares over the most that chance gives; NaN if nothing tells the noise.

    `dof` belongs to the larger model. A stated variance is used only where that model bears it out.
    """
    ratios = []
    if dof > 0 and added > 0:
        chance = greed * math.log1p(added / dof * float(fdtri(added, dof, 1 - _RANK_LEVEL)))
        ratios.append(math.log(before / after) / chance if before > after > 0 else 0.0)
    if variance is not None and min(added, dof) > 0 and matches_noise(after, dof, variance):
        ratios.append(max(0.0, before - after) / variance / chance_gain(added, greed))
    return max(ratios, default=math.nan)
