"""A function of the gate's N^2 x N^2 transfer matrix, by its eigenvectors, at a cost that does not grow with time."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Chain, Stage
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul, times

_WORST_CONDITION = 1e5  # of the eigenvectors; a worse one means a nearly defective matrix
_NUDGE = 1e-7
_CHUNK = 2**18  # complex numbers


class MatrixFunction(Stage):
    """y = f(M, t) x, for the matrix M = V diag(z) V^-1 of the gate's stages and each row's own t.

    The derivative is V (F o V^-1 dM V) V^-1 x, where F holds the divided differences of f between the eigenvalues.
    """

    def __init__(self, gate: Sequence[Stage], size: int, row_times: Array) -> None:
        self.names, self._gate = tuple(name for stage in gate for name in stage.names), Chain(np.eye(size), gate)
        self._times, self._time_of = np.unique(row_times, return_inverse=True)
        self._matrix = self._gate.values.T
        self._is_defective = not self._decompose(self._matrix)
        if self._is_defective:
            # A slightly different matrix serves for the derivatives, and the values take the slow way.
            nudge = np.random.default_rng(0).standard_normal((size, size)) / size
            self._decompose(self._matrix + _NUDGE / (self._times[-1] or 1) * nudge)
        self._factors = self._function(self._eigenvalues, self._times[:, None])

    @abstractmethod
    def _function(self, z: Array, t: Array) -> Array: ...

    @abstractmethod
    def _slope(self, z: Array, t: Array) -> Array:
        """The derivative of the function in z."""

    @abstractmethod
    def _of_matrix(self, t: float) -> Array:
        """f(M, t) without the eigenvectors."""

    def _decompose(self, matrix: Array) -> bool:
        # A row of rounding errors, such as the trace's, misleads LAPACK's balancing. A reflection mixes it away.
        mirror = np.eye(len(matrix)) - 2 / len(matrix)
        eigenvalues, vectors = np.linalg.eig(mirror @ matrix @ mirror)
        self._eigenvalues, self._vectors = eigenvalues.astype(complex), (mirror @ vectors).astype(complex)
        try:
            self._inverse = np.linalg.inv(self._vectors)
        except np.linalg.LinAlgError:
            return False
        return bool(abs(self._inverse).max() <= _WORST_CONDITION)

    def _starts(self, x: Array) -> Array:
        return times(x.astype(complex), self._inverse.T)

    def _ends(self, w: Array) -> Array:
        return times(w.astype(complex), self._vectors)

    @cached_property
    def _rows_at(self) -> list[Array]:
        return np.split(np.argsort(self._time_of, kind="stable"), np.bincount(self._time_of).cumsum()[:-1])

    @cached_property
    def _differences(self) -> Array:
        """F, (times, N^2, N^2)."""
        z, t = self._eigenvalues, self._times
        gaps = z[:, None] - z
        differences = (self._factors[:, :, None] - self._factors[:, None]) / np.where(abs(gaps) < 1e-300, 1, gaps)
        time, first, second = np.nonzero(abs(gaps) * t[:, None, None] < 1e-5)
        differences[time, first, second] = self._slope((z[first] + z[second]) / 2, t[time])
        return differences

    def apply(self, x: Array) -> Array:
        if not self._is_defective:
            return np.ascontiguousarray(times(self._starts(x) * self._factors[self._time_of], self._vectors.T).real)
        y = np.empty_like(x)
        for time, rows in zip(self._times, self._rows_at, strict=True):
            y[rows] = x[rows] @ self._of_matrix(time).T
        return y

    def dual(self, w: Array) -> Array:
        return np.ascontiguousarray(times(self._ends(w) * self._factors[self._time_of], self._inverse).real)

    def derivative(self, change: Change, x: Array) -> Array:
        inside = matmul(matmul(self._inverse, self._gate.derivative(change).T.astype(complex)), self._vectors)
        moved = self._starts(x)
        for differences, rows in zip(self._differences, self._rows_at, strict=True):
            moved[rows] = matmul(moved[rows], (differences * inside).T)
        return np.ascontiguousarray(times(moved, self._vectors.T).real)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        ends, starts, inside = self._ends(w), self._starts(x), np.zeros_like(self._vectors)
        for differences, rows in zip(self._differences, self._rows_at, strict=True):
            inside += differences * matmul(ends[rows].T, starts[rows])
        return self._gate.adjoint(np.ascontiguousarray(matmul(matmul(self._vectors, inside.T), self._inverse).real))

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        size, starts = x.shape[1], self._starts(x)
        ends = np.broadcast_to(self._ends(w), (len(w), *x.shape)).swapaxes(0, 1)
        if not (parts := self._gate.jacobian(kraus)):
            return {}
        of_matrix = np.concatenate(list(parts.values()), axis=2, dtype=complex)
        inside = matmul(
            self._vectors.T[None], matmul(self._inverse, of_matrix.reshape(size, -1)).reshape(of_matrix.shape)
        )
        slopes, step = (
            np.empty((len(w), len(x), inside.shape[2])),
            max(64, _CHUNK // (size * max(size, inside.shape[2]))),
        )
        for rows in (slice(first, first + step) for first in range(0, len(x), step)):
            weighted = self._differences[self._time_of[rows]]
            weighted *= starts[rows, None]
            if len(w) == 1:  # with one effect for each row, it is one large product
                weighted *= ends[rows].swapaxes(1, 2)
                slopes[0, rows] = matmul(weighted.reshape(-1, size**2), inside.reshape(size**2, -1)).real
            else:
                moved = matmul(weighted.swapaxes(0, 1), inside).swapaxes(0, 1)
                slopes[:, rows] = matmul(ends[rows], moved).real.swapaxes(0, 1)
        ends_of_parts = np.cumsum([part.shape[2] for part in parts.values()])
        return dict(zip(parts, np.split(slopes, ends_of_parts[:-1], axis=2), strict=True))


class Exponential(MatrixFunction):
    """y = exp(t L) x."""

    def _function(self, z: Array, t: Array) -> Array:
        return np.exp(t * z)

    def _slope(self, z: Array, t: Array) -> Array:
        return t * np.exp(t * z)

    def _of_matrix(self, t: float) -> Array:
        return scipy.linalg.expm(t * self._matrix)


class Power(MatrixFunction):
    """y = M^t x, for whole numbers t."""

    def _function(self, z: Array, t: Array) -> Array:
        return z**t

    def _slope(self, z: Array, t: Array) -> Array:
        return t * z ** np.maximum(t - 1, 0)

    def _of_matrix(self, t: float) -> Array:
        return np.linalg.matrix_power(self._matrix, int(t))
