"""Approximate inverses of the core's Fisher information, for problems too large to hold it as a matrix."""

import numpy as np
import scipy.linalg

from qsuper._maps.factors import sum_of_products
from qsuper._measurement.preconditioner import SINGLE_FROM
from qsuper._optimise.objective import Iterate
from qsuper._support.arrays import Array, Scaled, dagger, narrowed
from qsuper._support.linalg import matmul, times


def damping(iterate: Iterate) -> Array:
    """The curvature that each operator has from entering the map squared, which the Fisher information lacks.

    It vanishes at the optimum for an operator that is needed, and is all that holds one that is dying away.
    """
    slopes = np.linalg.norm(iterate.steps(iterate.gradient), axis=(1, 2))
    dampings = slopes / np.sqrt(np.maximum(iterate.around.overlaps.diagonal().real, 1e-300, dtype=float)) / 2
    dampings[: iterate.around.linear_slots] = 0
    return dampings


def _mixed(mixing: Array, stack: Array) -> Array:
    return matmul(mixing.astype(stack.dtype), stack.reshape(len(stack), -1)).reshape(stack.shape)


class IsotropicInverse:
    """The inverse for an even design with the same input states, whose information is (overlaps of K) x F."""

    def __init__(self, iterate: Iterate, dampings: Array | float = 0.0) -> None:
        self._around, self._inputs, overlaps = iterate.around, iterate.preconditioner, iterate.around.overlaps
        ridge = max(1e-12, 10 * float(np.finfo(overlaps.dtype).eps)) * overlaps.diagonal().real.astype(float) + 1e-300
        self._mixing = np.linalg.inv(overlaps + np.diag(ridge + dampings / self._inputs.mean)).astype(overlaps.dtype)

    def __call__(self, gradient: Array) -> Array:
        return _mixed(self._mixing, self._inputs.divide(gradient))


class ConstrainedInverse(IsotropicInverse):
    """The same with the constraint solved exactly, by a Lyapunov equation. It takes any gradient.

    That equation is diagonal on steps y that stand for y @ frame, so a long solve had best stay in the frame.
    """

    frame: Array | None = None

    def __init__(self, iterate: Iterate, dampings: Array | float = 0.0) -> None:
        super().__init__(iterate, dampings)
        if not (self._around.keeps_trace and self._inputs.is_uniform):
            return
        self._single = iterate.objective.model.dim >= SINGLE_FROM
        half, inverse_half = self._inputs.halves
        self._narrow_mixing, mixing_unit = narrowed(self._mixing, self._single)
        whitened = times(narrowed(self._around.kraus, self._single).array, narrowed(half, self._single).array)
        moments = sum_of_products(whitened, _mixed(self._narrow_mixing, whitened))
        eigenvalues, vectors = scipy.linalg.eigh(moments, driver="evd", check_finite=False)
        size = float(np.linalg.norm(inverse_half)) / len(half) ** 0.5
        self.frame = dagger(matmul((inverse_half / size).astype(vectors.dtype), vectors))
        self._kraus, self._unit = times(whitened, vectors), size**2 * mixing_unit
        self._mixed = _mixed(self._narrow_mixing, self._kraus)
        least = 10 * np.finfo(eigenvalues.dtype).eps * eigenvalues[-1]
        self._over_sums = 1 / np.maximum(eigenvalues[:, None] + eigenvalues, least)

    def in_frame(self, gradient: Array) -> Array:
        if self.frame is None:
            return self._around.tangent(super().__call__(self._around.cotangent(gradient)))
        narrow, unit = narrowed(gradient, self._single)
        step = _mixed(self._narrow_mixing, narrow)
        leak = sum_of_products(self._kraus, step)
        step -= times(self._mixed, (leak + dagger(leak)) * self._over_sums)
        return Scaled(step, unit * self._unit).like(gradient)

    def enter(self, gradient: Array) -> Array:
        return gradient if self.frame is None else times(gradient, dagger(self.frame).astype(gradient.dtype))

    def leave(self, step: Array) -> Array:
        return step if self.frame is None else times(step, self.frame.astype(step.dtype))

    def __call__(self, gradient: Array) -> Array:
        return self.leave(self.in_frame(self.enter(gradient)))
