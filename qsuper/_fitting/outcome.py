"""What every route hands back, and the two cases that need no route."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qsuper._designs.dataset import Dataset
from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.verdict import Verdict, convergence_findings
from qsuper._fitting.problem import Problem
from qsuper._fitting.results import as_map
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import zero_map
from qsuper._maps.superoperator import Superoperator
from qsuper._models.parameters import Parameters
from qsuper._optimise.curvature import Information
from qsuper._optimise.optimiser import SETTLED, minimise
from qsuper._selection.overfit import without_overfit
from qsuper._selection.rank_path import RankPath, RankTrial
from qsuper._selection.search import Fitted
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason


class Outcome(NamedTuple):
    problem: Problem
    parameters: Parameters
    losses: list[float]
    stop: StopReason
    verdict: Verdict
    noise: float = math.nan
    evidence: tuple[RankTrial, ...] = ()
    fit: Fitted | None = None
    """The optimum on the raw values, if the result is one."""

    @property
    def superoperator(self) -> Superoperator:
        return as_map(self.parameters, self.problem.objective, self.problem.data.design.dims)


def outcome_of(problem: Problem, path: RankPath[Fitted], verdict: Verdict) -> Outcome:
    fit = path.chosen
    return Outcome(problem, fit.parameters, fit.losses, fit.stop, verdict, fit.noise, path.evidence, fit)


class Outliers(NamedTuple):
    """The values that a fit left out, as `np.nonzero` gives them, and the finding that names the worst."""

    indices: tuple[Array, ...]
    findings: list[Diagnostic]


def outliers_of(outcome: Outcome, data: Dataset) -> Outliers:
    """Return the values that the fit left out, by their places in the dataset."""
    fit = outcome.fit
    likelihood = None if fit is None else fit.objective.likelihood
    if fit is None or not isinstance(likelihood, Gaussian) or likelihood.outliers is None:
        return Outliers(data.values.ndim * (np.empty(0, np.intp),), [])
    indices = np.nonzero(likelihood.outliers.reshape(data.values.shape))
    measured = likelihood.values[likelihood.outliers]
    fitted = fit.values[likelihood.outliers]
    weights = 1.0 if likelihood.own_weights is None else likelihood.own_weights[likelihood.outliers]
    worst = np.argmax(weights * (measured - fitted) ** 2)
    place = [int(axis[worst]) for axis in indices]
    return Outliers(indices, [findings.outliers(len(measured), place, measured[worst], fitted[worst])])


def without_signal(problem: Problem) -> Outcome:
    """Return the outcome for data whose values are all zero."""
    core = problem.objective.constraint.project(zero_map(problem.data.design.dim), 1)
    verdict = Verdict(math.inf, [findings.no_signal()])
    return Outcome(problem, Parameters(core, problem.bench), [], StopReason.CONVERGED, verdict, noise=0.0)


class Resume(NamedTuple):
    """What the refits of an interval share. They go down from these parameters, with no search and no verdict."""

    parameters: Parameters
    information: Information | None


def resumed(problem: Problem, resume: Resume) -> Outcome:
    """Return the optimum below shared parameters, with no verdict but that on convergence."""
    objective = replace(problem.objective, model=problem.objective.model.about(resume.parameters))
    objective = without_overfit(objective, resume.parameters, np.random.default_rng(0))
    start = objective.at(resume.parameters)
    iterate, losses, stop = minimise(start, 10 * SETTLED, first=resume.information)  # an interval needs two digits
    parameters = iterate.parameters.with_core(iterate.around.canonical())
    return Outcome(problem, parameters, losses, stop, Verdict(math.nan, convergence_findings(stop)))
