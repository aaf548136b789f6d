"""From a dataset to an objective."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign, is_repeated, loses_shots
from qsuper._designs.dataset import (
    Dataset,
    filled_values,
    has_time_each_row,
    seen_mask,
    select_circuits,
    with_changes,
    with_learnt_design,
)
from qsuper._designs.design import parsed_observables
from qsuper._dynamics.build import series
from qsuper._dynamics.scan import Scan
from qsuper._dynamics.series import Series, accuracy_for
from qsuper._fitting.calibrate import Calibration, calibrate
from qsuper._likelihoods.gaussian import Gaussian, uneven_sizes
from qsuper._likelihoods.multinomial import Multinomial, WithLoss
from qsuper._measurement.counts import CountsOperator
from qsuper._measurement.operators import operator_of
from qsuper._models.build import once, repeated
from qsuper._models.once import Named, Once
from qsuper._models.parameters import Parameters
from qsuper._noise.table import detectors_lose_shots
from qsuper._noise.terms import Terms
from qsuper._optimise.constraints import CONSTRAINTS, Constraint, LossyChannel
from qsuper._optimise.objective import Objective
from qsuper._stages.blocks import Blocks
from qsuper._support.arrays import Array, energy, is_single
from qsuper._support.shortcuts import single_pays, single_suffices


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


def set_up(data: Dataset, kind: str, like: Blocks | None = None, terms: Terms | None = None) -> Problem:
    """Return the objective of a dataset. `like` fixes the terms of the bench, which the calibration otherwise picks."""
    design = data.design
    if not isinstance(design, CountsDesign):
        return Problem(data, _values_objective(data, kind, terms))
    if not design.repeats.any():
        raise ValueError("repeats are all 0, so no circuit has the gate. Pass such counts as a calibration.")
    calibration = calibrate(data, design, like)
    data, without_gate = _split_off_no_repeats(data, design)
    data = _with_settled_bench(data, calibration)
    assert isinstance(data.design, CountsDesign)
    is_lossy = detectors_lose_shots(calibration.blocks) or loses_shots(data.design)
    if data.times is None:
        model, likelihood = _counts_of_gate(data, is_lossy)
    else:
        model, likelihood = _counts_over_time(data, is_lossy, terms)
    constraint = LossyChannel() if isinstance(likelihood, WithLoss) else CONSTRAINTS[kind]
    return Problem(
        data, _with_calibration(Objective(model, likelihood, constraint), calibration), calibration, without_gate
    )


def set_up_named(data: Dataset, terms: Terms | None = None) -> Problem:
    """Return the objective of a generator that has no core.

    Counts at time 0 are part of a scan, and no calibration: a pulse may have its ramps even then.
    """
    if not isinstance(data.design, CountsDesign):
        return Problem(data, _values_objective(data, "general", terms, is_named=True))
    assert data.times is not None
    calibration = calibrate(with_changes(data, times=data.times + 1), data.design, None, is_scan=True)
    data = _with_settled_bench(data, calibration)
    model, likelihood = _counts_over_time(data, detectors_lose_shots(calibration.blocks), terms, Scan)
    objective = _with_calibration(Objective(model, likelihood, Constraint()), calibration)
    return Problem(data, objective, calibration._replace(bench=calibration.bench or model.experiment.bench))


def _split_off_no_repeats(data: Dataset, design: CountsDesign) -> tuple[Dataset, Dataset | None]:
    """Return the circuits that have the gate, and those that do not if any of them has counts."""
    has_gate = design.repeats > 0
    if has_gate.all():
        return data, None
    with_gate = select_circuits(data, np.flatnonzero(has_gate))
    if not filled_values(data)[~has_gate].any():
        return with_gate, None
    return with_gate, select_circuits(data, np.flatnonzero(~has_gate))


def _with_settled_bench(data: Dataset, calibration: Calibration) -> Dataset:
    assert isinstance(data.design, CountsDesign)
    if calibration.settled is None:
        return data
    return with_learnt_design(data, calibration.settled.applied(data.design))


def _with_calibration(objective: Objective, calibration: Calibration) -> Objective:
    if calibration.best is None:
        return objective
    return replace(objective, calibration=calibration.best.objective, offset=calibration.best.loss)


def _as_table(data: Dataset, array: Any) -> Any:
    """Return an array that has the shape of the values as (rows, columns), without any leading axis of times."""
    return array.reshape(-1, math.prod(data.design.shape[1:])) if isinstance(array, np.ndarray) else array


def _values_objective(data: Dataset, kind: str, terms: Terms | None, is_named: bool = False) -> Objective:
    """Return the objective of expectation values: of a map, of a generator's derivatives, or over time."""
    sigma = data.sigma
    seen = seen_mask(data)
    if isinstance(sigma, np.ndarray) and seen is not None:
        sigma = np.where(seen, sigma, 0.0)
    values = _as_table(data, filled_values(data))
    sizes = uneven_sizes(parsed_observables(data.design).squared_norms, values.shape)
    likelihood = Gaussian(values, _as_table(data, sigma), _as_table(data, seen), sizes)
    is_generator = is_named or kind == "lindbladian"
    if data.times is None and not is_generator:
        return Objective(once(data.design), likelihood, CONSTRAINTS[kind])
    relative_noise = math.sqrt(likelihood.least_variance * likelihood.count / (energy(likelihood.values) or 1.0))
    if data.times is None:
        single = single_pays(data.design.dim) and single_suffices(relative_noise**2)
        return Objective(once(data.design, single, terms, Named if is_named else Once), likelihood, CONSTRAINTS[kind])
    accuracy = accuracy_for(relative_noise or Series.exact_share)
    model = series(data.design, data.times, has_time_each_row(data), accuracy, Scan if is_named else Series, terms)
    return Objective(model, likelihood, CONSTRAINTS[kind])


def _counts_over_time(
    data: Dataset, is_lossy: bool, terms: Terms | None, evolution: type[Series] = Series
) -> tuple[Any, Multinomial]:
    """Return the model and the likelihood of a series of counts. Those at time 0 are the calibration's."""
    assert data.times is not None
    counts = _as_table(data, filled_values(data))
    likelihood = Multinomial(counts, _marked(_as_table(data, seen_mask(data)), counts, is_lossy), narrow=False)
    accuracy = accuracy_for(1 / math.sqrt(likelihood.shots.max()))
    model = series(data.design, data.times, has_time_each_row(data), accuracy, evolution, terms)
    kept = (model.times > 0) | (evolution is Scan)
    return model.of_rows(kept), likelihood.of_rows(kept)


def _marked(seen: Array | None, counts: Array, is_lossy: bool) -> Array | None:
    """Return the mask of the counts. Behind lossy detectors there is always one: only proportions are then known."""
    return np.ones(counts.shape, bool) if is_lossy and seen is None else seen


def _counts_of_gate(data: Dataset, is_lossy: bool) -> tuple[Any, Multinomial]:
    """Return the model and the likelihood of a gate's counts. Circuits that are alike are merged."""
    design = data.design
    operator = operator_of(design)
    assert isinstance(design, CountsDesign) and isinstance(operator, CountsOperator)
    counts = filled_values(data)
    seen = seen_mask(data)
    attempts = data.shots
    if attempts is not None and seen is not None:
        attempts = attempts * seen.any(axis=1)
    if not is_repeated(design):
        counts, seen = operator.merged(counts, seen)
        if attempts is not None:
            attempts = operator.merged(attempts[:, None], None)[0][:, 0]
    if attempts is not None and (counts.sum(axis=1) < attempts).any():
        likelihood: Multinomial = WithLoss(counts, attempts, seen)
    else:
        likelihood = Multinomial(counts, _marked(seen, counts, is_lossy), narrow=not is_repeated(design))
    if is_repeated(design):
        return repeated(design), likelihood
    return once(design, is_single(likelihood.values)), likelihood
