"""Dense observables. They are packed as the real matrices Re O + Im O, which halves the work."""

from typing import NamedTuple

import numpy as np

from qsuper._designs.hermitians import HermitianMatrices
from qsuper._ext import dense, hermitian
from qsuper._support.arrays import Array, Scaled, narrowed, widened
from qsuper._support.cached import cached_property
from qsuper._support.linalg import NormalEquations, gram, matmul
from qsuper._support.threads import threads_for, threads_to_move
from qsuper.sensing._operators.moments import Unstructured

_PADDING = 16  # rows that lie a power of two apart would compete for the same few sets of the cache


class _Single(NamedTuple):
    """The observables in single precision, in multiples of `unit`: complex (M, N, N), and packed (M, N^2)."""

    matrices: Array
    packed: Array
    unit: float


class DenseObservables(Unstructured):
    """The `Observables` protocol for Hermitian matrices."""

    def __init__(self, matrices: HermitianMatrices) -> None:
        self.count, self.dim, _ = matrices.given.shape
        self.gain = float(matrices.squared_norms.sum()) / self.dim**2
        self.means = matrices.means
        self._given = matrices.given

    @cached_property
    def _double(self) -> Array:
        """The packed observables in double precision, (M, N^2)."""
        packed = np.empty(self._given.shape)
        hermitian.pack(self._given, packed, threads_to_move(packed.nbytes))
        return packed.reshape(self.count, -1)

    @cached_property
    def _single(self) -> _Single:
        """The observables in single precision, both whole and packed."""
        rows = self._given.reshape(self.count, -1)
        unit = self.gain**0.5
        matrices = np.empty(rows.shape, np.complex64)
        packed = np.empty((self.count, self.dim**2 + _PADDING), np.float32)
        hermitian.narrow(rows, 1 / unit, matrices, packed, threads_to_move(rows.nbytes))
        return _Single(matrices.reshape(self._given.shape), packed[:, :-_PADDING], unit)

    @cached_property
    def looks_random(self) -> bool:
        """Whether the observables cover the entries of a few rows about evenly, as a random list does."""
        some_rows = self._given[:, :: max(1, self.dim // 4)]
        cover = (abs(some_rows) ** 2).sum(axis=0)
        return bool(cover.std() <= cover.mean() / 2)

    def matrices(self, single: bool) -> tuple[Array, float]:
        """Return the observables, (M, N, N), and the unit that they are in."""
        return (self._single.matrices, self._single.unit) if single else (self._given, 1.0)

    def _packed(self, single: bool) -> tuple[Array, float]:
        return (self._single.packed, self._single.unit) if single else (self._double, 1.0)

    def _sums(self, weights: Array, single: bool) -> tuple[Array, float]:
        """Return packed sums of the observables, (S, N, N), for real weights (S, M), and their unit."""
        weights, weight_unit = narrowed(weights, single)
        packed, unit = self._packed(single)
        return matmul(weights, packed).reshape(-1, self.dim, self.dim), weight_unit * unit

    def expect(self, left: Scaled, right: Scaled) -> Array:
        """Return Re sum_a <left[s, a]| O_m |right[s, a]>, (S, M), as packed states times packed observables."""
        turned = (1 - 1j) * np.concatenate([right.array, left.array], axis=1)
        others = np.concatenate([left.array, right.array], axis=1)
        states = matmul(_split(turned).swapaxes(1, 2), _split(others)).reshape(len(others), -1)
        packed, unit = self._packed(left.single)
        values = np.ascontiguousarray(matmul(packed, states.T).T)
        return widened(values, left.unit * right.unit * unit / 2)

    def weigh(self, weights: Array, kets: Scaled) -> Scaled:
        """Return sum_m weights[s, m] O_m kets[s, a], (S, r, N). A packed P stands for (1 + i) (P - i P^T) / 2."""
        sums, unit = self._sums(weights, kets.single)
        parts = _split(kets.array)
        direct = _join(matmul(parts, sums.swapaxes(1, 2)))
        transposed = _join(matmul(parts, sums))
        return Scaled((0.5 + 0.5j) * (direct - 1j * transposed), unit * kets.unit)

    def reweigh(self, weights: Array | None, left: Scaled, right: Scaled) -> Scaled:
        values = self.expect(left, right)
        return self.weigh(values if weights is None else weights * values, left)

    def combine(self, weights: Array, single: bool = False) -> Array:
        sums, unit = self._sums(np.concatenate([weights.real, weights.imag]), single)
        packed = _join(sums.reshape(1, 2, -1)).reshape(-1, self.dim, self.dim)
        return widened((0.5 + 0.5j) * (packed - 1j * packed.swapaxes(1, 2)), unit)

    def around(self, fixed: Array, single: bool = False) -> "DenseStacked":
        return DenseStacked(self, fixed, single)

    def row_cost(self, rank: int) -> float:
        return 14 * rank


def _split(kets: Array) -> Array:
    """Return the real parts and then the imaginary parts, (S, 2 r, N), of kets (S, r, N)."""
    return np.concatenate([kets.real, kets.imag], axis=1)


def _join(parts: Array) -> Array:
    """Return the complex kets, (S, r, N), that `_split` took apart."""
    half = parts.shape[1] // 2
    joined = np.empty((len(parts), half, parts.shape[2]), np.result_type(parts, np.complex64))
    joined.real = parts[:, :half]
    joined.imag = parts[:, half:]
    return joined


class DenseStacked:
    """The `Stacked` protocol for matrices. It keeps the images O_m fixed[k], as rows in the order (m, k)."""

    def __init__(self, observables: DenseObservables, fixed: Array, single: bool) -> None:
        """Apply every observable to the fixed factor, (q, r, N)."""
        self._matrices, self._matrix_unit = observables.matrices(single)
        fixed, unit = narrowed(fixed, single)
        self._shape = fixed.shape
        self._single_precision = single
        self._unit = self._matrix_unit * unit
        self.normal_unit = self._unit**2
        images = np.empty((observables.count, fixed.size // observables.dim, observables.dim), fixed.dtype)
        self._threads = threads_for(8 * images.size * observables.dim)
        dense.apply(self._matrices, np.ascontiguousarray(fixed).reshape(images.shape[1:]), images, self._threads)
        self._rows = images.reshape(observables.count * len(fixed), -1)

    def forward(self, free: Array) -> Array:
        bras, unit = narrowed(free.conj().reshape(len(free), -1), self._single_precision)
        values = widened(matmul(bras, self._rows.T), unit * self._unit)
        return values.reshape(len(free), -1, self._shape[0]).transpose(2, 0, 1)

    def adjoint(self, weights: Array) -> Array:
        weights, unit = narrowed(weights.transpose(1, 2, 0).reshape(-1, len(self._rows)), self._single_precision)
        return widened(matmul(weights, self._rows), unit * self._unit).reshape(-1, *self._shape[1:])

    def pull_back(self, weights: Array, free: Array) -> Array:
        """Return sum_lm weights[k, l, m] O_m free[l], (q, r, N)."""
        weights, weight_unit = narrowed(weights.transpose(2, 0, 1).reshape(len(self._rows), -1), self._single_precision)
        kets, ket_unit = narrowed(free.reshape(len(free), -1), self._single_precision)
        mixed = matmul(weights, kets).reshape(len(self._matrices), -1, self._shape[2])
        out = np.empty(mixed.shape[1:], mixed.dtype)
        dense.contract(self._matrices, mixed, out, self._threads)
        return widened(out, weight_unit * ket_unit * self._matrix_unit).reshape(self._shape)

    def normal(self) -> Array:
        """Return the upper triangle of G^H G / normal_unit."""
        return gram(self._rows)

    def equations(self) -> NormalEquations:
        return NormalEquations(self.normal, self.normal_unit)
