"""What noise alone can do: the test between nested models, and the test of a variance."""

import math
from functools import lru_cache
from typing import NamedTuple

from scipy.special import chdtri, fdtri, ndtri, stdtrit

from qsuper._selection.thresholds import ALARM_LEVEL, LEAST_EXCESS, RANK_LEVEL


class Extension(NamedTuple):
    """What a larger model adds to a smaller one.

    Attributes:
        added: Its further parameters.
        inflation: How many times more they gain from noise than as many linear ones would.
        level: How often they may pass by chance.
    """

    added: float
    inflation: float = 1.0
    level: float = RANK_LEVEL

    @property
    def most_gain(self) -> float:
        """The most that they lower a chi-squared if they are needless."""
        return self.inflation * float(chdtri(self.added, self.level))


def of_rates(count: int, level: float = RANK_LEVEL) -> Extension:
    """Return the extension by `count` rates that cannot be negative.

    A needless rate stays at zero half of the time, and then gains nothing.
    """
    return Extension((count + 1) / 2, 1.0, level)


def of_operators(count: int, added: float, level: float = RANK_LEVEL) -> Extension:
    """Return the extension by `count` operators, which have `added` parameters in all.

    An operator picks the best direction in the noise, and gains the square of a random matrix's top eigenvalue.
    For order d that lies at 2 sqrt(d), and fluctuates by d^(-1/6) times the law of Tracy and Widom. Just above, an
    operator is real but mostly noise: it lowers the error only from 4 sqrt(d / 3) on (Gavish and Donoho, 2014).
    """
    order = (added / count + 1) / 2
    z = float(ndtri(1 - level))
    tracy_widom_quantile = -1.77 + 0.9 * z + 0.034 * (z**2 - 1)
    edge = 2 * order**0.5 + tracy_widom_quantile * order ** (-1 / 6)
    if level <= RANK_LEVEL:
        edge = max(edge, 4 * (order / 3) ** 0.5)
    inflation = count * edge**2 / float(chdtri(added, level))
    return Extension(added, inflation, level)


def significance(before: float, after: float, extension: Extension, dof: float, variance: float | None) -> float:
    """Return the drop in the loss over the most that chance gives. Above 1, the likelihood ratio test is passed.

    The noise is told by the larger model's `dof` spare values, or by a stated `variance`. Without either it is NaN.
    """
    added, inflation, level = extension
    ratios = []
    if dof > 0 and added > 0:
        f_quantile = float(fdtri(added, dof, 1 - level))
        by_chance = inflation * math.log1p(added / dof * f_quantile)
        ratios.append(math.log(before / after) / by_chance if before > after > 0 else 0.0)
    if variance is not None and added > 0:
        ratios.append(max(0.0, before - after) / variance / extension.most_gain)
    return max(ratios, default=math.nan)


@lru_cache(maxsize=256)
def variance_limit(dof: float, reference_dof: float = math.inf) -> float:
    """Return the factor by which an estimated variance may exceed a reference, known or estimated, by chance."""
    if dof <= 0 or reference_dof <= 0:
        return math.inf
    if math.isinf(reference_dof):
        return max(LEAST_EXCESS, float(chdtri(dof, ALARM_LEVEL)) / dof)
    return max(LEAST_EXCESS, float(fdtri(dof, reference_dof, 1 - ALARM_LEVEL)))


def matches_noise(loss: float, dof: float, variance: float) -> bool:
    """Return whether noise of this variance could leave such a loss on `dof` spare values."""
    return loss <= variance * max(dof, 1) * variance_limit(max(dof, 1))


def student_factor(dof: float) -> float:
    """Return how much wider a 95% interval must be when the noise is estimated from this many spare values."""
    return float(stdtrit(dof, 0.975) / ndtri(0.975))
