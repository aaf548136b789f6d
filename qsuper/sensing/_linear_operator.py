"""The sensing operator as a SciPy LinearOperator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qsuper._designs.design import Design
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.threads import using_threads
from qsuper.sensing._arguments import checked_operator, checked_threads


def operator(design: Design, Y: Any, *, threads: int | None = None) -> LinearOperator:
    """Return the sensing operator J of a design, for maps rho -> sum_a X_a rho Y_a^H with Y held fixed.

    `(J @ X.ravel())[i]` is sum_a tr(O_i X_a rho_i Y_a^H), in the order of `values.ravel()`, and `J.H` is its adjoint.
    J is complex, and nothing of size N^2 x N^2 is formed.

    Args:
        design: A BlockwiseDesign, GridDesign or PairDesign.
        Y: Operators of shape (r, N, N). X has the same shape.
        threads: How many processor cores to use; by default all.

    >>> import qsuper as qs
    >>> design, channel = qs.BlockwiseDesign.random(4, rank=2, seed=0), qs.random_channel(4, rank=2, seed=0)
    >>> kraus = channel.to_kraus()
    >>> np.allclose(operator(design, kraus) @ kraus.ravel(), qs.predict(channel, design).ravel())
    True
    """
    model = checked_operator(design)
    fixed = checks.square_matrices("Y", Y, stacked=True, dim=design.dim)
    threads = checked_threads(threads)
    with using_threads(threads):
        linear = model.around(fixed)
    forward = _Direction("X", fixed.shape, linear.complex_forward)
    return _Sensing(forward, _Direction("weights", design.shape, linear.complex_adjoint), threads)


class _Direction(NamedTuple):
    """The operator or its adjoint, with the name and the shape of what it acts on."""

    name: str
    shape: tuple[int, ...]
    apply: Callable[[Array], Array]


class _Sensing(LinearOperator):
    """It checks each vector itself, since SciPy's message names neither the argument nor its shape."""

    def __init__(self, forward: _Direction, backward: _Direction, threads: int | None) -> None:
        super().__init__(complex, (math.prod(backward.shape), math.prod(forward.shape)))
        self._forward = forward
        self._backward = backward
        self._threads = threads

    def _adjoint(self) -> "_Sensing":
        return _Sensing(self._backward, self._forward, self._threads)

    def _require_flat(self, vectors: Any) -> None:
        name, shape, _ = self._forward
        if np.ndim(vectors) > 2 or np.shape(vectors)[:1] != self.shape[1:]:
            raise ValueError(
                f"{name} must be a vector of {self.shape[1]} entries; got shape {np.shape(vectors)}. "
                f"Pass an array of shape {shape} as {name}.ravel()."
            )

    def dot(self, x: Any) -> Any:
        if isinstance(x, np.ndarray | list | tuple):
            self._require_flat(x)
        return super().dot(x)

    def matvec(self, x: Any) -> Array:
        self._require_flat(x)
        return super().matvec(x)

    def rmatvec(self, x: Any) -> Array:
        return self._adjoint().matvec(x)

    def _matvec(self, x: Array) -> Array:
        name, shape, apply = self._forward
        vector = np.array(checks.as_numbers(name, x), complex).reshape(shape)
        checks.require_all(name, vector, np.isfinite(vector), "finite")
        with using_threads(self._threads):
            return apply(vector).ravel()
