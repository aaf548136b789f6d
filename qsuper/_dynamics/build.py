"""From a design and its times to the model of a series, and to its exact values."""

from typing import Any

import numpy as np

from qsuper._designs.design import Design
from qsuper._dynamics.scan import Scan
from qsuper._dynamics.series import Series
from qsuper._maps.factors import zero_map
from qsuper._maps.superoperator import Superoperator, factors_of
from qsuper._models.build import default_terms, first_rows_of
from qsuper._models.experiments import experiment_of
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import NamedFit, Terms
from qsuper._stages.blocks import Block
from qsuper._support.arrays import Array
from qsuper._support.threads import using_threads


def series(
    design: Design,
    times: Array,
    each_row: bool,
    accuracy: float = 0.0,
    kind: type[Series] = Series,
    terms: Terms | None = None,
) -> Series:
    """Return the model with one time for each row of the design, or else with all its rows at each time in turn."""
    rows = first_rows_of(design)
    if not each_row:
        row_times = np.repeat(times, len(rows))
        return kind(
            experiment_of(design), np.tile(rows, len(times)), terms or default_terms(design), row_times, accuracy
        )
    return kind(experiment_of(design), rows, terms or default_terms(design), times, accuracy)


def series_values(
    superoperator: Superoperator,
    scan: NamedFit | None,
    design: Design,
    times: Array,
    each_row: bool,
    rows: Any = slice(None),
) -> Array:
    """Return the values, (rows, columns), that a generator gives in these rows of a time series.

    Beside its generator, a fitted scan may have a shifted origin, misread expectations and a response.
    """
    with using_threads():
        if scan is None or scan.blocks.keys().isdisjoint(("origin", "contrast", "response")):
            return series(design, times, each_row).of_rows(rows).exact_values(factors_of(superoperator))
        parameters = Parameters(zero_map(design.dim), {name: Block(*rates) for name, rates in scan.blocks.items()})
        return series(design, times, each_row, 1e-6, Scan, scan.terms).of_rows(rows).at(parameters).values
