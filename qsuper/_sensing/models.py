"""The sensor of each design, which is built once, and the model of an experiment on it."""

from weakref import WeakKeyDictionary

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.design import Design
from qsuper._designs.pairs import PairDesign
from qsuper._sensing.blockwise import BlockwiseSensor
from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.dynamics.readings import Readings
from qsuper._sensing.pairs import pair_sensor
from qsuper._sensing.statewise import StatewiseSensor
from qsuper._support.arrays import Array

# A sensor must not refer to its design, or the entry would never be freed.
_sensors: WeakKeyDictionary[Design, StatewiseSensor] = WeakKeyDictionary()


def _build(design: Design) -> StatewiseSensor:
    if isinstance(design, BlockwiseDesign):
        return BlockwiseSensor(design)
    if isinstance(design, PairDesign):
        return pair_sensor(design)
    assert isinstance(design, CountsDesign)
    return CountsSensor(design)


def sensor_of(design: Design) -> StatewiseSensor:
    if (sensor := _sensors.get(design)) is None:
        sensor = _sensors.setdefault(design, _build(design))
    return sensor


def readings_of(design: Design, times: Array, each_row: bool) -> Readings:
    """One time for each row of the design, or else all its rows at each time in turn."""
    sensor = sensor_of(design)
    rows = sensor.row_of if isinstance(sensor, CountsSensor) else np.arange(design.shape[0])
    return (
        Readings(sensor, rows, times)
        if each_row
        else Readings(sensor, np.tile(rows, len(times)), np.repeat(times, len(rows)))
    )
