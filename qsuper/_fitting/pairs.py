"""The route for pair designs."""

import math

import numpy as np

from qsuper._fitting import findings
from qsuper._fitting.analysis import Analysis, Request, is_determined
from qsuper._fitting.refinement import SMALL, conclude
from qsuper._sensing.protocol import LinearModel
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares, starting_point
from qsuper._solvers.ladder import climb
from qsuper._solvers.noise import Noise
from qsuper._support.arrays import Array, complex_normal, energy
from qsuper._support.descent import StopReason
from qsuper._values.factors import Factors, canonical

_RESTARTS = 3


def _random_start(problem: LeastSquares, size: int) -> Factors:
    dim = problem.model.dim
    drawn = canonical(Factors(complex_normal(problem.rng, size, dim, dim), np.ones(size)))
    return drawn.scaled(math.sqrt(problem.signal / (energy(problem.model.values(drawn)) or 1.0)))


def analyse_pairs(model: LinearModel, values: Array, noise: Noise, request: Request) -> Analysis:
    general = LeastSquares(model, values, noise, FORMS["general"], request.rng)
    ladder = climb(general, starting_point(general, min(request.cap or 1, general.largest)), request.cap)
    for _ in range(_RESTARTS * (values.size <= SMALL)):
        old = ladder.best
        if ladder.capped or (general.explains(old) and old.stop is StopReason.CONVERGED):
            break
        other = climb(general, _random_start(general, min(general.largest, request.cap or old.size + 1)), request.cap)
        if general.prefers(other.best, old):
            ladder = other
        if other.best.agrees_with(old):
            break
    refined = conclude(general, ladder, request, ladder.chosen.size + 2 <= general.largest)
    if refined.analysis.ok and not is_determined(refined.problem, refined.fit):
        refined.analysis.findings.insert(0, findings.undetermined())
    return refined.analysis
