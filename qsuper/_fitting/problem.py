"""From a dataset to an objective."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign, is_repeated, loses_shots, select_rows
from qsuper._designs.dataset import (
    Dataset,
    filled_values,
    has_time_each_row,
    seen_mask,
    select_circuits,
    with_changes,
    with_learnt_design,
)
from qsuper._fitting.calibrate import Calibration, calibrate
from qsuper._likelihoods.gaussian import Gaussian
from qsuper._likelihoods.multinomial import Multinomial, WithLoss
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.operators import operator_of
from qsuper._models.build import once, repeated, series
from qsuper._models.parameters import Parameters
from qsuper._models.scan import Scan
from qsuper._models.series import Series
from qsuper._optimise.constraints import CONSTRAINTS, Constraint, LossyChannel
from qsuper._optimise.objective import Objective
from qsuper._stages.blocks import Blocks
from qsuper._support.arrays import Array, is_single

_MODEL_ERROR = 0.1  # the share of a value's noise by which an approximate propagation may err


class Problem(NamedTuple):
    data: Dataset
    """With whatever the calibration alone has settled taken into its design."""
    objective: Objective
    calibration: Calibration = Calibration()
    without_gate: Dataset | None = None
    """The circuits of no repeats, which `data` leaves out."""

    @property
    def bench(self) -> Blocks:
        return self.calibration.blocks

    def calibrated(self, parameters: Parameters) -> Calibrated | None:
        return self.calibration.result(parameters.bench)


def set_up(data: Dataset, kind: str, like: Blocks | None = None) -> Problem:
    """`like` fixes the terms of the bench, which are otherwise chosen by the calibration."""
    if not isinstance(design := data.design, CountsDesign):
        return Problem(data, _values_objective(data, kind))
    calibration, without_gate = calibrate(data, design, like), None
    if not design.repeats.any():
        raise ValueError("repeats are all 0, so no circuit has the gate. Pass such counts as a calibration.")
    if not design.repeats.all():
        if filled_values(data)[design.repeats == 0].any():
            without_gate = select_circuits(data, np.flatnonzero(design.repeats == 0))
        data = select_circuits(data, np.flatnonzero(design.repeats))
        design = select_rows(design, np.flatnonzero(design.repeats))
    if calibration.settled is not None:
        data = with_learnt_design(data, calibration.settled.applied(design))
    lossy = "loss" in calibration.blocks or (isinstance(data.design, CountsDesign) and loses_shots(data.design))
    model, likelihood = (_counts_of_gate if data.times is None else _counts_over_time)(data, lossy)
    constraint = LossyChannel() if isinstance(likelihood, WithLoss) else CONSTRAINTS[kind]
    if (best := calibration.best) is None:
        return Problem(data, Objective(model, likelihood, constraint), calibration, without_gate)
    return Problem(data, Objective(model, likelihood, constraint, best.objective, best.loss), calibration, without_gate)


def set_up_scan(data: Dataset) -> Problem:
    """Counts at time 0 are part of the scan, and no calibration: a pulse may have its ramps even then."""
    assert data.times is not None
    calibration = Calibration()
    if isinstance(design := data.design, CountsDesign):
        calibration = calibrate(with_changes(data, times=data.times + 1), design, None)
        if calibration.settled is not None:
            data = with_learnt_design(data, calibration.settled.applied(design))
        model, likelihood = _counts_over_time(data, "loss" in calibration.blocks, Scan)
        objective = Objective(model, likelihood, Constraint())
        if (best := calibration.best) is not None:
            objective = replace(objective, calibration=best.objective, offset=best.loss)
        return Problem(data, objective, calibration._replace(bench=calibration.bench or model.experiment.bench))
    return Problem(data, _values_objective(data, "general", Scan))


def _as_table(data: Dataset, array: Any) -> Any:
    """An array with the shape of the values as (rows, columns), without any leading axis of times."""
    return array.reshape(-1, math.prod(data.design.shape[1:])) if isinstance(array, np.ndarray) else array


def _values_objective(data: Dataset, kind: str, evolution: type[Series] = Series) -> Objective:
    sigma = data.sigma
    seen = seen_mask(data)
    if isinstance(sigma, np.ndarray) and seen is not None:
        sigma = np.where(seen, sigma, 0.0)
    likelihood = Gaussian(*(_as_table(data, array) for array in (filled_values(data), sigma, seen_mask(data))))
    if data.times is None:
        return Objective(once(data.design), likelihood, CONSTRAINTS[kind])
    noise = math.sqrt((likelihood.variance or 0.0) * likelihood.count / (likelihood.energy(likelihood.values) or 1.0))
    accuracy = _MODEL_ERROR * max(min(noise, 1 / 30), Series.exact_share)
    return Objective(
        series(data.design, data.times, has_time_each_row(data), accuracy, evolution), likelihood, CONSTRAINTS[kind]
    )


def _counts_over_time(data: Dataset, lossy: bool, evolution: type[Series] = Series) -> tuple[Any, Multinomial]:
    assert data.times is not None
    counts = _as_table(data, filled_values(data))
    likelihood = Multinomial(counts, _marked(_as_table(data, seen_mask(data)), counts, lossy), narrow=False)
    model = series(
        data.design, data.times, has_time_each_row(data), _MODEL_ERROR / math.sqrt(likelihood.shots.max()), evolution
    )
    kept = (model.times > 0) | (evolution is Scan)
    return model.of_rows(kept), likelihood.of_rows(kept)


def _marked(seen: Array | None, counts: Array, lossy: bool) -> Array | None:
    """Behind lossy detectors and with no count of the attempts, only the proportions of the outcomes are known."""
    return np.ones(counts.shape, bool) if lossy and seen is None else seen


def _counts_of_gate(data: Dataset, lossy: bool) -> tuple[Any, Multinomial]:
    design, operator = data.design, operator_of(data.design)
    assert isinstance(design, CountsDesign) and isinstance(operator, CountsOperator)
    counts, seen = filled_values(data), seen_mask(data)
    attempts = data.shots if data.shots is None or seen is None else data.shots * seen.any(axis=1)
    if not is_repeated(design):
        counts, seen = operator.merged(counts, seen)
        attempts = None if attempts is None else operator.merged(attempts[:, None], None)[0][:, 0]
    if attempts is not None and (counts.sum(axis=1) < attempts).any():
        likelihood: Multinomial = WithLoss(counts, attempts, seen)
    else:
        likelihood = Multinomial(counts, _marked(seen, counts, lossy), narrow=not is_repeated(design))
    return repeated(design) if is_repeated(design) else once(design, is_single(likelihood.values)), likelihood
