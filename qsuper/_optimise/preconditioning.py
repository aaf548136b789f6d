"""Approximate inverses of the core's Fisher information, for problems too large to hold it as a matrix."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg

from qsuper._maps.factors import sum_of_products
from qsuper._optimise.objective import Iterate
from qsuper._support.arrays import Array, Scaled, dagger, energy, narrowed, widened
from qsuper._support.krylov import Progress, conjugate_gradients
from qsuper._support.linalg import matmul, times
from qsuper._support.shortcuts import single_pays


def damping(iterate: Iterate) -> Array:
    """Return the curvature, (r,), that each operator has from entering the map squared.

    The Fisher information lacks it. It vanishes at the optimum for an operator that is needed, and is all that holds
    one that is dying away.
    """
    slopes = np.sqrt([energy(step) for step in iterate.steps(iterate.gradient)])
    norms = np.sqrt(np.maximum(iterate.around.overlaps.diagonal().real, 1e-300, dtype=float))
    dampings = slopes / norms / 2
    dampings[: iterate.around.linear_slots] = 0
    return dampings


def _mixed(mixing: Array, stack: Array) -> Array:
    """Return sum_b mixing[a, b] stack[b], (r, N, N), in the precision of the stack."""
    return matmul(mixing.astype(stack.dtype), stack.reshape(len(stack), -1)).reshape(stack.shape)


class IsotropicInverse:
    """The inverse information of an isotropic design with the same input states. It takes a gradient to a step.

    That information is (overlaps of K) x F, where F, (N, N), holds the moments of the inputs.
    """

    def __init__(self, iterate: Iterate, dampings: Array | float = 0.0) -> None:
        """Invert the overlaps, with a ridge against rounding and each operator's damping on their diagonal."""
        self._around = iterate.around
        self._inputs = iterate.preconditioner
        overlaps = iterate.around.overlaps
        rounding = max(1e-12, 10 * float(np.finfo(overlaps.dtype).eps))
        ridge = rounding * overlaps.diagonal().real.astype(float) + 1e-300
        damped = overlaps + np.diag(ridge + dampings / self._inputs.mean)
        self.mixing = np.linalg.inv(damped).astype(overlaps.dtype)

    def __call__(self, gradient: Array) -> Array:
        return _mixed(self.mixing, self._inputs.divide(gradient))


class ConstrainedInverse(IsotropicInverse):
    """The isotropic inverse with the trace constraint solved exactly, by a Lyapunov equation. It takes any gradient.

    That equation is diagonal on steps y that stand for y @ frame, so a long solve had best stay in the frame.
    """

    frame: Array | None = None
    """(N, N), or None if there is no such equation to solve."""

    def __init__(self, iterate: Iterate, dampings: Array | float = 0.0) -> None:
        """Find the frame, in which both F and the Lyapunov equation are diagonal."""
        super().__init__(iterate, dampings)
        if not (self._around.keeps_trace and self._inputs.is_uniform):
            return
        self._single = single_pays(iterate.objective.model.dim)
        self._narrow_mixing, mixing_unit = narrowed(self.mixing, self._single)

        # A square root of F whitens the inputs.
        root, inverse_root = self._inputs.halves
        whitened = times(narrowed(self._around.kraus, self._single).array, narrowed(root, self._single).array)

        # The multiplier M solves moments @ M + M @ moments = leak + leak^H.
        moments = sum_of_products(whitened, _mixed(self._narrow_mixing, whitened))
        eigenvalues, vectors = scipy.linalg.eigh(moments, driver="evd", check_finite=False)
        rounding = 10 * np.finfo(eigenvalues.dtype).eps * eigenvalues[-1]
        self._inverse_sums = 1 / np.maximum(eigenvalues[:, None] + eigenvalues, rounding)

        # The frame is scaled to a size near 1, which keeps it within the range of single precision.
        size = float(np.linalg.norm(inverse_root)) / len(root) ** 0.5
        self.frame = dagger(matmul((inverse_root / size).astype(vectors.dtype), vectors))
        self._unit = size**2 * mixing_unit
        self._kraus = times(whitened, vectors)
        self._mixed_kraus = _mixed(self._narrow_mixing, self._kraus)

    def in_frame(self, gradient: Array) -> Array:
        """Return the step, (r, N, N), that keeps the trace, for a gradient. Both are in the frame."""
        if self.frame is None:
            step = super().__call__(self._around.cotangent(gradient))
            return self._around.tangent(step)
        narrow, unit = narrowed(gradient, self._single)
        step = _mixed(self._narrow_mixing, narrow)
        leak = sum_of_products(self._kraus, step)
        multiplier = (leak + dagger(leak)) * self._inverse_sums
        step -= times(self._mixed_kraus, multiplier)
        return Scaled(step, unit * self._unit).like(gradient)

    def enter(self, gradient: Array) -> Array:
        """Return a gradient, (r, N, N), as it is in the frame."""
        return gradient if self.frame is None else times(gradient, dagger(self.frame).astype(gradient.dtype))

    def leave(self, step: Array) -> Array:
        """Return the step, (r, N, N), that one in the frame stands for."""
        return step if self.frame is None else times(step, self.frame.astype(step.dtype))

    def __call__(self, gradient: Array) -> Array:
        return self.leave(self.in_frame(self.enter(gradient)))


def _fits_in_single(iterate: Iterate) -> bool:
    """Return whether the values are in single precision, and the factors of the curvature lie well within its range."""
    sizes = [iterate.preconditioner.mean, *iterate.around.overlaps.diagonal().real]
    model = iterate.objective.model
    return model.single and single_pays(model.dim) and all(1e-10 < size < 1e10 for size in sizes)


class FramedSolver:
    """Conjugate gradients on the damped information of a core alone, in the frame of their preconditioner.

    Without a constraint, that of a blockwise design is its own basis.
    """

    def __init__(self, iterate: Iterate, dampings: Array | float = 0.0) -> None:
        self._dampings = np.broadcast_to(dampings, len(iterate.around.kraus))
        self._single = _fits_in_single(iterate)
        self._unit = 1.0
        inverse = ConstrainedInverse(iterate, dampings)
        self._in_columns = columns = None if iterate.around.keeps_trace else iterate.in_columns()
        self._frame = columns or inverse
        self._information = iterate.information_in(inverse.frame) if columns is None else columns.normal
        self._precondition = inverse.in_frame if columns is None else partial(columns.divide, inverse.mixing)

    def _damped_information(self, steps: Array) -> Array:
        image = self._information(steps)
        for slot in np.flatnonzero(self._dampings):
            if self._in_columns is None:
                image[slot] += self._dampings[slot] * self._frame.enter(self._frame.leave(steps[slot]))
            else:
                image[:, slot] += self._dampings[slot] * steps[:, slot]
        return image

    def iterates(self, side: Array) -> Iterator[Progress]:
        """Yield the progress of a solve for this side, (r, N, N). Its solutions are in the frame."""
        narrow, self._unit = narrowed(side, self._single)
        for found in conjugate_gradients(self._damped_information, self._frame.enter(narrow), self._precondition):
            yield found._replace(gain=found.gain * self._unit**2, gain_ahead=found.gain_ahead * self._unit**2)

    def step(self, solution: Array) -> Array:
        """Return the step, (r, N, N), that a solution of the latest solve stands for."""
        return widened(self._frame.leave(solution), self._unit)
