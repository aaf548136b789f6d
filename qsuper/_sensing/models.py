"""The sensor of each design, which is built once, and the model of an experiment on it."""

from weakref import WeakKeyDictionary

from qsuper._sensing.blockwise import BlockwiseSensor
from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.model import Model
from qsuper._sensing.pairs import pair_sensor
from qsuper._sensing.protocol import Sensor
from qsuper._sensing.snapshot import Snapshot
from qsuper._sensing.trajectories import TrajectoryModel
from qsuper._support.arrays import Array
from qsuper._values.blockwise import BlockwiseDesign
from qsuper._values.counts import CountsDesign
from qsuper._values.design import Design
from qsuper._values.pairs import PairDesign

# A sensor must not refer to its design, or the entry would never be freed.
_sensors: WeakKeyDictionary[Design, Sensor] = WeakKeyDictionary()


def _build(design: Design) -> Sensor:
    if isinstance(design, BlockwiseDesign):
        return BlockwiseSensor(design)
    if isinstance(design, PairDesign):
        return pair_sensor(design)
    assert isinstance(design, CountsDesign)
    return CountsSensor(design)


def sensor_of(design: Design) -> Sensor:
    if (sensor := _sensors.get(design)) is None:
        sensor = _sensors.setdefault(design, _build(design))
    return sensor


def model_of(design: Design, times: Array | None = None, rough: bool = False) -> Model:
    sensor = sensor_of(design)
    if times is None:
        return Snapshot(sensor, rough)
    assert isinstance(sensor, BlockwiseSensor)
    return TrajectoryModel(sensor, times)
