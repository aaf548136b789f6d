"""The terms that a generator may have beside its core: L = core + sum_k theta_k L_k, each -i [H_k, .] or D[J_k].

A fit holds the theta in two blocks. The terms of HAMILTONIAN are numbered as the Pauli strings, and those of JUMPS as
each subsystem's default jumps. The operators that a user names come after those, in the user's order.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from qsuper._maps import operators, paulis
from qsuper._maps.factors import Factors, lindblad_parts, lindbladian
from qsuper._maps.operators import Sparse
from qsuper._maps.pauli_channel import Rates
from qsuper._noise import dissipators
from qsuper._noise.table import GENERATOR_NOISE
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property

DENSE_UP_TO = 64
"""The dimension up to which terms are cheap to hold, decompose and diagonalise as dense matrices."""

HAMILTONIAN = "hamiltonian"
JUMPS = GENERATOR_NOISE.name


@dataclass(frozen=True, eq=False)
class Term:
    """rho -> G rho + rho G^H + sum J rho J^H, for the drift G and the jumps J. A term of H has no jump."""

    name: str
    operator: Sparse
    """H or J. Several jumps that share a rate lie one below the other, (k N, N)."""
    is_jump: bool
    unit: float = 1.0
    """The coefficient that a user reads, over the fit's own."""

    @cached_property
    def drift(self) -> Sparse:
        return -0.5 * operators.adjoint(self.operator) @ self.operator if self.is_jump else -1j * self.operator

    @cached_property
    def jumps(self) -> list[Sparse]:
        return operators.unstacked(self.operator) if self.is_jump else []

    @property
    def steps(self) -> tuple[Array, Array]:
        """Dense steps and partners, (1 + jumps, N, N). The term is the Hermitian part of sum step rho partner^H."""
        return self._kept_steps if self.operator.shape[1] <= DENSE_UP_TO else self._dense_steps()

    @cached_property
    def _kept_steps(self) -> tuple[Array, Array]:
        return self._dense_steps()

    def _dense_steps(self) -> tuple[Array, Array]:
        jumps = [jump.toarray() for jump in self.jumps]
        identity = np.eye(self.operator.shape[1], dtype=complex)
        return np.array([2 * self.drift.toarray(), *jumps]), np.array([identity, *jumps])


def single_jumps(terms: list[Term]) -> tuple[list[Sparse], Array]:
    """Return all the jumps of some terms, and a matrix, (terms, jumps), that sums over those of each term."""
    owners = np.arange(len(terms)).repeat([len(term.jumps) for term in terms])
    return [jump for term in terms for jump in term.jumps], 1.0 * (np.arange(len(terms))[:, None] == owners)


@dataclass(frozen=True, eq=False)
class Terms:
    """Looks up a term by its block and number.

    Attributes:
        dims: The sizes of the subsystems.
        hamiltonian: The user's terms of H, by name.
        jumps: The user's jumps, by name. With None, each subsystem has the default ones.
        further: Beside the default jumps, those of the further kinds of noise. They are numbered as a user's are.
        fixed: The coefficients that the user knows, by name and in the user's units.
        is_inverted: Whether the qubits rest in |1>, so that heating and decay change their roles.
    """

    dims: tuple[int, ...]
    hamiltonian: Mapping[str, Sparse] = field(default_factory=dict)
    jumps: Mapping[str, Sparse] | None = None
    further: Mapping[str, Sparse] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    is_inverted: bool = False
    _known: dict[tuple[str, int], Term] = field(default_factory=dict, repr=False)

    @property
    def dim(self) -> int:
        return math.prod(self.dims)

    @property
    def sites(self) -> int:
        return len(self.dims)

    @cached_property
    def own_jumps(self) -> Mapping[str, Sparse]:
        """The jumps that are numbered after the default ones."""
        return self.further if self.jumps is None else self.jumps

    @property
    def rare_jumps(self) -> Array:
        """The numbers of the jumps that join one at a time, if at all: those about X and Y, and the further kinds."""
        if self.jumps is not None:
            return np.empty(0, int)
        about_x_and_y = self._default_jumps(*range(dissipators.DEPHASING + 1, len(dissipators.JUMP_AXES)))
        return np.r_[about_x_and_y, self.own_numbers(JUMPS)]

    def own_numbers(self, block: str) -> Array:
        """Return the numbers of the user's operators in a block."""
        if block == HAMILTONIAN:
            return self.dim**2 + np.arange(len(self.hamiltonian))
        return len(dissipators.JUMP_AXES) * self.sites + np.arange(len(self.own_jumps))

    def _default_jumps(self, *kinds: int) -> Array:
        """Return the numbers of these kinds of jump on every subsystem."""
        return (len(dissipators.JUMP_AXES) * np.arange(self.sites)[:, None] + kinds).ravel()

    @property
    def usual_jumps(self) -> Array:
        """The numbers of the jumps that a fit always lists: the user's, or each subsystem's decay and dephasing."""
        if self.jumps is not None:
            return self.own_numbers(JUMPS)
        return self._default_jumps(dissipators.DECAY, dissipators.DEPHASING)

    @property
    def likely_jumps(self) -> Array:
        """The numbers of the jumps that a fit over time starts with: the usual ones, or their mirror image."""
        if not self.is_inverted:
            return self.usual_jumps
        return self._default_jumps(dissipators.HEATING, dissipators.DEPHASING)

    @property
    def heating(self) -> Array:
        """The numbers of the jumps that lead away from rest. They join the likely ones if they beat chance."""
        kind = dissipators.DECAY if self.is_inverted else dissipators.HEATING
        return self._default_jumps(kind) if self.jumps is None else np.empty(0, int)

    def relaxation(self, numbers: Array) -> Array:
        """Return what each of these default jumps adds to each qubit's 1 / T1 and 1 / T2, roughly, (2, qubits, K)."""
        sites, kinds = np.divmod(numbers, len(dissipators.JUMP_AXES))
        shares = np.where(kinds == dissipators.DEPHASING, [[0], [1]], [[1.0], [0.5]])
        return dissipators.RATE_UNIT * shares[:, None] * (sites == np.arange(self.sites)[:, None])

    def _looked_up(self, block: str, number: int) -> Term:
        """Return the term of this number: a user's operator, a Pauli string or a default jump."""
        own = self.own_numbers(block)
        if len(own) and number >= own[0]:
            named = self.hamiltonian if block == HAMILTONIAN else self.own_jumps
            name = list(named)[number - own[0]]
            # Entries of about 1 keep the fit free of the user's units. A power of two changes no digit.
            scale = 2.0 ** round(math.log2(abs(named[name].data).max()))
            return Term(name, named[name] / scale, block == JUMPS, scale ** (-2 if block == JUMPS else -1))
        if block == HAMILTONIAN:
            qubits = self.dim.bit_length() - 1
            (label,) = paulis.spell(paulis.digits(np.array([number]), 4, qubits), paulis.LETTERS)
            return Term(label, operators.pauli_string(number, qubits), is_jump=False)
        site, kind = divmod(number, len(dissipators.JUMP_AXES))
        name = f"{dissipators.NAMES[kind]} {site}"
        if name in self.hamiltonian and kind not in (dissipators.DECAY, dissipators.DEPHASING):
            name += " (jump)"
        return Term(name, dissipators.jump_operator(number, self.dims), True, dissipators.RATE_UNIT)

    def term(self, block: str, number: int) -> Term:
        if (block, number) not in self._known:
            self._known[block, number] = self._looked_up(block, number)
        return self._known[block, number]

    def listed(self, block: str, numbers: Array) -> list[Term]:
        return [self.term(block, number) for number in numbers.tolist()]

    def each(self, rates: Mapping[str, Rates]) -> Iterator[tuple[Term, float]]:
        """Yield each term of the two blocks with its value, those of H first. Other blocks are passed over."""
        for block in (HAMILTONIAN, JUMPS):
            if block in rates:
                yield from zip(self.listed(block, rates[block].terms), rates[block].values.tolist(), strict=True)

    def fixed_values(self, block: str, numbers: Array) -> Array:
        """Return the value at which each of these terms is held, in the fit's units; NaN for one that is free."""
        return np.array([self.fixed.get(term.name, math.nan) / term.unit for term in self.listed(block, numbers)])

    def generator(self, rates: Mapping[str, Rates]) -> Factors:
        """Return the sum of the terms, on dense operators."""
        hamiltonian = np.zeros((self.dim, self.dim), complex)
        jumps = []
        weights = []
        for term, value in self.each(rates):
            if not term.is_jump:
                hamiltonian[operators.row_numbers(term.operator), term.operator.indices] += value * term.operator.data
            elif value > 0:
                jumps += [jump.toarray() for jump in term.jumps]
                weights += len(term.jumps) * [value]
        return lindbladian(hamiltonian, Factors(np.reshape(jumps, (-1, self.dim, self.dim)), np.array(weights)))


class NamedFit(NamedTuple):
    """The named part of a fitted generator.

    Attributes:
        blocks: The coefficients. A fit with named terms of H also has its origin, misreading and response here.
        covariance: That of the coefficients in the user's units, (K, K). It is infinite on the diagonal where one is
            unseen, and NaN for a fit that release 1.2 saved.
    """

    terms: Terms
    blocks: dict[str, Rates]
    covariance: Array

    @property
    def has_hamiltonian(self) -> bool:
        return HAMILTONIAN in self.blocks

    @property
    def coefficients(self) -> dict[str, float]:
        return {term.name: term.unit * value for term, value in self.terms.each(self.blocks)}

    @property
    def standard_errors(self) -> dict[str, float]:
        return dict(zip(self.coefficients, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))


def overlaps(terms: list[Term]) -> Array:
    """Return the Frobenius inner products of the terms as maps, (K, K), from products of their operators alone."""
    if not terms:
        return np.empty((0, 0))
    dim = terms[0].operator.shape[1]
    drifts = operators.flattened([term.drift for term in terms], dim)
    each, sums = single_jumps(terms)
    jumps = operators.flattened(each, dim)
    drift_traces = np.array([term.drift.trace() for term in terms])
    jump_traces = np.array([jump.trace() for jump in each])
    of_drifts = dim * (drifts.conj() @ drifts.T).toarray() + np.outer(drift_traces, drift_traces)
    across = (drifts.conj() @ jumps.T).toarray() * jump_traces.conj() @ sums.T
    of_jumps = sums @ abs((jumps.conj() @ jumps.T).toarray()) ** 2 @ sums.T
    return 2 * (of_drifts + across + across.T).real + of_jumps


def sparse_terms(generator: Factors) -> tuple[list[Term], Array]:
    """Return a generator as terms and their coefficients. There are none if dense products would be quicker."""
    hamiltonian, jumps = lindblad_parts(generator)
    terms = []
    for place, dense in enumerate([hamiltonian, *jumps.operators]):
        is_entry = abs(dense) > 1e-15 * generator.dim**0.5 * abs(dense).max()
        terms.append(Term("", scipy.sparse.csr_array(dense * is_entry), is_jump=place > 0))
    entries = sum(2 * generator.dim * term.drift.nnz + term.is_jump * term.operator.nnz**2 for term in terms)
    is_quicker = not jumps.size or entries < generator.dim**3 * (1 + 2 * jumps.size) / 4
    return (terms, np.r_[1, jumps.weights]) if is_quicker else ([], np.empty(0))
