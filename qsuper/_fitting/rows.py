"""The route for blockwise data with full block rows."""

import math

from qsuper._fitting import findings
from qsuper._fitting.analysis import Analysis, Estimate, Request, convergence, is_determined, rank_trials, unexplained
from qsuper._fitting.fit import Diagnostic
from qsuper._fitting.refinement import SMALL, Refined, conclude, exceeds
from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._solvers import statistics
from qsuper._solvers.anchor_rows import AnchorRows, RowData, RowReport, fit_rows
from qsuper._solvers.completion import anchor_amplification
from qsuper._solvers.forms import FORMS
from qsuper._solvers.gauss_newton import LeastSquares, starting_point
from qsuper._solvers.ladder import Candidate, Ladder, climb
from qsuper._solvers.noise import Noise
from qsuper._support.arrays import Array
from qsuper._values.factors import Factors

_SUSPECT = 20.0  # inflation of a variance, by the observables or by the anchor, that calls for the full test
_SINGULAR = 1e8
_ENOUGH_DOF = 600


class _RowCheck:
    """Holds a fit to all the values against the rows alone, fitted at the same rank."""

    def __init__(self, rows: AnchorRows, fit: Candidate[Array]) -> None:
        self._rows, self._fits = rows, {fit.size: fit}

    def _row_fit(self, fit: Candidate[Factors]) -> Candidate[Array] | None:
        model = self._rows.data.model
        if fit.size not in self._fits and 0 < fit.size <= self._rows.largest:
            self._fits[fit.size] = self._rows.descend(model.columns(fit.point.operators)[model.anchors])
        return self._fits.get(fit.size)

    def _dof(self, row_fit: Candidate[Array]) -> float:
        return row_fit.dof / min(len(self._rows.blocks), 2)  # several rows share some of their values

    def is_structured(self, fit: Candidate[Factors]) -> bool:
        if (row_fit := self._row_fit(fit)) is None:
            return False
        variance = self._rows.value_variance(row_fit)
        return exceeds(fit, variance, self._dof(row_fit)) or self._rows.report(row_fit).echoes_anchor


def _is_testable(rows: AnchorRows, size: int) -> bool:
    """Whether the rows have room to show a few more operators, or enough residual to tell them from noise."""
    anchors, dim, count = len(rows.blocks), rows.observables.dim, rows.observables.count
    roomy = anchors * count >= dim * (size + 2.5) and 2 * size <= anchors * dim
    return roomy or (count >= dim**2 and size < anchors * dim) or rows.dof(size) >= _ENOUGH_DOF


def _row_findings(rows: AnchorRows, ladder: Ladder[Array], cap: int | None) -> list[Diagnostic] | None:
    """The verdict from the rows and the held-out diagonal blocks, or None if only a refinement can tell."""
    fit, report, variance = ladder.chosen, rows.report(ladder.chosen), rows.variance
    if report.inflation > _SINGULAR:
        return [findings.undetermined()]
    if ladder.capped:
        return [findings.rank_too_low(fit.size)]
    stated = variance is not None and statistics.matches_noise(fit.loss, fit.dof, variance)
    if report.echoes_anchor and not stated:
        return [unexplained(fit.size, cap)]
    if not report.fits_diagonal:
        return [findings.deficient_anchor()]
    amplification = anchor_amplification(rows.data.model, report.completion.point.operators)
    if max(report.inflation, amplification) > _SUSPECT or report.completion.error > statistics.SWAMPED:
        return None
    if stated or rows.is_exact(fit):
        return []
    if not _is_testable(rows, fit.size):
        return None
    return [] if variance is None else [findings.residual_above_noise(math.sqrt(fit.variance / variance))]


def _fit_all_values(
    rows: AnchorRows, row_ladder: Ladder[Array], request: Request, small: bool
) -> tuple[LeastSquares, Ladder[Factors]]:
    """A general map, starting from the rows' own."""
    data, row_fit = rows.data, row_ladder.chosen
    point = rows.report(row_fit).completion.point
    general = LeastSquares(
        data.model,
        data.values,
        data.noise,
        FORMS["general"],
        request.rng,
        structure_test=_RowCheck(rows, row_fit).is_structured,
        always_grow=small and (request.refine or not (row_ladder.capped or _is_testable(rows, point.size))),
        largest=max(rows.largest, row_fit.size + 2),
    )
    if row_ladder.capped:
        fit = general.descend(point)
        return general, Ladder(fit, fit, {fit.size: fit}, capped=True)
    return general, climb(general, point if point.size else starting_point(general), request.cap, prune=small)


def _design_findings(
    row_size: int, report: RowReport, general: LeastSquares, ladder: Ladder[Factors], refined: Refined, searching: bool
) -> list[Diagnostic]:
    """Whether the design could have missed part of the refined map. `searching` always runs the full test."""
    if ladder.capped or refined.fit.size == 0:
        return [findings.undetermined()] * (report.inflation > _SINGULAR)
    assert isinstance(general.model, BlockwiseModel)
    free, partners = ladder.chosen, refined.problem.form.partners(refined.fit.point)
    weak_anchor, grew = anchor_amplification(general.model, partners) > _SUSPECT, free.size > row_size
    misfit_off_the_rows = not (general.explains(free) or report.fits_diagonal or report.echoes_anchor)
    if (misfit_off_the_rows and general.is_structured(free)) or (grew and weak_anchor):
        return [findings.deficient_anchor()]
    doubtful = searching or weak_anchor or grew or report.inflation > _SUSPECT
    if doubtful and refined.analysis.ok and not is_determined(refined.problem, refined.fit):
        return [findings.deficient_anchor() if weak_anchor else findings.undetermined()]
    return []


def analyse_rows(model: BlockwiseModel, values: Array, noise: Noise, request: Request) -> Analysis:
    rows, row_ladder = fit_rows(RowData(model, values, noise), request.cap, request.rng)
    row_fit, report, evidence = row_ladder.chosen, rows.report(row_ladder.chosen), rank_trials(rows, row_ladder)
    start = Estimate(FORMS[request.kind].adopt(report.completion.point), row_fit.losses, row_fit.stop)
    start_error, variance, small = report.completion.error, rows.value_variance(row_fit), values.size <= SMALL
    rows.forget()
    if not (request.refine or small or request.kind != "general"):
        verdict = _row_findings(rows, row_ladder, request.cap)
        if verdict is not None:
            return Analysis(start, start, start_error, math.sqrt(variance), evidence, verdict + convergence(start.stop))

    general, ladder = _fit_all_values(rows, row_ladder, request, small)
    refined = conclude(general, ladder, request, _is_testable(rows, ladder.chosen.size))
    analysis = refined.analysis
    analysis.start, analysis.evidence = start, max(evidence, analysis.evidence, key=len)
    if math.isfinite(start_error) and variance > 0 and refined.fit.dof > 0:
        rescaled = start_error * math.sqrt(min(1.0, refined.fit.variance / variance))
        analysis.start_error = min(max(rescaled, analysis.start_error), 2 * analysis.start_error)
    analysis.findings[:0] = _design_findings(row_fit.size, report, general, ladder, refined, small and request.refine)
    return analysis
