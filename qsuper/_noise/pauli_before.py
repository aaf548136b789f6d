"""Pauli errors before the core. The gate spreads them, so that no few errors after it could stand in for them."""

from itertools import combinations
from typing import Any

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import NO_RATES, Rates, local_terms
from qsuper._noise.kinds import EVERY_PAIR_UP_TO, EVERY_STRING_UP_TO, BudgetChanges, InnerNoise, Place, Rule, Setting
from qsuper._noise.pauli_strings import Fidelities, by_label, pair_terms
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger


class _Mixture(Fidelities):
    """At most one of the errors happens, each with its rate as its chance. That keeps the rank of the map low."""

    def of_exponents(self, exponents: Array) -> tuple[Array, Array]:
        return 1 - exponents, -np.ones(len(exponents))


def _after_errors(core: Factors, terms: Array) -> Array:
    """Return A_a P for each Pauli string P and each operator of the core, (terms * r, N, N)."""
    masks = pauli_basis.masks(np.repeat(terms, core.size), core.dim.bit_length() - 1)
    adjoints = pauli_basis.strings_times(*masks, np.tile(dagger(core.operators), (len(terms), 1, 1)))
    return np.ascontiguousarray(dagger(adjoints))


class PauliBefore(InnerNoise):
    """rho -> (1 - sum p) rho + sum p P rho P. A term is the number of its Pauli string."""

    name = "before"
    place = Place.BEFORE_CORE

    def term_count(self, qubits: int) -> int:
        return 4**qubits if qubits else 0

    def offers(self, setting: Setting) -> dict[Rule, Array]:
        qubits = setting.qubits
        if setting.is_generator or not setting.resolves_qubits or not 1 < qubits <= EVERY_PAIR_UP_TO:
            return {}
        pairs = combinations(range(qubits), 2) if qubits <= EVERY_STRING_UP_TO else []
        return {Rule.IF_LIKELY: np.r_[local_terms(qubits), pair_terms(pairs, qubits)]}

    def stage(self, rates: Rates, dim: int) -> Stage:
        return _Mixture(self.name, rates, dim)

    def joined(self, core: Factors, rates: Rates) -> Factors:
        is_possible = rates.values > 0
        chances = rates.values[is_possible]
        erred = Factors(_after_errors(core, rates.terms[is_possible]), np.outer(chances, core.weights).ravel())
        return core.scaled(1 - chances.sum()).plus(erred)

    def after_event(self, core: Factors, term: int) -> Factors:
        return Factors(_after_errors(core, np.array([term])), core.weights)

    def floor_fields(self, rates: Rates, qubits: int) -> dict[str, Any]:
        return {self.name: by_label(rates, qubits)}

    def budget_changes(self, changes: Rates, unitary: Array) -> BudgetChanges:
        erred = _after_errors(Factors(unitary[None], np.ones(1)), changes.terms)
        shares = abs(pauli_basis.coefficients(erred @ dagger(unitary))) ** 2  # of each string after the gate
        variances = (changes.values**2).sum(axis=0) @ shares**2
        return BudgetChanges(changes.values.sum(axis=1), NO_RATES, variances)
