"""Block rows K_kl = U_k V_l^H with U given: the V that minimises the loss (3.14), and the shapes of the factors."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zgesv

from qsuper._measurement.protocol import Observables, Stacked
from qsuper._support.arrays import Array, dagger, energy
from qsuper._support.linalg import NormalEquations, thin_qr

_NEAR = 0.1  # how far U may move, relative to its norm, while one factorisation serves


@dataclass(eq=False)
class Projection:
    """The best V, (L, r, N), for one U, (q, r, N), and what it leaves of the blocks, (q, L, M)."""

    left: Array
    right: Array
    residual: Array
    stacked: Stacked
    equations: NormalEquations
    factorised_at: Array
    single: bool
    """Whether a shortcut may show in it."""

    def solve(self, blocks: Array) -> Array:
        return self.equations.solve(self.stacked.adjoint(blocks.conj()))

    def inverse_strengths(self) -> Array:
        """The inverse of V's Gram matrix, r x r, to which the error of U is proportional."""
        rows = as_rows(self.right)
        identity = np.eye(len(rows))
        return zgesv(rows @ dagger(rows) + (1e-14 * energy(rows) or 1.0) * identity, identity)[2]

    def reaches(self, left: Array) -> bool:
        return left.shape == self.left.shape and energy(left - self.factorised_at) <= _NEAR**2 * energy(left)


def project(observables: Observables, left: Array, blocks: Array, single: bool = False) -> Projection:
    stacked = observables.around(left, single)
    equations = NormalEquations(stacked.normal, stacked.normal_unit)
    right = equations.solve(stacked.adjoint(blocks.conj()))
    return Projection(left, right, blocks - stacked.forward(right), stacked, equations, left, single)


def follow(observables: Observables, left: Array, blocks: Array, near: Projection) -> Projection:
    """A single projection without a factorisation: the V of a nearby U, with one preconditioned correction."""
    stacked = observables.around(left, single=True)
    right = near.right + near.equations.solve(stacked.adjoint((blocks - stacked.forward(near.right)).conj()))
    return Projection(left, right, blocks - stacked.forward(right), stacked, near.equations, near.factorised_at, True)


def as_rows(factor: Array) -> Array:
    """A factor (blocks, r, N) as a matrix with a row for each operator."""
    return factor.swapaxes(0, 1).reshape(factor.shape[1], -1)


def as_factor(rows: Array, dim: int) -> Array:
    return np.ascontiguousarray(rows.reshape(len(rows), -1, dim).swapaxes(0, 1))


def orthonormal(left: Array) -> Array:
    return as_factor(thin_qr(as_rows(left).T)[0].T, left.shape[2])
