"""From a dataset to an objective."""

from typing import NamedTuple

import numpy as np

from qsuper._judging import chance
from qsuper._judging.thresholds import RANK_LEVEL
from qsuper._sensing.calibration import Calibration, joint_readout
from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.models import model_of, sensor_of
from qsuper._sensing.scatter import Gaussian, Multinomial, WithLoss
from qsuper._sensing.simulate import predict
from qsuper._solvers.forms import FORMS, LossyForm
from qsuper._solvers.objective import Objective
from qsuper._support.arrays import Array
from qsuper._values.apparatus import Apparatus, adjusted
from qsuper._values.calibrated import Calibrated
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset

Run = tuple[CountsDesign, Array]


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
        sigma = data.sigma
        if isinstance(sigma, np.ndarray) and data._seen is not None:
            sigma = np.where(data._seen, sigma, 0.0)
        return Posed(
            data, Objective(model_of(design, data.times), Gaussian(data._filled, sigma, data._seen), FORMS[kind])
        )
    calibration, settled = _calibrate(data, design, tilted)
    if settled is not None:
        data = data._with(design=settled.applied(design))
    return Posed(data, counts_objective(data, kind, calibration), settled)


def counts_objective(data: Dataset, kind: str, calibration: Calibration | None) -> Objective:
    sensor = sensor_of(data.design)
    assert isinstance(sensor, CountsSensor)
    counts, seen = sensor.merged(data._filled, data._seen)
    if data.shots is not None:
        attempts = data.shots if data._seen is None else data.shots * data._seen.any(axis=1)
        attempts = sensor.merged(attempts[:, None], None)[0][:, 0]
        if (counts.sum(axis=1) < attempts).any():
            return Objective(model_of(data.design), WithLoss(counts, attempts, seen), LossyForm(), calibration)
    scatter = Multinomial(counts, seen)
    return Objective(model_of(data.design, None, scatter.values.dtype == np.float32), scatter, FORMS[kind], calibration)


def _runs_without_gate(data: Dataset) -> list[Run]:
    runs = []
    if (other := data.calibration) is not None:
        assert isinstance(other.design, CountsDesign)
        whole = True if other._seen is None else other._seen.all(axis=1, keepdims=True)
        runs.append((other.design, other._filled * whole))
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
