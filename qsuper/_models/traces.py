"""Single quantities of a time series, to be drawn against time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side, stated_apparatus
from qsuper._designs.dataset import Dataset, filled_values, has_time_each_row, seen_mask
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._maps.pauli_channel import Rates
from qsuper._maps.superoperator import Superoperator
from qsuper._models.build import series
from qsuper._models.series import Series
from qsuper._models.simulate import series_values
from qsuper._support.arrays import Array


class Trace(NamedTuple):
    """The values of one row of the design, combined by `weights`, wherever that quantity was measured."""

    label: str
    row: int
    weights: Array
    times: Array
    values: Array

    def predicted(self, generator: Superoperator, scan: dict[str, Rates] | None, design: Design, times: Array) -> Array:
        rows = self.row + design.shape[0] * np.arange(len(times))
        return series_values(generator, scan, design, times, False, rows) @ self.weights


def _quantities(data: Dataset, model: Series) -> Iterator[tuple[Array, Array, list[str]]]:
    """For each quantity: its weights, a key that is equal for the rows which measure it alike, and their names."""
    state_of = model.distinct_states()[1]
    design, places = data.design, np.arange(len(model.rows)) % data.design.shape[0]
    if isinstance(design, CountsDesign) and stated_apparatus(design) is not None:
        labels, qubits = measurement_side(design).given, design.dim.bit_length() - 1
        for qubit in range(qubits):
            signs = 1.0 - 2 * (np.arange(design.dim) >> (qubits - 1 - qubit) & 1)
            names = [labels[row][qubit] if isinstance(labels, tuple) else "axis" for row in places]
            yield (
                signs,
                256 * state_of + measurement_side(design).rows[places, qubit],
                [f"{name} of qubit {qubit}" for name in names],
            )
        return
    strings = None if isinstance(design, CountsDesign) else parsed_observables(design)
    for column, weights in enumerate(np.eye(data.values.size // len(places))):
        indices = places if len(design.shape) == 1 else np.full(len(places), column)
        noun, keys = "observable" if strings is not None else "outcome", model.rows
        if isinstance(strings, PauliStrings):
            yield (
                weights,
                state_of * design.dim**2 + (strings.x * design.dim + strings.z)[indices],
                [strings.given[i] for i in indices],
            )
        else:
            yield weights, keys, [f"{noun} {index}" for index in indices]


def liveliest_traces(data: Dataset, count: int) -> list[Trace]:
    """Those that are measured often and move most, each for another quantity where there are enough."""
    assert data.times is not None
    model, design = series(data.design, data.times, has_time_each_row(data)), data.design
    table = filled_values(data).reshape(len(model.rows), -1).astype(float)
    mask = seen_mask(data)
    seen = np.ones(table.shape, bool) if mask is None else mask.reshape(table.shape)
    if isinstance(design, CountsDesign):
        seen = np.broadcast_to(seen.all(axis=1, keepdims=True) & table.any(axis=1, keepdims=True), table.shape)
        table = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    prepared = preparation_side(design).given if isinstance(design, CountsDesign) else getattr(design, "states", None)
    state_of, ranked = model.distinct_states()[1], []
    for weights, keys, names in _quantities(data, model):
        usable, values = np.flatnonzero(seen[:, weights != 0].all(axis=1)), table @ weights
        groups = [usable[keys[usable] == key] for key in np.unique(keys[usable])]
        scores = [values[rows].std() * len(np.unique(model.times[rows])) for rows in groups]
        for place, best in enumerate(np.argsort(scores)[::-1][:count]):
            rows = groups[best]
            row = int(rows[0] % design.shape[0])
            state = prepared[row] if isinstance(prepared, tuple) else f"state {state_of[rows[0]]}"
            trace = Trace(f"{names[rows[0]]} from {state}", row, weights, model.times[rows], values[rows])
            ranked.append((place, -scores[best], trace))
    return [trace for *_, trace in sorted(ranked, key=lambda entry: entry[:2])[:count]]
