"""Starts for blockwise data: from the full block rows, or else by synchronising the blocks."""

from dataclasses import replace

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors, canonical
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._paper.completion import anchor_amplification
from qsuper._selection import chance
from qsuper._selection import thresholds as limits
from qsuper._selection.operators import back_projected
from qsuper._selection.rank_path import Candidate
from qsuper._selection.search import Fitted
from qsuper._starts.anchor_rows import AnchorRows, RowData, fit_rows
from qsuper._starts.start import Estimate, Start
from qsuper._starts.synchronisation import synchronise
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason


def blockwise_start(
    objective: Objective, operator: BlockwiseOperator, cap: int | None, rng: np.random.Generator, guess: Factors | None
) -> Start:
    likelihood = objective.likelihood
    assert isinstance(likelihood, Gaussian)
    solve = _from_rows if len(operator.anchors) else _from_blocks
    if (seen := likelihood.seen) is None:
        return solve(objective, operator, likelihood, cap, rng, guess)

    def filled(predicted: Array) -> Start:
        """A block needs all its values. What stands in for the missing ones spoils every test of the start's own."""
        values = np.where(seen, likelihood.values, predicted)
        start = solve(objective, operator, Gaussian(values, None), cap, rng, None)
        return Start(start.parameters, start.largest)

    def restart(fit: Fitted) -> Factors:
        return filled(objective.model.at(fit.parameters).values).parameters.core

    return replace(filled(operator.depolarised()), restart=restart)


def _constrained(objective: Objective, core: Factors, rng: np.random.Generator) -> Parameters:
    return Parameters(objective.constraint.adopt(core if core.size else back_projected(objective, 1, rng)))


def _from_rows(
    objective: Objective,
    operator: BlockwiseOperator,
    likelihood: Gaussian,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None,
) -> Start:
    rows, path = fit_rows(RowData(operator, likelihood.values, likelihood), cap, rng, guess)
    fit, report, evidence = path.chosen, rows.report(path.chosen), path.trials(rows)
    parameters = _constrained(objective, report.completion.point, rng)
    generic = _is_generic(rows, fit, path.capped)
    complete = len(operator.anchors) == operator.dim and rows.largest == operator.dim**2
    largest = objective.constraint.full_rank(operator.dim) if complete else rows.largest
    rows.forget()

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        if not failed or core.size == 0:
            return None
        weak = anchor_amplification(operator, canonical(core).operators[: rows.largest]) > limits.SUSPECT
        misses_diagonal = not (report.fits_diagonal or report.echoes_anchor) and report.inflation <= limits.SUSPECT
        return findings.deficient_anchor() if weak or (misses_diagonal and core.size < largest) else None

    estimate = Estimate(parameters.core, fit.losses, fit.stop, report.completion.error, rows.value_variance(fit) ** 0.5)
    return Start(parameters, largest, generic, flaw, estimate, path.capped, evidence)


def _is_generic(rows: AnchorRows, fit: Candidate, capped: bool) -> bool:
    """Whether nothing about the design or the rows' residual calls for a closer look."""
    operator, report = rows.data.model, rows.report(fit)
    if fit.dof < limits.AMPLE_DOF or fit.rank >= rows.largest or report.completion.point.size < fit.rank:
        return False
    if max(report.inflation, anchor_amplification(operator, report.completion.point.operators)) > limits.SUSPECT:
        return False
    if not operator.observables.is_generic:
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
    operator: BlockwiseOperator,
    likelihood: Gaussian,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None,
) -> Start:
    rows = synchronise(operator, likelihood.values, likelihood, cap, rng)
    parameters = _constrained(objective, rows.point, rng)

    def flaw(core: Factors, failed: bool) -> Diagnostic | None:
        return findings.deficient_anchor() if failed and not rows.even else None

    estimate = Estimate(parameters.core, [], StopReason.CONVERGED, np.nan)
    return Start(parameters, rows.largest, flaw=flaw, estimate=estimate)
