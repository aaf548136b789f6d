"""The model of an experiment in which the map acts once."""

from functools import cached_property

from qsuper._sensing.model import Change, Derivative, Frame, Model, Point, Response
from qsuper._sensing.protocol import Sensor, Tangent
from qsuper._sensing.scatter import Information
from qsuper._support.arrays import Array
from qsuper._values.factors import Factors


class Snapshot(Model):
    is_linear = True

    def __init__(self, sensor: Sensor) -> None:
        self.sensor, self.dim, self.shape = sensor, sensor.dim, sensor.shape
        self._weighted: tuple[Array, Frame] | None = None

    def at(self, point: Point) -> Response:
        return CoreResponse(self.sensor, point.core)

    def frame(self, response: Response, weights: Array | None) -> Frame:
        if weights is None:
            return self.sensor.unweighted_frame
        if self._weighted is None or self._weighted[0] is not weights:
            self._weighted = weights, Frame(self.sensor.frame(weights))
        return self._weighted[1]

    def baseline(self) -> Array:
        return self.sensor.depolarised()

    def pooled(self, residual: Array) -> Array:
        return self.sensor.pooled(residual)


class CoreResponse(Response):
    def __init__(self, sensor: Sensor, core: Factors) -> None:
        self._sensor, self._core = sensor, core

    @cached_property
    def values(self) -> Array:
        return self._sensor.values(self._core)

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _CoreDerivative(self._sensor.around(partners, rough))


class _CoreDerivative(Derivative):
    def __init__(self, tangent: Tangent) -> None:
        self._tangent = tangent

    def forward(self, change: Change) -> Array:
        return self._tangent.forward(change.step)

    def adjoint(self, weights: Array) -> Change:
        return Change(self._tangent.adjoint(weights))

    def normal(self, change: Change, information: Information) -> Change:
        if information.coupling is not None:
            return super().normal(change, information)
        return Change(self._tangent.normal(change.step, information.weights))
