"""A cheap stand-in for the core's Fisher information, from the input states alone."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import zpotrf, ztrtri

from qsuper._support.arrays import Array, Scaled, dagger, is_single, narrowed
from qsuper._support.cached import cached_property
from qsuper._support.linalg import matmul, times
from qsuper._support.shortcuts import single_pays

_RIDGE = 1e-6


class Preconditioner:
    """F, (N, N), such that the information takes a step to about step @ F, if the Kraus operators are orthonormal."""

    is_uniform = True
    """Whether `divide` treats all the operators of a step alike."""

    def __init__(self, matrix: Array | Callable[[], Array], mean: float | None = None) -> None:
        """Take F; or else a function that builds it when it is needed, and the mean of its diagonal."""
        self._given = matrix
        self.mean = (float(self._matrix.diagonal().real.mean()) if mean is None else mean) or 1.0

    @cached_property
    def _matrix(self) -> Array:
        return self._given() if callable(self._given) else self._given

    @cached_property
    def halves(self) -> tuple[Array, Array]:
        """R, (N, N), with R R^H = F up to a small ridge, and the inverse of R^H."""
        ridge = _RIDGE * self.mean * np.eye(len(self._matrix))
        triangle = zpotrf(self._matrix + ridge)[0]
        return dagger(triangle), ztrtri(triangle)[0]

    @cached_property
    def inverse(self) -> Array:
        _, inverse_half = self.halves
        return matmul(inverse_half, dagger(inverse_half))

    @cached_property
    def _single_inverse(self) -> Scaled:
        return narrowed(self.inverse, True)

    def divide(self, stack: Array) -> Array:
        """Return stack @ F^-1, in the stack's shape and precision."""
        narrow, unit = narrowed(stack, single_pays(len(self._matrix)))
        inverse = self._single_inverse if is_single(narrow) else Scaled(self.inverse)
        return Scaled(times(narrow, inverse.array), unit * inverse.unit).like(stack)
