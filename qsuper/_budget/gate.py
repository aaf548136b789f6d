"""The budget of a gate."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from qsuper._budget import rotation
from qsuper._budget.report import Budget, Line, Term, entry, labelled_lines, outstanding
from qsuper._budget.table import PauliTable
from qsuper._maps import pauli_basis, pauli_channel
from qsuper._maps.factors import Factors, dual_on_identity
from qsuper._maps.inner_noise import excited
from qsuper._maps.pauli_channel import Rates, local_terms
from qsuper._support.arrays import Array, dagger

_SHOWN, DUST = 5, 1e-9
NOTHING = np.empty(0)


@dataclass(frozen=True, eq=False)
class GateBudget(Budget):
    """The error E = K∘target^-1 of a gate. What is given by Pauli label or by qubit is empty without qubits.

    Attributes:
        infidelity: One minus the process fidelity.
        incoherent: One minus the largest weight of E: the part that no better calibration removes.
        coherent: The rest of the infidelity.
        hamiltonian: Label -> h, where the unitary part of E's leading operator is exp(-i sum h P). Of several such
            sums it is the one with least on terms of many qubits.
        pauli: Label -> the diagonal of E's chi matrix, which a simulator can take as its noise.
        unitary: The unitary nearest to the gate.
        rates: Label -> the rate of the twirled error in a Pauli-Lindblad model, as Qiskit's PauliLindbladMap takes it.
            They are NaN for an error so large that it has no such form.
        decay: For each qubit, the chance of falling from 1 to 0, less that of rising.
        leakage: The mean population that is lost, or that leaves the target's space.
        standard_errors: A budget that holds the standard error of each figure; None for a bare map.
    """

    infidelity: float
    incoherent: float
    coherent: float
    hamiltonian: PauliTable
    pauli: PauliTable
    unitary: Array
    rates: PauliTable
    decay: Array
    leakage: float
    standard_errors: "GateBudget | None" = None
    _random: Array = field(default_factory=lambda: NOTHING, repr=False)
    """The chances of the Pauli errors that are left once the rotation is undone."""
    _falls: Array = field(default_factory=lambda: NOTHING, repr=False)
    """`decay`, less what uneven loss adds to it."""
    _qubits: tuple[int, ...] = field(default=(), repr=False)

    def _bars(self, name: str) -> Array | None:
        errors = getattr(self.standard_errors, name, None)
        return None if errors is None else np.atleast_1d(getattr(errors, "_values", errors))

    def _total(self, name: str, indent: str = "  ") -> Line:
        error = None if self.standard_errors is None else getattr(self.standard_errors, name)
        return Line(Term(name), indent + name, max(getattr(self, name), 0.0), error)

    def _incoherent_lines(self) -> list[Line]:
        lines, chances = [self._total("incoherent")], self._random.copy()
        if outstanding(np.array([self.leakage]), self._bars("leakage"), DUST, 1):
            lines.append(self._total("leakage")._replace(caption="    lost or leaked"))
        for qubit in outstanding(self._falls, self._bars("decay"), DUST, _SHOWN, signed=True):
            caption = f"    {'decay' if self._falls[qubit] > 0 else 'heating'} of qubit {self._qubits[qubit]}"
            lines.append(
                Line(Term("decay", qubit), caption, abs(self._falls[qubit]), entry(self._bars("decay"), qubit))
            )
            chances[local_terms(len(self.decay))[3 * qubit : 3 * qubit + 2]] -= abs(self._falls[qubit]) / 4
        chances[:1], errors = 0, self._bars("_random")
        places = outstanding(chances, errors, max(DUST, self.incoherent / 1000), _SHOWN)
        return lines + labelled_lines("pauli", "    chance of {}", chances, errors, places)

    def _coherent_lines(self) -> list[Line]:
        values, errors = self.hamiltonian._values, self._bars("hamiltonian")
        places = outstanding(values, errors, DUST, _SHOWN, signed=True)
        return [self._total("coherent"), *labelled_lines("hamiltonian", "    rotation h of {}", values, errors, places)]

    def lines(self) -> list[Line]:
        parts = self._incoherent_lines(), self._coherent_lines()
        first, second = parts[::-1] if self.coherent > self.incoherent else parts
        return [self._total("infidelity", ""), *first, *second]


def pauli_chances(core: Factors, rates: Rates) -> Array:
    chances = core.weights @ abs(pauli_basis.coefficients(core.operators)) ** 2
    return pauli_channel.convolved(rates, chances) if rates.values.any() else chances


def _lindblad_rates(chances: Array) -> Array:
    fidelities = pauli_channel.signed_sums(chances)
    if fidelities.min() <= 0:
        return np.full(len(chances), np.nan)
    return pauli_channel.signed_sums(np.log(fidelities)) / len(chances)


def z_signs(dim: int) -> Array:
    return 1.0 - 2 * excited(dim)


def gate_budget(parts: tuple[Factors, Rates], target: Array, infidelity: float, has_qubits: bool) -> GateBudget:
    """For a map that is given as operators and the Pauli channel after them."""
    (operators, weights), rates, dim = *parts, len(target)
    error = Factors(operators @ dagger(target), weights)
    weight, leading = rotation.leading_operator(error, rates)
    turn, kept = scipy.linalg.polar(leading)[0], dual_on_identity(error).diagonal().real
    incoherent = 1 - weight / dim
    empty, totals = PauliTable(NOTHING), (infidelity, incoherent, infidelity - incoherent)
    budget = GateBudget(*totals, empty, empty, turn @ target, empty, NOTHING, float(1 - kept.mean()))
    if has_qubits:
        chances, spectrum = pauli_chances(error, rates), rotation.logarithm(turn)
        image = pauli_channel.applied(rates, dual_on_identity(Factors(dagger(error.operators), weights))[None])[0]
        decay = z_signs(dim) @ image.diagonal().real / dim
        budget = replace(
            budget,
            hamiltonian=PauliTable(np.r_[0, rotation.coefficients(*spectrum)[1:]], 1),
            pauli=PauliTable(chances),
            rates=PauliTable(_lindblad_rates(chances), 1),
            decay=decay,
            _random=pauli_chances(Factors(error.operators @ dagger(turn), weights), rates),
            _falls=decay - z_signs(dim) @ kept / dim,
            _qubits=tuple(range(len(decay))),
        )
    return budget
