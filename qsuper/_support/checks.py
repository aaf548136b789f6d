"""Argument checks. Every message gives the argument, the requirement and the actual value."""

import math
import numbers
import reprlib
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np

from qsuper._support.arrays import Array, Seed, dagger
from qsuper._support.objects import is_ket, is_list_of_kets, unwrapped

ROUNDED = 1e-3
"""How far a map that was typed with a few decimals may be from unitary, positive, or keeping the trace."""

# Fourth powers of anything within this range stay inside double precision.
LARGEST = 1e50
SMALLEST = 1e-50


def brief(value: Any) -> str:
    """Return a repr that is short enough for a message."""
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def first_index(mask: Array) -> tuple[int, ...]:
    """Return the index of the first True entry."""
    return tuple(int(index) for index in np.unravel_index(np.argmax(mask), mask.shape))


def require_all(name: str, array: Array, holds: Array, requirement: str, remedy: str = "") -> None:
    """Raise a ValueError that names the first entry of the array for which `holds` is False."""
    if not holds.all():
        index = first_index(~holds)
        place = f"{name}{list(index)} is" if index else "got"
        raise ValueError(f"{name} must be {requirement}; {place} {array[index]}. {remedy}".strip())


def as_numbers(name: str, value: Any) -> Array:
    """Return the value as a rectangular array of numbers. It may be a view, and need not be finite."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must have no masked entries; {name}{list(first_index(value.mask))} is masked.")
    arrays = unwrapped(name, value)
    try:
        array = np.asarray(arrays)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its entries differ in shape: {brief(value)}.") from None
    if array.dtype == object and array.size and all(isinstance(item, numbers.Number) for item in array.flat):
        array = array.astype(complex)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers; got {brief(value)}.")
    return array


def as_matrix(name: str, value: Any) -> Array:
    """Return `as_numbers`. A list of kets becomes the matrix that has them as its columns."""
    array = as_numbers(name, value)
    return array.reshape(len(array), -1).T if is_list_of_kets(value) else array


def as_state(name: str, value: Any) -> Array:
    """Return a finite complex copy of a ket or a matrix. A ket has one axis, even if it came as a column."""
    array = complex_array(name, value)
    return array.ravel() if is_ket(array) else array


def refuse_one_unitary_per_qubit(name: str, array: Array) -> None:
    """Raise a ValueError if the last three axes, (qubits, 2, 2), hold unitaries."""
    if array.shape[-2:] == (2, 2) and array.size and np.allclose(dagger(array) @ array, np.eye(2), atol=1e-6):
        raise ValueError(
            f"{name} must give each basis on all the qubits; got one unitary for each qubit, in shape {array.shape}. "
            "Take their tensor product, as functools.reduce(numpy.kron, unitaries) does."
        )


def require_in_range(name: str, array: Array, sum_of_squares: float, remedy: str = "") -> None:
    """Raise a ValueError unless the entries are finite, and the largest is zero or from SMALLEST to LARGEST."""
    # The sum clears the usual input; NaN fails both comparisons.
    if SMALLEST**2 * array.size <= sum_of_squares <= LARGEST**2:
        return
    require_all(name, array, np.isfinite(array), "finite", remedy or "Replace or remove every NaN and infinity.")
    with np.errstate(over="ignore"):
        sizes = abs(array)
    require_all(name, array, sizes <= LARGEST, f"at most {LARGEST:g} in size", "Change the units.")
    if 0 < sizes.max() < SMALLEST:
        raise ValueError(f"{name} must reach {SMALLEST:g} in size; its largest is {sizes.max():g}. Change the units.")


def _checked_copy(name: str, array: Array, dtype: type, remedy: str = "") -> Array:
    """Return a C-ordered copy in this dtype, whose entries are finite and in range."""
    array = np.array(array, dtype, order="C")
    flat = array.reshape(-1).view(float)
    with np.errstate(over="ignore", invalid="ignore"):
        require_in_range(name, array, np.einsum("i,i", flat, flat), remedy)
    return array


def complex_array(name: str, value: Any) -> Array:
    """Return a finite, C-ordered complex copy of an array, a Qobj, a sparse matrix or a list of them."""
    return _checked_copy(name, as_numbers(name, value), complex)


def real_array(name: str, value: Any, remedy: str = "") -> Array:
    """Return a finite, C-ordered real copy. `remedy` is the advice for a NaN or an infinity."""
    array = as_numbers(name, value)
    if array.dtype.kind == "c":
        array = complex_array(name, array)
        require_all(name, array, abs(array.imag) <= 1e-10 * abs(array).max(initial=0), "real")
    return _checked_copy(name, array.real, float, remedy)


def square_view(name: str, value: Any, *, stacked: bool, dim: int | None = None) -> Array:
    """Return a square matrix, or (count, N, N) if `stacked`, whose entries are neither checked nor copied yet."""
    array = as_numbers(name, value) if stacked else as_matrix(name, value)
    ndim = 3 if stacked else 2
    is_square = array.ndim == ndim and array.size > 0 and array.shape[-1] == array.shape[-2]
    if not is_square or (dim and array.shape[-1] != dim):
        size = dim or "N"
        leading = "count, " if stacked else ""
        raise ValueError(f"{name} must have shape ({leading}{size}, {size}); got shape {array.shape}.")
    return array


def square_matrices(name: str, value: Any, *, stacked: bool, dim: int | None = None) -> Array:
    """Return a finite complex copy of a square matrix, or of a stack (count, N, N) if `stacked`."""
    return _checked_copy(name, square_view(name, value, stacked=stacked, dim=dim), complex)


def require_hermitian(name: str, matrix: Array, allowed: float = 0.0) -> None:
    defect = np.linalg.norm(matrix - dagger(matrix))
    size = np.linalg.norm(matrix)
    if defect > max(1e-6 * size, allowed):
        raise ValueError(f"{name} must be Hermitian; it differs from its adjoint by {defect / size:.2g} of its norm.")


def unitary(name: str, value: Any, dim: int | None = None, allowed: float = 1e-6) -> Array:
    """Return a copy, (N, N), of a matrix U for which no entry of U^H U - I exceeds `allowed`."""
    matrix = square_matrices(name, value, stacked=False, dim=dim)
    defect = abs(dagger(matrix) @ matrix - np.eye(len(matrix))).max()
    if defect > allowed:
        raise ValueError(f"{name} must be unitary; {name}^H {name} differs from the identity by {defect:.2g}.")
    return matrix


def unit_kets(name: str, value: Any) -> Array:
    """Return a copy, (count, N), of kets that are normalised."""
    kets = complex_array(name, value)
    kets = kets[:, :, 0] if is_list_of_kets(kets) else kets
    if kets.ndim != 2 or len(kets) == 0 or kets.shape[1] < 2:
        raise ValueError(f"{name} must be kets of shape (count, N) with N at least 2; got shape {kets.shape}.")
    norms = np.linalg.norm(kets, axis=1)
    require_all(f"the norm of {name}", norms, abs(norms - 1) <= 1e-6, "1", "Normalise the kets.")
    return kets


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return the value as an int from low to high, both included."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {brief(value)}.")
    whole = int(value)
    if whole < low or (high is not None and whole > high):
        bounds = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {bounds}; got {whole}.")
    return whole


def number(name: str, value: Any, low: float, high: float = math.inf, *, exclusive: bool = False) -> float:
    """Return the value as a finite float from low to high. `exclusive` leaves out low itself."""
    scalar = value.item() if getattr(value, "shape", None) == () else value  # as NumPy, JAX and PyTorch hold one
    if isinstance(scalar, bool) or not isinstance(scalar, numbers.Complex | Decimal) or scalar.imag:
        raise TypeError(f"{name} must be a real number; got {brief(value)}.")
    real = float(scalar.real)
    if not (math.isfinite(real) and low <= real <= high) or (exclusive and real == low):
        upper = f"at most {high:g}" if math.isfinite(high) else "finite"
        lower = f"above {low:g}" if exclusive else f"at least {low:g}"
        raise ValueError(f"{name} must be {lower} and {upper}; got {real:g}.")
    return real


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {brief(value)}.")
    return value


def optional_flag(name: str, value: Any) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None; got {brief(value)}.")
    return None if value is None else bool(value)


def instance(name: str, value: Any, expected: type, remedy: str = "") -> None:
    if not isinstance(value, expected):
        raise TypeError(f"{name} must be a {expected.__name__}; got {type(value).__name__}. {remedy}".strip())


def generator(seed: Seed) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator | np.random.SeedSequence):
        integer("seed", seed, 0)
    return np.random.default_rng(seed)
