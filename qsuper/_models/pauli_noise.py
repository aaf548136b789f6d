"""The Pauli channel of the floor. It acts on any table of Pauli expectations, so all designs share it."""

import numpy as np

from qsuper._ext import parities
from qsuper._maps.pauli_channel import Rates, exponents, exponents_adjoint
from qsuper._models.chain import Stage
from qsuper._models.parameters import Change, Gradient
from qsuper._support.arrays import Array
from qsuper._support.threads import threads_for


class PauliNoise(Stage):
    """y_Q = f_Q x_Q on states (rows, N^2), with the fidelity f_Q = exp(-2 sum of the rates that anticommute with Q).

    Subclasses take tables that hold only some of the strings Q.
    """

    def __init__(self, name: str, rates: Rates, dim: int) -> None:
        self.names, self._terms, self._dim = (name,), rates.terms, dim
        self._fidelities = np.exp(-exponents(rates, dim))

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
        return self._scaled(x, -exponents(Rates(self._terms, change[self.names[0]]), self._dim) * self._fidelities)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {self.names[0]: exponents_adjoint(-self._collected(w, x) * self._fidelities, self._terms)}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {self.names[0]: exponents_adjoint(w * -self.apply(x), self._terms)}


class OnObservables(PauliNoise):
    """`strings` numbers the observable of each column, (1, M), or of each row, (rows, 1)."""

    def __init__(self, rates: Rates, dim: int, strings: Array) -> None:
        super().__init__("pauli", rates, dim)
        self._strings = strings

    def _scaled(self, x: Array, factors: Array) -> Array:
        return x * factors[self._strings]

    def _collected(self, w: Array, x: Array) -> Array:
        sums = np.einsum("rm,rm->m", w, x) if len(self._strings) == 1 else (w * x).ravel()
        return np.bincount(self._strings.ravel(), sums, self._dim**2)


class OnParities(PauliNoise):
    """On the parities of each subset of the measured bits, (rows, N). `letters` has each qubit's axis, X = 1."""

    def __init__(self, rates: Rates, letters: Array) -> None:
        super().__init__("pauli", rates, 2 ** letters.shape[1])
        self._letters = letters

    def _scaled(self, x: Array, factors: Array) -> Array:
        out = np.empty(x.shape, x.dtype)
        parities.scale(self._letters, factors.astype(x.dtype), np.ascontiguousarray(x), out, threads_for(64 * x.size))
        return out

    def _collected(self, w: Array, x: Array) -> Array:
        sums = np.zeros(self._dim**2)
        parities.collect(self._letters, np.ascontiguousarray(w, x.dtype), np.ascontiguousarray(x), sums)
        return sums
