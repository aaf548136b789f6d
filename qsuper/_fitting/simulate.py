"""Exact values and synthetic data."""

import math
from typing import Any

import numpy as np

from qsuper._designs.counts import CountsDesign, design_from_sides, is_repeated, measurement_side, preparation_side
from qsuper._designs.dataset import (
    Dataset,
    Unshared,
    checked_shots,
    checked_times,
    has_time_each_row,
    require_design,
    times_each_row,
)
from qsuper._designs.design import Design
from qsuper._dynamics.build import series_values
from qsuper._likelihoods.multinomial import draw_counts
from qsuper._maps.factors import dual_on_identity, frobenius_norm
from qsuper._maps.superoperator import Superoperator, as_superoperator, parts_of
from qsuper._models.build import once, repeated, rows_of
from qsuper._models.parameters import Parameters
from qsuper._noise.table import OUTER_NOISE
from qsuper._noise.terms import NamedFit
from qsuper._stages.blocks import Block
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed, row_blocks
from qsuper._support.checks import ROUNDED
from qsuper._support.memory import ENTRIES_IN_A_BATCH, require_memory
from qsuper._support.threads import using_threads

_EXACT_FLIPS_UP_TO = 32  # the dimension; above, the flips of a calibrated design are taken to first order


def predict(superoperator: Any, design: Design, times: Any = None) -> Array:
    """Return the exact values that a design gives for a map: expectations, or for counts the outcomes' probabilities.

    With `times` the map is a generator, and the values gain a leading axis. For counts and pairs, exactly as
    many times as rows are instead one time for each row.

    >>> import qsuper as qs
    >>> predict([[0, 1], [1, 0]], qs.CountsDesign(["Z+"], ["Z"]))
    array([[0., 1.]])
    """
    return predict_scan(as_superoperator("superoperator", superoperator), None, design, times)


def predict_scan(superoperator: Superoperator, scan: NamedFit | None, design: Design, times: Any) -> Array:
    """Return `predict`, with all that a scan has learnt beside its generator."""
    require_design(design)
    if times is not None:
        times = checked_times(times, design)
        core = parts_of(superoperator)[0]
        leak = np.linalg.norm(dual_on_identity(core))
        if leak > ROUNDED * frobenius_norm(core):
            raise ValueError(f"With times, the map must be a generator that keeps the trace; it fails by {leak:.2g}.")
    if superoperator.dim != design.dim:
        raise ValueError(f"The map must have the design's dimension, {design.dim}; got {superoperator.dim}.")
    each_row = times is not None and times_each_row(design, times)
    return _values(superoperator, scan, design, times, each_row)


def predicted(superoperator: Superoperator, design: Design, data: Dataset, scan: NamedFit | None = None) -> Array:
    """Return the exact values in the shape of a dataset's, for its design or a calibrated copy of that."""
    return _values(superoperator, scan, design, data.times, has_time_each_row(data))


def _values(
    superoperator: Superoperator, scan: NamedFit | None, design: Design, times: Array | None, each_row: bool
) -> Array:
    """Return the exact values in the design's shape, with a leading axis of times unless each row has its own."""
    shape = design.shape if times is None or each_row else (len(times), *design.shape)
    require_memory(
        (16 if times is None else 32) * math.prod(shape),
        f"An array of {math.prod(shape):,} values",
        "Use a smaller design.",
    )
    with using_threads():
        if times is None:
            return _values_without_times(superoperator, design)
        return series_values(superoperator, scan, design, times, each_row).reshape(shape)


def _values_without_times(superoperator: Superoperator, design: Design) -> Array:
    """Return the exact values, in the design's shape, of a map that acts as often as each row says."""
    core, rates = parts_of(superoperator)
    model = once(design)
    parameters = Parameters(core, {OUTER_NOISE.name: Block(*rates)} if rates.values.any() else {})
    if isinstance(design, CountsDesign) and design.repeats.max() > 1:
        return repeated(design).plain(parameters).values
    if isinstance(design, CountsDesign) and is_repeated(design):
        # Each circuit has the gate once or not at all.
        once_each = design_from_sides(preparation_side(design), measurement_side(design), design.readout, None)
        with_gate = predict(superoperator, once_each)
        without_gate = predict(np.eye(design.dim), once_each)
        return np.where(design.repeats[:, None], with_gate, without_gate)
    if model.fuses(parameters) and (design.dim > _EXACT_FLIPS_UP_TO or not model.is_first_order(parameters)):
        return model.fused(parameters).values[rows_of(design)].reshape(design.shape)
    # The plain path holds a state for each row, so it takes the rows in batches.
    row_count = design.shape[0]
    batch_count = 1 + min(row_count * design.dim**2 // ENTRIES_IN_A_BATCH, row_count - 1)
    batches = np.array_split(rows_of(design), batch_count)
    values = [model.of_rows(rows).plain(parameters).values for rows in batches]
    return np.concatenate(values).reshape(design.shape)


def draw_with_loss(rng: np.random.Generator, attempts: Array, exact: Array) -> Array:
    """Return counts, (rows, outcomes), drawn from probabilities whose sum is below 1. The other shots are lost."""
    lost = 1 - exact.sum(axis=1)
    return draw_counts(rng, attempts, np.column_stack([exact, lost]))[:, :-1]


def simulate(
    truth: Any, design: Design, *, noise: Any = 0.0, shots: Any = None, times: Any = None, seed: Seed = None
) -> Dataset:
    """Return the data that a design would give for a map.

    Args:
        truth: The map. With `times` it is the generator.
        noise: The deviation of Gaussian noise, a scalar or one for each value. It becomes the dataset's `sigma`.
        shots: For a CountsDesign, the shots of every circuit, or of each. A map that loses trace loses shots.
        times: For a time series, when to measure.

    >>> import qsuper as qs
    >>> simulate(qs.random_channel(4, rank=2, seed=0), qs.BlockwiseDesign(["XI", "ZZ"])).values.shape
    (10, 2)
    """
    require_design(design)
    truth = as_superoperator("truth", truth)
    rng = checks.generator(seed)
    errors = checks.real_array("noise", noise)
    checks.require_all("noise", errors, errors >= 0, "at least 0")
    if isinstance(design, CountsDesign):
        shots = _checked_shots(shots, errors, design)
        return _drawn_counts(design, predict(truth, design, times), shots, times, rng)
    if shots is not None:
        raise ValueError(f"shots needs a CountsDesign; got a {type(design).__name__}. Pass noise instead.")
    exact = predict(truth, design, times)
    if errors.shape not in ((), exact.shape):
        raise ValueError(f"noise must be a scalar or have the shape of the values, {exact.shape}; got {errors.shape}.")
    values = np.require(exact, float, ["C", "W"])
    deviations = np.broadcast_to(errors, values.shape)
    for rows in row_blocks(values):
        values[rows] += deviations[rows] * rng.standard_normal(values[rows].shape)
    sigma = errors if errors.all() else None
    return Dataset(design, Unshared(values), sigma=sigma, times=times)


def _drawn_counts(design: CountsDesign, exact: Array, shots: Array, times: Any, rng: np.random.Generator) -> Dataset:
    """Return a dataset of counts drawn from the exact probabilities, which must be those of a channel."""
    totals = exact.sum(axis=-1)
    defect = max(-exact.min(), totals.max() - 1)
    if defect > ROUNDED or not totals.any():
        raise ValueError(f"For counts, truth must be a channel; its probabilities are off by {defect or 1:.2g}.")
    if totals.min() < 1 - ROUNDED:
        return Dataset(design, draw_with_loss(rng, shots, exact), shots=shots)
    return Dataset(design, draw_counts(rng, shots, exact), times=times)


def _checked_shots(shots: Any, noise: Array, design: CountsDesign) -> Array:
    if shots is None or noise.any():
        raise ValueError("A CountsDesign needs shots, and takes no noise; pass for example shots=1000.")
    return checked_shots(shots, design.shape[0])
