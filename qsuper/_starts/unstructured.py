"""Starts for designs with no structure to use: pairs and counts."""

import math
import sys
from dataclasses import replace

import numpy as np

from qsuper._judging.search import Fitted
from qsuper._judging.verdict import Hints
from qsuper._maps.factors import Factors, canonical
from qsuper._sensing.model import Point
from qsuper._sensing.multinomial import Multinomial
from qsuper._solvers.growth import back_projected
from qsuper._solvers.objective import Objective
from qsuper._solvers.optimiser import descend
from qsuper._starts.start import Start
from qsuper._support.arrays import complex_normal

_BLUR = 0.3
_ROUGHLY = 0.1  # the tolerance of a descent that need only reach the right valley
_VERY_ROUGHLY = 0.4  # the same where many random settings leave no plateau to rest on


def _largest(objective: Objective) -> int:
    return max(objective.form.largest(objective.model.dim, objective.scatter.count), objective.form.smallest)


def _drawn(dim: int, size: int, rng: np.random.Generator) -> Factors:
    return canonical(Factors(complex_normal(rng, size, dim, dim), np.ones(size)))


def spectral_start(objective: Objective, cap: int | None, rng: np.random.Generator, guess: Factors | None) -> Start:
    """The strongest operators of the back-projected values, and after that random ones."""
    form, largest = objective.form, _largest(objective)

    def again(fit: Fitted) -> Point:
        drawn = _drawn(objective.model.dim, min(cap or fit.size + 1, largest, objective.model.dim**2), rng)
        size = objective.scatter.energy(objective.model.at(Point(drawn)).values)
        return Point(form.project(drawn.scaled(math.sqrt(objective.signal / (size or 1.0))), drawn.size))

    if guess is None or guess.size == 0:
        guess = back_projected(objective, min(cap or form.smallest, largest), rng)
    return Start(Point(form.project(guess, max(guess.size, form.smallest))), Hints(sys.maxsize), again=again)


def blurred_start(objective: Objective, cap: int | None, rng: np.random.Generator, ample: bool) -> Start:
    """The optimum of a blurred likelihood, from a random channel. The true one has many more local optima."""
    assert isinstance(objective.scatter, Multinomial)
    blurred = replace(objective, scatter=objective.scatter.blurred(_BLUR), calibration=None)
    tolerance = _VERY_ROUGHLY if ample else _ROUGHLY

    def of_size(size: int) -> Point:
        size = min(size, _largest(objective))
        core = objective.form.project(_drawn(objective.model.dim, size, rng), size)
        return Point(descend(blurred.at(Point(core)), tolerance).site.point.core)

    return Start(of_size(cap or 2), Hints(sys.maxsize, ample=ample), again=lambda fit: of_size(fit.size))
