"""ALS-N^2, section 3.1: the whole Choi matrix as U V^H, for the loss (3.3).

The half-steps are solved by conjugate gradients, with no N^2 x N^2 matrix.
"""

from itertools import islice

import numpy as np

from qsuper._maps.factors import moved, zero_map
from qsuper._measurement.protocol import ValuesOperator
from qsuper._optimise.krylov import conjugate_gradients
from qsuper._paper.als_rows import Result
from qsuper._paper.nesterov import Controls, alternate
from qsuper._selection.operators import leading_operators
from qsuper._support.arrays import Array, complex_normal, dagger, energy

_MAX_INNER_STEPS = 60
_FORCING = 1e-2
_SINGLE_FLOOR = 1e-9  # share of the signal below which a loss needs residuals in double precision


class FullHalfSteps:
    """The data are real, so the two half-steps are one problem with the factors exchanged."""

    def __init__(self, model: ValuesOperator, values: Array) -> None:
        self.model, self.values, self.signal = model, values, energy(values)
        self._estimate = (np.zeros((1, model.dim**2), complex),) * 2
        self._loss = self.signal

    def solve_right(self, left: Array) -> tuple[Array, float]:
        rank = len(left)
        basis, triangle = np.linalg.qr(left.reshape(rank, -1).T)
        kraus = np.ascontiguousarray(basis.T).reshape(left.shape)
        # The last estimate, projected onto the new span, is a close start.
        start = (dagger(self._estimate[0] @ basis.conj()) @ self._estimate[1]).reshape(left.shape)
        tangent = self.model.around(kraus, single=True)
        precise = tangent if self._loss > _SINGLE_FLOOR * self.signal else self.model.around(kraus)
        residual = self.values - precise.complex_forward(start)
        iterates = conjugate_gradients(
            lambda direction: tangent.complex_adjoint(tangent.complex_forward(direction)),
            tangent.complex_adjoint(residual),
            self.model.unweighted_preconditioner.divide,
        )
        gains, step = [], np.zeros_like(start)
        for iterate in islice(iterates, _MAX_INNER_STEPS):
            step = iterate.solution
            gains.append(iterate.gain)
            if sum(gains[-2:]) <= _FORCING * sum(gains):
                break
        self._loss = energy(residual - tangent.complex_forward(step))
        self._estimate = (basis.T, (start + step).reshape(rank, -1))
        return np.linalg.lstsq(triangle.conj(), self._estimate[1])[0].reshape(left.shape), self._loss

    def solve_left(self, right: Array) -> Array:
        self._estimate = self._estimate[::-1]
        left = self.solve_right(right)[0]
        self._estimate = self._estimate[::-1]
        return left


def full_als(model: ValuesOperator, values: Array, rank: int, controls: Controls, rng: np.random.Generator) -> Result:
    empty, left = zero_map(model.dim), complex_normal(rng, rank, model.dim, model.dim)
    if controls.start == "spectral":

        def back_project(operator: Array) -> Array:
            return model.around(operator, single=True).adjoint(values)

        leading = leading_operators(
            back_project, model.unweighted_preconditioner, empty.operators, rank, False, rng
        ).operators
        left[: len(leading)] = leading / np.linalg.norm(leading, axis=(1, 2), keepdims=True)
    run = alternate(FullHalfSteps(model, values), left, controls)
    return moved(empty, run.right, run.left).take(slice(rank)), run.losses, run.stop
