"""The core, rho -> sum_a w_a A_a rho A_a^H: in plain NumPy, and fused with preparation and measurement."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qsuper._likelihoods.likelihood import Weights
from qsuper._maps.factors import Factors
from qsuper._maps.hermitian_basis import matrices, vectors
from qsuper._stages.blocks import Change, CoreStep, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger, hermitian_part, interleaved
from qsuper._support.linalg import matmul, times
from qsuper.sensing._operators.block_passes import ColumnSteps
from qsuper.sensing._operators.protocol import Linearisation


def _images(states: Array, operators: Array) -> Array:
    """Return the products A_a rho side by side, (..., N, r N), for Hermitian states rho, (..., N, N)."""
    count, dim, _ = operators.shape
    leading = states.shape[:-1]
    adjoints = times(states, dagger(operators.reshape(-1, dim))).reshape(*leading, count, dim)  # rho A_a^H
    return adjoints.swapaxes(-1, -3).conj().reshape(*leading, -1)


def _sandwiched(x: Array, left: Array, right: Array) -> Array:
    """Return the Hermitian part of sum_a left_a rho right_a^H, (..., N^2), for each state rho in x, (..., N^2)."""
    dim = left.shape[-1]
    if x.size > 2 * dim**4:  # many more states than the transfer matrix has rows
        return times(x, _transfer_matrix(left, right))
    return vectors(times(_images(matrices(x), left), dagger(right).reshape(-1, dim)))


def _transfer_matrix(left: Array, right: Array) -> Array:
    """Return the real matrix, (N^2, N^2), whose rows are `_sandwiched` of each element of the Hermitian basis."""
    dim = left.shape[-1]
    choi = hermitian_part(matmul(left.reshape(-1, dim**2).T, right.reshape(-1, dim**2).conj()))
    on_entries = choi.reshape(dim, dim, dim, dim).transpose(1, 3, 0, 2).reshape(dim**2, -1)
    basis = matrices(np.eye(dim**2)).reshape(dim**2, -1)
    return vectors(matmul(basis, on_entries).reshape(-1, dim, dim))


class Core(Stage):
    """y = sum_a w_a A_a x A_a^H, on states (rows, N^2)."""

    names = ("core",)

    def __init__(self, core: Factors) -> None:
        self._operators = np.asarray(core.operators, complex)
        self._weighted = core.weights[:, None, None] * self._operators

    def apply(self, x: Array) -> Array:
        return _sandwiched(x, self._weighted, self._operators)

    def dual(self, w: Array) -> Array:
        return _sandwiched(w, dagger(self._weighted), dagger(self._operators))

    def derivative(self, change: Change, x: Array) -> Array:
        steps, kraus = change["core"]
        return _sandwiched(x, np.asarray(steps, complex), np.asarray(kraus, complex))

    def adjoint(self, w: Array, x: Array) -> Gradient:
        """Return the gradient of sum(w * y), as a function of the Kraus operators beside which the steps are taken."""
        dim = self._operators.shape[-1]
        effects = dim * dagger(matrices(w).reshape(-1, dim))
        states = matrices(x)

        def gradient(kraus: Array) -> Array:
            """Return the sum over the rows of W K_a rho, (r, N, N), where W is the row's effect."""
            side_by_side = matmul(effects, _images(states, kraus).reshape(len(states) * dim, -1))
            return np.ascontiguousarray(side_by_side.reshape(dim, -1, dim).swapaxes(0, 1))

        return {"core": gradient}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        """Return the real and imaginary parts of W K_a rho for each set of effects W and row, (sets, rows, 2 r N^2)."""
        if not len(kraus):
            return {}
        dim = kraus.shape[-1]
        sets = len(w)
        rows = len(x)
        effects = matrices(w.swapaxes(0, 1)).reshape(-1, sets * dim, dim)
        slopes = matmul(effects, _images(matrices(dim * x), kraus)).reshape(rows, sets, dim, len(kraus), dim)
        return {"core": interleaved(slopes.transpose(1, 0, 3, 2, 4)).reshape(sets, rows, -1)}


class _Linearised(NamedTuple):
    """A linearisation, with the operators and the precision for which it was made."""

    kraus: Array
    single: bool
    linearisation: Linearisation


class FusedCore(Stage):
    """Preparation, core and measurement in one kernel, which never forms a state. It begins a chain and takes no x.

    Args:
        around: The linearisation at some Kraus operators, given whether single precision is enough.
        shape: That of the values as the kernel gives them.
        single: Whether it is enough for the values. For their derivatives it always is.
    """

    names = ("core",)

    def __init__(
        self, around: Callable[[Array, bool], Linearisation], core: Factors, shape: tuple[int, ...], single: bool
    ) -> None:
        self._around = around
        self._core = core
        self._shape = shape
        self._single = single
        self._latest: _Linearised | None = None

    def _at(self, kraus: Array, single: bool = True) -> Linearisation:
        """Return the linearisation at these operators. Only the latest is kept: its images are as large as the data."""
        if self._latest is None or self._latest.kraus is not kraus or self._latest.single != single:
            self._latest = None  # frees the old images before the new ones are made
            self._latest = _Linearised(kraus, single, self._around(kraus, single))
        return self._latest.linearisation

    def apply(self, x: Array) -> Array:
        if self._core.size == 0:
            return np.zeros(self._shape).reshape(self._shape[0], -1)
        operators, weights = self._core
        return self._at(operators, self._single).values(operators, weights).reshape(self._shape[0], -1)

    def values_of(self, step: CoreStep) -> Array:
        """Return `derivative` in the precision of the values."""
        values = self._at(step.kraus, self._single).forward(step.steps)
        return np.ascontiguousarray(values, float).reshape(self._shape[0], -1)

    def dual(self, w: Array) -> Array:
        raise NotImplementedError

    def derivative(self, change: Change, x: Array) -> Array:
        steps, kraus = change["core"]
        return self._at(kraus).forward(steps).reshape(self._shape[0], -1)

    def _gradient(self, w: Array, kraus: Array) -> Array:
        return self._at(kraus).adjoint(w.reshape(self._shape))

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {"core": partial(self._gradient, w)}

    def _diagonal(self, weights: Weights) -> Array | None:
        """Return the weight of each value in the kernel's shape, or None if they are all 1."""
        return None if weights.diagonal is None else weights.diagonal.reshape(self._shape)

    def in_columns(self, kraus: Array, weights: Weights) -> ColumnSteps | None:
        return None if weights.coupling is not None else self._at(kraus).in_columns(self._diagonal(weights))

    def information_times(self, change: Change, x: Array, weights: Weights) -> Gradient:
        """Return J^T W J change, in one pass of the kernel unless the weights couple the values."""
        if weights.coupling is not None:
            return super().information_times(change, x, weights)
        steps, kraus = change["core"]
        diagonal = self._diagonal(weights)
        return {"core": lambda _: self._at(kraus).normal(steps, diagonal)}

    def information_in(self, frame: Array, kraus: Array, weights: Weights) -> Callable[[Array], Array] | None:
        """Return J^T W J as a function of steps (r, N, N) that stand for step @ frame, or None if no kernel does it."""
        if weights.coupling is not None:
            return None
        normal = self._at(kraus).normal_in(frame)
        if normal is None:
            return None
        return lambda steps: normal(steps, self._diagonal(weights))
