"""Starts for blockwise data: from the full block rows, or else by synchronising the blocks."""

from dataclasses import replace

import numpy as np

from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.twins import narrow_operators
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._maps.factors import Factors, canonical
from qsuper._models.parameters import Parameters
from qsuper._optimise.objective import Objective
from qsuper._selection import thresholds as limits
from qsuper._selection.decisions import Candidate
from qsuper._selection.operators import back_projected
from qsuper._selection.policy import is_generic
from qsuper._starts.anchor_rows import AnchorRows, RowData, fit_rows
from qsuper._starts.start import Estimate, Start
from qsuper._starts.synchronisation import synchronise
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._paper.completion import anchor_amplification


def blockwise_start(
    objective: Objective, operator: BlockwiseOperator, cap: int | None, rng: np.random.Generator, guess: Factors | None
) -> Start:
    """Return a start whose rank the blocks have chosen. A `guess` only tells the descent where to begin."""
    likelihood = objective.likelihood
    assert isinstance(likelihood, Gaussian)
    solve = _from_rows if len(operator.anchors) else _from_blocks
    seen = likelihood.seen
    if seen is None:
        return solve(objective, operator, likelihood, cap, rng, guess)

    def filled(predicted: Array) -> Start:
        """A block needs all its values. What stands in for the missing ones spoils every test of the start's own."""
        values = np.where(seen, likelihood.values, predicted)
        start = solve(objective, operator, Gaussian(values, None), cap, rng, None)
        return Start(start.parameters, start.largest)

    return replace(filled(operator.depolarised()), restart=lambda fit: filled(fit.values).parameters.core)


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
    """Fit the anchor rows, choose their rank, and complete the other blocks from them as the paper does."""
    rows, path = fit_rows(RowData(operator, likelihood.values, likelihood), cap, rng, guess)
    fit = path.chosen
    report = rows.report(fit)
    completion = report.completion
    is_sound = is_generic(objective) and _passes_own_tests(rows, fit, path.capped)
    is_complete = len(operator.anchors) == operator.dim and rows.largest == operator.dim**2
    largest = objective.constraint.full_rank(operator.dim) if is_complete else rows.largest
    noise = rows.value_variance(fit) ** 0.5
    rows.forget()

    def design_warning(core: Factors, failed: bool) -> Diagnostic | None:
        if not failed or core.size == 0:
            return None
        is_weak = anchor_amplification(operator, canonical(core).operators[: rows.largest]) > limits.SUSPECT
        misses_diagonal = not (report.fits_diagonal or report.echoes_anchor) and report.inflation <= limits.SUSPECT
        return findings.deficient_anchor() if is_weak or (misses_diagonal and core.size < largest) else None

    return Start(
        parameters=_constrained(objective, completion.point, rng),
        largest=largest,
        is_generic=is_sound,
        design_warning=design_warning,
        estimate=Estimate(completion.point, fit.losses, fit.stop, completion.error, noise),
        capped=path.capped,
        evidence=path.evidence,
    )


def _passes_own_tests(rows: AnchorRows, fit: Candidate, capped: bool) -> bool:
    """Return whether nothing about the design or the rows' residual calls for a closer look."""
    operator = rows.data.model
    report = rows.report(fit)
    if fit.dof < limits.AMPLE_DOF or fit.rank >= rows.largest or report.completion.point.size < fit.rank:
        return False
    if max(report.inflation, anchor_amplification(operator, report.completion.point.operators)) > limits.SUSPECT:
        return False
    if capped:
        return True
    if len(narrow_operators(report.completion.point.operators, rows.rng)):  # few observables may see them
        return False
    if not report.fits_diagonal or report.completion.error > limits.SWAMPED:
        return False
    return rows.explains(fit)


def _from_blocks(
    objective: Objective,
    operator: BlockwiseOperator,
    likelihood: Gaussian,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None,
) -> Start:
    """With no full row, fit the blocks around each state and bring them into one frame."""
    rows = synchronise(operator, likelihood.values, likelihood, cap, rng)

    def design_warning(core: Factors, failed: bool) -> Diagnostic | None:
        return findings.deficient_anchor() if failed and not rows.all_full_rank else None

    estimate = Estimate(rows.point, [], StopReason.CONVERGED, np.nan)
    parameters = _constrained(objective, rows.point, rng)
    return Start(parameters, rows.largest, design_warning=design_warning, estimate=estimate)
