"""The Pauli channel of the floor. It acts on any table of Pauli expectations, so all designs share it."""

from functools import cached_property

import numpy as np

from qsuper._ext import parities
from qsuper._maps.inner_noise import excited
from qsuper._maps.pauli_channel import Rates, exponents, exponents_adjoint
from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array
from qsuper._support.threads import threads_for


class PauliNoise(Stage):
    """y_Q = f_Q x_Q on states (rows, N^2), with the fidelity f_Q = exp(-2 sum of the rates that anticommute with Q).

    Subclasses take tables that hold only some of the strings Q.
    """

    def __init__(self, name: str, rates: Rates, dim: int) -> None:
        self.names, self._terms, self._dim = (name,), rates.terms, dim
        self._fidelities, self._slopes = self._of_exponents(exponents(rates, dim))

    def _of_exponents(self, exponent: Array) -> tuple[Array, Array]:
        """The fidelities, and their slopes in the exponents."""
        return (fidelities := np.exp(-exponent)), -fidelities

    def _scaled(self, x: Array, factors: Array) -> Array:
        """Each entry times the factor of its string."""
        return x * factors

    def _collected(self, w: Array, x: Array) -> Array:
        """The sum of w * x for each string."""
        return np.einsum("rp,rp->p", w, x)

    def apply(self, x: Array) -> Array:
        return self._scaled(x, self._fidelities)

    def dual(self, w: Array) -> Array:
        return self.apply(w)

    def derivative(self, change: Change, x: Array) -> Array:
        return self._scaled(x, exponents(Rates(self._terms, change[self.names[0]]), self._dim) * self._slopes)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {self.names[0]: exponents_adjoint(self._collected(w, x) * self._slopes, self._terms)}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {self.names[0]: exponents_adjoint(w * (x * self._slopes), self._terms)}


class PauliMixture(PauliNoise):
    """At most one of the errors happens, each with its rate as its chance. That keeps the rank of the map low."""

    def _of_exponents(self, exponent: Array) -> tuple[Array, Array]:
        return 1 - exponent, -np.ones(len(exponent))


class _OnSomeStrings(PauliNoise):
    """`strings` numbers the Pauli string of each entry of the table."""

    strings: Array

    def _scaled(self, x: Array, factors: Array) -> Array:
        return x * factors[self.strings]

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        slopes = exponents_adjoint(np.diag(self._slopes), self._terms).astype(x.dtype)[self.strings]
        return {"pauli": ((w.astype(x.dtype) * x).swapaxes(0, 1) @ slopes).swapaxes(0, 1)}


class OnObservables(_OnSomeStrings):
    """`strings` numbers the observable of each column, (1, M), or of each row, (rows, 1)."""

    def __init__(self, rates: Rates, dim: int, strings: Array) -> None:
        super().__init__("pauli", rates, dim)
        self.strings = strings

    def _collected(self, w: Array, x: Array) -> Array:
        sums = np.einsum("rm,rm->m", w, x) if len(self.strings) == 1 else (w * x).ravel()
        return np.bincount(self.strings.ravel(), sums, self._dim**2)


class OnParities(_OnSomeStrings):
    """On the parities of each subset of the measured bits, (rows, N). `letters` has each qubit's axis, X = 1."""

    def __init__(self, rates: Rates, letters: Array) -> None:
        super().__init__("pauli", rates, 2 ** letters.shape[1])
        self._letters = letters

    @cached_property
    def strings(self) -> Array:  # type: ignore[override]
        return self._letters * 4 ** np.arange(self._letters.shape[1])[::-1] @ excited(self._dim)

    def _scaled(self, x: Array, factors: Array) -> Array:
        if x.ndim > 2:
            return super()._scaled(x, factors)
        out = np.empty(x.shape, x.dtype)
        parities.scale(self._letters, factors.astype(x.dtype), np.ascontiguousarray(x), out, threads_for(64 * x.size))
        return out

    def _collected(self, w: Array, x: Array) -> Array:
        sums = np.zeros(self._dim**2)
        parities.collect(self._letters, np.ascontiguousarray(w, x.dtype), np.ascontiguousarray(x), sums)
        return sums
