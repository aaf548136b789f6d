"""Pauli observables, from their bit masks.

X -> sum_m P_m X P_m is diagonal in the Pauli basis, with eigenvalues from a Walsh-Hadamard transform of how often each
string is measured. That gives the normal matrix. All expectations that share an X mask also come from one transform.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qsuper._ext import pauli, pauli_blocks, walsh
from qsuper._support.arrays import Array, Scaled, aligned_empty, interleaved, narrowed, typical_size
from qsuper._support.cached import cached_property
from qsuper._support.linalg import NormalEquations
from qsuper._support.threads import threads_for
from qsuper.sensing._operators.moments import Unstructured

_FLOPS_PER_ENTRY = 48  # of a matrix product, in the time that one entry of a ket takes to meet one mask


class PauliObservables(Unstructured):
    """The `Observables` protocol for Pauli strings. The kernels take them sorted by their X masks."""

    signs: Array | None = None
    """The sign of each observable, if they are not all positive."""

    def __init__(self, x: Array, z: Array, dim: int) -> None:
        self.dim = dim
        self.count = len(x)
        self.gain = len(x) / dim
        is_identity = (x | z) == 0
        self.means = is_identity.astype(float)
        self._order = np.argsort(x, kind="stable")
        self._x = x[self._order]
        self._z = z[self._order]
        self._mask_count = min(dim, len(x))

    def run(self, kernel: Callable[..., None], arguments: list[Any], kets: Array, lanes: int, *more: Any) -> None:
        """Call a kernel with the masks, the arguments, and enough threads for `lanes` stacks like kets[0]."""
        threads = threads_for(_FLOPS_PER_ENTRY * lanes * kets[0].size * self._mask_count)
        kernel(self._x, self._z, self._order, *arguments, threads, *more)

    def expect(self, left: Scaled, right: Scaled) -> Array:
        """Return Re sum_a <left[s, a]| P_m |right[s, a]>, (S, M)."""
        out = np.empty((len(left.array), self.count))
        arguments = [interleaved(left.array), interleaved(right.array), left.unit * right.unit, out]
        self.run(pauli.expect, arguments, left.array, len(out), self.signs)
        return out

    def _weighted(self, kernel: Callable[..., None], weights: Array | None, *kets: Scaled) -> Scaled:
        """Return the kets, (S, r, N), that the kernel `weigh` or `reweigh` gives, with their unit."""
        unit = typical_size(weights) if weights is not None and kets[0].single else 1.0
        weights = None if weights is None else np.ascontiguousarray(weights)
        out = np.empty(kets[0].array.shape, kets[0].array.dtype)
        inputs = [interleaved(stack.array) for stack in kets]
        self.run(kernel, [weights, 1 / unit, *inputs, interleaved(out)], out, len(out), self.signs)
        return Scaled(out, unit * math.prod(stack.unit for stack in kets))

    def weigh(self, weights: Array, kets: Scaled) -> Scaled:
        return self._weighted(pauli.weigh, weights, kets)

    def reweigh(self, weights: Array | None, left: Scaled, right: Scaled) -> Scaled:
        images, unit = self._weighted(pauli.reweigh, weights, left, right)
        return Scaled(images, unit * left.unit)

    def combine(self, weights: Array, single: bool = False) -> Array:
        """Return sum_m weights[s, m] P_m, (S, N, N), always in double precision."""
        out = np.empty((len(weights), self.dim, self.dim), complex)
        ordered = np.ascontiguousarray(weights[:, self._order], complex)
        walsh.combine(self._x, self._z, ordered, out, threads_for(16 * out.size))
        return out

    def around(self, fixed: Array, single: bool = False) -> "PauliStacked":
        return PauliStacked(self, fixed, single)

    def row_cost(self, rank: int) -> float:
        return self.dim

    @cached_property
    def looks_random(self) -> bool:
        """Whether the list looks random: each Pauli string commutes with half of it, to within six deviations."""
        return bool(self.dim * abs(self.spectrum.ravel()[1:]).max() <= 6 * self.count**0.5)

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of X -> sum_m P_m X P_m, laid out for the twirl kernel."""
        occurrences = np.bincount(self._z * self.dim + self._x, minlength=self.dim**2)
        table = occurrences.reshape(self.dim, -1) / self.dim
        walsh.hadamard(table, 1)
        table = np.ascontiguousarray(table.T)
        walsh.hadamard(table, 1)
        return table


class PauliStacked:
    """The `Stacked` protocol for Pauli strings."""

    def __init__(self, observables: PauliObservables, fixed: Array, single: bool) -> None:
        self._observables = observables
        self._fixed = np.ascontiguousarray(fixed)
        self._single_precision = single

    @cached_property
    def _narrow(self) -> Scaled:
        return narrowed(self._fixed, self._single_precision)

    @property
    def normal_unit(self) -> float:
        return self._narrow.unit**2

    def forward(self, free: Array) -> Array:
        """Return sum_a <free[l, a]| P_m |fixed[k, a]>, (q, L, M)."""
        out = np.empty((len(self._fixed), len(free), self._observables.count), complex)
        arguments = [np.ascontiguousarray(free), self._fixed, out, self._single_precision]
        self._observables.run(pauli_blocks.elements, arguments, free, len(out) * len(free))
        if self._observables.signs is not None:
            interleaved(out)[:] *= self._observables.signs.repeat(2)
        return out

    def _sum_images(self, weights: Array, kets: Array) -> Array:
        """Return sum_km weights[k, l, m] P_m kets[k], (L, r, N)."""
        out = np.empty(weights.shape[:2] + kets.shape[1:], complex)
        if self._observables.signs is not None:
            weights = (interleaved(weights) * self._observables.signs.repeat(2)).view(complex)
        arguments = [np.ascontiguousarray(weights), np.ascontiguousarray(kets), out, self._single_precision]
        self._observables.run(pauli_blocks.images, arguments, kets, len(kets) * len(weights[0]))
        return out[0] if len(out) == 1 else out.sum(axis=0)

    def adjoint(self, weights: Array) -> Array:
        return self._sum_images(weights, self._fixed)

    def pull_back(self, weights: Array, free: Array) -> Array:
        return self._sum_images(weights.swapaxes(0, 1), free)

    def normal(self) -> Array:
        """Return the upper triangle of G^H G / normal_unit."""
        kets = self._narrow.array
        matrix = aligned_empty(2 * (kets[0].size,), kets.dtype)
        threads = threads_for((32 + 8 * len(kets)) * matrix.size)
        walsh.twirl(self._observables.spectrum, interleaved(kets), interleaved(matrix), threads)
        return matrix

    def equations(self) -> NormalEquations:
        return NormalEquations(self.normal, self.normal_unit)
