"""From a dataset to a judged fit."""

import math
import time
import warnings
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.dataset import Dataset
from qsuper._fitting.fit import Fit, FitWarning
from qsuper._fitting.options import Options, checked_options, require_room, resolved_kind
from qsuper._fitting.pose import pose
from qsuper._fitting.slips import likely_slip
from qsuper._fitting.start import find_start
from qsuper._judging import findings
from qsuper._judging.floors import unit_floor
from qsuper._judging.ladder import RankTrial
from qsuper._judging.refinement import Wanted, refine, refine_at_rank
from qsuper._judging.search import Search
from qsuper._judging.thresholds import ABOVE_ROUNDING
from qsuper._judging.verdict import Verdict, convergence, expected_start_error, judge, judge_unrefined
from qsuper._maps.factors import Factors, canonical, zero_map
from qsuper._maps.floored import Floored
from qsuper._maps.superoperator import Superoperator
from qsuper._sensing.factored import FactoredSensor
from qsuper._sensing.model import Point
from qsuper._sensing.models import sensor_of
from qsuper._sensing.snapshot import Snapshot
from qsuper._solvers.forms import Form
from qsuper._solvers.objective import Objective
from qsuper._solvers.optimiser import SETTLED, descend
from qsuper._starts.paper import PaperMethod
from qsuper._starts.start import Start
from qsuper._support import checks
from qsuper._support.arrays import Seed
from qsuper._support.descent import StopReason
from qsuper._support.memory import keep_workspaces
from qsuper._support.progress import showing_steps
from qsuper._support.threads import using_threads


class _Outcome(NamedTuple):
    point: Point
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
        **controls,
    )
    fit = fit_quietly(data, options)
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
        posed = pose(data, kind, None if options.resume is None else options.resume.tilted)
        outcome = _solve(posed.data, posed.objective, options, checks.generator(options.seed))
        superoperator = as_map(outcome.point, posed.objective.form, data.design.dims)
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
        posed.calibrated(outcome.point.apparatus),
    )


def as_map(point: Point, form: Form, dims: tuple[int, ...] | None) -> Superoperator:
    operators, weights = form.reported(point.core)
    core = Superoperator._from_factors(Factors(operators * point.core.dim**0.5, weights / point.core.dim), dims)
    return Floored(core, point.floor) if point.floor.any() else core


def _solve(data: Dataset, objective: Objective, options: Options, rng: np.random.Generator) -> _Outcome:
    """Start, refine and judge."""
    kind = objective.form.name
    if not objective.signal:
        empty = Point(objective.form.project(zero_map(data.design.dim), 1))
        return _Outcome(empty, [], StopReason.CONVERGED, Verdict(math.inf, 0.0, [findings.no_signal()]))

    if (resume := options.resume) is not None:
        # An interval needs only two digits.
        optimum = descend(objective.at(resume.point), 10 * SETTLED, fisher=resume.fisher)
        verdict = Verdict(math.nan, math.nan, convergence(optimum.stop))
        return _Outcome(optimum.site.point, optimum.losses, optimum.stop, verdict)

    paper, guess = None, None
    if options.method != "auto":
        sensor = sensor_of(data.design)
        assert isinstance(sensor, FactoredSensor)
        paper = PaperMethod(options.method, sensor, options.subset, options.controls, rng)
        if options.rank is not None and data._seen is None:
            guess = paper.run(data.values, options.rank).core
    # An estimate that is left unrefined has no floor, and neither has the optimum that it is held against.
    is_unrefined = (
        not options.refine and data.times is None and (paper is not None or isinstance(data.design, BlockwiseDesign))
    )
    floor = False if is_unrefined and options.rank is None else options.floor
    wanted = Wanted(options.rank, floor, unit_floor(kind, data))
    start = find_start(data, objective, wanted, rng, guess)

    if start.estimate is not None and start.hints.generic and not options.refine and kind == "general":
        best = _as_started(start)
    else:
        best = _refined(data, objective, start, wanted, rng)
    if paper is None and (options.refine or start.estimate is None):
        return best
    return _estimated(objective, start, best, paper, options.refine, rng)


def _as_started(start: Start) -> _Outcome:
    """On a generic design the start has tested itself on held-out blocks, so a refinement would tell no more."""
    assert start.estimate is not None and start.witness is not None
    found = [findings.rank_too_low(start.point.size)] if start.capped else []
    verdict = Verdict(start.estimate.error, math.sqrt(start.witness.variance), found)
    return _Outcome(start.point, start.estimate.losses, start.estimate.stop, verdict, start.evidence)


def _refined(data: Dataset, objective: Objective, start: Start, wanted: Wanted, rng: np.random.Generator) -> _Outcome:
    largest = max(start.hints.largest, start.point.size + 2)
    search = Search(objective, rng, witness=start.witness, largest=largest, eager=not start.hints.generic)
    if start.hints.generic and start.estimate is not None and start.estimate.error > ABOVE_ROUNDING:
        search = search.on(model=Snapshot(sensor_of(data.design), rough=True))
    if start.capped and not wanted.floor:
        ladder = refine_at_rank(search, start.point)
    else:
        search, ladder = refine(search, start.point, wanted, start.again)
    fit = ladder.chosen
    verdict = judge(search, ladder, wanted, start.hints, partial(likely_slip, data, search.site(fit), rng))
    return _Outcome(fit.point, fit.losses, fit.stop, verdict, max(start.evidence, ladder.trials(search), key=len))


def _estimated(
    objective: Objective,
    start: Start,
    best: _Outcome,
    paper: PaperMethod | None,
    refined: bool,
    rng: np.random.Generator,
) -> _Outcome:
    """The result of the start or of a paper's method, judged by how near it lies to the best map."""
    expected = expected_start_error(math.nan if start.estimate is None else start.estimate.error, best.verdict)
    estimate = start.estimate
    if paper is not None:
        values = objective.scatter.values
        if objective.scatter.seen is not None:
            values = np.where(objective.scatter.seen, values, objective.model.at(best.point).values)
        estimate = paper.near(canonical(best.point.core), expected, values, best.verdict.ok)
        estimate = estimate._replace(core=objective.form.adopt(estimate.core))
    assert estimate is not None
    if refined and estimate.core.size:
        fit = Search(objective, rng).descend(best.point._replace(core=estimate.core))
        verdict = judge_unrefined(fit.point.core, fit.stop, expected, best.point.core, best.verdict)
        return _Outcome(fit.point, estimate.losses + fit.losses, fit.stop, verdict, best.evidence)
    verdict = judge_unrefined(estimate.core, estimate.stop, expected, best.point.core, best.verdict)
    return _Outcome(Point(estimate.core), estimate.losses, estimate.stop, verdict, best.evidence)
