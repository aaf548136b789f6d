"""The half-steps of ALS on block rows K_kl = U_k V_l^H: the V that minimises the loss (3.14) for a given U, and back.

Each is a linear least-squares problem. Kernels build its normal matrix, of order r N, which all the blocks share.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zgesv

from qsuper._support.arrays import Array, dagger, energy
from qsuper._support.cached import cached_property
from qsuper._support.linalg import row_overlaps, thin_qr
from qsuper._support.memory import ENTRIES_IN_CACHE
from qsuper._support.progress import tick
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.protocol import Equations, Observables, Stacked, as_factor, as_rows


@dataclass(eq=False)
class Projection:
    """The best V for one U, with the factorised normal equations that gave it."""

    left: Array
    """U, (q, r, N)."""
    right: Array
    """V, (L, r, N)."""
    residual: Array
    """The blocks' values less those of U V^H, (q, L, M)."""
    sensing: Stacked
    """The linear map from V to the blocks' values, at this U."""
    equations: Equations
    single: bool
    """Whether single precision may have left an error in it."""

    @cached_property
    def singular(self) -> tuple[Array, Array]:
        """The squared singular values of U V^H, rising, and its left singular vectors, (q N, r)."""
        basis, triangle = thin_qr(as_rows(self.left).T)
        squares, rotation = np.linalg.eigh(row_overlaps(triangle @ as_rows(self.right).conj()))
        return squares, basis @ rotation

    def solve(self, blocks: Array) -> Array:
        """Return the best V, (L, r, N), for other blocks, (q, L, M), at the same U."""
        return self.equations.solve(self.sensing.adjoint(blocks.conj()))

    def inverse_gram(self) -> Array:
        """Return the inverse of V's Gram matrix, (r, r). The error of U is proportional to it."""
        rows = as_rows(self.right)
        identity = np.eye(len(rows))
        ridge = 1e-14 * energy(rows) or 1.0
        _, _, inverse, _ = zgesv(rows @ dagger(rows) + ridge * identity, identity)
        return inverse


def project(observables: Observables, left: Array, blocks: Array, single: bool = False) -> Projection:
    """Return the least-squares fit of V to the blocks, (q, L, M), for U = `left`. `single` allows single precision."""
    sensing = observables.around(left, single)
    equations = sensing.equations()
    sides = sensing.adjoint(blocks.conj())
    right = equations.solve(sides)
    residual = blocks - sensing.forward(right)
    return Projection(left, right, residual, sensing, equations, single)


def best_right(observables: Observables, left: Array, blocks: Array) -> Array:
    """Return the V, (L, r, N), of `project` alone, which saves the pass for its residual."""
    return best_left(observables, left, blocks.conj().swapaxes(0, 1))


def whole_row(model: BlockwiseOperator, values: Array, sensing: Stacked, equations: Equations) -> Array:
    """Return the best V, (N, r, N), for all the blocks. They are formed a few at a time, and never held."""
    step = max(ENTRIES_IN_CACHE // (len(model.anchors) * model.shape[1]), 64)
    parts = np.array_split(np.arange(model.dim), math.ceil(model.dim / step))
    solved = (equations.solve(sensing.adjoint(model.conjugate_blocks(values, part))) for part in parts)
    first = next(solved)
    right = np.empty((model.dim, *first.shape[1:]), complex)
    for part, own in zip(parts, itertools.chain([first], solved), strict=True):
        tick()
        right[part] = own
    return right


def best_left(observables: Observables, right: Array, blocks: Array, single: bool = False) -> Array:
    """Return the least-squares U, (q, r, N), for V = `right`."""
    sensing = observables.around(right, single)
    equations = sensing.equations()
    return equations.solve(sensing.adjoint(blocks.swapaxes(0, 1)))


def orthonormal(left: Array) -> Array:
    """Return a U, (q, r, N), that has the same column space and orthonormal columns."""
    basis, _ = thin_qr(as_rows(left).T)
    return as_factor(basis.T, left.shape[2])
