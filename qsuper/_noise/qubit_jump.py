"""Noise in which each qubit may make one jump after the gate. A subclass gives only a name and that jump."""

from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from qsuper._maps.bits import excited
from qsuper._maps.factors import Factors, composed
from qsuper._maps.pauli_channel import Rates, local_terms
from qsuper._noise.kinds import (
    EVERY_PAIR_UP_TO,
    EVERY_STRING_UP_TO,
    BudgetChanges,
    Causes,
    InnerNoise,
    Measured,
    Rule,
    Setting,
)
from qsuper._stages.chain import Stage
from qsuper._stages.qubitwise import OnEachQubit, Table
from qsuper._support.arrays import Array, dagger
from qsuper._support.cached import cached_property

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _transfer(left: Array, right: Array) -> Array:
    """Return the real part of the Pauli transfer matrix of rho -> left rho right^H, (..., 4, 4)."""
    return np.einsum("aij,...jk,bkl,...il->...ab", _PAULIS, left, _PAULIS, right.conj()).real / 2


class QubitJump(InnerNoise):
    """Qubit q has the Kraus operators sqrt(g) J and sqrt(1 - g J^H J). Term q is its chance g."""

    jump: Array
    """J, a traceless 2 x 2 matrix whose largest singular value is 1."""
    rule = Rule.IF_SIGNIFICANT

    def __init__(self) -> None:
        jump = self.jump
        if jump.shape != (2, 2) or abs(np.trace(jump)) + abs(np.linalg.norm(jump, 2) - 1) > 1e-9:
            raise ValueError(
                f"The jump of {self.name!r} must be 2 x 2 and traceless, with a largest singular value of 1; got "
                f"{jump.tolist()}. For a Lindbladian, subclass JumpNoise instead."
            )

    def term_count(self, qubits: int) -> int:
        return qubits

    def offers(self, setting: Setting) -> dict[Rule, Array]:
        if setting.is_generator or not setting.resolves_qubits or setting.qubits > EVERY_PAIR_UP_TO:
            return {}
        return {self.rule: np.arange(setting.qubits)}

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of J^H J, which tell how likely each state is to jump."""
        return np.linalg.eigh(dagger(self.jump) @ self.jump)

    def _with_eigenvalues(self, eigenvalues: Array) -> Array:
        vectors = self._spectrum[1]
        return (vectors * eigenvalues[..., None, :]) @ dagger(vectors)

    def stage(self, rates: Rates, dim: int) -> Stage:
        qubits = dim.bit_length() - 1
        chances = np.minimum(rates.dense(qubits), 1 - 1e-9)
        roots = np.sqrt(1 - np.outer(chances, self._spectrum[0]))
        stays = self._with_eigenvalues(roots)
        stay_slopes = self._with_eigenvalues(-self._spectrum[0] / (2 * roots))
        jumped = _transfer(self.jump, self.jump)
        values = _transfer(stays, stays) + chances[:, None, None] * jumped
        slopes = 2 * _transfer(stay_slopes, stays) + jumped
        is_own_qubit = np.eye(qubits)[rates.terms, :, None, None, None]
        table = Table(values[:, None], {self.name: is_own_qubit * slopes[:, None]})
        return OnEachQubit(table, np.zeros((1, qubits), int))

    def joined(self, core: Factors, rates: Rates) -> Factors:
        bits = excited(core.dim)
        qubits = len(bits)
        chances = np.minimum(rates.dense(qubits), 1)
        eigenvalues, vectors = self._spectrum
        stays = self._with_eigenvalues(np.sqrt(np.maximum(1 - np.outer(chances, eigenvalues), 0)))
        jumps = np.sqrt(chances)[:, None, None] * self.jump
        chance_by_state = chances[:, None] * eigenvalues[bits]
        operators = []
        chance_of_none = np.ones(core.dim)
        # Of many qubits, at most one jumps at a time.
        for count in range(1, 1 + (qubits if qubits <= EVERY_STRING_UP_TO else 1)):
            for jumping in combinations(np.flatnonzero(chances), count):
                has_jumped = np.isin(np.arange(qubits), jumping)
                operators.append(reduce(np.kron, np.where(has_jumped[:, None, None], jumps, stays)))
                chance_of_none -= np.where(has_jumped[:, None], chance_by_state, 1 - chance_by_state).prod(axis=0)
        states = reduce(np.kron, [vectors] * qubits)
        no_jump = (states * np.sqrt(np.maximum(chance_of_none, 0))) @ dagger(states)
        kraus = np.array([no_jump, *operators], complex)
        return composed(Factors(kraus, np.ones(len(kraus))), core)

    def after_event(self, core: Factors, term: int) -> Factors:
        """identity + D[J] has the operators 1 - A, J and A, for A = J^H J / 2. The last has the weight -1."""
        damping = dagger(self.jump) @ self.jump / 2
        local = np.array([np.eye(2) - damping, self.jump, damping], complex)
        by_bit = core.operators.reshape(core.size * 2**term, 2, -1)
        operators = (local[:, None] @ by_bit).reshape(-1, core.dim, core.dim)
        return Factors(operators, np.outer([1, 1, -1], core.weights).ravel())

    @cached_property
    def pauli_shares(self) -> Array:
        """The chances of X, Y and Z errors that a chance of 1 brings with it."""
        return abs(np.einsum("kij,ji->k", _PAULIS[1:], self.jump) / 2) ** 2

    @cached_property
    def fall(self) -> float:
        """By how much a chance of 1 raises Z, on average over all states."""
        return float(_transfer(self.jump, self.jump)[3, 0] - _transfer(dagger(self.jump), dagger(self.jump))[3, 0])

    def floor_fields(self, rates: Rates, qubits: int) -> dict[str, Any]:
        return {self.name: rates.dense(qubits)}

    def local_paulis(self, rates: Rates, qubits: int) -> Array:
        return np.outer(rates.dense(qubits), self.pauli_shares)

    def budget_changes(self, changes: Rates, unitary: Array) -> BudgetChanges:
        qubits = len(unitary).bit_length() - 1
        by_qubit = changes.values @ np.eye(qubits)[changes.terms]
        paulis = Rates(local_terms(qubits), np.kron(by_qubit, self.pauli_shares))
        return BudgetChanges(paulis.values.sum(axis=1), paulis, falls=self.fall * by_qubit)

    def causes(self, fitted: Measured, falls: Measured) -> Causes | None:
        return Causes([self.name] * len(fitted.values), fitted.values, fitted.errors, self.pauli_shares, self.fall)
