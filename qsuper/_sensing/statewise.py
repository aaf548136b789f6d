"""The path that any design can take: work out each output state as a matrix, and then measure it."""

from abc import abstractmethod
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qsuper._maps import floor, pauli_basis
from qsuper._sensing.model import NO_FLOOR, Change, Derivative, Point, Response
from qsuper._sensing.protocol import Sensor
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.linalg import matmul, times


class Inputs(NamedTuple):
    states: Array
    """The distinct ones, as kets (S, N) or as matrices (S, N, N)."""
    of_row: Array

    def matrices(self) -> Array:
        kets = self.states
        return kets if kets.ndim == 3 else kets[:, :, None] * kets[:, None, :].conj()


def distinct(states: Array) -> Inputs:
    flat = np.ascontiguousarray(states).reshape(len(states), -1).view(float)
    _, first, of_row = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return Inputs(states[first], of_row.ravel())


def summed(matrices: Array, places: Array, count: int) -> Array:
    """The adjoint of stack -> stack[places]."""
    gather = scipy.sparse.csc_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (count, len(places)))
    return (gather @ matrices.reshape(len(matrices), -1)).reshape(count, *matrices.shape[1:])


class StatewiseSensor(Sensor):
    """Each row of values comes from one input state."""

    @property
    @abstractmethod
    def inputs(self) -> Inputs: ...

    @abstractmethod
    def measure(self, outputs: Array, rows: Array | slice) -> Array:
        """The values of some rows, given the output state of each."""

    @abstractmethod
    def unmeasure(self, weights: Array, rows: Array | slice) -> Array:
        """The adjoint of measure."""

    def respond(self, point: Point, rough: bool) -> Response:
        return StatewiseResponse(self, point)


def _sandwiched(states: Array, left: Array, right: Array) -> Array:
    """The Hermitian part of sum_a left_a rho right_a^H, for each state."""
    if states.ndim == 2:
        kets, bras = (
            matmul(states, side.reshape(-1, side.shape[-1]).T).reshape(len(states), *side.shape[:2])
            for side in (left, right)
        )
        return hermitian_part(matmul(kets.swapaxes(1, 2), bras.conj()))
    total = np.zeros_like(states)
    for one, other in zip(left, right, strict=True):
        total += matmul(one[None], times(states, dagger(other)))
    return hermitian_part(total)


def _unsandwiched(states: Array, effects: Array, right: Array) -> Array:
    """sum_s effects_s right_a rho_s: the adjoint of _sandwiched in its left side."""
    dim = right.shape[-1]
    if states.ndim == 2:
        kets = matmul(states, right.reshape(-1, dim).T).reshape(len(states), -1, dim)
        pulled = matmul(kets, effects.swapaxes(1, 2)).reshape(len(states), -1)
        return matmul(pulled.T, states.conj()).reshape(right.shape)
    return np.array(
        [
            matmul(times(effects, operator).swapaxes(0, 1).reshape(dim, -1), states.reshape(-1, dim))
            for operator in right
        ]
    )


@cache
def _all_exponents(qubits: int) -> Array:
    return floor.exponents(*pauli_basis.masks(np.arange(4**qubits), qubits), qubits)


class StatewiseResponse(Response):
    def __init__(self, sensor: StatewiseSensor, point: Point) -> None:
        self.sensor, self.rates, self._core = sensor, point.floor.ravel(), point.core

    def floored(self, matrices: Array) -> Array:
        return floor.applied(self.rates, matrices) if self.rates.any() else matrices

    def measured(self, outputs: Array) -> Array:
        return self.sensor.measure(outputs[self.sensor.inputs.of_row], slice(None))

    @cached_property
    def _outputs(self) -> Array:
        operators, weights = self._core
        return self.floored(_sandwiched(self.sensor.inputs.states, weights[:, None, None] * operators, operators))

    @cached_property
    def values(self) -> Array:
        return self.measured(self._outputs)

    @cached_property
    def _coefficients(self) -> Array:
        return pauli_basis.coefficients(self._outputs).real

    def rate_change(self, rates: Array) -> Array:
        """What a change of the rates does to the outputs."""
        if len(rates) > 1:
            return pauli_basis.combined(self._coefficients * -(rates @ _all_exponents(len(rates) // 3)))
        return rates[0] * (floor.applied(np.array([np.inf]), self._outputs) - self._outputs)

    def rate_gradient(self, effects: Array) -> Array:
        if len(self.rates) == 1:
            return np.vdot(effects, self.rate_change(np.ones(1))).real.reshape(1, 1, 1)
        products = np.einsum("sp,sp->p", pauli_basis.coefficients(effects).real, self._coefficients)
        return -self.sensor.dim * (_all_exponents(len(self.rates) // 3) @ products).reshape(-1, 1, 1)

    def side_values(self, change: Change, rows: Array | slice) -> Array:
        return self.measured(self.rate_change(change.floor.ravel()))[rows]

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _Derivative(self, partners)


class _Derivative(Derivative):
    def __init__(self, response: StatewiseResponse, partners: Array) -> None:
        self._response, self._partners, self._inputs = response, partners, response.sensor.inputs

    def forward(self, change: Change) -> Array:
        outputs = self._response.floored(_sandwiched(self._inputs.states, change.step, self._partners))
        if change.floor.any():
            outputs += self._response.rate_change(change.floor.ravel())
        return self._response.measured(outputs)

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        response, (states, of_row) = self._response, self._inputs
        effects = summed(response.sensor.unmeasure(weights, slice(None)), of_row, len(states))
        step = _unsandwiched(states, response.floored(effects), self._partners)
        return Change(step, response.rate_gradient(effects) if sides and response.rates.size else NO_FLOOR)
