"""What each kind of design offers to the kernels' path, whatever kind of observable is behind it.

A measurement is a list of Hermitian forms <Y|A_i|X> = sum_a tr(O_i X_a rho_i Y_a^H) on stacks of
operators, (r, N, N). A map's values are the forms at X_a = w_a A_a and Y_a = A_a.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from qsuper._designs.hermitians import Hermitians
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._support.arrays import Array, Scaled


class Inputs(NamedTuple):
    """The distinct states, as kets (S, N) or as matrices (S, N, N), and which of them each row prepares."""

    states: Array
    of_row: Array

    def matrices(self, which: Array) -> Array:
        states = self.states[which]
        return states if states.ndim == 3 else states[:, :, None] * states[:, None, :].conj()


def distinct(states: Array) -> Inputs:
    flat = np.ascontiguousarray(states).reshape(len(states), -1).view(float)
    _, first, of_row = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return Inputs(states[first], of_row.ravel())


class Stacked(Protocol):
    """The block operator with one factor fixed: b[k, l, m] = sum_a <free[l, a]| O_m |fixed[k, a]>."""

    @property
    def normal_unit(self) -> float: ...

    def forward(self, free: Array) -> Array:
        """b, of shape (q, L, M), for a free factor of shape (L, r, N)."""

    def adjoint(self, weights: Array) -> Array:
        """sum_km weights[k, l, m] O_m fixed[k], of the free factor's shape."""

    def pull_back(self, weights: Array, free: Array) -> Array:
        """sum_lm weights[k, l, m] O_m free[l], of the fixed factor's shape."""

    def normal(self) -> Array:
        """The upper triangle of G^H G / normal_unit, of order r N, where the rows of G are the O_m fixed[k]."""


class Observables(Protocol):
    """A list of observables, applied to many states. Kets set the precision; elsewhere `single` allows single."""

    dim: int
    count: int
    gain: float
    """sum_m |O_m|^2 / N^2: the mean of sum_m |tr(O_m X)|^2 over unit matrices X."""
    means: Array
    """tr(O_m) / N."""

    @property
    def is_generic(self) -> bool:
        """Whether the list shows no pattern that a structured map could hide behind."""

    def expect(self, left: Scaled, right: Scaled) -> Array:
        """Re sum_a <left[s, a]| O_m |right[s, a]>, of shape (S, M)."""

    def weigh(self, weights: Array, kets: Scaled) -> Scaled:
        """sum_m weights[s, m] O_m kets[s, a]: the adjoint of expect."""

    def reweigh(self, weights: Array | None, left: Scaled, right: Scaled) -> Scaled:
        """weigh(weights * expect(left, right), left)."""

    def combine(self, weights: Array, single: bool = False) -> Array:
        """sum_m weights[s, m] O_m for complex weights."""

    def around(self, fixed: Array, single: bool = False) -> Stacked: ...

    def row_cost(self, rank: int) -> float:
        """For how many states `expect` takes as long as `around` one fixed factor and `forward` on N blocks."""


class Linearisation(ABC):
    """The forms with Y fixed: a real-linear map from operator stacks to values."""

    @abstractmethod
    def forward(self, step: Array) -> Array:
        """Re <Y|A_i|step>."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """sum_i weights[i] A_i Y."""

    def values(self, kraus: Array, weights: Array) -> Array:
        """Those of the map that has the kraus for its operators."""
        return self.forward(weights[:, None, None] * kraus)

    def normal(self, step: Array, weights: Array | None) -> Array:
        """The operator of weighted least squares. The step may be in single precision, and then so may the result."""
        values = self.forward(np.asarray(step, complex))
        return self.adjoint(values if weights is None else weights * values)

    def normal_in(self, frame: Array) -> Callable[[Array, Array | None], Array] | None:
        """`normal` on steps that stand for step @ frame, if that takes no further product."""
        return None

    def complex_forward(self, step: Array) -> Array:
        return self.forward(step) + 1j * self.forward(-1j * step)

    def complex_adjoint(self, weights: Array) -> Array:
        return self.adjoint(np.ascontiguousarray(weights.real)) + 1j * self.adjoint(np.ascontiguousarray(weights.imag))


class MeasurementOperator(ABC):
    """The linear map from a superoperator to a design's values. It holds the work that depends on the design alone."""

    dim: int
    shape: tuple[int, ...]

    @property
    @abstractmethod
    def inputs(self) -> Inputs: ...

    @abstractmethod
    def input_moments(self, weights: Array | None) -> Array:
        """F, (N, N), such that adjoint(weights * forward(step)) is near step @ F, for orthonormal Y."""

    @abstractmethod
    def depolarised(self) -> Array:
        """The values of rho -> tr(rho) I / N, as (rows, columns)."""

    @cached_property
    def unweighted_preconditioner(self) -> Preconditioner:
        return Preconditioner(self.input_moments(None))


class ValuesOperator(MeasurementOperator):
    """A design of expectation values. The last axis of its values runs over the observables."""

    measured: Hermitians

    @abstractmethod
    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        """`single` allows single precision inside."""
