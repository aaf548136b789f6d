"""The half-steps of ALS on block rows K_kl = U_k V_l^H: the V that minimises the loss (3.14) for a given U, and back.

Each is a linear least-squares problem. Kernels build its normal matrix, of order r N, which all the blocks share.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zgesv

from qsuper._support.arrays import Array, dagger, energy
from qsuper._support.linalg import NormalEquations, thin_qr
from qsuper.sensing._operators.protocol import Observables, Stacked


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
    equations: NormalEquations
    single: bool
    """Whether single precision may have left an error in it."""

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
    equations = NormalEquations(sensing.normal, sensing.normal_unit)
    sides = sensing.adjoint(blocks.conj())
    right = equations.solve(sides)
    residual = blocks - sensing.forward(right)
    return Projection(left, right, residual, sensing, equations, single)


def best_right(observables: Observables, left: Array, blocks: Array) -> Array:
    """Return the V, (L, r, N), of `project` alone, which saves the pass for its residual."""
    return best_left(observables, left, blocks.conj().swapaxes(0, 1))


def best_left(observables: Observables, right: Array, blocks: Array, single: bool = False) -> Array:
    """Return the least-squares U, (q, r, N), for V = `right`."""
    sensing = observables.around(right, single)
    equations = NormalEquations(sensing.normal, sensing.normal_unit)
    return equations.solve(sensing.adjoint(blocks.swapaxes(0, 1)))


def as_rows(factor: Array) -> Array:
    """Return a factor, (blocks, r, N), as a matrix with a row for each operator, (r, blocks N)."""
    return factor.swapaxes(0, 1).reshape(factor.shape[1], -1)


def as_factor(rows: Array, dim: int) -> Array:
    """Return a matrix, (r, blocks N), as a factor, (blocks, r, N). It is the inverse of `as_rows`."""
    return np.ascontiguousarray(rows.reshape(len(rows), -1, dim).swapaxes(0, 1))


def orthonormal(left: Array) -> Array:
    """Return a U, (q, r, N), that has the same column space and orthonormal columns."""
    basis, _ = thin_qr(as_rows(left).T)
    return as_factor(basis.T, left.shape[2])
