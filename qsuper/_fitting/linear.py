"""Routes for expectation values: full block rows, other sets of blocks, and pairs."""

import math
from collections.abc import Callable

import numpy as np

from qsuper._fitting import findings
from qsuper._fitting.analysis import (
    Analysis,
    Estimate,
    Request,
    convergence,
    estimate_of,
    noise_estimate,
    rank_trials,
    residual_findings,
    unexplained,
)
from qsuper._fitting.fit import Diagnostic
from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._sensing.protocol import LinearModel
from qsuper._solvers import statistics
from qsuper._solvers.anchor_rows import AnchorRows, RowData, fit_rows
from qsuper._solvers.completion import anchor_amplification
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares, Noise, starting_point
from qsuper._solvers.identifiability import is_determined
from qsuper._solvers.ladder import Candidate, Ladder, climb
from qsuper._solvers.synchronisation import synchronise
from qsuper._support.arrays import Array, complex_normal
from qsuper._support.descent import StopReason
from qsuper._values.factors import Factors, canonical

_SMALL = 20_000  # values; up to here the most searching tests cost too little to skip
_SINGULAR_INFLATION = 1e6
_RESTARTS = 3


def _mismatch_test(variance: float, dof: float) -> Callable[[Candidate[Factors]], bool]:
    """Rows and the whole of the data give one noise estimate only if what is left over is noise."""
    return lambda fit: dof > 0 and fit.variance > variance * statistics.variance_limit(fit.dof, dof)


def _in_kind(
    general: LeastSquares, ladder: Ladder[Factors], request: Request
) -> tuple[LeastSquares, Ladder[Factors], list[Diagnostic]]:
    """Refit under the constraint, and see whether that cost more than chance."""
    if request.kind == "general":
        return general, ladder, []
    form, free = FORMS[request.kind], ladder.chosen
    problem = LeastSquares(general.model, general.values, general.noise, form, request.rng)
    problem.is_structured, problem.always_grow = general.is_structured, False
    # A drift in the span of the identity and the jumps adds one to the rank, not two.
    problem.largest = min(problem.largest, free.size + form.smallest - 1)
    problem.always_grow = request.kind == "lindbladian" and general.always_grow
    bound = climb(problem, form.project(free.point, free.size), None, prune=general.always_grow)
    fit = bound.best
    bound = Ladder(ladder.best if ladder.capped else fit, fit, bound.rungs, ladder.capped)
    added = max(fit.dof - free.dof, 1)
    gain = statistics.gain_over_chance(fit.loss, free.loss, added, free.dof, 2.0, general.noise.variance)
    if problem.is_exact(fit) or problem.matches_stated_noise(fit) or not (gain > 1 or general.is_exact(free)):
        return problem, bound, []
    ratio = math.sqrt(fit.variance / max(free.variance, statistics.EXACT**2 * general.signal / general.values.size))
    return problem, bound, [findings.wrong_kind(request.kind, ratio)] * (ratio > 1.5)


def _in_form(point: Factors, kind: str) -> Factors:
    return FORMS[kind].project(point, point.size)


def _refined_analysis(
    general: LeastSquares, ladder: Ladder[Factors], start: Estimate | None, request: Request, largest: int
) -> tuple[Analysis, LeastSquares, Candidate[Factors]]:
    problem, bound, found = _in_kind(general, ladder, request)
    fit = bound.chosen
    if not found or not general.explains(ladder.chosen) or ladder.capped:
        found = residual_findings(problem, bound, request.cap, largest) + found
    best = estimate_of(fit)
    error = 3 * problem.expected_error(fit)
    analysis = Analysis(best, start or best, error, noise_estimate(problem, fit), rank_trials(general, ladder), found)
    analysis.findings += convergence(fit.stop)
    return analysis, problem, fit


def _row_findings(rows: AnchorRows, ladder: Ladder[Array], cap: int | None) -> list[Diagnostic]:
    """The verdict from the rows and the held-out diagonal blocks, with no refinement."""
    fit, report, variance = ladder.chosen, rows.report(ladder.chosen), rows.variance
    if report.inflation > _SINGULAR_INFLATION:
        return [findings.undetermined()]
    if ladder.capped:
        return [findings.rank_too_low(fit.size)]
    stated = variance is not None and statistics.matches_noise(fit.loss, fit.dof, variance)
    if report.echoes_anchor and not stated:
        return [unexplained(fit.size, cap)]
    if not report.fits_diagonal:
        return [findings.deficient_anchor()]
    if rows.is_exact(fit):
        return []
    if report.completion.error > 3 * statistics.SWAMPED or not (stated or variance or rows.explains(fit)):
        return [findings.swamped(report.completion.error)]
    if not stated and fit.size >= rows.largest:
        return [findings.untestable(fit.size)]
    if variance is not None and not stated:
        return [findings.residual_above_noise(math.sqrt(fit.variance / variance))]
    return []


def _is_deficient(model: BlockwiseModel, partners: Array, exact: bool, seen_in_rows: bool) -> bool:
    """Operators that the rows themselves did not show get their anchor columns from noise, so less is allowed."""
    return anchor_amplification(model, partners) > ((1e10 if exact else 1e3) if seen_in_rows else 20)


def analyse_rows(model: BlockwiseModel, values: Array, noise: Noise, request: Request) -> Analysis:
    rows, row_ladder = fit_rows(RowData(model, values, noise), request.cap, request.rng)
    row_fit, report, evidence = row_ladder.chosen, rows.report(row_ladder.chosen), rank_trials(rows, row_ladder)
    point, variance, largest = report.completion.point, rows.value_variance(row_fit), rows.largest
    start = Estimate(_in_form(point, request.kind), row_fit.losses, row_fit.stop)
    verdict, small = _row_findings(rows, row_ladder, request.cap), values.size <= _SMALL
    del rows
    if not (request.refine or small or request.kind != "general"):
        if not verdict and _is_deficient(model, point.operators, variance == 0 or report.completion.error < 1e-6, True):
            verdict.append(findings.deficient_anchor())
        verdict += convergence(row_fit.stop)
        return Analysis(start, start, report.completion.error, math.sqrt(variance), evidence, verdict)

    general = LeastSquares(model, values, noise, FORMS["general"], request.rng)
    mismatch = _mismatch_test(variance, row_fit.dof / min(len(model.anchors), 2))
    general.is_structured = lambda fit: mismatch(fit) or (report.echoes_anchor and fit.size <= row_fit.size)
    general.always_grow = small and request.refine
    if row_ladder.capped or report.inflation > _SINGULAR_INFLATION:
        fit = general.descend(point)
        ladder = Ladder(fit, fit, {fit.size: fit}, row_ladder.capped)
    else:
        general.largest = min(general.largest, max(largest, row_fit.size + 2))
        ladder = climb(general, point if point.size else starting_point(general), request.cap, prune=general.always_grow)
    testable = statistics.variance_limit(values.size, row_fit.dof) < 1.8 and noise.variance is None
    analysis, problem, fit = _refined_analysis(general, ladder, start, request, largest + testable)
    if math.isfinite(report.completion.error):
        analysis.start_error = max(report.completion.error, analysis.start_error)
    if len(ladder.rungs) == 1 or len(evidence) > len(analysis.evidence):
        analysis.evidence = evidence

    exact = problem.is_exact(fit)
    hidden = not problem.explains(fit) and not ladder.capped and not report.fits_diagonal and not report.echoes_anchor
    if report.inflation > _SINGULAR_INFLATION:
        analysis.findings.insert(0, findings.undetermined())
    elif (hidden and general.is_structured(ladder.chosen)) or (
        fit.size and _is_deficient(model, problem.form.partners(fit.point), exact, ladder.chosen.size <= row_fit.size)
    ):
        analysis.findings.insert(0, findings.deficient_anchor())
    return analysis


def _with_probe(analysis: Analysis, problem: LeastSquares, fit: Candidate[Factors], finding: Diagnostic) -> Analysis:
    if analysis.ok and not (fit.size and is_determined(problem.model, problem.form, fit.point, problem.rng)):
        analysis.findings.insert(0, finding)
    return analysis


def analyse_blocks(model: BlockwiseModel, values: Array, noise: Noise, request: Request) -> Analysis:
    synchronised = synchronise(model, values, noise, request.cap, request.rng)
    general = LeastSquares(model, values, noise, FORMS["general"], request.rng)
    general.is_structured = _mismatch_test(synchronised.variance, synchronised.dof)
    ladder = climb(general, synchronised.point if synchronised.point.size else starting_point(general), request.cap)
    start = Estimate(_in_form(synchronised.point, request.kind), [], StopReason.CONVERGED)
    analysis, problem, fit = _refined_analysis(general, ladder, start, request, general.largest)
    if not synchronised.even and not analysis.ok and not ladder.capped:
        analysis.findings.insert(0, findings.deficient_anchor())
    return _with_probe(analysis, problem, fit, findings.undetermined() if synchronised.even else findings.deficient_anchor())


def analyse_pairs(model: LinearModel, values: Array, noise: Noise, request: Request) -> Analysis:
    general = LeastSquares(model, values, noise, FORMS["general"], request.rng)
    ladder = climb(general, starting_point(general), request.cap)
    for _ in range(_RESTARTS * (values.size <= _SMALL)):
        old = ladder.best
        if general.explains(old) and old.stop is StopReason.CONVERGED:
            break
        size = min(general.largest, request.cap or old.size + 1)
        drawn = canonical(Factors(complex_normal(request.rng, size, model.dim, model.dim), np.ones(size)))
        scale = math.sqrt(general.signal / (np.sum(model.values(drawn) ** 2) or 1.0))
        other = climb(general, drawn.scaled(scale), request.cap)
        if general.prefers(other.best, old):
            ladder = other
    analysis, problem, fit = _refined_analysis(general, ladder, None, request, general.largest)
    return _with_probe(analysis, problem, fit, findings.undetermined())
