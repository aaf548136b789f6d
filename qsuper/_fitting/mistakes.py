"""Mistakes that people make in entering data, and which of them accounts for a gross residual."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import (
    CountsDesign,
    design_from_sides,
    measurement_side,
    preparation_side,
    stated_apparatus,
    with_readout_matrices,
)
from qsuper._designs.dataset import Dataset, with_changes
from qsuper._designs.design import parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._designs.pairs import PairDesign
from qsuper._diagnostics import findings
from qsuper._diagnostics.findings import Diagnostic
from qsuper._diagnostics.verdict import unexplained_share
from qsuper._fitting.calibrate import fit_bench, misfit, runs_without_gate, spare_values
from qsuper._fitting.problem import Problem, set_up
from qsuper._fitting.start import find_start
from qsuper._maps.paulis import AXES
from qsuper._selection import chance
from qsuper._selection.search import Fitted, Search
from qsuper._selection.select import Wanted
from qsuper._selection.thresholds import GROSS, LARGEST_TILT
from qsuper._support.arrays import Array

Correction = tuple[str, Dataset]

_QUICK = Wanted(cap=4, floor=False)


def _moved(data: Dataset, places: Array) -> Dataset:
    return with_changes(
        data, values=np.take_along_axis(data.values, np.broadcast_to(places, data.values.shape), axis=-1)
    )


def _of_counts(data: Dataset, design: CountsDesign) -> Iterator[Correction]:
    if stated_apparatus(design) is None:
        return
    qubits, outcomes = design.dim.bit_length() - 1, np.arange(design.dim)
    if qubits > 1:
        mirrored = outcomes.reshape((2,) * qubits).T.ravel()
        yield "the bits of each outcome are read in reversed qubit order", _moved(data, mirrored)
    places = 1 << np.arange(qubits)[::-1]
    for axis in "YXZ":
        flips = (measurement_side(design).rows == AXES.index(axis)) @ places
        yield f"the sign of {axis} is flipped, by swapping its two outcomes", _moved(data, outcomes ^ flips[:, None])
    if preparation_side(design).table is not None:
        for axis in "YXZ":
            turned = preparation_side(design).table * np.where(np.array(list("XYZ")) == axis, -1, 1)
            swapped = design_from_sides(
                preparation_side(design)._replace(given=None, table=turned),
                measurement_side(design),
                design.readout,
                design.repeats,
            )
            yield f"the preparations {axis}+ and {axis}- change places", with_changes(data, design=swapped)
    yield "every sign is flipped, by swapping the outcomes 0 and 1", _moved(data, outcomes[::-1])
    if design.readout is not None and design.readout.ndim == 3:
        swapped = with_readout_matrices(design, design.readout[:, ::-1, ::-1])
        yield (
            "each readout matrix is transposed, so that P(1|0) and P(0|1) change places",
            with_changes(data, design=swapped),
        )


def _of_values(data: Dataset, design: BlockwiseDesign | PairDesign, scale: float) -> Iterator[Correction]:
    def times(factor: Any) -> Dataset:
        sigma = None if data.sigma is None else data.sigma * np.abs(factor).max()
        return with_changes(data, values=factor * data.values, sigma=sigma)

    if not math.isclose(scale, 1, rel_tol=0.1):
        yield f"the values, which seem unscaled, are divided by about {scale:.3g}", times(1 / scale)
    yield "the sign of every value is flipped", times(-1)
    if isinstance(strings := parsed_observables(design), PauliStrings):
        yield "the sign of Y is flipped", times((-1.0) ** np.bitwise_count(strings.x & strings.z))
        yield "the sign of each qubit's result is flipped", times((-1.0) ** np.bitwise_count(strings.x | strings.z))


def _quick_fit(data: Dataset, kind: str, rng: np.random.Generator) -> tuple[Search, Fitted]:
    problem = set_up(data, kind)
    search = Search(problem.objective, rng)
    return search, search.fit(find_start(problem, _QUICK, rng).parameters)


def likely_mistake(data: Dataset, search: Search, fit: Fitted) -> str | None:
    """The corrections that remove most of a fit's misfit, if any does."""
    design, kind = data.design, search.objective.constraint.name
    before = unexplained_share(*_quick_fit(data, kind, search.rng))
    if isinstance(design, CountsDesign):
        corrections = _of_counts(data, design)
    else:
        assert isinstance(design, BlockwiseDesign | PairDesign)
        corrections = _of_values(data, design, _scale(data, search, fit))
    return _named(
        {wording: unexplained_share(*_quick_fit(other, kind, search.rng)) for wording, other in corrections}, before
    )


def _named(shares: dict[str, float], before: float) -> str | None:
    """Several slips can fit alike and give different maps, so all are named."""
    return "; or if ".join(wording for wording, share in shares.items() if share < before / 2) or None


def _calibration_share(counts: Dataset) -> float:
    """What a bench with no tilts leaves unexplained. A tilt of a radian is no tilt, but a slip."""
    design = counts.design
    assert isinstance(design, CountsDesign)
    stated = stated_apparatus(design)
    assert stated is not None
    runs = runs_without_gate(with_changes(counts, calibration=counts), design)[:1]
    best = fit_bench(stated, runs, tilted=False, mixed=False).best
    assert best is not None
    is_reversed = best.blocks["bench"].values.max() > 1 / 2
    return 1.0 if is_reversed else misfit(best)[1]


def calibration_findings(problem: Problem) -> list[Diagnostic]:
    """Whether the bench can describe the circuits that had no gate."""
    best, known = problem.calibration.best, problem.data.calibration or problem.without_gate
    if best is None:
        return []
    (excess, share), calibrated = misfit(best), problem.calibration.result(best.blocks)
    if share > GROSS or (calibrated is not None and calibrated.largest_tilt > LARGEST_TILT):
        slip = None
        if known is not None and isinstance(known.design, CountsDesign):
            shares = {wording: _calibration_share(other) for wording, other in _of_counts(known, known.design)}
            slip = _named(shares, _calibration_share(known))
        return [findings.mistake_in_calibration(slip)]
    return [] if excess <= chance.variance_limit(spare_values(best)) else [findings.unknown_bench(math.sqrt(excess))]


def _scale(data: Dataset, search: Search, fit: Fitted) -> float:
    """By what factor the values are too large: the trace that a general map gives, or the size of the first ones."""
    objective = search.objective
    if data.times is not None:
        return math.sqrt(
            objective.signal / (objective.likelihood.energy(search.iterate(fit).prediction.values) or math.inf)
        )
    if objective.constraint.name != "channel":
        return 1.0
    return abs(float(_quick_fit(data, "general", search.rng)[1].parameters.core.weights.sum())) / data.design.dim or 1.0
