"""exp(t L) as a Chebyshev series, for any linear L. One series gives the states at many times.

With A = 2 (L - centre) / radius, the terms are x_0 = x, x_1 = A x_0 / 2 and x_(k+1) = A x_k + x_(k-1). Then
exp(t L) x = exp(t centre) (J_0 x_0 + 2 sum_k J_k x_k), with the Bessel functions J_k at t radius.
It takes little more than one term for each radian (Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967).
"""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.special

from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul
from qsuper._support.progress import tick

TERMS_IN_A_RADIAN = 2
"""Roughly, for estimates of the work."""

_MOST_RADIANS = 24.0  # in a step, whose terms are all held at once
_MOST_GROWTH = 6.0  # the logarithm of how large the terms may get; they cancel, which loses digits
_MOST_TIMES = 32  # in a step
_MOST_TERMS = 100

Linear = Callable[[Array], Array]


class Step(NamedTuple):
    """One series. Its weights, (times + 1, terms), give the states at some of the times, and last at its own end."""

    times: range
    weights: Array

    def sums(self, terms: Array) -> Array:
        """Return the states, (times + 1, ...), from the terms."""
        return _combined(self.weights, terms)

    def shares(self, effects: Array) -> Array:
        """Return the effects on the terms from those on the states. It is the adjoint of `sums`."""
        return _combined(self.weights.T, effects)


def _combined(weights: Array, stack: Array) -> Array:
    reals = stack.reshape(len(stack), -1).view(stack.real.dtype)
    return matmul(weights.astype(reals.dtype), reals).view(stack.dtype).reshape(-1, *stack.shape[1:])


class Spectrum(NamedTuple):
    """A rectangle that holds <x, L x> for every unit x: centre +- width along the real axis, and +- i radius."""

    centre: float
    width: float
    radius: float

    @property
    def _growth(self) -> float:
        """The logarithm of the most by which a term exceeds the one before. It does so at the corners."""
        return cmath.acosh(1 + 1j * self.width / self.radius).real

    @property
    def stable_radians(self) -> float:
        """The longest series, in radians, whose terms stay small enough to keep their digits."""
        return _MOST_GROWTH / math.sinh(self._growth) if self._growth else math.inf

    @property
    def _longest_step(self) -> float:
        return min(_MOST_RADIANS, self.stable_radians) / self.radius

    def term_count(self, last: float) -> float:
        """Return about how many terms it takes to reach this time."""
        return TERMS_IN_A_RADIAN * _MOST_RADIANS * last / self._longest_step

    def _weights(self, lengths: Array, tolerance: float) -> Array:
        """Return the weights, (lengths, terms), of as many terms as the last length needs."""
        orders = np.arange(_MOST_TERMS)
        sizes = abs(scipy.special.jv(orders, self.radius * lengths[-1])) * np.exp(self._growth * orders)
        orders = orders[: 1 + orders[sizes > tolerance / 2].max(initial=2)]
        bessels = scipy.special.jv(orders, self.radius * lengths[:, None])
        return np.exp(self.centre * lengths[:, None]) * np.where(orders, 2, 1) * bessels

    def steps(self, moments: Array, tolerance: float) -> list[Step]:
        """Return the steps through these rising times. Together they err by the tolerance, relative to a state."""
        longest = self._longest_step
        tolerance /= 1 + moments[-1] // longest + len(moments) // _MOST_TIMES
        steps = []
        now = 0.0
        first = 0
        while first < len(moments):
            end = min(now + longest, moments[first : first + _MOST_TIMES][-1])
            times = range(first, int(np.searchsorted(moments, end, side="right")))
            steps.append(Step(times, self._weights(np.append(moments[times], end) - now, tolerance)))
            now = end
            first = times.stop
        return steps


def terms_of(step: Step, act: Linear, start: Array, sources: Iterator[Array] | None = None) -> Array:
    """Return the terms of a step, (terms, ...), for A = act. A derivative has `sources` to add to each A x_k."""
    terms = np.empty((step.weights.shape[1], *start.shape), start.dtype)
    terms[0] = start
    for order in range(len(terms) - 1):
        tick()
        image = act(terms[order])
        if sources is not None:
            image += next(sources)
        if order == 0:
            np.multiply(image, 0.5, out=terms[1])
        else:
            np.add(image, terms[order - 1], out=terms[order + 1])
    return terms


def pulled_back(dual: Linear, effects: Array) -> tuple[Array, Array]:
    """Return the effects on the start, and on each A x_k, (terms - 1, ...). It is the adjoint of `terms_of`.

    The effects on the terms are overwritten. `dual` is the adjoint of A.
    """
    for order in range(len(effects) - 1, 1, -1):
        tick()
        effects[order - 1] += dual(effects[order])
        effects[order - 2] += effects[order]
    effects[1] /= 2
    return effects[0] + dual(effects[1]), effects[1:]
