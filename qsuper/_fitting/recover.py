"""From a dataset to a judged fit."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from qsuper._budget.table import label_of
from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.dataset import Dataset, qubit_numbers, seen_mask
from qsuper._diagnostics import findings
from qsuper._diagnostics.scan import judge_scan
from qsuper._diagnostics.scatter import even_scatter
from qsuper._diagnostics.verdict import Verdict, convergence, expected_start_error, judge, judge_unrefined
from qsuper._fitting.fit import Details, Fit, FitWarning, numbered
from qsuper._fitting.mistakes import calibration_findings, likely_mistake
from qsuper._fitting.options import Options, checked_options, require_room, resolved_kind
from qsuper._fitting.problem import Problem, set_up, set_up_scan
from qsuper._fitting.results import as_map
from qsuper._fitting.scans import is_scan, named_scan, simplest_scan, term_numbers
from qsuper._fitting.start import find_start
from qsuper._maps.factors import canonical, zero_map
from qsuper._models.build import once
from qsuper._models.parameters import BENCH, Parameters
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._optimise.optimiser import SETTLED, minimise
from qsuper._selection.rank_path import RankPath, RankTrial
from qsuper._selection.search import Search
from qsuper._selection.select import Wanted, select, without_loss
from qsuper._starts.paper import PaperMethod
from qsuper._starts.start import Start
from qsuper._support import checks
from qsuper._support.arrays import Seed
from qsuper._support.descent import StopReason
from qsuper._support.memory import keep_workspaces
from qsuper._support.progress import showing_steps
from qsuper._support.threads import using_threads

_ABOVE_ROUNDING = 1e-4  # noise that causes a larger error is hundreds of times the rounding of single precision


class _Outcome(NamedTuple):
    parameters: Parameters
    losses: list[float]
    stop: StopReason
    verdict: Verdict
    evidence: tuple[RankTrial, ...] = ()


def recover(
    data: Dataset,
    *,
    rank: int | Literal["auto"] = "auto",
    kind: str = "auto",
    method: str = "auto",
    refine: bool | None = None,
    subset: float | None = None,
    seed: Seed = 0,
    threads: int | None = None,
    progress: bool | None = None,
    floor: bool | Literal["auto"] = "auto",
    terms: Sequence[str] | None = None,
    **controls: Any,
) -> Fit:
    """Find the map of low rank behind a dataset. A fit that is not ok also raises a FitWarning.

    Args:
        rank: The most operators to use, or "auto". A Lindbladian's rank is its number of jumps plus 2.
        kind: "channel" (completely positive and trace preserving), "lindbladian" or "general".
            "auto" means channel for counts, Lindbladian for a time series, and otherwise general.
        method: "auto", or the paper's "als-n2", "als-p", "als-n" or "als-i".
        refine: Whether to finish on all the raw values. By default yes for "auto", and no for the paper's methods.
        subset: For "als-i", the share of the row's blocks that finds U. By default about seven blocks.
        seed: The same seed, data and version give the same fit, up to rounding.
        threads: How many cores to use; by default all.
        progress: Whether to show a bar; by default, for a long fit on a terminal or in a notebook.
        floor: Whether to fit weak noise on every qubit beside the core, whose rank `rank` then limits.
            "auto" does so if the rank is "auto" too and the floor beats chance.
        terms: For a time series, the Pauli labels that H is a sum of; each qubit also decays and dephases.
            `ok` and `error` then speak of that model.
        **controls: For the paper's methods: momentum=True, beta=1, eta=1.2, max_iterations=500, retries=5,
            start="spectral" or the paper's "random", and tolerance=1e-4 on the relative change of the loss
            (1e-2 for "als-i"; a retry uses at most 1e-4).

    >>> import qsuper as qs
    >>> truth, design = qs.random_channel(8, rank=2, seed=0), qs.BlockwiseDesign.random(8, rank=2, seed=1)
    >>> fit = qs.recover(qs.simulate(truth, design, noise=1e-4, seed=2))
    >>> fit.ok, fit.rank, qs.frobenius_error(fit.superoperator, truth) < 1e-3
    (True, 2, True)
    """
    options = checked_options(
        rank=rank,
        kind=kind,
        method=method,
        refine=refine,
        subset=subset,
        seed=seed,
        threads=threads,
        progress=progress,
        floor=floor,
        terms=terms,
        **controls,
    )
    fit = numbered(fit_quietly(data, options), qubit_numbers(data))
    warn_unless_ok(fit, "The fit")
    return fit


def warn_unless_ok(fit: Fit, name: str) -> None:
    if not fit.ok:
        reasons = " ".join(str(warning) for warning in fit.warnings if warning.fatal)
        warnings.warn(f"{name} is not ok. {reasons}", FitWarning, stacklevel=3)


def fit_quietly(data: Dataset, options: Options) -> Fit:
    began = time.perf_counter()
    checks.instance("data", data, Dataset, "Wrap the values as Dataset(design, values).")
    kind = resolved_kind(data, options)
    require_room(data, options)
    keep_workspaces()
    with using_threads(options.threads), showing_steps(options.progress):
        rng = checks.generator(options.seed)
        if (scan := _as_scan(data, options, rng)) is not None:
            problem, outcome = scan
            objective = replace(problem.objective, constraint=CONSTRAINTS[kind])
            superoperator = as_map(objective.model.generator(outcome.parameters), objective, data.design.dims)
        else:
            problem = set_up(data, kind, None if options.resume is None else options.resume.parameters.bench)
            outcome = _solve(problem, options, rng)
            superoperator = as_map(outcome.parameters, problem.objective, data.design.dims)
    first_of_each_code: dict[str, findings.Diagnostic] = {}
    for finding in outcome.verdict.findings:
        first_of_each_code.setdefault(finding.code, finding)
    return Fit(
        superoperator,
        tuple(first_of_each_code.values()),
        kind,
        options.method,
        outcome.stop,
        np.array(outcome.losses),
        outcome.verdict.noise,
        outcome.evidence,
        time.perf_counter() - began,
        outcome.verdict.error,
        Details(
            problem.calibrated(outcome.parameters),
            outcome.verdict.scatter,
            scan and {name: block.rates for name, block in outcome.parameters.blocks.items() if name not in BENCH},
        ),
    )


def _as_scan(data: Dataset, options: Options, rng: np.random.Generator) -> tuple[Problem, _Outcome] | None:
    """The fit with the named terms, or with the fewest if the design is blind to a general generator."""
    is_free = options.rank is None and options.floor is not False and options.resume is None
    if options.terms is None and not (is_free and is_scan(data)):
        return None
    problem = set_up_scan(data)
    search = Search(problem.objective, rng)
    search.tolerance = 5 * SETTLED
    if options.terms is not None:
        fit, mirrors = named_scan(search, term_numbers(options.terms), problem.bench)
        verdict = judge_scan(search, fit, mirrors)
        verdict = replace(verdict, findings=calibration_findings(problem) + verdict.findings)
    else:
        fit = simplest_scan(search, problem.bench)
        labels = [label_of(term, search.objective.model.sites) for term in fit.parameters.blocks["hamiltonian"].terms]
        verdict = replace(judge_scan(search, fit, []), error=math.inf, findings=[findings.only_a_scan(labels)])
    return problem, _Outcome(fit.parameters, fit.losses, fit.stop, verdict)


def _solve(problem: Problem, options: Options, rng: np.random.Generator) -> _Outcome:
    """Start, refine and judge."""
    data, objective = problem.data, problem.objective
    if not objective.signal:
        empty = Parameters(objective.constraint.project(zero_map(data.design.dim), 1), problem.bench)
        return _Outcome(empty, [], StopReason.CONVERGED, Verdict(math.inf, 0.0, [findings.no_signal()]))

    if (resume := options.resume) is not None:
        # An interval needs only two digits.
        objective = replace(objective, model=objective.model.anchored(resume.parameters))
        iterate, losses, stop = minimise(objective.at(resume.parameters), 10 * SETTLED, first=resume.information)
        parameters = iterate.parameters.with_core(iterate.around.canonical())
        return _Outcome(parameters, losses, stop, Verdict(math.nan, math.nan, convergence(stop)))

    paper, guess = None, None
    if options.method != "auto":
        paper = PaperMethod(options.method, objective.model.experiment.operator, options.subset, options.controls, rng)
        if options.rank is not None and seen_mask(data) is None:
            guess = paper.run(data.values, options.rank).core
    # An estimate that is left unrefined has no floor, and neither has the optimum that it is held against.
    has_estimate = data.times is None and (paper is not None or isinstance(data.design, BlockwiseDesign))
    is_unrefined = has_estimate and not options.refine
    wanted = Wanted(options.rank, False if is_unrefined and options.rank is None else options.floor)
    start = find_start(problem, wanted, rng, guess)

    if is_unrefined and start.generic and objective.constraint.name == "general":
        best = _as_started(problem, start)
    else:
        best = _refined(problem, start, wanted, rng)
    if paper is None and (options.refine or start.estimate is None):
        return best
    return _estimated(problem, start, best, paper, options.refine, rng)


def _as_started(problem: Problem, start: Start) -> _Outcome:
    """On a generic design the start has tested itself on held-out blocks, so a refinement would tell no more."""
    assert start.estimate is not None
    _, losses, stop, error, noise = start.estimate
    found = [findings.rank_too_low(start.parameters.rank)] if start.capped else []
    scatter = even_scatter(problem.objective.at(start.parameters), error) if math.isfinite(error) else None
    return _Outcome(start.parameters, losses, stop, Verdict(error, noise, found, scatter), start.evidence)


def _refined(problem: Problem, start: Start, wanted: Wanted, rng: np.random.Generator) -> _Outcome:
    search = Search(problem.objective, rng, max(start.largest, start.parameters.rank + 2), start.generic)
    if start.generic and start.estimate is not None and start.estimate.error > _ABOVE_ROUNDING:
        search = search.on(model=once(problem.data.design, single=True))
    if start.capped and not wanted.floor:
        fit = search.fit(start.parameters)
        path = RankPath(fit, fit, {fit.rank: fit}, capped=True)
    else:
        search, path = select(search, start.parameters, wanted, start.restart)
    search, path = without_loss(search, path)
    fit = path.chosen
    verdict = judge(search, path, wanted, start.largest, start.flaw, partial(likely_mistake, problem.data, search, fit))
    verdict = replace(verdict, findings=calibration_findings(problem) + verdict.findings)
    return _Outcome(fit.parameters, fit.losses, fit.stop, verdict, max(start.evidence, path.trials(search), key=len))


def _estimated(
    problem: Problem, start: Start, best: _Outcome, paper: PaperMethod | None, refined: bool, rng: np.random.Generator
) -> _Outcome:
    """The result of the start or of a paper's method, judged by how near it lies to the best map."""
    objective, estimate, optimum = problem.objective, start.estimate, best.parameters
    expected = expected_start_error(math.nan if estimate is None else estimate.error, best.verdict)
    if paper is not None:
        values = objective.likelihood.values
        if objective.likelihood.seen is not None:
            values = np.where(objective.likelihood.seen, values, objective.model.at(optimum).values)
        estimate = paper.near(
            canonical(optimum.core), expected, values.reshape(problem.data.design.shape), best.verdict.ok
        )
        estimate = estimate._replace(core=objective.constraint.adopt(estimate.core))
    assert estimate is not None
    parameters, losses, stop = Parameters(estimate.core), estimate.losses, estimate.stop
    if refined and estimate.core.size:
        fit = Search(objective, rng).fit(optimum.with_core(estimate.core))
        parameters, losses, stop = fit.parameters, losses + fit.losses, fit.stop
    verdict = judge_unrefined(parameters.core, stop, expected, optimum.core, best.verdict)
    return _Outcome(parameters, losses, stop, verdict, best.evidence)
