"""Which state is measured when, and how."""

from functools import cached_property
from typing import Any

import numpy as np

from qsuper._sensing.statewise import Inputs, StatewiseSensor, summed
from qsuper._support.arrays import Array


class Readings:
    """Row m is the sensor's row `rows[m]` at `row_times[m]`. Each distinct state is propagated once for all of them."""

    def __init__(self, sensor: StatewiseSensor, rows: Array, row_times: Array) -> None:
        self.sensor, self.rows, self.row_times = sensor, rows, row_times
        self.dim, self.shape = sensor.dim, (len(rows), *sensor.shape[1:])
        self.times, self.time_of = np.unique(row_times, return_inverse=True)
        self._used, self.state_of = np.unique(sensor.inputs.of_row[rows], return_inverse=True)

    def subset(self, kept: Any) -> "Readings":
        return Readings(self.sensor, self.rows[kept], self.row_times[kept])

    @cached_property
    def states(self) -> Array:
        """(S, N, N)."""
        return Inputs(self.sensor.inputs.states[self._used], self._used).matrices()

    @cached_property
    def _at_time(self) -> list[Array]:
        return [np.flatnonzero(self.time_of == index) for index in range(len(self.times))]

    def measure_at(self, index: int, states: Array, out: Array) -> None:
        """Fill in the rows of one time, given all the states then."""
        rows = self._at_time[index]
        out[rows] = self.sensor.measure(states[self.state_of[rows]], self.rows[rows])

    def unmeasure_at(self, index: int, weights: Array) -> Array:
        rows = self._at_time[index]
        return summed(self.sensor.unmeasure(weights[rows], self.rows[rows]), self.state_of[rows], len(self.states))

    @property
    def finest_gap(self) -> float:
        return float(np.diff(np.unique(np.r_[0, self.times])).min())
