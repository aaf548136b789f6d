"""Intervals for any function of a fitted map."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qsuper._fitting.batch import fit_many_quietly
from qsuper._fitting.fit import Fit, FitWarning
from qsuper._fitting.options import checked_options
from qsuper._sensing.simulate import draw, predict
from qsuper._solvers.forms import FORMS
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset
from qsuper._values.superoperator import Superoperator

_TOLERATED_FAILURES = 0.2


@dataclass(frozen=True, eq=False)
class Interval:
    """`estimate` is the statistic of the fit itself, and `samples` its values on the refits."""

    estimate: float
    low: float
    high: float
    level: float
    standard_error: float
    samples: Array

    def __str__(self) -> str:
        digits = 1 - math.floor(math.log10(self.standard_error)) if self.standard_error > 0 else 6
        estimate, low, high = (f"{value:.{min(max(digits, 0), 15)}f}" for value in (self.estimate, self.low, self.high))
        return f"{estimate} ({100 * self.level:g}% interval {low} to {high})"


def _spread(data: Dataset, fit: Fit) -> Any:
    """The shots, or the standard errors: the stated ones, unless the residual shows them to be too small."""
    if isinstance(data.design, CountsDesign):
        return data._filled.sum(axis=1)
    if data.sigma is None:
        if math.isnan(fit.noise):
            raise ValueError("The fit leaves no residual to estimate the noise from. Give the dataset its sigma.")
        return fit.noise
    understated = any(warning.code == "residual_above_noise" for warning in fit.warnings)
    sigma = np.where(np.isinf(data.sigma), 0.0, data.sigma)
    return sigma * (fit.noise / np.mean(np.square(sigma)) ** 0.5 if understated else 1.0)


def bootstrap(
    data: Dataset,
    fit: Fit,
    statistic: Callable[[Superoperator], float],
    *,
    samples: int = 100,
    level: float = 0.95,
    seed: Seed = 0,
    executor: Any = None,
    **options: Any,
) -> Interval:
    """Simulate the experiment again from the fitted map, refit each copy, and see how a statistic scatters.

    The interval is Student's, moved against the bias that the refits show. It covers statistical noise
    only, not errors of preparation or readout. `executor` and `options` go to `recover_many`; the rank,
    kind and method are the fit's unless given.

    >>> import qsuper as qs
    >>> truth = qs.Superoperator([np.eye(2), np.diag([1, -1])], [0.9, 0.1])
    >>> data = qs.simulate(truth, qs.CountsDesign.random(2, rank=2, seed=0), shots=1000, seed=1)
    >>> interval = bootstrap(data, qs.recover(data), qs.process_fidelity, samples=30)
    >>> interval.low < 0.9 < interval.high
    True
    """
    checks.instance("data", data, Dataset)
    checks.instance("fit", fit, Fit, "Pass the result of recover(data).")
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of a Superoperator; got {checks.brief(statistic)}.")
    # A child stream, so that data simulated with the same seed do not share their noise with the first copy.
    samples, rng = checks.integer("samples", samples, 5), checks.generator(seed).spawn(1)[0]
    level = checks.number("level", level, 0, 0.9999, exclusive=True)
    kind = checks.choice("fit.kind", fit.kind, FORMS)
    rank = max(fit.rank, FORMS[kind].smallest)
    if kind == "lindbladian" and data.times is not None:
        rank = len(fit.superoperator.to_lindblad()[1]) + 2
    refit = checked_options(**{"rank": rank, "kind": kind, "method": fit.method, **options})

    def value_of(superoperator: Superoperator) -> float:
        return checks.number("the result of statistic", statistic(superoperator), -math.inf)

    estimate, exact, spread = (
        value_of(fit.superoperator),
        predict(fit.superoperator, data.design, data.times),
        _spread(data, fit),
    )
    sigma = None if data.sigma is None else spread
    masked = False if data._seen is None else ~data._seen
    copies = (
        data._with(values=np.ma.MaskedArray(draw(rng, exact, data.design, spread), masked), sigma=sigma)
        for _ in range(samples)
    )
    values, doubtful = [], 0
    with closing(fit_many_quietly(copies, executor, refit, samples)) as fits:
        for copy in fits:
            if copy.stop_reason == "failed":
                raise ValueError(f"A refit of the bootstrap failed. {copy.warnings[0].message}")
            values.append(value_of(copy.superoperator))
            doubtful += not copy.ok
    if not fit.ok or doubtful > _TOLERATED_FAILURES * samples:
        cause = f"{doubtful} of {samples} refits are not ok" if fit.ok else "the fit is not ok"
        warnings.warn(f"The interval cannot be trusted: {cause}.", FitWarning, stacklevel=2)

    centre, error = 2 * estimate - float(np.mean(values)), float(np.std(values, ddof=1))
    reach = float(stdtrit(samples - 1, (1 + level) / 2)) * error * math.sqrt(1 + 1 / samples)
    return Interval(
        estimate, min(centre - reach, estimate), max(centre + reach, estimate), level, error, np.array(values)
    )
