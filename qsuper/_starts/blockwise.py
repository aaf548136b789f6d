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
    objective: Objective,
    operator: BlockwiseOperator,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None = None,
    is_quick: bool = False,
) -> Start:
    """Return a start whose rank the blocks have chosen. A `guess` only tells the descent where to begin.

    One that `is_quick` makes no second attempt, since it cannot weigh values and so cannot judge flawed ones.
    """
    likelihood = objective.likelihood
    assert isinstance(likelihood, Gaussian)
    seen = likelihood.seen

    def solve(values: Gaussian, is_quick: bool, doubts_anchors: bool = False) -> Start:
        if len(operator.anchors):
            data = RowData(operator.balanced, _balanced(operator, values), doubts_anchors)
            return _from_rows(objective, data, cap, rng, guess, is_quick)
        return _from_blocks(objective, operator.balanced, _balanced(operator, values), cap, rng)

    if seen is None:
        return solve(likelihood, is_quick)

    def filled(predicted: Array, is_quick: bool = False) -> Start:
        """A block needs all its values. What stands in for the missing ones spoils every test of the start's own."""
        start = solve(Gaussian(np.where(seen, likelihood.values, predicted), None), is_quick, doubts_anchors=True)
        return Start(start.parameters, start.largest)

    first = filled(_stand_ins(operator, likelihood.values, seen), is_quick)
    return replace(first, restart=lambda fit: filled(fit.values).parameters.core)


def _balanced(operator: BlockwiseOperator, likelihood: Gaussian) -> Gaussian:
    """Return the likelihood of the balanced observables."""
    if operator.balance is None:
        return likelihood
    sigma = None
    if likelihood.sigma is not None:
        sigma = np.broadcast_to(likelihood.sigma / operator.balance.sizes, operator.shape)
    return Gaussian(operator.balance.values(likelihood.values), sigma)


def _stand_ins(operator: BlockwiseOperator, values: Array, seen: Array) -> Array:
    """Return a guess at every value, (S, M), such that one that is missing adds nothing to its block."""
    dim = operator.dim
    guesses = np.where(seen[:dim], values[:dim], operator.depolarised()[:dim])
    ends = np.tile(operator.edges, (2, 1))
    # An anchor's value enters every block of its row, and each of those superpositions holds half of it.
    for anchor in operator.anchors:
        own = np.flatnonzero((ends == anchor).any(axis=1))
        doubled = seen[dim + own] * (2 * values[dim + own] - guesses[ends[own].sum(axis=1) - anchor])
        means = doubled.sum(axis=0) / np.maximum(seen[dim + own].sum(axis=0), 1)
        guesses[anchor] = np.where(seen[anchor], guesses[anchor], means)
    return np.concatenate([guesses, (guesses[ends[:, 0]] + guesses[ends[:, 1]]) / 2])


def _constrained(objective: Objective, core: Factors, rng: np.random.Generator) -> Parameters:
    return Parameters(objective.constraint.adopt(core if core.size else back_projected(objective, 1, rng)))


def _is_worth_relaxing(objective: Objective, operator: BlockwiseOperator) -> bool:
    """Return whether a channel's constraint would cost more than the passes, so that it is best imposed last."""
    is_even = objective.likelihood.typical_weights is None
    return operator.observables.has_cheap_passes and objective.constraint.name == "channel" and is_even


def _from_rows(
    objective: Objective,
    data: RowData,
    cap: int | None,
    rng: np.random.Generator,
    guess: Factors | None,
    is_quick: bool,
) -> Start:
    """Fit the anchor rows, choose their rank, and complete the other blocks from them as the paper does."""
    operator = data.model
    rows, path = fit_rows(data, cap, rng, guess, is_quick)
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

    is_relaxed = is_quick and is_sound and not path.capped and _is_worth_relaxing(objective, operator)
    return Start(
        parameters=Parameters(completion.point) if is_relaxed else _constrained(objective, completion.point, rng),
        is_relaxed=is_relaxed,
        largest=largest,
        is_generic=is_sound,
        design_warning=design_warning,
        estimate=Estimate(completion.point, fit.losses, fit.stop, completion.error, noise),
        capped=path.capped,
        evidence=path.evidence,
    )


def is_seen_evenly(operator: BlockwiseOperator, operators: Array, rng: np.random.Generator) -> bool:
    """Return whether the anchor rows, and a random list of observables, see all of these orthonormal operators."""
    return anchor_amplification(operator, operators) <= limits.SUSPECT and not len(narrow_operators(operators, rng))


def _passes_own_tests(rows: AnchorRows, fit: Candidate, capped: bool) -> bool:
    """Return whether nothing about the design or the rows' residual calls for a closer look."""
    report = rows.report(fit)
    point = report.completion.point
    if fit.dof < limits.AMPLE_DOF or fit.rank >= rows.largest or point.size < fit.rank:
        return False
    if report.inflation > limits.SUSPECT or not is_seen_evenly(rows.data.model, point.operators, rows.rng):
        return False
    return capped or (report.fits_diagonal and report.completion.error <= limits.SWAMPED and rows.explains(fit))


def _from_blocks(
    objective: Objective,
    operator: BlockwiseOperator,
    likelihood: Gaussian,
    cap: int | None,
    rng: np.random.Generator,
) -> Start:
    """With no full row, fit the blocks around each state and bring them into one frame."""
    rows = synchronise(operator, likelihood.values, likelihood, cap, rng)

    def design_warning(core: Factors, failed: bool) -> Diagnostic | None:
        return findings.deficient_anchor() if failed and not rows.all_full_rank else None

    estimate = Estimate(rows.point, [], StopReason.CONVERGED, np.nan)
    parameters = _constrained(objective, rows.point, rng)
    return Start(parameters, rows.largest, design_warning=design_warning, estimate=estimate)
