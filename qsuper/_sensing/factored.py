"""Designs that apply a map's operators one by one, without forming any state."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from qsuper._designs.hermitians import Hermitians, PauliStrings
from qsuper._maps import floor
from qsuper._sensing.model import NO_FLOOR, Change, Derivative, Point, Response
from qsuper._sensing.protocol import Tangent
from qsuper._sensing.scatter import Information
from qsuper._sensing.statewise import StatewiseSensor
from qsuper._support.arrays import Array


class FactoredSensor(StatewiseSensor):
    """The last axis of its values runs over the observables."""

    measured: Hermitians

    @abstractmethod
    def around(self, partners: Array, rough: bool = False) -> Tangent: ...

    @cached_property
    def exponents(self) -> Array:
        assert isinstance(self.measured, PauliStrings)
        return floor.exponents(self.measured.x, self.measured.z, self.dim.bit_length() - 1)

    def respond(self, point: Point, rough: bool) -> Response:
        if point.floor.size and not isinstance(self.measured, PauliStrings):
            return super().respond(point, rough)
        return _Response(self, point, rough)


class _Response(Response):
    """A floor only multiplies the value of each Pauli observable."""

    def __init__(self, sensor: FactoredSensor, point: Point, rough: bool) -> None:
        self.sensor, self._core, self._rough, rates = sensor, point.core, rough, point.floor.ravel()
        self.exponents = sensor.exponents[-len(rates) :] if len(rates) else None
        self.factors = None if self.exponents is None else np.exp(-rates @ self.exponents)

    @cached_property
    def _tangent(self) -> Tangent:
        return self.sensor.around(self._core.operators, self._rough)

    @cached_property
    def values(self) -> Array:
        operators, weights = self._core
        if not len(weights):
            return np.zeros(self.sensor.shape)
        values = self._tangent.values(operators, weights)
        return values if self.factors is None else values * self.factors

    def side_values(self, change: Change, rows: Array | slice) -> Array:
        assert self.exponents is not None
        return (self.values * -(change.floor.ravel() @ self.exponents))[rows]

    def side_information(self, changes: list[Change], information: Information) -> Array:
        squares = self.values * information.weigh(self.values)
        slopes = np.array([change.floor.ravel() for change in changes]) @ self.exponents
        return (slopes * squares.reshape(-1, squares.shape[-1]).sum(axis=0)) @ slopes.T

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        is_shared = partners is self._core.operators and rough == self._rough
        return _Derivative(self, self._tangent if is_shared else self.sensor.around(partners, rough))


class _Derivative(Derivative):
    def __init__(self, response: _Response, tangent: Tangent) -> None:
        self._response, self._tangent = response, tangent

    def forward(self, change: Change) -> Array:
        response, values = self._response, self._tangent.forward(change.step)
        if response.factors is None:
            return values
        values = values * response.factors
        return values + response.side_values(change, slice(None)) if change.floor.any() else values

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        response = self._response
        if response.factors is None or response.exponents is None:
            return Change(self._tangent.adjoint(weights))
        gradient = NO_FLOOR
        if sides:
            sums = (weights * response.values).reshape(-1, weights.shape[-1]).sum(axis=0)
            gradient = -(response.exponents @ sums).reshape(-1, 1, 1)
        return Change(self._tangent.adjoint(weights * response.factors), gradient)

    def normal(self, change: Change, information: Information) -> Change:
        if self._response.factors is not None:
            return super().normal(change, information)
        return Change(self._tangent.normal(change.step, information.weights))
