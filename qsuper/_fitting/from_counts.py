"""The route from counts to a gate, by maximum likelihood. The gate may be applied once, or repeated.

Where counts lie far above shot noise, more is known to be missing, and an operator need only beat the median gain of a
needless one. From six qubits up, none is tried if the residual matches shot noise.

A learnt bench can hide each rate, so there the floor is fitted from the start, and a gate comes out as a unitary only
if the sum of the rates does not show either. A repeated gate always keeps its whole floor, since repeats measure each
rate too well for any to be dropped.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.memory import without_memory
from qsuper._diagnostics.route_checks import Checks
from qsuper._diagnostics.verdict import Verdict, judge
from qsuper._fitting.mistakes import calibration_findings, likely_mistake
from qsuper._fitting.options import Options
from qsuper._fitting.outcome import Outcome, outcome_of
from qsuper._fitting.problem import Problem
from qsuper._fitting.start import counts_start
from qsuper._models.parameters import Parameters
from qsuper._models.repeats import Repeats
from qsuper._optimise.constraints import CONSTRAINTS, LossyChannel
from qsuper._optimise.optimiser import ROUGH
from qsuper._selection.chance import Extension
from qsuper._selection.decisions import Smaller, unless_needed
from qsuper._selection.floors import first_terms
from qsuper._selection.overfit import with_unbiased_rotations, without_overfit
from qsuper._selection.policy import Policy, Wanted
from qsuper._selection.rank_path import RankPath
from qsuper._selection.search import Fitted, Search
from qsuper._selection.select import choose_model, finished, with_restarts, without_doubtful_operators
from qsuper._selection.thresholds import GROSS
from qsuper._starts.start import Start


def gate_from_counts(problem: Problem, options: Options, rng: np.random.Generator) -> Outcome:
    """Return the likeliest channel, at the rank and with the floor that the counts ask for, and its verdict."""
    wanted = options.wanted
    start = counts_start(problem, wanted, rng)
    search = Search(problem.objective, rng, _policy(problem, start, wanted))

    first = _with_expected_floor(search, start.parameters)
    path = choose_model(_unbiased(search.about(first), first), first)
    path = with_restarts(path, start.restart)
    path = finished(path)
    path = _with_unbiased_floor(path)
    path = _keeping_trace_if_possible(path)
    path = path if path.capped else path.ending_in(with_unbiased_rotations(path.best))

    checks = Checks(start.largest, start.design_warning, partial(likely_mistake, problem.data))
    verdict = _judge_by_trusted_circuits(path, checks).after(calibration_findings(problem))
    return outcome_of(problem, path, verdict)


def _with_expected_floor(search: Search, start: Parameters) -> Parameters:
    """Return the start with a floor if the bench is learnt. The bench and a second operator would take its place."""
    if start.floor or not (start.bench and search.policy.wanted.allows_floor):
        return start
    if search.policy.wanted.is_free:
        start = without_doubtful_operators(search.about(start).unfitted(start)).parameters
    return start.with_terms(first_terms(search.objective))


def _policy(problem: Problem, start: Start, wanted: Wanted) -> Policy:
    model = problem.objective.model
    is_repeated = isinstance(model, Repeats)
    return Policy(
        wanted,
        is_generic=start.is_generic,
        first_tolerance=ROUGH,
        is_lenient=not is_repeated,  # further operators could chip at a drift without end
        is_noisy=True,
        prunes=wanted.cap is None,  # positivity keeps needless operators small, so a given rank is kept
        seeks_low_rank=not is_repeated,  # repeats see sums of rates best, for which any few rates can stand in
    )


def _unbiased(search: Search, parameters: Parameters) -> Search:
    return replace(search, objective=without_overfit(search.objective, parameters, search.rng))


def _with_unbiased_floor(path: RankPath[Fitted]) -> RankPath[Fitted]:
    """Return the path after a descent in which all the terms of the floor are corrected for the core's overfit."""
    fit = path.chosen
    search = _unbiased(fit.search, fit.parameters)
    return path if path.capped or search.objective is fit.objective else path.ending_in(fit.continued(search))


def _keeping_trace_if_possible(path: RankPath[Fitted]) -> RankPath[Fitted]:
    """Return the path to a map that keeps the trace, if the detectors account for all the lost shots."""
    lossy = path.chosen
    dim = lossy.objective.model.dim
    if path.capped or not isinstance(lossy.objective.constraint, LossyChannel):
        return path
    if lossy.parameters.core.weights.sum() < (1 - GROSS) * dim:
        return path
    channel = CONSTRAINTS["channel"]
    search = lossy.search.on(constraint=channel)
    whole = search.fit(lossy.parameters.with_core(channel.adopt(lossy.parameters.core)))
    significance = search.test(whole, lossy, Extension(dim**2))
    return path.ending_in(unless_needed(lossy, Smaller("loss in the gate", whole, significance)))


@dataclass(frozen=True)
class _WithMemory(Checks):
    depth: int = 0

    def known_cause(self, fit: Fitted) -> list[Diagnostic]:
        return [findings.memory(self.depth)]


def _judge_by_trusted_circuits(path: RankPath[Fitted], checks: Checks) -> Verdict:
    """Return the verdict. If the longest circuits fit no one channel, it rests on the shorter ones."""
    shorter = without_memory(path.chosen) if isinstance(path.chosen.objective.model, Repeats) else None
    if shorter is None:
        return judge(path, checks)
    fit, depth = shorter
    return judge(replace(path, chosen=fit), _WithMemory(**vars(checks), depth=depth))
