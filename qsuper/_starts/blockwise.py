"""Starts for blockwise data: from the full block rows, or else by synchronising the blocks."""

from dataclasses import replace

import numpy as np

from qsuper._judging import chance, findings
from qsuper._judging import thresholds as limits
from qsuper._judging.findings import Diagnostic
from qsuper._judging.ladder import Candidate
from qsuper._judging.search import Fitted, Witness
from qsuper._judging.verdict import Hints
from qsuper._maps.factors import Factors, canonical
from qsuper._paper.completion import anchor_amplification
from qsuper._sensing.blockwise import BlockwiseSensor
from qsuper._sensing.model import Point
from qsuper._sensing.scatter import Gaussian
from qsuper._solvers.growth import back_projected
from qsuper._solvers.objective import Objective
from qsuper._starts.anchor_rows import AnchorRows, RowData, fit_rows
from qsuper._starts.start import Estimate, Start
from qsuper._starts.synchronisation import synchronise
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason


def blockwise_start(
    objective: Objective, sensor: BlockwiseSensor, cap: int | None, rng: np.random.Generator, guess: Factors | None
) -> Start:
    scatter = objective.scatter
    assert isinstance(scatter, Gaussian)
    solve = _from_rows if len(sensor.anchors) else _from_blocks
    if (seen := scatter.seen) is None:
        return solve(objective, sensor, scatter, cap, rng, guess)

    def filled(predicted: Array) -> Start:
        """A block needs all its values. What stands in for the missing ones spoils every test of the start's own."""
        values = np.where(seen, scatter.values, predicted)
        start = solve(objective, sensor, Gaussian(values, None), cap, rng, None)
        return Start(start.point, Hints(start.hints.largest))

    def again(fit: Fitted) -> Point:
        return filled(objective.model.at(fit.point).values).point

    return replace(filled(sensor.depolarised()), again=again)


def _in_form(objective: Objective, core: Factors, rng: np.random.Generator) -> Point:
    return Point(objective.form.adopt(core if core.size else back_projected(objective, 1, rng)))


def _from_rows(
    objective: Objective,
    sensor: BlockwiseSensor,
    scatter: Gaussian,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None,
) -> Start:
    rows, ladder = fit_rows(RowData(sensor, scatter.values, scatter), cap, rng, guess)
    fit, report, evidence = ladder.chosen, rows.report(ladder.chosen), ladder.trials(rows)
    point = _in_form(objective, report.completion.point, rng)
    generic = _is_generic(rows, fit, ladder.capped)
    witness = Witness(rows.value_variance(fit), fit.dof / min(len(sensor.anchors), 2))  # several rows share values
    complete = len(sensor.anchors) == sensor.dim and rows.largest == sensor.dim**2
    largest = objective.form.full_rank(sensor.dim) if complete else rows.largest
    rows.forget()

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        if not failed or core.size == 0:
            return None
        weak = anchor_amplification(sensor, canonical(core).operators[: rows.largest]) > limits.SUSPECT
        misses_diagonal = not (report.fits_diagonal or report.echoes_anchor) and report.inflation <= limits.SUSPECT
        return findings.deficient_anchor() if weak or (misses_diagonal and core.size < largest) else None

    estimate = Estimate(point.core, fit.losses, fit.stop, report.completion.error)
    return Start(point, Hints(largest, generic, flaw), estimate, witness, ladder.capped, evidence)


def _is_generic(rows: AnchorRows, fit: Candidate[Array], capped: bool) -> bool:
    """Whether nothing about the design or the rows' residual calls for a closer look."""
    sensor, report = rows.data.model, rows.report(fit)
    if fit.dof < limits.AMPLE_DOF or fit.size >= rows.largest or report.completion.point.size < fit.size:
        return False
    if max(report.inflation, anchor_amplification(sensor, report.completion.point.operators)) > limits.SUSPECT:
        return False
    if not sensor.observables.is_generic:
        return False
    if capped:
        return True
    if not report.fits_diagonal or report.completion.error > limits.SWAMPED:
        return False
    if rows.variance is None:
        return not report.echoes_anchor
    return chance.matches_noise(fit.loss, fit.dof, rows.variance)


def _from_blocks(
    objective: Objective,
    sensor: BlockwiseSensor,
    scatter: Gaussian,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None,
) -> Start:
    rows = synchronise(sensor, scatter.values, scatter, cap, rng)
    point = _in_form(objective, rows.point, rng)

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        return findings.deficient_anchor() if failed and not rows.even else None

    estimate = Estimate(point.core, [], StopReason.CONVERGED, np.nan)
    return Start(point, Hints(rows.largest, flaw=flaw), estimate, Witness(rows.variance, rows.dof))
