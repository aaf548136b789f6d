"""Array types and small array idioms."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None

EXACT = 1e-13
"""The relative error that double precision can meet after many steps."""

SAMPLED_VALUES = 12_000
"""So many of the values tell a mean or a median of all to about 1%."""

_CACHE_LINE = 64


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    return (matrices + dagger(matrices)) * 0.5  # NumPy would do a whole complex division


def inner(first: Array, second: Array) -> float:
    """Return the real inner product, which treats a complex number as two real ones."""
    return float(np.vdot(first, second).real)


def energy(array: Array) -> float:
    """Return the sum of the squared moduli of the entries."""
    return inner(array, array)


def is_single(array: Array) -> bool:
    """Return whether the array is in single precision, real or complex."""
    return array.dtype.char in "fF"


def interleaved(array: Array) -> Array:
    """Return the real and imaginary parts in turn along the last axis. It is a view if the array is contiguous."""
    return np.ascontiguousarray(array).view(array.dtype.char.lower())


class Scaled(NamedTuple):
    """Numbers in multiples of a unit, which keeps them within the range of single precision."""

    array: Array
    unit: float = 1.0

    @property
    def single(self) -> bool:
        return is_single(self.array)

    def like(self, other: Array) -> Array:
        """Return array * unit, in double precision unless `other` is in single."""
        return self.array * self.unit if is_single(other) else widened(*self)


def typical_size(array: Array) -> float:
    """Return the root mean square of the entries, or 1 if all are zero."""
    return (energy(array) / array.size) ** 0.5 or 1.0


def narrowed(array: Array, single: bool) -> Scaled:
    """Return the array with a unit: in single precision if `single`, and otherwise as it is."""
    if not single or is_single(array):
        return Scaled(array)
    unit = typical_size(array)
    narrow = np.empty(array.shape, np.complex64 if array.dtype.kind == "c" else np.float32)
    return Scaled(np.multiply(array, 1 / unit, out=narrow), unit)


def widened(array: Array, unit: float) -> Array:
    """Return array * unit in double precision, which undoes `narrowed`."""
    double = complex if array.dtype.kind == "c" else float
    return array if unit == 1 and array.dtype == double else np.multiply(array, unit, dtype=double)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that begins on a cache line.

    NumPy's own begin 16 bytes in, so that wide loads straddle two lines.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _CACHE_LINE, np.uint8)
    address = buffer.__array_interface__["data"][0]
    start = -address % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Return complex numbers whose real and imaginary parts are independent standard normals."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def haar_isometry(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return a Haar-random matrix, (rows, columns), with orthonormal columns."""
    isometry, triangle = np.linalg.qr(complex_normal(rng, rows, columns))
    return isometry * np.exp(1j * np.angle(triangle.diagonal()))


def row_blocks(table: Array) -> list[slice]:
    """Return slices that cut the table into runs of rows small enough for the cache, to keep temporaries small."""
    step = max(1, 2**15 // max(1, table[:1].size))
    return [slice(first, first + step) for first in range(0, len(table), step)]


def products(factors: Array) -> Array:
    """Return the Kronecker product along each row of (rows, qubits, a, b), as (rows, a^qubits, b^qubits)."""
    total = factors[:, 0]
    for factor in factors.swapaxes(0, 1)[1:]:
        height = total.shape[1] * factor.shape[1]
        width = total.shape[2] * factor.shape[2]
        total = (total[:, :, None, :, None] * factor[:, None, :, None, :]).reshape(len(total), height, width)
    return total
