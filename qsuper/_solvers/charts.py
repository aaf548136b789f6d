"""Coordinates around one map, for each form.

A chart holds partners Y. A step D changes the map by (sum_a D_a rho Y_a^H + its adjoint) / 2 at first order, and
keeps the trace if sum_a Y_a^H D_a is anti-Hermitian.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from qsuper._maps.factors import Factors, canonical, lindblad_parts, lindbladian, sum_of_products
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.linalg import matmul, times


class Chart:
    """Around sum_a signs[a] Y_a rho Y_a^H, with no constraint."""

    keeps_trace = False
    linear_slots = 0
    """How many leading partners stay fixed, so that the map is linear in their steps."""

    def __init__(self, partners: Array, signs: Array) -> None:
        self.partners, self.signs = partners, signs

    @cached_property
    def core(self) -> Factors:
        return Factors(self.partners, self.signs)

    def canonical(self) -> Factors:
        return canonical(self.core)

    @cached_property
    def overlaps(self) -> Array:
        """[a, b] = tr(Y_b^H Y_a)."""
        rows = self.partners.reshape(len(self.partners), -1)
        return matmul(rows, dagger(rows))

    def moved(self, step: Array) -> "Chart":
        return Chart(self.partners + self.signs[:, None, None] / 2 * step, self.signs)

    def multiplier(self, gradient: Array) -> Array:
        """The Lagrange multiplier M of the constraint: Y M is the part of a gradient that the constraint holds."""
        return np.zeros(gradient.shape[1:], complex)

    def cotangent(self, gradient: Array) -> Array:
        return gradient - times(self.partners, self.multiplier(gradient)) if self.keeps_trace else gradient

    def repair(self, leak: Array) -> Array:
        """The step that takes a Hermitian `leak` off the trace. It is minus the adjoint of `multiplier`."""
        return np.zeros_like(self.partners)

    def tangent(self, step: Array) -> Array:
        if not self.keeps_trace:
            return step
        return step + self.repair(hermitian_part(sum_of_products(self.partners, step)))

    def tangents(self) -> Array:
        """The tangent step for each real coordinate."""
        units = np.eye(2 * self.partners.size).view(complex).reshape(-1, *self.partners.shape)
        return np.array([self.tangent(unit) for unit in units]) if self.keeps_trace else units


class ChannelChart(Chart):
    """The partners are Kraus operators."""

    keeps_trace = True

    def __init__(self, kraus: Array) -> None:
        super().__init__(kraus, np.ones(len(kraus)))

    def moved(self, step: Array) -> "ChannelChart":
        return type(self)(trace_preserving(self.partners + 0.5 * step))

    def multiplier(self, gradient: Array) -> Array:
        return hermitian_part(sum_of_products(self.partners, gradient))

    def repair(self, leak: Array) -> Array:
        return times(self.partners, -leak)

    def tangents(self) -> Array:
        stacked = self.partners.reshape(-1, self.partners.shape[-1])
        units = np.eye(2 * stacked.size).view(complex).reshape(-1, *stacked.shape)
        return (units - stacked @ hermitian_part(dagger(stacked) @ units)).reshape(-1, *self.partners.shape)


class RoughChannelChart(ChannelChart):
    """Kraus operators in single precision. The trace is restored exactly at the end."""

    def canonical(self) -> Factors:
        return canonical(Factors(trace_preserving(self.partners.astype(complex)), self.signs))


def trace_preserving(kraus: Array) -> Array:
    """After a step along the constraint, a Cholesky factor restores it as well as a square root would."""
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (kraus,))
    triangle, failed = factorise(sum_of_products(kraus, kraus))
    if failed:
        raise np.linalg.LinAlgError("The Kraus operators lose a whole state.")
    return times(kraus, invert(triangle)[0])


class LindbladChart(Chart):
    """The first partner is the unit identity, whose step moves the drift. The others are the jumps."""

    keeps_trace = True
    linear_slots = 1

    def __init__(self, hamiltonian: Array, jumps: Array) -> None:
        self.hamiltonian, self._root = hamiltonian, len(hamiltonian) ** 0.5
        partners = np.concatenate([np.eye(len(hamiltonian))[None] / self._root, jumps], dtype=complex)
        super().__init__(partners, np.ones(len(partners)))

    @cached_property
    def core(self) -> Factors:
        return lindbladian(self.hamiltonian, Factors(self.partners[1:], self.signs[1:]))

    def canonical(self) -> Factors:
        return lindbladian(*lindblad_parts(self.core))

    def moved(self, step: Array) -> "LindbladChart":
        turn = hermitian_part(1j * step[0]) / (2 * self._root)
        return LindbladChart(self.hamiltonian + turn, self.partners[1:] + step[1:] / 2)

    def multiplier(self, gradient: Array) -> Array:
        return self._root * hermitian_part(gradient[0])

    def repair(self, leak: Array) -> Array:
        step = np.zeros_like(self.partners)
        step[0] = -self._root * leak
        return step
