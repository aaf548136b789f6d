"""Mistakes that people make in entering data, and which of them accounts for a gross residual."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._designs.hermitians import PauliStrings
from qsuper._designs.pairs import PairDesign
from qsuper._diagnostics.verdict import unexplained_share
from qsuper._fitting.pose import pose
from qsuper._fitting.start import find_start
from qsuper._maps.paulis import AXES
from qsuper._selection.search import Fitted, Search
from qsuper._selection.select import Wanted
from qsuper._support.arrays import Array

Correction = tuple[str, Dataset]

_QUICK = Wanted(cap=4, floor=False)


def _moved(data: Dataset, places: Array) -> Dataset:
    return data._with(values=np.take_along_axis(data.values, np.broadcast_to(places, data.values.shape), axis=-1))


def _of_counts(data: Dataset, design: CountsDesign) -> Iterator[Correction]:
    if design._apparatus is None:
        return
    qubits, outcomes = len(design._apparatus.axes), np.arange(design.dim)
    if qubits > 1:
        mirrored = outcomes.reshape((2,) * qubits).T.ravel()
        yield "the bits of each outcome are read in reversed qubit order", _moved(data, mirrored)
    places = 1 << np.arange(qubits)[::-1]
    for axis in "YXZ":
        flips = (design._measured.rows == AXES.index(axis)) @ places
        yield f"the sign of {axis} is flipped, by swapping its two outcomes", _moved(data, outcomes ^ flips[:, None])
    yield "every sign is flipped, by swapping the outcomes 0 and 1", _moved(data, outcomes[::-1])
    if design.readout is not None and design.readout.ndim == 3:
        swapped = design._with_readout(design.readout[:, ::-1, ::-1])
        yield "each readout matrix is transposed, so that P(1|0) and P(0|1) change places", data._with(design=swapped)


def _of_values(data: Dataset, design: BlockwiseDesign | PairDesign, scale: float) -> Iterator[Correction]:
    def times(factor: Any) -> Dataset:
        sigma = None if data.sigma is None else data.sigma * np.abs(factor).max()
        return data._with(values=factor * data.values, sigma=sigma)

    if not math.isclose(scale, 1, rel_tol=0.1):
        yield f"the values, which seem unscaled, are divided by about {scale:.3g}", times(1 / scale)
    yield "the sign of every value is flipped", times(-1)
    if isinstance(strings := design._observables, PauliStrings):
        yield "the sign of Y is flipped", times((-1.0) ** np.bitwise_count(strings.x & strings.z))
        yield "the sign of each qubit's result is flipped", times((-1.0) ** np.bitwise_count(strings.x | strings.z))


def _quick_fit(data: Dataset, kind: str, rng: np.random.Generator) -> tuple[Search, Fitted]:
    posed = pose(data, kind)
    search = Search(posed.objective, rng)
    return search, search.fit(find_start(posed, _QUICK, rng).parameters)


def likely_slip(data: Dataset, search: Search, fit: Fitted) -> str | None:
    """The first correction that removes most of a fit's misfit, if one does."""
    design, kind = data.design, search.objective.constraint.name
    before = unexplained_share(*_quick_fit(data, kind, search.rng))
    if isinstance(design, CountsDesign):
        corrections = _of_counts(data, design)
    else:
        assert isinstance(design, BlockwiseDesign | PairDesign)
        corrections = _of_values(data, design, _scale(data, search, fit))
    for wording, corrected in corrections:
        if unexplained_share(*_quick_fit(corrected, kind, search.rng)) < before / 2:
            return wording
    return None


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
