"""Single quantities of a time series, to be drawn against time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side, stated_apparatus
from qsuper._designs.dataset import Dataset, filled_values, has_time_each_row, seen_mask
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._dynamics.build import series, series_values
from qsuper._dynamics.series import Series
from qsuper._maps.superoperator import Superoperator
from qsuper._noise.terms import NamedFit
from qsuper._support.arrays import Array


class Trace(NamedTuple):
    """The values of one row of the design, combined by `weights`, wherever that quantity was measured."""

    label: str
    row: int
    weights: Array
    times: Array
    values: Array
    errors: Array | None
    """The standard error of each value, if the data tell it."""

    def predicted(self, generator: Superoperator, scan: NamedFit | None, design: Design, times: Array) -> Array:
        """Return the values, (times,), that a generator gives for this quantity."""
        rows = self.row + design.shape[0] * np.arange(len(times))
        return series_values(generator, scan, design, times, False, rows) @ self.weights


class _Quantity(NamedTuple):
    """One number that can be read from every row of a time series.

    Attributes:
        weights: How it combines the values of a row, (columns,).
        keys: Equal for the rows that prepare and measure it alike, (rows,).
        names: What it is called in each row.
    """

    weights: Array
    keys: Array
    names: list[str]


def _qubit_expectations(design: CountsDesign, model: Series) -> Iterator[_Quantity]:
    """Yield each qubit's expectation along the axis on which it was measured."""
    state_of = model.distinct_states()[1]
    design_rows = np.arange(len(model.rows)) % design.shape[0]
    measured = measurement_side(design)
    labels = measured.given
    qubits = design.dim.bit_length() - 1
    for qubit in range(qubits):
        bits = (np.arange(design.dim) >> (qubits - 1 - qubit)) & 1
        keys = 256 * state_of + measured.rows[design_rows, qubit]
        axes = [labels[row][qubit] if isinstance(labels, tuple) else "axis" for row in design_rows]
        yield _Quantity(1.0 - 2 * bits, keys, [f"{axis} of qubit {qubit}" for axis in axes])


def _single_columns(data: Dataset, model: Series) -> Iterator[_Quantity]:
    """Yield each column of the values by itself: an observable, or an outcome."""
    design = data.design
    state_of = model.distinct_states()[1]
    design_rows = np.arange(len(model.rows)) % design.shape[0]
    observables = None if isinstance(design, CountsDesign) else parsed_observables(design)
    noun = "outcome" if observables is None else "observable"
    columns = data.values.size // len(design_rows)
    for column in range(columns):
        weights = np.eye(1, columns, column)[0]
        indices = design_rows if len(design.shape) == 1 else np.full(len(design_rows), column)
        if isinstance(observables, PauliStrings):
            string_keys = observables.x * design.dim + observables.z
            keys = state_of * design.dim**2 + string_keys[indices]
            yield _Quantity(weights, keys, [observables.given[index] for index in indices])
        else:
            yield _Quantity(weights, model.rows, [f"{noun} {index}" for index in indices])


def _quantities(data: Dataset, model: Series) -> Iterator[_Quantity]:
    if isinstance(data.design, CountsDesign) and stated_apparatus(data.design) is not None:
        return _qubit_expectations(data.design, model)
    return _single_columns(data, model)


def _table(data: Dataset, row_count: int) -> tuple[Array, Array]:
    """Return the values, with counts as frequencies, and which of them were seen. Both are (rows, columns)."""
    table = filled_values(data).reshape(row_count, -1).astype(float)
    mask = seen_mask(data)
    seen = np.ones(table.shape, bool) if mask is None else mask.reshape(table.shape)
    if not isinstance(data.design, CountsDesign):
        return table, seen
    complete_rows = seen.all(axis=1, keepdims=True) & table.any(axis=1, keepdims=True)
    frequencies = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    return frequencies, np.broadcast_to(complete_rows, table.shape)


def _errors(data: Dataset, table: Array, weights: Array, rows: Array) -> Array | None:
    """Return the standard errors of a quantity in some rows: by shot noise or by sigma. Without either, None."""
    if isinstance(data.design, CountsDesign):
        shots = filled_values(data).reshape(table.shape)[rows].sum(axis=1)
        return np.sqrt(np.maximum(table[rows] @ weights**2 - (table[rows] @ weights) ** 2, 1 / shots) / shots)
    if data.sigma is None:
        return None
    return np.broadcast_to(data.sigma, data.values.shape).reshape(table.shape)[rows, np.argmax(weights)]


def liveliest_traces(data: Dataset, count: int) -> list[Trace]:
    """Return up to `count` traces that are measured often and move most, of different quantities where possible."""
    assert data.times is not None
    design = data.design
    model = series(design, data.times, has_time_each_row(data))
    table, seen = _table(data, len(model.rows))
    prepared = preparation_side(design).given if isinstance(design, CountsDesign) else getattr(design, "states", None)
    state_of = model.distinct_states()[1]
    ranked = []
    for weights, keys, names in _quantities(data, model):
        usable = np.flatnonzero(seen[:, weights != 0].all(axis=1))
        values = table @ weights
        groups = [usable[keys[usable] == key] for key in np.unique(keys[usable])]
        scores = [values[rows].std() * len(np.unique(model.times[rows])) for rows in groups]
        for place, best in enumerate(np.argsort(scores)[::-1][:count]):
            rows = groups[best]
            row = int(rows[0] % design.shape[0])
            state = prepared[row] if isinstance(prepared, tuple) else f"state {state_of[rows[0]]}"
            trace = Trace(
                f"{names[rows[0]]} from {state}",
                row,
                weights,
                model.times[rows],
                values[rows],
                _errors(data, table, weights, rows),
            )
            ranked.append((place, -scores[best], trace))
    # The best trace of every quantity comes before the second best of any.
    ranked.sort(key=lambda entry: entry[:2])
    return [trace for _, _, trace in ranked[:count]]
