"""ALS-N^2, section 3.1: the whole Choi matrix as U V^H, for the loss (3.3).

The half-steps are solved by conjugate gradients, with no N^2 x N^2 matrix.
"""

from itertools import islice

import numpy as np

from qsuper._maps.factors import Factors, moved, zero_map
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.krylov import MOST_INNER_STEPS, conjugate_gradients
from qsuper._support.shortcuts import single_suffices
from qsuper.sensing._operators.eigen import leading_operators
from qsuper.sensing._operators.protocol import Linearisation, ValuesOperator
from qsuper.sensing._paper.als_rows import Result
from qsuper.sensing._paper.history import History
from qsuper.sensing._paper.nesterov import Controls, alternate

_FORCING = 1e-2  # a half-step ends when its last two inner steps add less than this share of its gain


class FullHalfSteps:
    """The half-steps of ALS on the whole Choi matrix. Here U and V are both stacks of operators, (r, N, N).

    The data are real, so the two half-steps are one problem with the factors exchanged.
    """

    def __init__(self, model: ValuesOperator, values: Array, start: Factors) -> None:
        self.model = model
        self.values = values
        self.signal = energy(values)
        self._estimate = (
            start.rows,
            start.weights[:, None] * start.rows,
        )  # the latest U and V, with a row for each operator
        self._loss = self.signal

    def solve_right(self, left: Array) -> tuple[Array, float]:
        """Return the best V for this U, and the loss there. The solve itself uses an orthonormal basis of U."""
        rank = len(left)
        basis, triangle = np.linalg.qr(left.reshape(rank, -1).T)
        kraus = np.ascontiguousarray(basis.T).reshape(left.shape)

        # The last estimate, projected onto the new span, is a close start.
        last_left, last_right = self._estimate
        start = (dagger(last_left @ basis.conj()) @ last_right).reshape(left.shape)

        sensing = self.model.around(kraus, single=True)
        precise = sensing if single_suffices(self._loss, self.signal) else self.model.around(kraus)
        residual = self.values - precise.complex_forward(start)
        step = self._least_squares_step(sensing, residual)
        self._loss = energy(residual - sensing.complex_forward(step))

        right_in_basis = (start + step).reshape(rank, -1)
        self._estimate = (basis.T, right_in_basis)
        right = np.linalg.lstsq(triangle.conj(), right_in_basis)[0]
        return right.reshape(left.shape), self._loss

    def _least_squares_step(self, sensing: Linearisation, residual: Array) -> Array:
        """Return the step of V, (r, N, N), that best explains the residual, from the normal equations."""

        def normal_operator(direction: Array) -> Array:
            return sensing.complex_adjoint(sensing.complex_forward(direction))

        side = sensing.complex_adjoint(residual)
        iterates = conjugate_gradients(normal_operator, side, self.model.unweighted_preconditioner.divide)
        step = np.zeros(side.shape, complex)
        gains = []
        for iterate in islice(iterates, MOST_INNER_STEPS):
            step = iterate.solution
            gains.append(iterate.gain)
            if sum(gains[-2:]) <= _FORCING * sum(gains):
                break
        return step

    def solve_left(self, right: Array) -> Array:
        """Return the best U for this V, by exchanging their roles."""
        self._estimate = self._estimate[::-1]
        left, _ = self.solve_right(right)
        self._estimate = self._estimate[::-1]
        return left

    def as_matrix(self, left: Array) -> Array:
        """Return U, (N^2, r), whose columns are the operators stacked column by column."""
        return left.swapaxes(1, 2).reshape(len(left), -1).T


def full_als(
    model: ValuesOperator, values: Array, rank: int, controls: Controls, rng: np.random.Generator, history: History
) -> Result:
    """Return the map that ALS-N^2 finds: the Hermitian part of U V^H, cut to its `rank` strongest operators."""
    left = complex_normal(rng, rank, model.dim, model.dim)
    given = controls.start.take(slice(rank)) if isinstance(controls.start, Factors) else zero_map(model.dim)
    leading = _spectral_start(model, values, rank, rng) if controls.start == "spectral" else given.operators
    left[: len(leading)] = leading
    last = alternate(FullHalfSteps(model, values, given), left, controls, history)
    hermitian = moved(zero_map(model.dim), last.right, last.left)
    return Result(hermitian.take(slice(rank)), last.is_converged)


def _spectral_start(model: ValuesOperator, values: Array, rank: int, rng: np.random.Generator) -> Array:
    """Return up to `rank` leading eigenvectors of the back-projected data, as operators (r, N, N) of unit norm."""

    def back_project(operator: Array) -> Array:
        return model.around(operator, single=True).adjoint(values)

    none_known = zero_map(model.dim).operators
    leading = leading_operators(back_project, model.unweighted_preconditioner, none_known, rank, False, rng).operators
    return leading / np.linalg.norm(leading, axis=(1, 2), keepdims=True)
