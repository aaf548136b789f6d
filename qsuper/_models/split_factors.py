"""The factors into which a step of the evolution is split: the drift, each qubit's own dissipator, and other jumps.

States lie as (N, N, count), so that an operator on either side of all of them is one product. Each factor is linear
over the complex numbers, and so carries two Hermitian states at once, as the two parts of one matrix.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from qsuper._ext import local
from qsuper._maps.paulis import MATRICES
from qsuper._support.arrays import Array, dagger, hermitian_part
from qsuper._support.linalg import matmul
from qsuper._support.threads import threads_for


@dataclass
class Move:
    """A change of the generator, or a gradient: the drift G, the floor, and the steps beside traceless jumps."""

    drift: Array
    floor: Array
    steps: Array
    kraus: Array


def _on_left(matrix: Array, states: Array) -> Array:
    return matmul(matrix.astype(states.dtype), states.reshape(len(states), -1)).reshape(states.shape)


def _on_right(matrix: Array, states: Array) -> Array:
    """Each state times the matrix's adjoint."""
    return matmul(matrix.conj().astype(states.dtype)[None], states)


def _products(pulled: Array, states: Array) -> Array:
    """The gradient in A of Re <pulled, A states>."""
    return matmul(pulled.reshape(len(pulled), -1), dagger(states.reshape(len(states), -1)))


def _right_products(pulled: Array, states: Array) -> Array:
    """The gradient in A of Re <pulled, states A^H>."""
    return matmul(pulled.conj(), states.swapaxes(1, 2)).sum(axis=0)


class SplitFactor(ABC):
    """One factor of a step, on states (N, N, count)."""

    @abstractmethod
    def apply(self, states: Array, dual: bool = False) -> Array: ...

    @abstractmethod
    def source(self, move: Move, before: Array, after: Array) -> Array | None:
        """What a change of the generator adds to the states that leave this factor."""

    @abstractmethod
    def collect(self, pulled: Array, before: Array, after: Array, gradient: Move) -> None:
        """The adjoint of source. It may hold its sums back until `finish`."""

    def finish(self, gradient: Move) -> None:  # noqa: B027
        pass


class Drift(SplitFactor):
    """rho -> U rho U^H, for U = exp(length G)."""

    def __init__(self, drift: Array, length: float) -> None:
        self._exponent, self._length, self._sum = length * drift, length, np.zeros_like(drift)
        self._flow = scipy.linalg.expm(self._exponent)
        self._latest: tuple[Move, Array] | None = None

    @cached_property
    def _inverse(self) -> Array:
        return scipy.linalg.expm(-self._exponent)

    def apply(self, states: Array, dual: bool = False) -> Array:
        flow = dagger(self._flow) if dual else self._flow
        return _on_right(flow, _on_left(flow, states))

    def source(self, move: Move, before: Array, after: Array) -> Array | None:
        if not move.drift.any():
            return None
        if self._latest is None or self._latest[0] is not move:
            change = scipy.linalg.expm_frechet(self._exponent, self._length * move.drift, compute_expm=False)
            self._latest = move, change @ self._inverse
        return _on_left(self._latest[1], after) + _on_right(self._latest[1], after)

    def collect(self, pulled: Array, before: Array, after: Array, gradient: Move) -> None:
        self._sum += _products(pulled, after) + _right_products(pulled, after)

    def finish(self, gradient: Move) -> None:
        pulled, self._sum = self._length * self._sum @ dagger(self._inverse), np.zeros_like(self._sum)
        gradient.drift += scipy.linalg.expm_frechet(dagger(self._exponent), pulled, compute_expm=False)


def _unit_dissipators() -> Array:
    """[k, l]: rho -> s_k rho s_l - {s_l s_k, rho} / 2, on row-stacked states."""
    paulis, eye = MATRICES[1:], np.eye(2)
    return np.array(
        [[np.kron(a, b.T) - (np.kron(b @ a, eye) + np.kron(eye, (b @ a).T)) / 2 for b in paulis] for a in paulis]
    )


_UNITS = _unit_dissipators()


def _reals(array: Array) -> Array:
    return array.view(array.real.dtype)


def _add_image(matrix: Array, qubit: int, states: Array, out: Array) -> Array:
    entries = _reals(np.ascontiguousarray(matrix, states.dtype))
    local.add_image(entries, qubit, _reals(states), _reals(out), threads_for(256 * states.size))
    return out


def _gathered(qubit: int, states: Array) -> Array:
    out = np.empty((len(states) // 2, 4, states.size // 2 // len(states)), states.dtype)
    local.gather(qubit, _reals(states), _reals(out), threads_for(256 * states.size))
    return out


class OwnDissipators(SplitFactor):
    """The exact exponential of each qubit's dissipator."""

    def __init__(self, blocks: Array, length: float) -> None:
        self._exponents, self._length = length * np.tensordot(blocks, _UNITS, 2), length
        self._flows, self._inverses = scipy.linalg.expm(self._exponents), scipy.linalg.expm(-self._exponents)
        self._sums = np.zeros_like(self._flows)

    def apply(self, states: Array, dual: bool = False) -> Array:
        for qubit, flow in enumerate(dagger(self._flows) if dual else self._flows):
            states = _add_image(flow, qubit, states, np.zeros_like(states))
        return states

    def source(self, move: Move, before: Array, after: Array) -> Array | None:
        if not move.floor.any():
            return None
        total, changes = np.zeros_like(after), self._length * np.tensordot(move.floor, _UNITS, 2)
        for qubit in np.flatnonzero(move.floor.any(axis=(1, 2))).tolist():
            change = scipy.linalg.expm_frechet(self._exponents[qubit], changes[qubit], compute_expm=False)
            _add_image(change @ self._inverses[qubit], qubit, after, total)
        return total

    def collect(self, pulled: Array, before: Array, after: Array, gradient: Move) -> None:
        conjugated = after.conj() if gradient.floor.size else after
        for qubit in range(len(gradient.floor)):
            self._sums[qubit] += matmul(_gathered(qubit, pulled), _gathered(qubit, conjugated).swapaxes(1, 2)).sum(
                axis=0
            )

    def finish(self, gradient: Move) -> None:
        for qubit in range(len(gradient.floor)):
            pulled = self._length * self._sums[qubit] @ dagger(self._inverses[qubit])
            slope = scipy.linalg.expm_frechet(dagger(self._exponents[qubit]), pulled, compute_expm=False)
            gradient.floor[qubit] += hermitian_part(np.tensordot(_UNITS.conj(), slope, 2))
        self._sums[:] = 0


class Jumps(SplitFactor):
    """exp(length R) to second order, for R(rho) = sum_a w_a J_a rho J_a^H. The drift holds the jumps' damping."""

    def __init__(self, jumps: Array, weights: Array, length: float) -> None:
        self._jumps, self._weights, self._length = jumps, weights, length

    def _half_step(self, states: Array, dual: bool, start: Array | None = None, share: float = 0.5) -> Array:
        total = states if start is None else start
        for jump, weight in zip(dagger(self._jumps) if dual else self._jumps, self._weights, strict=True):
            total = total + _on_right(jump, _on_left(share * self._length * weight * jump, states))
        return total

    def apply(self, states: Array, dual: bool = False) -> Array:
        return self._half_step(self._half_step(states, dual), dual, start=states, share=1)

    def source(self, move: Move, before: Array, after: Array) -> Array | None:
        if not move.steps.any():
            return None
        total, middle = np.zeros_like(after), (before + after) * (self._length / 4)
        for step, jump in zip(move.steps, move.kraus, strict=True):
            total += _on_right(jump, _on_left(step, middle)) + _on_right(step, _on_left(jump, middle))
        return self._half_step(total, dual=False)

    def collect(self, pulled: Array, before: Array, after: Array, gradient: Move) -> None:
        if len(gradient.kraus):
            pulled, middle = self._half_step(pulled, dual=True), (before + after) * (self._length / 4)
            for step, jump in zip(gradient.steps, gradient.kraus, strict=True):
                step += _products(pulled, _on_right(jump, middle)) + _right_products(pulled, _on_left(jump, middle))
