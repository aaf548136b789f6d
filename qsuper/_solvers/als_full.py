"""ALS-N^2: the whole Choi matrix as U V^H, with half-steps by conjugate gradients and no N^2 x N^2 matrix."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from qsuper._sensing.protocol import LinearModel
from qsuper._solvers.als_rows import Result
from qsuper._solvers.forms import FORMS, Preconditioner
from qsuper._solvers.growth import missing_operators
from qsuper._solvers.krylov import conjugate_gradients
from qsuper._solvers.nesterov import Controls, alternate
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.linalg import matmul
from qsuper._values.factors import moved, zero_map

_MAX_INNER_STEPS = 60
_FORCING = 3e-3


class FullHalfSteps:
    """The data are real, so the two half-steps are one problem with the factors exchanged."""

    def __init__(self, model: LinearModel, values: Array) -> None:
        self.model, self.values, self.signal = model, values, energy(values)
        self._precondition: Callable[[Array], tuple[Array, Array]] = Preconditioner(
            model.frame(zero_map(model.dim), None), np.empty(0), constrained=False
        )
        self._latest: tuple[Array, Array] | None = None

    def _solve(self, fixed: Array, free_before: Array | None, fixed_before: Array | None) -> tuple[Array, float]:
        shape, rank = fixed.shape, len(fixed)
        basis, triangle = np.linalg.qr(fixed.reshape(rank, -1).T)
        partners = np.ascontiguousarray(basis.T).reshape(shape)
        free = np.zeros(shape, complex)
        if free_before is not None and fixed_before is not None:
            # The last estimate, projected onto the new span, is a close start.
            free = matmul(matmul(basis.T, dagger(fixed_before.reshape(rank, -1))), free_before.reshape(rank, -1)).reshape(shape)
        residual = self.values - self.model.around(partners).complex_forward(free)
        tangent, gains, step = self.model.around(partners, rough=True), [], np.zeros(shape, complex)
        iterates = conjugate_gradients(
            lambda direction: tangent.complex_adjoint(tangent.complex_forward(direction)),
            tangent.complex_adjoint(residual),
            self._precondition,
        )
        for step, gain in islice(iterates, _MAX_INNER_STEPS):  # noqa: B007
            gains.append(gain)
            if sum(gains[-2:]) <= _FORCING * sum(gains):
                break
        solved = np.linalg.lstsq(dagger(triangle).T, (free + step).reshape(rank, -1))[0].reshape(shape)
        return solved, energy(residual - tangent.complex_forward(step))

    def solve_right(self, left: Array) -> tuple[Array, float]:
        right, loss = self._solve(left, *(self._latest[::-1] if self._latest else (None, None)))
        self._latest = (left, right)
        return right, loss

    def solve_left(self, right: Array) -> Array:
        assert self._latest is not None
        left = self._solve(right, *self._latest)[0]
        self._latest = (left, right)
        return left


def full_als(model: LinearModel, values: Array, rank: int, controls: Controls, rng: np.random.Generator) -> Result:
    empty, left = zero_map(model.dim), complex_normal(rng, rank, model.dim, model.dim)
    if controls.start == "spectral":
        leading = missing_operators(model, FORMS["general"], empty, values, None, rank, rng)
        left[: len(leading)] = leading
    run = alternate(FullHalfSteps(model, values), left, controls)
    return moved(empty, run.right, run.left).take(slice(rank)), run.losses, run.stop
