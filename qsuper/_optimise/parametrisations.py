"""Coordinates around one core, for each constraint.

A step D beside the Kraus operators K changes the map by (sum_a D_a rho K_a^H + its adjoint) / 2 at first order, and
keeps the trace if sum_a K_a^H D_a is anti-Hermitian. Steps and gradients are (r, N, N), like K.
"""

import numpy as np
import scipy.linalg

from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian, sum_of_products
from qsuper._support.arrays import Array, Scaled, dagger, energy, hermitian_part, is_single, narrowed
from qsuper._support.cached import cached_property
from qsuper._support.linalg import exceeds_spectrum, gram, matmul, orthonormalise, row_overlaps, times, transposed
from qsuper._support.shortcuts import single_pays

_NEAR = 0.5  # how far K^H K may be from 1 near a channel, in the Frobenius norm; or half of it in each eigenvalue


class Parametrisation:
    """Coordinates around the map sum_a signs[a] K_a rho K_a^H, with no constraint."""

    keeps_trace = False
    linear_slots = 0
    """How many leading operators stay fixed, so that the map is linear in their steps."""

    def __init__(self, kraus: Array, signs: Array) -> None:
        self.kraus = kraus
        self.signs = signs

    @cached_property
    def core(self) -> Factors:
        return Factors(self.kraus, self.signs)

    def canonical(self) -> Factors:
        """Return the same core on orthogonal operators."""
        return canonical(self.core)

    @cached_property
    def overlaps(self) -> Array:
        """The Gram matrix of the operators, (r, r), whose entry [a, b] is tr(K_b^H K_a)."""
        return row_overlaps(Factors(self.kraus, self.signs).rows)

    def moved(self, step: Array) -> "Parametrisation":
        """Return the coordinates around the core that this step leads to."""
        return Parametrisation(self.kraus + self.signs[:, None, None] / 2 * step, self.signs)

    def multiplier(self, gradient: Array) -> Array:
        """Return the Lagrange multiplier M, (N, N), such that K M is the part of a gradient that the trace forbids."""
        return np.zeros(gradient.shape[1:], complex)

    def cotangent(self, gradient: Array) -> Array:
        """Return a gradient without the part K M that the constraint forbids."""
        return gradient - times(self.kraus, self.multiplier(gradient)) if self.keeps_trace else gradient

    def repair(self, leak: Array) -> Array:
        """Return the step, (..., r, N, N), that cancels a Hermitian leak of the trace, (..., N, N).

        It is minus the adjoint of `multiplier`.
        """
        raise NotImplementedError

    def tangent(self, step: Array) -> Array:
        """Return a step near this one that keeps the constraint."""
        if not self.keeps_trace:
            return step
        leak = hermitian_part(sum_of_products(self.kraus, step))
        return step + self.repair(leak)

    def basis(self) -> Array:
        """Return rows of real coordinates, (2 r N^2, 2 r N^2), that span the steps which keep the constraint."""
        units = np.eye(2 * self.kraus.size)
        if not self.keeps_trace:
            return units
        stacked = self.kraus.reshape(-1, self.kraus.shape[-1])
        unit_steps = units.view(complex).reshape(-1, *stacked.shape)
        leaks = hermitian_part(dagger(stacked) @ unit_steps)
        return units + self.repair(leaks).reshape(len(units), -1).view(float)


class Isometry(Parametrisation):
    """A channel, whose Kraus operators keep sum K^H K = 1. They may be in single precision until the end."""

    keeps_trace = True

    def __init__(self, kraus: Array) -> None:
        super().__init__(kraus, np.ones(len(kraus)))

    def canonical(self) -> Factors:
        kraus = trace_preserving(self.kraus.astype(complex)) if is_single(self.kraus) else self.kraus
        return canonical(Factors(kraus, self.signs))

    def moved(self, step: Array) -> "Isometry":
        return Isometry(trace_preserving(self.kraus + 0.5 * step))

    def multiplier(self, gradient: Array) -> Array:
        return hermitian_part(sum_of_products(self.kraus, gradient))

    @cached_property
    def _narrow_kraus(self) -> Array:
        """The operators in the precision that a direction needs."""
        return self.kraus.astype(np.complex64, copy=False) if single_pays(self.kraus.shape[-1]) else self.kraus

    def tangent(self, step: Array) -> Array:
        """Return the orthogonal projection of a step onto those that keep the trace."""
        kraus = self._narrow_kraus
        narrow, unit = narrowed(step, is_single(kraus))
        leak = hermitian_part(sum_of_products(kraus, narrow))
        forbidden = times(kraus, leak)
        projected = np.subtract(narrow, forbidden, out=forbidden)
        return Scaled(projected, unit).like(step)

    def cotangent(self, gradient: Array) -> Array:
        return self.tangent(gradient)

    def repair(self, leak: Array) -> Array:
        stacked = self.kraus.reshape(-1, leak.shape[-1])
        return matmul(stacked, -leak).reshape(*leak.shape[:-2], *self.kraus.shape)


def trace_excess(kraus: Array) -> Array:
    """Return K^H K - 1, (N, N), in the precision of the operators."""
    upper = gram(kraus.reshape(-1, kraus.shape[-1]))
    excess = upper + transposed(upper).conj()
    np.fill_diagonal(excess, upper.diagonal() - 1)
    return excess


def nearest_isometry(kraus: Array) -> Array:
    """Return K (K^H K)^(-1/2), (r, N, N): the nearest Kraus operators that preserve the trace."""
    dim = kraus.shape[-1]
    excess = trace_excess(kraus)
    narrow = excess.astype(np.complex64)
    if energy(excess) < _NEAR**2 or (exceeds_spectrum(_NEAR / 2, narrow) and exceeds_spectrum(_NEAR / 2, -narrow)):
        # Near a channel, one Newton-Schulz step leaves so little excess that any way of removing it will do.
        return trace_preserving(kraus - times(kraus.astype(np.complex64), 0.5 * narrow))
    eigenvalues, vectors = np.linalg.eigh(excess + np.eye(dim))
    if eigenvalues[0] > 1e-2 * eigenvalues[-1]:
        inverse_root = matmul(vectors * eigenvalues**-0.5, dagger(vectors))
        return times(kraus, inverse_root)
    isometry, _ = scipy.linalg.polar(kraus.reshape(-1, dim))
    return isometry.reshape(kraus.shape)


def trace_preserving(kraus: Array) -> Array:
    """Return the operators, (r, N, N), rescaled to preserve the trace. It may overwrite them.

    After a step along the constraint, a Cholesky factor restores it as well as a square root would.
    """
    stacked = np.ascontiguousarray(kraus).reshape(-1, kraus.shape[-1])
    if not orthonormalise(stacked):  # a wild trial step, in which rounding has lost a state
        stacked = scipy.linalg.polar(stacked)[0]
    return stacked.reshape(kraus.shape)


class HamiltonianAndJumps(Parametrisation):
    """A Lindbladian. The first operator is the unit identity, whose step moves H. The others are the jumps."""

    keeps_trace = True
    linear_slots = 1

    def __init__(self, hamiltonian: Array, jumps: Array) -> None:
        """Take H, (N, N), and the jumps, (r - 1, N, N), with the roots of their rates folded in."""
        self.hamiltonian = hamiltonian
        self._root_dim = len(hamiltonian) ** 0.5
        unit_identity = np.eye(len(hamiltonian))[None] / self._root_dim
        kraus = np.concatenate([unit_identity, jumps], dtype=complex)
        super().__init__(kraus, np.ones(len(kraus)))

    @cached_property
    def core(self) -> Factors:
        return lindbladian(self.hamiltonian, Factors(self.kraus[1:], self.signs[1:]))

    def canonical(self) -> Factors:
        return lindbladian(*lindblad_parts(self.core))

    def moved(self, step: Array) -> "HamiltonianAndJumps":
        change = hermitian_part(1j * step[0]) / (2 * self._root_dim)
        return HamiltonianAndJumps(self.hamiltonian + change, self.kraus[1:] + step[1:] / 2)

    def multiplier(self, gradient: Array) -> Array:
        return self._root_dim * hermitian_part(gradient[0])

    def repair(self, leak: Array) -> Array:
        step = np.zeros((*leak.shape[:-2], *self.kraus.shape), complex)
        step[..., 0, :, :] = -self._root_dim * leak
        return step
