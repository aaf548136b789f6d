"""A function of the gate's N^2 x N^2 transfer matrix, by its eigenvectors, at a cost that does not grow with time."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Chain, Stage
from qsuper._support.arrays import Array, dagger, interleaved
from qsuper._support.cached import cached_property
from qsuper._support.linalg import matmul, times
from qsuper._support.memory import ENTRIES_IN_CACHE

_WORST_CONDITION = 1e5  # of the eigenvectors; a worse one means a nearly defective matrix
_NUDGE = 1e-7  # the size of the random change that makes a defective matrix diagonalisable
_FEW_ROWS = 4  # at each time; fewer are not worth a product of their own
_KEPT = 2**21  # divided differences; more are computed as they are needed


def _from_reals(reals: Array, matrix: Array) -> Array:
    """Return reals @ matrix for a complex matrix, by a real product."""
    return times(np.asarray(reals, float), interleaved(matrix)).view(complex)


def _real_part(stack: Array, matrix: Array) -> Array:
    """Return Re(stack @ matrix) of complex factors, by a real product."""
    return times(interleaved(stack), interleaved(dagger(matrix)).T)


class MatrixFunction(Stage):
    """y = f(M, t) x, for the matrix M = V diag(z) V^-1 of the gate's stages and each row's own t.

    The derivative is V (F o V^-1 dM V) V^-1 x, where F holds the divided differences of f between the eigenvalues.
    M is real, so its eigenvalues come in conjugate pairs. The outer sum doubles the upper one of each.
    """

    def __init__(self, gate: Sequence[Stage], size: int, row_times: Array) -> None:
        """Diagonalise the gate's matrix, of order `size` = N^2. `row_times` holds each row's t."""
        self.names = tuple(name for stage in gate for name in stage.names)
        self._gate = Chain(np.eye(size), gate)
        self._times, self._time_of = np.unique(row_times, return_inverse=True)
        self._matrix = self._gate.values.T
        self._is_defective = not self._decompose(self._matrix)
        if self._is_defective:
            # A slightly different matrix serves for the derivatives, and the values take the slow way.
            nudge = np.random.default_rng(0).standard_normal((size, size)) / size
            self._decompose(self._matrix + _NUDGE / (self._times[-1] or 1) * nudge)
        self._is_upper = self._eigenvalues.imag >= 0
        self._upper_vectors = (self._vectors * (1 + (self._eigenvalues.imag > 0)))[:, self._is_upper]
        self._upper_inverse = self._inverse[self._is_upper]
        self._factors = self._function(self._eigenvalues[self._is_upper], self._times[:, None])  # (times, upper)

    @abstractmethod
    def _function(self, z: Array, t: Array) -> Array:
        """Return f(z, t), entry by entry."""

    @abstractmethod
    def _slope(self, z: Array, t: Array) -> Array:
        """Return the derivative of f(z, t) in z, entry by entry."""

    @abstractmethod
    def _of_matrix(self, t: float) -> Array:
        """Return f(M, t), (N^2, N^2), without using the eigenvectors."""

    def _decompose(self, matrix: Array) -> bool:
        """Set z, V and V^-1 from this matrix, and return whether V is well conditioned."""
        # A row of rounding errors, such as the trace's, misleads LAPACK's balancing. A reflection mixes it away.
        reflection = np.eye(len(matrix)) - 2 / len(matrix)
        eigenvalues, vectors = np.linalg.eig(reflection @ matrix @ reflection)
        self._eigenvalues = eigenvalues.astype(complex)
        self._vectors = (reflection @ vectors).astype(complex)
        try:
            self._inverse = np.linalg.inv(self._vectors)
        except np.linalg.LinAlgError:
            return False
        return bool(abs(self._inverse).max() <= _WORST_CONDITION)

    def _states_in_eigenbasis(self, x: Array) -> Array:
        """Return V^-1 x for each row, (rows, N^2)."""
        return _from_reals(x, self._inverse.T)

    def _effects_in_eigenbasis(self, w: Array) -> Array:
        """Return w V for each row, (..., rows, upper)."""
        return _from_reals(w, self._upper_vectors)

    @cached_property
    def _rows_at(self) -> list[Array]:
        """The numbers of the rows at each distinct time."""
        by_time = np.argsort(self._time_of, kind="stable")
        boundaries = np.bincount(self._time_of).cumsum()[:-1]
        return np.split(by_time, boundaries)

    def _differences_at(self, times: slice | Array) -> Array:
        """Return the divided differences F[t, i, j] = (f(z_i, t) - f(z_j, t)) / (z_i - z_j), (times, upper, N^2)."""
        z = self._eigenvalues
        t = self._times[times]
        upper = z[self._is_upper]
        gaps = upper[:, None] - z
        divisors = np.where(abs(gaps) < 1e-300, 1, gaps)
        differences = (self._factors[times, :, None] - self._function(z, t[:, None, None])) * (1 / divisors)
        # Between close eigenvalues the quotient is lost in rounding, and the slope at their midpoint takes its place.
        time, first, second = np.nonzero(abs(gaps) * t[:, None, None] < 1e-5)
        differences[time, first, second] = self._slope((upper[first] + z[second]) / 2, t[time])
        return differences

    @cached_property
    def _kept_differences(self) -> Array | None:
        """Those at all times, if they are few."""
        return self._differences_at(slice(None)) if len(self._times) * self._upper_inverse.size <= _KEPT else None

    def _differences(self, rows: slice) -> Array:
        """Return those at the time of each of these rows."""
        kept = self._kept_differences
        return self._differences_at(self._time_of[rows]) if kept is None else kept[self._time_of[rows]]

    def _by_time(self) -> Iterator[tuple[Array, Array]]:
        """Yield the differences at each distinct time, with the numbers of its rows."""
        step = max(_KEPT // self._upper_inverse.size, 1)
        for first in range(0, len(self._times), step):
            times = slice(first, first + step)
            differences = self._differences_at(times) if self._kept_differences is None else self._kept_differences
            yield from zip(differences, self._rows_at[times], strict=True)

    def apply(self, x: Array) -> Array:
        """Return f(M, t) x for each row, (rows, N^2)."""
        if not self._is_defective:
            evolved = _from_reals(x, self._upper_inverse.T) * self._factors[self._time_of]
            return _real_part(evolved, self._upper_vectors.T)
        y = np.empty_like(x)
        for time, rows in zip(self._times, self._rows_at, strict=True):
            y[rows] = x[rows] @ self._of_matrix(time).T
        return y

    def dual(self, w: Array) -> Array:
        return _real_part(self._effects_in_eigenbasis(w) * self._factors[self._time_of], self._upper_inverse)

    def derivative(self, change: Change, x: Array) -> Array:
        """Return V (F o V^-1 dM V) V^-1 x for each row, (rows, N^2), where dM is the change of the gate's matrix."""
        in_eigenbasis = matmul(self._upper_inverse, _from_reals(self._gate.derivative(change).T, self._vectors))
        states = self._states_in_eigenbasis(x)
        moved = np.empty((len(x), len(in_eigenbasis)), complex)
        for differences, rows in self._by_time():
            moved[rows] = matmul(states[rows], (differences * in_eigenbasis).T)
        return _real_part(moved, self._upper_vectors.T)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        """Return the gradient of sum(w * y): first in the entries of M, and from there through the gate's stages."""
        effects = self._effects_in_eigenbasis(w)
        states = self._states_in_eigenbasis(x)
        in_eigenbasis = np.zeros(self._upper_inverse.shape, complex)
        if len(x) < _FEW_ROWS * len(self._times):
            step = max(ENTRIES_IN_CACHE // in_eigenbasis.size, 1)
            for some in (slice(first, first + step) for first in range(0, len(x), step)):
                in_eigenbasis += (self._differences(some) * effects[some, :, None] * states[some, None]).sum(axis=0)
        else:
            for differences, rows in self._by_time():
                in_eigenbasis += differences * matmul(effects[rows].T, states[rows])
        return self._gate.adjoint(_real_part(matmul(self._vectors, in_eigenbasis.T), self._upper_inverse))

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        """Return the slopes of w . y in each of the gate's blocks, (sets, rows, parameters)."""
        parts = self._gate.jacobian(kraus)
        if not parts:
            return {}
        # V^-1 dM V for every parameter.
        of_matrix = np.concatenate(list(parts.values()), axis=2)
        size, _, parameters = of_matrix.shape
        halfway = _from_reals(of_matrix.reshape(size, -1).T, self._upper_inverse.T).reshape(size, -1)
        in_eigenbasis = matmul(halfway.T, self._vectors).reshape(parameters, -1, size)

        slopes = self._slopes_along(in_eigenbasis, w, x)
        boundaries = np.cumsum([part.shape[2] for part in parts.values()])[:-1]
        return dict(zip(parts, np.split(slopes, boundaries, axis=2), strict=True))

    def _slopes_along(self, changes: Array, w: Array, x: Array) -> Array:
        """Return the slopes of w . y, (sets, rows, parameters), along changes V^-1 dM V, (parameters, upper, N^2)."""
        parameters, upper, size = changes.shape
        sets = len(w)
        states = self._states_in_eigenbasis(x)
        effects = self._effects_in_eigenbasis(w)
        # Only the real part is wanted. That of a * b is the product of conj(a) and b, each as two real numbers.
        effects = np.broadcast_to(effects.conj(), (sets, len(x), upper)).swapaxes(0, 1)
        changes = changes.view(float)
        slopes = np.empty((len(x), sets, parameters))
        batch = max(64, ENTRIES_IN_CACHE // (upper * max(size, parameters)))
        for first in range(0, len(x), batch):
            rows = slice(first, first + batch)
            weighted = (self._differences(rows) * states[rows, None]).conj()
            if sets == 1:  # with one effect for each row, it is one large product
                weighted *= effects[rows].swapaxes(1, 2)
                flat = interleaved(weighted).reshape(len(weighted), -1)
                slopes[rows, 0] = matmul(flat, changes.reshape(parameters, -1).T)
            else:
                both_parts = np.concatenate([weighted, 1j * weighted]).view(float).swapaxes(0, 1)
                moved = matmul(both_parts, changes.transpose(1, 2, 0)).reshape(2 * upper, -1, parameters)
                slopes[rows] = matmul(interleaved(effects[rows]), moved.swapaxes(0, 1))
        return slopes.swapaxes(0, 1)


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
