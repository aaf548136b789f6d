"""The Pauli channel that acts last on a gate. It only scales Pauli expectations, so the kernels apply it exactly."""

from itertools import combinations, pairwise
from typing import Any

import numpy as np

from qsuper._ext import parities
from qsuper._maps.bits import excited
from qsuper._maps.pauli_channel import DEPOLARISATION, Rates, exponents_adjoint, local_terms, weights_of
from qsuper._noise.kinds import EVERY_PAIR_UP_TO, EVERY_STRING_UP_TO, BudgetChanges, GateNoise, Place, Rule, Setting
from qsuper._noise.pauli_strings import Fidelities, by_label, pair_terms
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property
from qsuper._support.threads import threads_for


class PauliAfter(GateNoise):
    """exp sum_k rate_k (P_k rho P_k - rho). A term is the number of its string, and term 0 is global depolarisation."""

    name = "pauli"
    place = Place.LAST

    def term_count(self, qubits: int) -> int:
        return 4**qubits

    def offers(self, setting: Setting) -> dict[Rule, Array]:
        if setting.is_generator:
            return {}
        first = local_terms(setting.qubits)
        if setting.dim > 2:  # on one qubit, global depolarisation is no different from the three rates
            first = np.append(first, DEPOLARISATION)
        if not setting.resolves_qubits:
            return {Rule.FIRST: first}
        return {Rule.FIRST: first, Rule.WITH_FLOOR: _correlated_terms(setting.qubits)}

    def has_full_rank(self, terms: Array) -> Array:
        return terms == DEPOLARISATION

    def stage(self, rates: Rates, dim: int) -> Stage:
        return Fidelities(self.name, rates, dim)

    def on_observables(self, rates: Rates, dim: int, strings: Array) -> Stage:
        """Return its stage on measured Pauli strings, whose numbers are by column, (1, M), or by row, (rows, 1)."""
        return _OnObservables(self.name, rates, dim, strings)

    def on_parities(self, rates: Rates, letters: Array) -> Stage:
        """Return its stage on the parities of bits that were measured along `letters`, (rows, qubits), with X = 1."""
        return _OnParities(self.name, rates, letters)

    def floor_fields(self, rates: Rates, qubits: int) -> dict[str, Any]:
        is_correlated = weights_of(rates.terms) > 1
        correlated = Rates(rates.terms[is_correlated], rates.values[is_correlated])
        depolarisation = rates.values[rates.terms == DEPOLARISATION].sum()
        return {"depolarisation": float(depolarisation), "correlated": by_label(correlated, qubits)}

    def local_paulis(self, rates: Rates, qubits: int) -> Array:
        return rates.dense(4**qubits)[local_terms(qubits)].reshape(-1, 3)

    def budget_changes(self, changes: Rates, unitary: Array) -> BudgetChanges:
        return BudgetChanges(changes.values.sum(axis=1), changes)


def _correlated_terms(qubits: int) -> Array:
    """Return the strings on several qubits, as many as the size allows."""
    if qubits <= EVERY_STRING_UP_TO:
        return np.arange(1, 4**qubits)
    pairs = combinations(range(qubits), 2) if qubits <= EVERY_PAIR_UP_TO else pairwise(range(qubits))
    return pair_terms(pairs, qubits)


class _OnSomeStrings(Fidelities):
    strings: Array
    """The number of the Pauli string of each entry of the table."""

    def scaled(self, x: Array, factors: Array) -> Array:
        return x * factors[self.strings]

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        slopes = exponents_adjoint(np.diag(self.slopes), self.terms).astype(x.dtype)[self.strings]
        by_row = (w.astype(x.dtype) * x).swapaxes(0, 1)
        return {self.names[0]: (by_row @ slopes).swapaxes(0, 1)}


class _OnObservables(_OnSomeStrings):
    def __init__(self, name: str, rates: Rates, dim: int, strings: Array) -> None:
        super().__init__(name, rates, dim)
        self.strings = strings

    def collected(self, w: Array, x: Array) -> Array:
        sums = np.einsum("rm,rm->m", w, x) if len(self.strings) == 1 else (w * x).ravel()
        return np.bincount(self.strings.ravel(), sums, self.dim**2)


class _OnParities(_OnSomeStrings):
    """The parity of each subset of the measured bits, (rows, N), is the expectation of a Pauli string."""

    def __init__(self, name: str, rates: Rates, letters: Array) -> None:
        super().__init__(name, rates, 2 ** letters.shape[1])
        self._letters = letters

    @cached_property
    def strings(self) -> Array:  # type: ignore[override]
        places = 4 ** np.arange(self._letters.shape[1])[::-1]
        return (self._letters * places) @ excited(self.dim)

    def scaled(self, x: Array, factors: Array) -> Array:
        if x.ndim > 2:
            return super().scaled(x, factors)
        out = np.empty(x.shape, x.dtype)
        parities.scale(self._letters, factors.astype(x.dtype), np.ascontiguousarray(x), out, threads_for(64 * x.size))
        return out

    def collected(self, w: Array, x: Array) -> Array:
        sums = np.zeros(self.dim**2)
        parities.collect(self._letters, np.ascontiguousarray(w, x.dtype), np.ascontiguousarray(x), sums)
        return sums
