"""Array types and small array idioms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    return (matrices + dagger(matrices)) / 2


def inner(first: Array, second: Array) -> float:
    """The real inner product, which treats a complex number as two real ones."""
    return float(np.vdot(first, second).real)


def energy(array: Array) -> float:
    return inner(array, array)


def complex_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Real and imaginary parts are independent, each of deviation 1."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def haar_isometry(rng: np.random.Generator, rows: int, columns: int) -> Array:
    isometry, triangle = np.linalg.qr(complex_normal(rng, rows, columns))
    return isometry * np.exp(1j * np.angle(triangle.diagonal()))


def hermitian_power(matrix: Array, power: float) -> Array:
    """A power of a positive semidefinite matrix, with eigenvalues held off zero."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(eigenvalues, 1e-14 * eigenvalues[-1]) ** power) @ dagger(vectors)
