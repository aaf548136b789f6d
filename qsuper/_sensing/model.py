"""What solvers see of an experiment: the values that a point predicts, and their derivatives."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import zpotrf, ztrtri

from qsuper._maps.factors import Factors
from qsuper._maps.floor import dissipator, is_dissipator
from qsuper._sensing.scatter import Information
from qsuper._support.arrays import Array, Scaled, dagger, is_single, narrowed
from qsuper._support.linalg import matmul, times

NOTHING = np.empty(0)
NO_FLOOR = np.empty((0, 1, 1))
_SAMPLED_VALUES, _SAMPLED_ROWS = 4000, 300
_RIDGE = 1e-6
_WORTH_NARROWING = 64  # the dimension from which a frame works in single precision


class Point(NamedTuple):
    """Everything that a fit may vary."""

    core: Factors
    floor: Array = NO_FLOOR
    """Positive blocks, (count, d, d), of which each holds one rate or one qubit's dissipator."""
    apparatus: Array = NOTHING
    """Departures of the preparations and measurements from the stated ones."""

    @property
    def size(self) -> int:
        return self.core.size

    def summed(self) -> Factors:
        """A generator with its floor; for any other map, the core."""
        return self.core.plus(dissipator(self.floor, self.core.dim)) if is_dissipator(self.floor) else self.core


class Change(NamedTuple):
    """A direction, or a gradient. With partners Y the core moves by (sum_a step_a rho Y_a^H + its adjoint) / 2.

    An empty part stands for no change.
    """

    step: Array
    floor: Array = NO_FLOOR
    apparatus: Array = NOTHING


class Derivative(ABC):
    """The derivative of the values at one point, for fixed partners."""

    @abstractmethod
    def forward(self, change: Change) -> Array: ...

    @abstractmethod
    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        """Without `sides`, only the step is wanted."""

    def columns(self, steps: Array) -> Array:
        """`forward` along each of many steps of the core."""
        return np.array([self.forward(Change(step)) for step in steps], float)

    def normal(self, change: Change, information: Information) -> Change:
        """The Fisher information times a change."""
        return self.adjoint(information.weigh(self.forward(change)))


class Response(ABC):
    """A model at one point."""

    @property
    @abstractmethod
    def values(self) -> Array: ...

    @abstractmethod
    def derivative(self, partners: Array, rough: bool) -> Derivative:
        """`rough` allows single precision inside."""

    @property
    def contrasts(self) -> Array:
        """In a time series, how much the states still differ from one another at each time."""
        raise NotImplementedError

    @property
    def sampled_rows(self) -> Any:
        stride = min(self.values.size // _SAMPLED_VALUES, len(self.values) // _SAMPLED_ROWS)
        return slice(None, None, stride | 1)  # odd, so as to miss no pattern

    def side_values(self, change: Change, rows: Array | slice) -> Array:
        """Some rows of the derivative along a change that leaves the core alone."""
        raise NotImplementedError

    def side_information(self, changes: list[Change], information: Information) -> Array:
        """The Fisher information between such changes. A sample of the rows tells it well enough."""
        values, rows = self.values, self.sampled_rows
        columns = np.array([self.side_values(change, rows) for change in changes], float)
        weighted = information.of_rows(rows).weigh(columns)
        return len(values) / columns.shape[1] * columns.reshape(len(changes), -1) @ weighted.reshape(len(changes), -1).T


class Frame:
    """F such that the Fisher information takes a step to about step @ F, if its partners are orthonormal."""

    is_uniform = True
    """Whether `divide` treats all the operators of a step alike."""

    def __init__(self, matrix: Array) -> None:
        self.mean = float(matrix.trace().real) / len(matrix) or 1.0
        self._matrix = matrix

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        eigenvalues, vectors = np.linalg.eigh(self._matrix)
        return np.maximum(eigenvalues, 0) + _RIDGE * self.mean, vectors

    def _power(self, exponent: float) -> Array:
        eigenvalues, vectors = self._spectrum
        return matmul(vectors * eigenvalues**exponent, dagger(vectors))

    @cached_property
    def halves(self) -> tuple[Array, Array]:
        """R with R R^H = F, and the inverse of R^H. By Cholesky where rounding allows, which saves the spectrum."""
        triangle, failed = zpotrf(self._matrix + _RIDGE * self.mean * np.eye(len(self._matrix)))
        return (self.root, self.inverse_root) if failed else (dagger(triangle), ztrtri(triangle)[0])

    @cached_property
    def inverse(self) -> Array:
        return matmul(self.halves[1], dagger(self.halves[1]))

    @cached_property
    def inverse_root(self) -> Array:
        return self._power(-0.5)

    @cached_property
    def root(self) -> Array:
        return self._power(0.5)

    @cached_property
    def _single_inverse(self) -> Scaled:
        return narrowed(self.inverse, True)

    def divide(self, stack: Array) -> Array:
        single, unit = narrowed(stack, len(self._matrix) >= _WORTH_NARROWING)
        inverse = self._single_inverse if is_single(single) else Scaled(self.inverse)
        return Scaled(times(single, inverse.array), unit * inverse.unit).like(stack)


class Model(ABC):
    """A design, together with the way in which the map acts: once, or as a generator over time."""

    dim: int
    shape: tuple[int, ...]
    is_linear: bool
    """Whether the values are linear in the core."""
    takes_single = False
    """Whether a core may be in single precision."""
    takes_single_steps = False
    """Whether the steps that the Fisher information is applied to may be."""

    @abstractmethod
    def at(self, point: Point) -> Response: ...

    def admits(self, point: Point) -> bool:
        """False for a map that is too far from any answer to be worth evaluating."""
        return True

    @abstractmethod
    def frame(self, point: Point, response: Response, weights: Array | None) -> Frame: ...

    @abstractmethod
    def baseline(self) -> Array:
        """The values of a device that tells nothing: one that forgets its input, or one that stands still."""

    @abstractmethod
    def pooled(self, residual: Array) -> Array:
        """Sums of values that a fault of the model would move together, each scaled to the variance of one value."""
