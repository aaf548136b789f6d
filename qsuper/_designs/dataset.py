"""Measured values, with the design that gave them."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign, is_repeated, loses_shots, select_rows
from qsuper._designs.design import Design
from qsuper._designs.grid import GridDesign
from qsuper._support import checks
from qsuper._support.arrays import Array, energy, row_blocks
from qsuper._support.frozen import Frozen

MAX_COUNT = 2**53


class Unshared(NamedTuple):
    """Real values in C order that nobody else holds, so that a dataset need not copy them."""

    values: Array


class Dataset(Frozen):
    """The values measured for a design.

    Args:
        design: A BlockwiseDesign, GridDesign, PairDesign or CountsDesign.
        values: Expectation values or counts, of shape `design.shape`. A masked value is missing.
            Settings with no counts are dropped.
        sigma: Known standard errors: a scalar, or one for each value. An infinite one marks its value as
            missing, and zero is taken as very small.
        times: For a time series, the times since the preparation, in any unit. Values then gain a leading axis.
            For counts and pairs they may instead keep their shape, with one time for each row. Counts at time 0
            calibrate the apparatus.
        shots: For counts, the attempts of every circuit, or of each. Those that were not counted were lost,
            and the map may then lose trace.
        calibration: For counts, a Dataset measured with no gate, such as that of `CountsDesign.for_calibration`.
            The fit then learns each qubit's preparations, axes and readout too.
    """

    design: Design
    values: Array
    sigma: float | Array | None
    times: Array | None
    shots: Array | None
    calibration: "Dataset | None"
    _filled: Array
    _seen: Array | None
    _numbers: tuple[int, ...] = ()

    def __init__(
        self,
        design: Design,
        values: Any,
        *,
        sigma: Any = None,
        times: Any = None,
        shots: Any = None,
        calibration: Any = None,
    ) -> None:
        require_design(design)
        if times is not None:
            times = checked_times(times, design)
        array, masked = _unmasked(values)
        has_time_axis = _has_time_axis(design, times, array)
        shape = (len(times), *design.shape) if has_time_axis else design.shape
        _require_shape(array, shape, design, times)
        if isinstance(design, CountsDesign):
            if sigma is not None:
                raise ValueError(f"sigma must be None for counts, whose noise is known; got {checks.brief(sigma)}.")
            array = _whole_counts(array)
            if shots is not None:
                shots = _attempts(shots, array)
            _require_shots_if_lossy(design, shots, times)
            kept = None if has_time_axis else _measured_rows(array, masked, shots)
            if kept is not None and not kept.all():
                design = select_rows(design, kept)
                array = array[kept]
                masked = None if masked is None else masked[kept]
                shots = None if shots is None else shots[kept]
                times = None if times is None else times[kept]
            if times is not None:
                checked_times(times)  # the rows that were dropped may have held every time after 0
                _require_no_loss(array, masked, shots)
            _require_calibration(calibration, design)
        elif shots is not None or calibration is not None:
            name = "shots" if calibration is None else "calibration"
            raise ValueError(f"{name} belongs to counts; got a {type(design).__name__}. Leave it out.")
        self._set(shots=shots, calibration=calibration)
        errors = None if sigma is None else _standard_errors(sigma, shape)
        self._set(design=design, times=times, sigma=errors, _filled=array, _seen=_seen(masked, errors))
        self._set(values=array if masked is None else np.ma.MaskedArray(array, masked))

    def __repr__(self) -> str:
        series = "" if self.times is None else f" at {len(self.times)} times"
        return f"<Dataset: {self.values.size:,} values{series} of {self.design!r}>"


def filled_values(data: Dataset) -> Array:
    """Return the values as a plain array, with zeros in place of the masked ones."""
    return data._filled


def seen_mask(data: Dataset) -> Array | None:
    """Return False for each value that is missing, or None if none is."""
    return data._seen


def qubit_numbers(data: Dataset) -> tuple[int, ...]:
    """Return the backend's number for each qubit, leftmost first. It is empty where they are not known."""
    return data._numbers


def has_time_each_row(data: Dataset) -> bool:
    """Return whether each row of the design has its own time, so that the values have no axis of times."""
    return data.times is not None and data.values.ndim == len(data.design.shape)


def contents_of(data: Dataset) -> dict[str, Any]:
    """Return the arguments, beside the design, that make this dataset."""
    return {name: getattr(data, name) for name in ("values", "sigma", "times", "shots", "calibration")}


def with_changes(data: Dataset, **changes: Any) -> Dataset:
    """Return a dataset that differs in these arguments, and is checked like any other."""
    arguments = {"design": data.design} | contents_of(data) | changes
    changed = Dataset(**arguments)
    changed._set(_numbers=data._numbers)
    return changed


def with_learnt_design(data: Dataset, design: CountsDesign) -> Dataset:
    """Return the same counts on a calibrated design, unchecked: its readout may lose shots that nobody counted."""
    changed = copy.copy(data)
    changed._set(design=design)
    return changed


def placed_on(data: Dataset, physical: Sequence[int] | None) -> Dataset:
    """Return the same data, marked as taken on these qubits, which are in Qiskit's order."""
    if physical is None or 2 ** len(physical) != data.design.dim:
        return data
    placed = copy.copy(data)
    placed._set(_numbers=tuple(map(int, reversed(physical))))
    return placed


def select_circuits(data: Dataset, kept: Array) -> Dataset:
    """Return some rows of counts that have no times."""
    assert isinstance(data.design, CountsDesign)
    shots = None if data.shots is None else data.shots[kept]
    return with_changes(data, design=select_rows(data.design, kept), values=data.values[kept], shots=shots)


def _has_time_axis(design: Design, times: Array | None, values: Array) -> bool:
    """Return whether the values must have a leading axis of times."""
    if times is None:
        return False
    return not (times_each_row(design, times) and values.ndim == len(design.shape))


def _require_shape(values: Array, shape: tuple[int, ...], design: Design, times: Array | None) -> None:
    """Raise a ValueError, with a hint at the likely mistake, unless the values have this shape."""
    if values.shape == shape:
        return
    if times is not None and values.shape == design.shape and not isinstance(design, BlockwiseDesign | GridDesign):
        hint = f" For one time in each row, give {design.shape[0]} times; got {len(times)}."
    elif values.shape[1:] == shape:
        hint = " For a time series, pass times."
    elif values.shape == shape[::-1]:
        hint = " Transpose them."
    else:
        hint = ""
    raise ValueError(f"values must have shape {shape} for this design; got shape {values.shape}.{hint}")


def _require_shots_if_lossy(design: CountsDesign, shots: Array | None, times: Array | None) -> None:
    if loses_shots(design) and (shots is None or times is not None):
        raise ValueError(
            "A column of the design's readout sums to less than 1, so its detectors lose shots. Pass the "
            "attempts as shots, which a time series cannot have; or else make each column sum to 1."
        )


def _unmasked(values: Any) -> tuple[Array, Array | None]:
    """Return the values with zeros in place of the masked ones, and the mask, or None if nothing is masked."""
    if isinstance(values, Unshared):
        checks.require_in_range("values", values.values, energy(values.values))
        return values.values, None
    if isinstance(values, list | tuple) and any(np.ma.is_masked(row) for row in values):
        values = np.ma.stack(values)
    masked = None
    if np.ma.is_masked(values):
        masked = np.ma.getmaskarray(values).copy()
        values = values.filled(0)
    remedy = "To mark a value as missing, mask it: numpy.ma.masked_invalid(values)."
    return checks.real_array("values", values, remedy), masked


def _seen(masked: Array | None, sigma: float | Array | None) -> Array | None:
    """Return False for each value that is masked or has an infinite sigma, or None if there is no such value."""
    if sigma is not None and np.isinf(sigma).any():
        masked = np.isinf(sigma) | (False if masked is None else masked)
    if masked is not None and masked.all():
        raise ValueError("values must not all be missing; every one is masked or has an infinite sigma.")
    return None if masked is None else ~masked


def require_design(design: Any) -> None:
    checks.instance("design", design, Design, "Use BlockwiseDesign, GridDesign, PairDesign or CountsDesign.")


def times_each_row(design: Design, times: Array) -> bool:
    """Return whether the times could be one for each row of the design."""
    return not isinstance(design, BlockwiseDesign | GridDesign) and len(times) == design.shape[0]


def _require_no_loss(counts: Array, masked: Array | None, shots: Array | None) -> None:
    if shots is not None and masked is None and (counts.sum(axis=-1) < shots).any():
        raise ValueError("shots tell of lost shots, which no Lindbladian explains. With times, leave shots out.")


def checked_times(times: Any, design: Design | None = None) -> Array:
    """Return the times as a real array, (T,). None may be negative, and one must be after 0."""
    if isinstance(design, CountsDesign) and is_repeated(design):
        raise ValueError(
            "times do not go with a design that has repeats. Give a gate its repeats, and a delay its times."
        )
    moments = checks.real_array("times", times)
    if moments.ndim != 1:
        raise ValueError(f"times must be a list of numbers; got shape {moments.shape}.")
    checks.require_all("times", moments, moments >= 0, "at least 0", "Count time from the preparation.")
    if not moments.any():
        raise ValueError(f"times must include a time after 0; got {checks.brief(moments.tolist())}.")
    return moments


def _standard_errors(sigma: Any, shape: tuple[int, ...]) -> float | Array:
    """Return sigma as a float, or as an array of this shape. A masked one becomes infinite."""
    given = np.ma.filled(sigma, np.inf) if np.ma.is_masked(sigma) else checks.as_numbers("sigma", sigma)
    errors = checks.real_array("sigma", np.where(given == np.inf, 0, given))
    checks.require_all("sigma", errors, errors >= 0, "at least 0")
    errors[given == np.inf] = np.inf
    if errors.ndim == 0:
        return float(errors)
    if errors.ndim != len(shape) or any(size not in (1, full) for size, full in zip(errors.shape, shape, strict=True)):
        raise ValueError(f"sigma must be a scalar or have the shape of values, {shape}; got shape {errors.shape}.")
    return np.ascontiguousarray(np.broadcast_to(errors, shape))


def _whole_counts(values: Array) -> Array:
    """Return the values as int64 counts. They must be whole, not negative and not all zero."""
    counts = np.empty(values.shape, np.int64)
    whole = np.empty(values.shape, bool)
    for rows in row_blocks(values):
        rounded = np.rint(np.clip(values[rows], -1, 2 * MAX_COUNT))
        counts[rows] = rounded
        whole[rows] = (rounded >= 0) & (rounded <= MAX_COUNT) & (abs(values[rows] - rounded) <= 1e-6)
    checks.require_all("values", values, whole, "counts, whole and not negative", "Pass counts, not frequencies.")
    if not counts.any():
        raise ValueError("values must hold some counts; every setting is empty.")
    return counts


def checked_shots(shots: Any, rows: int) -> Array:
    """Return the shots of each circuit, (rows,), from one number or from one for each."""
    array = checks.real_array("shots", shots)
    if array.shape not in ((), (rows,)):
        raise ValueError(f"shots must be a scalar or have shape ({rows},); got shape {array.shape}.")
    whole = (array >= 0) & (array <= MAX_COUNT) & (array == array.round()) & array.any()
    checks.require_all("shots", array, whole, "whole numbers, not negative and not all zero")
    return np.broadcast_to(array, rows).astype(np.int64)


def _attempts(shots: Any, counts: Array) -> Array:
    """Return the shots of each circuit, (rows,), which must be at least the sum of its counts."""
    attempts = checked_shots(shots, counts.shape[-2])
    totals = counts.sum(axis=-1).reshape(-1, len(attempts)).max(axis=0)
    if (totals > attempts).any():
        row = int(np.argmax(totals > attempts))
        raise ValueError(
            f"shots must be at least the sum of each row's counts; row {row} has {totals[row]} counts from "
            f"{attempts[row]} shots. Give the number of attempts, or leave shots out."
        )
    return attempts


def _measured_rows(counts: Array, masked: Array | None, shots: Array | None) -> Array:
    """Return False for each row that has neither shots nor masked counts, (rows,), and warn of those."""
    kept = np.array(counts.any(axis=1) if shots is None else shots > 0)
    if masked is not None:
        kept |= masked.any(axis=1)
    empty = np.flatnonzero(~kept).tolist()
    if empty:
        message = f"Dropped {len(empty)} empty settings, which have no counts: rows {checks.brief(empty)}."
        warnings.warn(message, stacklevel=3)
    return kept


def _require_calibration(calibration: Any, design: CountsDesign) -> None:
    """Raise unless the calibration is None, or plain counts with the design's dimension and outcomes."""
    if calibration is None:
        return
    checks.instance("calibration", calibration, Dataset, "Wrap its counts as Dataset(design, counts).")
    other = calibration.design
    if not isinstance(other, CountsDesign) or calibration.times is not None or calibration.calibration is not None:
        raise ValueError(
            f"calibration must be counts with no times and no calibration of their own; got {calibration!r}."
        )
    if (other.dim, other.shape[1]) != (design.dim, design.shape[1]):
        raise ValueError(
            f"calibration must have the design's dimension, {design.dim}, and its {design.shape[1]} outcomes; got "
            f"dimension {other.dim} and {other.shape[1]} outcomes. Use CountsDesign.for_calibration({design.dim})."
        )
