"""The model of an experiment in which the map acts once."""

from qsuper._maps import floor
from qsuper._sensing.dissipators import WithDissipators
from qsuper._sensing.model import Frame, Model, Point, Response
from qsuper._sensing.protocol import Sensor
from qsuper._support.arrays import Array


class Snapshot(Model):
    """`rough` allows values in single precision."""

    is_linear = True

    def __init__(self, sensor: Sensor, rough: bool = False) -> None:
        self.sensor, self.dim, self.shape, self._rough = sensor, sensor.dim, sensor.shape, rough
        self.takes_single = rough and sensor.takes_single
        self.takes_single_steps = rough and sensor.takes_single_steps
        self._weighted: tuple[Array, Frame] | None = None

    def at(self, point: Point) -> Response:
        if not floor.is_dissipator(point.floor):
            return self.sensor.respond(point, self._rough)
        whole = Point(point.summed())
        return WithDissipators(self.sensor.respond(whole, self._rough), len(point.floor), self.dim)

    def frame(self, point: Point, response: Response, weights: Array | None) -> Frame:
        if weights is None:
            return self.sensor.unweighted_frame
        if self._weighted is None or self._weighted[0] is not weights:
            self._weighted = weights, Frame(self.sensor.frame(weights))
        return self._weighted[1]

    def baseline(self) -> Array:
        return self.sensor.depolarised()

    def pooled(self, residual: Array) -> Array:
        return self.sensor.pooled(residual)
