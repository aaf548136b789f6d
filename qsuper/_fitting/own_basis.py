"""A large blockwise fit works on the map times the design's basis, and multiplies the basis out once, at the end."""

from dataclasses import replace

from qsuper._diagnostics.findings import Diagnostic
from qsuper._fitting.outcome import Outcome
from qsuper._fitting.problem import Problem
from qsuper._maps.factors import Factors
from qsuper._models.experiments import Expectations
from qsuper._models.once import Once
from qsuper._models.parameters import Parameters
from qsuper._selection.floors import is_generator
from qsuper._selection.search import Fitted
from qsuper._starts.start import Start
from qsuper._support.linalg import times
from qsuper._support.shortcuts import single_pays
from qsuper.sensing._operators.blockwise import BlockwiseOperator


def without_basis(problem: Problem) -> Problem:
    """Return the problem of the map times the basis; or itself, if that gains nothing or a generator needs its own."""
    objective = problem.objective
    operator = objective.model.experiment.operator
    has_basis = isinstance(operator, BlockwiseOperator) and operator.basis is not None
    if not (has_basis and single_pays(operator.dim)) or is_generator(objective):
        return problem
    model = Once(Expectations(operator.without_basis), objective.model.terms)
    return problem._replace(objective=replace(objective, model=model))


def _with_basis(core: Factors, problem: Problem) -> Factors:
    return Factors(problem.objective.model.experiment.operator.with_basis(core.operators), core.weights)


def start_with_basis(start: Start, problem: Problem, parameters: Parameters | None = None) -> Start:
    """Return a start for the problem itself from one without its basis, which may have moved on to `parameters`."""
    parameters = parameters or start.parameters
    operator = problem.objective.model.experiment.operator
    estimate = start.estimate and start.estimate._replace(core=_with_basis(start.estimate.core, problem))

    def design_warning(core: Factors, failed: bool) -> Diagnostic | None:
        return start.design_warning(Factors(times(core.operators, operator.basis), core.weights), failed)

    def restart(fit: Fitted) -> Factors:
        assert start.restart is not None
        return _with_basis(start.restart(fit), problem)

    return replace(
        start,
        parameters=parameters.with_core(_with_basis(parameters.core, problem)),
        estimate=estimate,
        design_warning=design_warning,
        restart=start.restart and restart,
    )


def outcome_with_basis(outcome: Outcome, problem: Problem) -> Outcome:
    """Return the outcome for the problem itself. Its covariance is that of a large core, and has no floor."""
    core = _with_basis(outcome.parameters.core, problem)
    covariance = outcome.verdict.covariance and outcome.verdict.covariance._replace(kraus=core.roots())
    verdict = replace(outcome.verdict, covariance=covariance)
    return outcome._replace(problem=problem, parameters=outcome.parameters.with_core(core), verdict=verdict)
