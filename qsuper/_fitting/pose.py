"""From a dataset to an objective."""

import math
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.apparatus import Apparatus, adjusted
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset
from qsuper._judging import chance
from qsuper._judging.thresholds import EXACT_SERIES, RANK_LEVEL
from qsuper._sensing.calibration import Calibration, joint_readout
from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.dynamics.series import Series
from qsuper._sensing.models import readings_of, sensor_of
from qsuper._sensing.multinomial import Multinomial, WithLoss
from qsuper._sensing.scatter import Gaussian
from qsuper._sensing.simulate import predict
from qsuper._sensing.snapshot import Snapshot
from qsuper._solvers.forms import FORMS, LossyForm
from qsuper._solvers.objective import Objective
from qsuper._support.arrays import Array

Run = tuple[CountsDesign, Array]

_MODEL_ERROR = 0.1  # the share of a value's noise by which an approximate propagation may err


class Posed(NamedTuple):
    data: Dataset
    """With whatever the calibration alone has settled taken into its design."""
    objective: Objective
    settled: Calibrated | None = None

    def calibrated(self, parameters: Array) -> Calibrated | None:
        """All that is known of the apparatus, given its fitted parameters."""
        if self.objective.calibration is None:
            return self.settled
        fitted = _calibrated(self.objective.calibration.nominal, parameters)
        return fitted if self.settled is None or fitted.axes.size else self.settled._replace(readout=fitted.readout)


def _calibrated(nominal: Apparatus, parameters: Array) -> Calibrated:
    states, axes, readout = adjusted(nominal, parameters)
    if axes is nominal.axes:
        return Calibrated(readout)
    return Calibrated(readout, np.array([nominal.states, states]), np.array([nominal.axes, axes]))


def pose(data: Dataset, kind: str, tilted: bool | None = None) -> Posed:
    """`tilted` tells whether a calibration may move the states and axes; by default it may if it rejects them."""
    design = data.design
    if not isinstance(design, CountsDesign):
        return Posed(data, _values_objective(data, kind))
    calibration, settled = _calibrate(data, design, tilted)
    if settled is not None:
        data = data._with(design=settled.applied(design))
    return Posed(data, _counts_objective(data, kind, calibration), settled)


def _by_rows(data: Dataset, array: Any) -> Any:
    """An array with the shape of the values, without any leading axis of times."""
    return array.reshape(-1, *data.design.shape[1:]) if isinstance(array, np.ndarray) else array


def _values_objective(data: Dataset, kind: str) -> Objective:
    sigma = data.sigma
    if isinstance(sigma, np.ndarray) and data._seen is not None:
        sigma = np.where(data._seen, sigma, 0.0)
    scatter = Gaussian(*(_by_rows(data, array) for array in (data._filled, sigma, data._seen)))
    if data.times is None:
        return Objective(Snapshot(sensor_of(data.design)), scatter, FORMS[kind])
    noise = math.sqrt((scatter.variance or 0.0) * scatter.count / (scatter.energy(scatter.values) or 1.0))
    readings = readings_of(data.design, data.times, data._has_time_each_row)
    return Objective(Series(readings, max(_MODEL_ERROR * min(noise, 1 / 30), EXACT_SERIES / 10)), scatter, FORMS[kind])


def _counts_objective(data: Dataset, kind: str, calibration: Calibration | None) -> Objective:
    if data.times is not None:
        readings = readings_of(data.design, data.times, data._has_time_each_row)
        later = Multinomial(_by_rows(data, data._filled), _by_rows(data, data._seen)).of_rows(readings.row_times > 0)
        model = Series(readings.subset(readings.row_times > 0), _MODEL_ERROR / math.sqrt(later.shots.max()))
        return Objective(model, later, FORMS[kind], calibration)
    sensor = sensor_of(data.design)
    assert isinstance(sensor, CountsSensor)
    counts, seen = sensor.merged(data._filled, data._seen)
    if data.shots is not None:
        attempts = data.shots if data._seen is None else data.shots * data._seen.any(axis=1)
        attempts = sensor.merged(attempts[:, None], None)[0][:, 0]
        if (counts.sum(axis=1) < attempts).any():
            return Objective(Snapshot(sensor), WithLoss(counts, attempts, seen), LossyForm(), calibration)
    scatter = Multinomial(counts, seen)
    return Objective(Snapshot(sensor, scatter.values.dtype == np.float32), scatter, FORMS[kind], calibration)


def _runs_without_gate(data: Dataset) -> list[Run]:
    runs = []
    if (other := data.calibration) is not None:
        assert isinstance(other.design, CountsDesign)
        whole = True if other._seen is None else other._seen.all(axis=1, keepdims=True)
        runs.append((other.design, other._filled * whole))
    if data.times is not None and not data.times.all():
        assert isinstance(data.design, CountsDesign)
        rows = np.flatnonzero(readings_of(data.design, data.times, data._has_time_each_row).row_times == 0)
        whole = True if data._seen is None else _by_rows(data, data._seen)[rows].all(axis=1, keepdims=True)
        runs.append((data.design._rows(rows % data.design.shape[0]), _by_rows(data, data._filled)[rows] * whole))
    return runs


def _calibrate(
    data: Dataset, design: CountsDesign, tilted: bool | None
) -> tuple[Calibration | None, Calibrated | None]:
    """The prior on what is fitted with the map, and what the calibration settles alone."""
    if not (runs := _runs_without_gate(data)):
        return None, None
    nominal, has_joint = design._apparatus, design.readout is not None and design.readout.ndim == 2
    are_products = all(run._prepared.table is not None and run._measured.table is not None for run, _ in runs)
    if nominal is None or has_joint or not are_products:
        ideal = [predict(np.eye(design.dim), run._with_readout(None)) for run, _ in runs]
        return None, Calibrated(joint_readout(np.vstack(ideal), np.vstack([counts for _, counts in runs])))
    calibration = Calibration(nominal, runs, tilted=bool(tilted))
    if tilted is None:
        free = Calibration(nominal, runs, tilted=True)
        added = len(free.start) - len(calibration.start) - 3 * len(nominal.axes)  # a common rotation is not seen
        if calibration.least_loss - free.least_loss > chance.most_gain(added, RANK_LEVEL):
            calibration = free
    settled = _calibrated(nominal, calibration.start)
    if not settled.axes.size or (data.times is None and design._prepared.rows.ndim == 2):
        return calibration, None
    # Only the compiled kernels give the slopes of the tilts, so elsewhere the calibration fixes those by itself.
    tilted_runs = [(settled.applied(run), counts) for run, counts in runs]
    moved = settled.applied(design)._apparatus
    assert moved is not None
    return Calibration(moved, tilted_runs, tilted=False), settled
