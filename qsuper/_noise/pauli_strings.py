"""What the kinds of Pauli noise share: lists of strings, and the stage that scales each string by its fidelity."""

from collections.abc import Iterable

import numpy as np

from qsuper._maps.pauli_channel import Rates, exponents, exponents_adjoint, local_terms
from qsuper._maps.paulis import LETTERS, digits, spell
from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array


def pair_terms(pairs: Iterable[tuple[int, int]], qubits: int) -> Array:
    """Return the numbers of the nine strings that act on both qubits of each pair."""
    local = local_terms(qubits).reshape(-1, 3)
    return np.array([local[first, :, None] + local[second] for first, second in pairs], int).ravel()


def by_label(rates: Rates, qubits: int) -> dict[str, float]:
    """Return the rates above zero under their Pauli labels, the largest first."""
    order = np.argsort(-rates.values, kind="stable")[: np.count_nonzero(rates.values)]
    labels = spell(digits(rates.terms[order], 4, qubits), LETTERS)
    return dict(zip(labels, rates.values[order].tolist(), strict=True))


class Fidelities(Stage):
    """y_Q = f_Q x_Q on states (rows, N^2), with the fidelity f_Q = exp(-2 sum of the rates that anticommute with Q).

    Subclasses take tables that hold only some of the strings Q.
    """

    def __init__(self, name: str, rates: Rates, dim: int) -> None:
        self.names = (name,)
        self.terms = rates.terms
        self.dim = dim
        self.fidelities, self.slopes = self.of_exponents(exponents(rates, dim))

    def of_exponents(self, exponents: Array) -> tuple[Array, Array]:
        """Return the fidelities, (N^2,), and their slopes in the exponents."""
        fidelities = np.exp(-exponents)
        return fidelities, -fidelities

    def scaled(self, x: Array, factors: Array) -> Array:
        """Return each entry times the factor of its string."""
        return x * factors

    def collected(self, w: Array, x: Array) -> Array:
        """Return the sum of w * x for each string, (N^2,)."""
        return np.einsum("rp,rp->p", w, x)

    def apply(self, x: Array) -> Array:
        return self.scaled(x, self.fidelities)

    def dual(self, w: Array) -> Array:
        return self.apply(w)

    def derivative(self, change: Change, x: Array) -> Array:
        moves = exponents(Rates(self.terms, change[self.names[0]]), self.dim)
        return self.scaled(x, moves * self.slopes)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {self.names[0]: exponents_adjoint(self.collected(w, x) * self.slopes, self.terms)}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {self.names[0]: exponents_adjoint(w * (x * self.slopes), self.terms)}
