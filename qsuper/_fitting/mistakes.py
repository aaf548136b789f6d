"""Mistakes that people make in entering data, and which of them accounts for a gross residual."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._designs.counts import (
    CountsDesign,
    design_from_sides,
    measurement_side,
    preparation_side,
    stated_apparatus,
    with_readout_matrices,
)
from qsuper._designs.dataset import Dataset, with_changes
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.verdict import unexplained_share
from qsuper._fitting.calibrate import fit_bench, misfit, runs_without_gate, spare_values
from qsuper._fitting.problem import Problem, set_up
from qsuper._fitting.start import any_start
from qsuper._maps.paulis import AXES
from qsuper._selection import chance
from qsuper._selection.policy import Wanted
from qsuper._selection.search import Fitted, Search
from qsuper._selection.thresholds import GROSS, LARGEST_TILT
from qsuper._support.arrays import Array

Correction = tuple[str, Dataset]
"""The wording of a correction, and the data after it."""

_QUICK = Wanted(cap=4, floor=False)


def _with_outcomes_permuted(data: Dataset, places: Array) -> Dataset:
    """Return the data with each outcome's count taken from another place, given as (outcomes,) or (rows, outcomes)."""
    places = np.broadcast_to(places, data.values.shape)
    return with_changes(data, values=np.take_along_axis(data.values, places, axis=-1))


def _with_values_scaled(data: Dataset, factor: Any) -> Dataset:
    """Return the data with the values multiplied by a number, or by a sign for each observable."""
    sigma = None if data.sigma is None else data.sigma * np.abs(factor).max()
    return with_changes(data, values=factor * data.values, sigma=sigma)


def _corrections_of_counts(data: Dataset, design: CountsDesign) -> Iterator[Correction]:
    """Yield the corrections of common mistakes in counts. There are none unless the measurements are products."""
    if stated_apparatus(design) is None:
        return
    prepared = preparation_side(design)
    measured = measurement_side(design)
    qubits = design.dim.bit_length() - 1
    outcomes = np.arange(design.dim)

    if qubits > 1:
        bit_reversal = outcomes.reshape((2,) * qubits).T.ravel()
        corrected = _with_outcomes_permuted(data, bit_reversal)
        yield "the bits of each outcome are read in reversed qubit order", corrected

    bit_values = 1 << np.arange(qubits)[::-1]
    for axis in "YXZ":
        flips = (measured.rows == AXES.index(axis)) @ bit_values
        corrected = _with_outcomes_permuted(data, outcomes ^ flips[:, None])
        yield f"the sign of {axis} is flipped, by swapping its two outcomes", corrected

    if prepared.table is not None:
        for axis in "YXZ":
            signs = np.where(np.array(list("XYZ")) == axis, -1, 1)
            reflected = prepared._replace(given=None, table=prepared.table * signs)
            swapped = design_from_sides(reflected, measured, design.readout, design.repeats)
            yield f"the preparations {axis}+ and {axis}- change places", with_changes(data, design=swapped)

    yield "every sign is flipped, by swapping the outcomes 0 and 1", _with_outcomes_permuted(data, outcomes[::-1])

    if design.readout is not None and design.readout.ndim == 3:
        swapped = with_readout_matrices(design, design.readout[:, ::-1, ::-1])
        corrected = with_changes(data, design=swapped)
        yield "each readout matrix is transposed, so that P(1|0) and P(0|1) change places", corrected


def _corrections_of_values(data: Dataset, design: Design, scale: float) -> Iterator[Correction]:
    """Yield the corrections of common mistakes in expectation values, which seem `scale` times too large."""
    if not math.isclose(scale, 1, rel_tol=0.1):
        yield f"the values, which seem unscaled, are divided by about {scale:.3g}", _with_values_scaled(data, 1 / scale)
    yield "the sign of every value is flipped", _with_values_scaled(data, -1)
    strings = parsed_observables(design)
    if isinstance(strings, PauliStrings):
        y_counts = np.bitwise_count(strings.x & strings.z)
        yield "the sign of Y is flipped", _with_values_scaled(data, (-1.0) ** y_counts)
        pauli_weights = np.bitwise_count(strings.x | strings.z)
        yield "the sign of each qubit's result is flipped", _with_values_scaled(data, (-1.0) ** pauli_weights)


def _quick_fit(data: Dataset, kind: str, rng: np.random.Generator) -> Fitted:
    """Return a fit of low rank without a floor."""
    problem = set_up(data, kind)
    start = any_start(problem, _QUICK, rng).parameters
    return Search(problem.objective, rng).about(start).fit(start)


def likely_mistake(data: Dataset, fit: Fitted) -> str | None:
    """Return the wording of the corrections that remove most of a fit's misfit, or None if none does."""
    design = data.design
    kind = fit.objective.constraint.name

    def share_left(candidate: Dataset) -> float:
        return unexplained_share(_quick_fit(candidate, kind, fit.search.rng))

    before = share_left(data)
    if isinstance(design, CountsDesign):
        corrections = _corrections_of_counts(data, design)
    else:
        corrections = _corrections_of_values(data, design, _scale(data, fit))
    shares = {wording: share_left(corrected) for wording, corrected in corrections}
    return _helpful_corrections(shares, before)


def _helpful_corrections(shares: dict[str, float], before: float) -> str | None:
    """Return the joined wording of the corrections that halve the unexplained share, or None if none does.

    Several can fit alike and give different maps, so all are named.
    """
    helpful = [wording for wording, share in shares.items() if share < before / 2]
    return "; or if ".join(helpful) or None


def _calibration_share(counts: Dataset) -> float:
    """Return the share of the calibration counts that a bench with no tilts leaves unexplained.

    Tilts are left out, since a tilt of a radian could absorb a mistake in the data.
    """
    design = counts.design
    assert isinstance(design, CountsDesign)
    stated = stated_apparatus(design)
    assert stated is not None
    runs = runs_without_gate(with_changes(counts, calibration=counts), design)[:1]
    best = fit_bench(stated, runs, tilted=False, mixed=False).best
    assert best is not None
    is_reversed = best.blocks["bench"].values.max() > 1 / 2
    return 1.0 if is_reversed else misfit(best)[1]


def _mistake_in_calibration(counts: Dataset | None) -> str | None:
    """Return the wording of the corrections that remove most of the calibration's misfit, or None if none does."""
    if counts is None or not isinstance(counts.design, CountsDesign):
        return None
    corrections = _corrections_of_counts(counts, counts.design)
    shares = {wording: _calibration_share(corrected) for wording, corrected in corrections}
    return _helpful_corrections(shares, _calibration_share(counts))


def calibration_findings(problem: Problem) -> list[Diagnostic]:
    """Return a finding if the bench cannot describe the circuits that had no gate, and else none."""
    best = problem.calibration.best
    if best is None:
        return []
    excess, share = misfit(best)
    calibrated = problem.calibration.result(best.blocks)
    if share > GROSS or (calibrated is not None and calibrated.largest_tilt > LARGEST_TILT):
        mistake = _mistake_in_calibration(problem.data.calibration or problem.without_gate)
        return [findings.mistake_in_calibration(mistake)]
    if excess <= chance.variance_limit(spare_values(best)):
        return []
    return [findings.unknown_bench(math.sqrt(excess))]


def _scale(data: Dataset, fit: Fitted) -> float:
    """Return the factor by which the values seem too large.

    A time series is compared with its fitted values. For a channel, it is the trace that a general map gives.
    """
    objective = fit.objective
    if data.times is not None:
        fitted_energy = objective.likelihood.energy(fit.values)
        return math.sqrt(objective.signal / (fitted_energy or math.inf))
    if objective.constraint.name != "channel":
        return 1.0
    general = _quick_fit(data, "general", fit.search.rng)
    choi_trace = float(general.parameters.core.weights.sum())
    return abs(choi_trace) / data.design.dim or 1.0
