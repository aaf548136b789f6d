"""Intervals for any function of a fitted map.

A channel's rate that the fit puts at zero is free to rise in the refits, since it may only have been too weak to show.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qsuper._designs.dataset import Dataset
from qsuper._fitting.batch import fit_many_quietly
from qsuper._fitting.fit import Fit, FitWarning, details_of
from qsuper._fitting.options import checked_options
from qsuper._fitting.redraw import Redraw
from qsuper._maps.operators import unstacked
from qsuper._maps.superoperator import Superoperator
from qsuper._noise.terms import HAMILTONIAN, JUMPS, NamedFit
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed
from qsuper._support.threads import using_threads

_TOLERATED_FAILURES = 0.2


@dataclass(frozen=True, eq=False)
class Interval:
    """A confidence interval from `bootstrap`.

    `estimate` is the statistic of the fit itself, and `samples` its values on the refits.
    For a statistic that returns an array, each field but `level` is an array of that shape, and `samples` a stack.
    """

    estimate: Any
    low: Any
    high: Any
    level: float
    standard_error: Any
    samples: Array

    def __str__(self) -> str:
        if np.ndim(self.estimate):
            return f"{self.estimate}\n{100 * self.level:g}% intervals from\n{self.low}\nto\n{self.high}"
        digits = 1 - math.floor(math.log10(self.standard_error)) if self.standard_error > 0 else 6
        decimals = min(max(digits, 0), 15)
        span = f"{self.low:.{decimals}f} to {self.high:.{decimals}f}"
        return f"{self.estimate:.{decimals}f} ({100 * self.level:g}% interval {span})"


def bootstrap(
    data: Dataset,
    fit: Fit,
    statistic: Callable[[Superoperator], Any],
    *,
    samples: int = 100,
    level: float = 0.95,
    seed: Seed = 0,
    executor: Any = None,
    **options: Any,
) -> Interval:
    """Return an interval for a statistic of the map, from refits of simulated copies of the experiment.

    The statistic returns a number or an array. The interval is Student's, moved against the bias that the refits
    show. Noise that was too weak for the fit to keep must still widen it, so the copies are drawn and refitted with
    a floor, or without qubits with one operator more. `executor` and `options` go to `recover_many`. If they change
    the model, as `rank` does, the copies are drawn from the fit as it is, and each is fitted from scratch.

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
    samples = checks.integer("samples", samples, 5)
    # A child stream, so that data simulated with the same seed do not share their noise with the first copy.
    rng = checks.generator(seed).spawn(1)[0]
    level = checks.number("level", level, 0, 0.9999, exclusive=True)
    refit = checked_options(**_model_options(fit) | options)
    refit = replace(refit, model=refit.model._replace(dims=fit.superoperator.dims))

    def value_of(superoperator: Superoperator) -> Array:
        return checks.real_array("the result of statistic", statistic(superoperator))

    estimate = value_of(fit.superoperator)
    with using_threads(refit.threads):
        experiment = Redraw(data, fit, rng)
        keeps_model = options.keys() <= {"threads", "progress"}
        if fit.method == "auto" and details_of(fit).scan is None and keeps_model:
            refit = replace(refit, resume=experiment.widen())
    copies = (experiment.again() for _ in range(samples))
    values = []
    doubtful = 0
    with closing(fit_many_quietly(copies, executor, refit, samples)) as fits:
        for copy in fits:
            if copy.stop_reason == "failed":
                raise ValueError(f"A refit of the bootstrap failed. {copy.warnings[0].message}")
            values.append(value_of(copy.superoperator))
            doubtful += not copy.ok
    shapes = {value.shape for value in values} - {estimate.shape}
    if shapes:
        raise ValueError(
            f"statistic must keep one shape; got {estimate.shape} on the fit and {shapes.pop()} on a refit."
        )
    if not fit.ok or doubtful > _TOLERATED_FAILURES * samples:
        cause = f"{doubtful} of {samples} refits are not ok" if fit.ok else "the fit is not ok"
        warnings.warn(f"The interval cannot be trusted: {cause}.", FitWarning, stacklevel=2)
    return _interval(estimate, value_of(experiment.superoperator), np.array(values), level)


def _model_options(fit: Fit) -> dict[str, Any]:
    """Return the options of `recover` that ask for the fit's own model."""
    kind = checks.choice("fit.kind", fit.kind, CONSTRAINTS)
    rank = len(fit.core.to_lindblad()[1]) + 2 if kind == "lindbladian" else fit.core.rank
    named = details_of(fit).named
    if named is not None and named.has_hamiltonian:
        return _named_options(named)
    options: dict[str, Any] = {"rank": rank, "kind": kind, "method": fit.method}
    if named is not None:
        options |= _own_jumps(named)
    if fit.floor is not None:
        options |= {"floor": True, "refine": True}
    return options


def _named_options(named: NamedFit) -> dict[str, Any]:
    """Return the options for the same named terms. Guessing the fit's own H keeps the refits to its signs and alias."""
    terms = named.terms
    names = [term.name for term in terms.listed(HAMILTONIAN, named.blocks[HAMILTONIAN].terms)]
    rare = terms.listed(JUMPS, np.intersect1d(named.blocks[JUMPS].terms, terms.rare_jumps))
    guess = {name: named.coefficients[name] for name in [*names, *(term.name for term in rare)]}
    return {"terms": terms.hamiltonian or names, "guess": guess} | _own_jumps(named)


def _own_jumps(named: NamedFit) -> dict[str, Any]:
    """Return the options for the same jumps, and the same known values."""
    terms = named.terms
    jumps = terms.jumps and {name: unstacked(operator) for name, operator in terms.jumps.items()}
    return {"jumps": jumps, "fixed": terms.fixed}


def _interval(estimate: Array, drawn_from: Array, values: Array, level: float) -> Interval:
    """Return Student's interval, moved against the bias of the refits, and stretched to hold the estimate.

    `drawn_from` is the statistic of the map that the copies were drawn from, and `values` those of the refits.
    """
    centre = 2 * drawn_from - values.mean(axis=0)
    error = values.std(axis=0, ddof=1)
    quantile = float(stdtrit(len(values) - 1, (1 + level) / 2))
    half_width = quantile * error * math.sqrt(1 + 1 / len(values))
    low = np.minimum(centre - half_width, estimate)
    high = np.maximum(centre + half_width, estimate)
    if estimate.ndim == 0:
        return Interval(float(estimate), float(low), float(high), level, float(error), values)
    return Interval(estimate, low, high, level, error, values)
