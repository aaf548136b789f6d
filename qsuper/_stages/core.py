"""The core, rho -> sum_a w_a A_a rho A_a^H: in plain NumPy, and fused with preparation and measurement."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qsuper._likelihoods.likelihood import Weights
from qsuper._maps.factors import Factors
from qsuper._maps.hermitian_basis import matrices, vectors
from qsuper._measurement.protocol import Linearisation
from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger, hermitian_part, interleaved
from qsuper._support.linalg import matmul, times


def _images(states: Array, operators: Array) -> Array:
    """A_a rho for Hermitian rho, (..., N, N), side by side as (..., N, r N)."""
    count, dim, _ = operators.shape
    adjoints = times(states, dagger(operators.reshape(-1, dim)))
    return adjoints.reshape(*states.shape[:-1], count, dim).swapaxes(-1, -3).conj().reshape(*states.shape[:-1], -1)


def _sandwiched(x: Array, left: Array, right: Array) -> Array:
    """The Hermitian part of sum_a left_a rho right_a^H."""
    dim = left.shape[-1]
    if x.size > 2 * dim**4:  # more states than the transfer matrix has rows
        choi = hermitian_part(matmul(left.reshape(-1, dim**2).T, right.reshape(-1, dim**2).conj()))
        on_entries = choi.reshape((dim,) * 4).transpose(1, 3, 0, 2).reshape(dim**2, -1)
        basis = matrices(np.eye(dim**2)).reshape(dim**2, -1)
        return times(x, vectors(matmul(basis, on_entries).reshape(-1, dim, dim)))
    return vectors(times(_images(matrices(x), left), dagger(right).reshape(-1, dim)))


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
        return _sandwiched(x, *(np.asarray(stack, complex) for stack in change["core"]))

    def adjoint(self, w: Array, x: Array) -> Gradient:
        dim = self._operators.shape[-1]
        effects, states = dim * dagger(matrices(w).reshape(-1, dim)), matrices(x)

        def gradient(kraus: Array) -> Array:
            """sum_rows W K_a rho."""
            side_by_side = matmul(effects, _images(states, kraus).reshape(len(states) * dim, -1))
            return np.ascontiguousarray(side_by_side.reshape(dim, -1, dim).swapaxes(0, 1))

        return {"core": gradient}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        dim, sets = kraus.shape[-1], len(w)
        if not len(kraus):
            return {}
        effects = matrices(w.swapaxes(0, 1)).reshape(-1, sets * dim, dim)
        slopes = matmul(effects, _images(matrices(dim * x), kraus)).reshape(len(x), sets, dim, len(kraus), dim)
        return {"core": interleaved(slopes.transpose(1, 0, 3, 2, 4)).reshape(sets, len(x), -1)}


class FusedCore(Stage):
    """Preparation, core and measurement in one kernel, which never forms a state. It begins a chain and takes no x.

    Args:
        around: The linearisation at some Kraus operators, given whether single precision is enough.
        single: Whether it is enough for the values. For their derivatives it always is.
    """

    names = ("core",)

    def __init__(
        self, around: Callable[[Array, bool], Linearisation], core: Factors, shape: tuple[int, ...], single: bool
    ) -> None:
        self._around, self._core, self._shape, self._single = around, core, shape, single
        self._latest: tuple[Array, bool, Linearisation] | None = None

    def _at(self, kraus: Array, single: bool = True) -> Linearisation:
        if self._latest is None or self._latest[0] is not kraus or self._latest[1] != single:
            self._latest = None  # its images are as large as the data
            self._latest = kraus, single, self._around(kraus, single)
        return self._latest[2]

    def apply(self, x: Array) -> Array:
        if self._core.size == 0:
            return np.zeros(self._shape).reshape(self._shape[0], -1)
        return self._at(self._core.operators, self._single).values(*self._core).reshape(self._shape[0], -1)

    def dual(self, w: Array) -> Array:
        raise NotImplementedError

    def derivative(self, change: Change, x: Array) -> Array:
        steps, kraus = change["core"]
        return self._at(kraus).forward(steps).reshape(self._shape[0], -1)

    def _gradient(self, w: Array, kraus: Array) -> Array:
        return self._at(kraus).adjoint(w.reshape(self._shape))

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {"core": partial(self._gradient, w)}

    def information_times(self, change: Change, x: Array, weights: Weights) -> Gradient:
        if weights.coupling is not None:
            return super().information_times(change, x, weights)
        steps, kraus = change["core"]
        diagonal = None if weights.diagonal is None else weights.diagonal.reshape(self._shape)
        return {"core": lambda _: self._at(kraus).normal(steps, diagonal)}

    def information_in(self, frame: Array, kraus: Array, weights: Weights) -> Callable[[Array], Array] | None:
        if weights.coupling is not None or (normal := self._at(kraus).normal_in(frame)) is None:
            return None
        return lambda steps: normal(steps, None if weights.diagonal is None else weights.diagonal.reshape(self._shape))
