"""What each kind of design offers to the kernels' path, whatever kind of observable is behind it.

A measurement is a list of Hermitian forms <Y|A_i|X> = sum_a tr(O_i X_a rho_i Y_a^H) on stacks of
operators, (r, N, N). A map's values are the forms at X_a = w_a A_a and Y_a = A_a.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from qsuper._designs.hermitians import Hermitians
from qsuper._support.arrays import Array, Scaled
from qsuper._support.cached import cached_property
from qsuper.sensing._operators.preconditioner import Preconditioner


class Inputs(NamedTuple):
    """The distinct states, as kets (S, N) or as matrices (S, N, N), and which of them each row prepares."""

    states: Array
    of_row: Array

    def matrices(self, which: Array) -> Array:
        """Return the chosen states as matrices, (count, N, N)."""
        states = self.states[which]
        return states if states.ndim == 3 else states[:, :, None] * states[:, None, :].conj()


def distinct(states: Array) -> Inputs:
    """Return the distinct ones among these kets or matrices, and which of them each row is."""
    flat = np.ascontiguousarray(states).reshape(len(states), -1).view(float)
    _, first, of_row = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return Inputs(states[first], of_row.ravel())


class Equations(Protocol):
    """Factorised normal equations. `NormalEquations` documents them."""

    scale: float

    def solve(self, sides: Array) -> Array: ...

    def inflation(self, rng: np.random.Generator) -> float: ...


class ColumnSpectrum(Protocol):
    """What some blocks, or their residual, show of the columns of U. Each method returns a factor U as (q, r, N)."""

    def leading(self, count: int) -> Array:
        """Return the `count` strongest columns."""

    def beyond_noise(self) -> Array | None:
        """Return the columns that stand out, and at least one; or None if noise shows no clear edge."""

    def may_hide_operator(self, rank: int) -> bool:
        """Return whether the residual of a fit at this rank may hold a further operator."""


class Stacked(Protocol):
    """The block operator with one factor fixed: b[k, l, m] = sum_a <free[l, a]| O_m |fixed[k, a]>."""

    def forward(self, free: Array) -> Array:
        """Return b, (q, L, M), for a free factor (L, r, N)."""

    def adjoint(self, weights: Array) -> Array:
        """Return sum_km weights[k, l, m] O_m fixed[k], in the free factor's shape."""

    def pull_back(self, weights: Array, free: Array) -> Array:
        """Return sum_lm weights[k, l, m] O_m free[l], in the fixed factor's shape."""

    def equations(self) -> Equations:
        """Return the factorised G^H G, of order r N, where the rows of G are the O_m fixed[k]."""


class Observables(Protocol):
    """A list of observables, applied to many states.

    A method that takes scaled kets works in their precision. The others may use single precision if `single`.
    """

    dim: int
    count: int
    gain: float
    """sum_m |O_m|^2 / N^2: the mean of sum_m |tr(O_m X)|^2 over unit matrices X."""
    means: Array
    """tr(O_m) / N."""
    has_cheap_passes: bool
    """Whether a pass over the values costs far less than a product of order N for each operator."""
    fewest_blocks: int
    """How many blocks it takes for their spectrum to show U."""

    def enter(self, kets: Array) -> Array:
        """Return kets, (..., N), in the frame in which all other methods take them. It may overwrite them."""

    def leave(self, kets: Array) -> Array:
        """Return kets, (..., N), that were in that frame. It may overwrite them."""

    def spectrum_of(self, blocks: Array) -> ColumnSpectrum:
        """Return the spectrum of these blocks, (q, L, M)."""

    def further_columns(self, left: Array, blocks: Array, residual: ColumnSpectrum, count: int) -> Array:
        """Return a start for U with `count` more columns, given the spectrum of its residual."""

    @property
    def looks_random(self) -> bool:
        """Whether the list shows no pattern that a structured map could hide behind."""

    def expect(self, left: Scaled, right: Scaled) -> Array:
        """Return Re sum_a <left[s, a]| O_m |right[s, a]>, (S, M)."""

    def weigh(self, weights: Array, kets: Scaled) -> Scaled:
        """Return sum_m weights[s, m] O_m kets[s, a], (S, r, N). It is the adjoint of `expect`."""

    def reweigh(self, weights: Array | None, left: Scaled, right: Scaled) -> Scaled:
        """Return weigh(weights * expect(left, right), left), (S, r, N)."""

    def around(self, fixed: Array, single: bool = False) -> Stacked:
        """Return the block operator with this factor, (q, r, N), held fixed."""

    def row_cost(self, rank: int) -> float:
        """Return the cost of one block row, `around` and then `forward` on N blocks, in states of `expect`."""


class Linearisation(ABC):
    """The forms with Y fixed: a real-linear map from operator stacks to values."""

    @abstractmethod
    def forward(self, step: Array) -> Array:
        """Return Re <Y|A_i|step> for a step (r, N, N), in the shape of the values."""

    @abstractmethod
    def adjoint(self, weights: Array) -> Array:
        """Return sum_i weights[i] A_i Y, (r, N, N)."""

    def values(self, kraus: Array, weights: Array) -> Array:
        """Return the values of the map with these weights, (r,), on the operators `kraus`, which must be Y."""
        return self.forward(weights[:, None, None] * kraus)

    def normal(self, step: Array, weights: Array | None) -> Array:
        """Return adjoint(weights * forward(step)), (r, N, N): the operator of weighted least squares.

        The step may be in single precision, and then so may the result.
        """
        values = self.forward(np.asarray(step, complex))
        return self.adjoint(values if weights is None else weights * values)

    def normal_in(self, frame: Array) -> Callable[[Array, Array | None], Array] | None:
        """Return `normal` for steps that stand for step @ frame, or None if that would take a further product."""
        return None

    def in_columns(self, weights: Array | None) -> Any:
        """Return coordinates in which `normal` and its preconditioner are quicker, as a `ColumnSteps`; or None."""
        return None

    def complex_forward(self, step: Array) -> Array:
        """Return <Y|A_i|step> with its imaginary part, in the shape of the values."""
        return self.forward(step) + 1j * self.forward(-1j * step)

    def complex_adjoint(self, weights: Array) -> Array:
        """Return sum_i weights[i] A_i Y, (r, N, N), for complex weights."""
        return self.adjoint(np.ascontiguousarray(weights.real)) + 1j * self.adjoint(np.ascontiguousarray(weights.imag))


class MeasurementOperator(ABC):
    """The linear map from a superoperator to a design's values. It holds the work that depends on the design alone."""

    dim: int
    shape: tuple[int, ...]

    @property
    @abstractmethod
    def inputs(self) -> Inputs: ...

    @property
    def looks_random(self) -> bool:
        """Whether the settings are many, and show no pattern that a structured map could hide behind."""
        return False

    @abstractmethod
    def input_moments(self, weights: Array | None) -> Array:
        """Return F, (N, N), such that adjoint(weights * forward(step)) is near step @ F, for orthonormal Y."""

    @abstractmethod
    def depolarised(self) -> Array:
        """Return the values, (rows, columns), of the completely depolarising channel rho -> tr(rho) I / N."""

    @cached_property
    def unweighted_preconditioner(self) -> Preconditioner:
        return self.preconditioner(None)

    def preconditioner(self, weights: Array | None) -> Preconditioner:
        return Preconditioner(self.input_moments(weights))


class ValuesOperator(MeasurementOperator):
    """A design of expectation values. The last axis of its values runs over the observables."""

    measured: Hermitians

    def state_shares(self, weights: Array | None) -> Array:
        """Return the mean weight of each row of a table, (S,). An observable counts with its squared norm."""
        if weights is None:
            return np.ones(self.shape[0])
        squared_norms = self.measured.squared_norms
        return np.broadcast_to(weights, self.shape) @ (squared_norms / squared_norms.sum())

    @abstractmethod
    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        """Return the linearisation about the operators Y = kraus, (r, N, N). `single` allows single precision."""


def as_rows(factor: Array) -> Array:
    """Return a factor, (blocks, r, N), as a matrix with a row for each operator, (r, blocks N)."""
    return factor.swapaxes(0, 1).reshape(factor.shape[1], -1)


def as_factor(rows: Array, dim: int) -> Array:
    """Return a matrix, (r, blocks N), as a factor, (blocks, r, N). It is the inverse of `as_rows`."""
    return np.ascontiguousarray(rows.reshape(len(rows), -1, dim).swapaxes(0, 1))
