"""The budget of a gate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qsuper._budget import rotation
from qsuper._budget.report import Budget, Line, Term, entry, labelled_lines, outstanding
from qsuper._budget.table import SHOWN, PauliTable, values_of
from qsuper._maps import pauli_basis, pauli_channel
from qsuper._maps.bits import excited
from qsuper._maps.factors import Factors, dual_on_identity
from qsuper._maps.pauli_channel import NO_RATES, Rates, local_terms
from qsuper._noise.kinds import Measured
from qsuper._noise.table import FLOOR_NOISES, GATE_NOISES
from qsuper._support.arrays import Array, dagger

ROUNDING = 1e-9
NOTHING = np.empty(0)


class Incoherent(NamedTuple):
    """What the lines under "incoherent" are read from; or the standard errors of that."""

    chances: Array = NOTHING
    """Those of the Pauli errors that are left once the rotation is undone, (N^2,)."""
    falls: Array = NOTHING
    """Each qubit's chance of falling from 1 to 0, less what uneven loss adds to it."""
    floor: Mapping[str, Rates] = {}
    """The fitted rates of each kind of noise."""

    def rates_of(self, name: str) -> Array:
        return self.floor.get(name, NO_RATES).dense(FLOOR_NOISES[name].term_count(len(self.falls)))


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
    _parts: Incoherent = field(default=Incoherent(), repr=False)
    _qubits: tuple[int, ...] = field(default=(), repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)

    def _total(self, name: str, indent: str = "  ") -> Line:
        error = None if self.standard_errors is None else getattr(self.standard_errors, name)
        return Line(Term(name), indent + name, max(getattr(self, name), 0.0), error)

    def _leakage_lines(self) -> list[Line]:
        errors = None if self.standard_errors is None else np.array([self.standard_errors.leakage])
        if not outstanding(np.array([self.leakage]), errors, ROUNDING, 1):
            return []
        return [self._total("leakage")._replace(caption="    lost or leaked")]

    def _noise_lines(self) -> list[Line]:
        """Return the lines that each kind of noise claims, and then those of the Pauli errors that are left."""
        errors = None if self.standard_errors is None else self.standard_errors._parts
        chances = self._parts.chances.copy()
        falls = Measured(self._parts.falls.copy(), None if errors is None else errors.falls)
        local = local_terms(len(self._qubits)).reshape(-1, 3)
        lines = []
        for noise in sorted(GATE_NOISES, key=lambda noise: noise.is_read_from_map):
            fitted = Measured(self._parts.rates_of(noise.name), None if errors is None else errors.rates_of(noise.name))
            causes = noise.causes(fitted, falls)
            if causes is None:
                continue
            for qubit in outstanding(causes.values, causes.errors, ROUNDING, SHOWN, signed=True):
                value = float(causes.values[qubit])
                caption = f"    {causes.captions[qubit]} of qubit {self._qubits[qubit]}"
                error = entry(causes.errors, qubit)
                lines.append(Line(Term(noise.name, qubit), caption, abs(value), error, causes.pauli_shares.sum()))
                chances[local[qubit]] -= abs(value) * causes.pauli_shares
                falls.values[qubit] -= value * causes.fall
        chances[:1] = 0
        bars = None if errors is None else errors.chances
        places = outstanding(chances, bars, max(ROUNDING, self.incoherent / 1000), SHOWN)
        return lines + labelled_lines("pauli", "    chance of {}", chances, bars, places)

    def _rotation_lines(self) -> list[Line]:
        values = values_of(self.hamiltonian)
        errors = None if self.standard_errors is None else values_of(self.standard_errors.hamiltonian)
        places = outstanding(values, errors, ROUNDING, SHOWN, signed=True)
        return labelled_lines("hamiltonian", "    rotation h of {}", values, errors, places)

    def lines(self) -> list[Line]:
        incoherent = [self._total("incoherent"), *self._leakage_lines(), *self._noise_lines()]
        coherent = [self._total("coherent"), *self._rotation_lines()]
        larger_first = coherent + incoherent if self.coherent > self.incoherent else incoherent + coherent
        return [self._total("infidelity", ""), *larger_first]

    def value(self, term: Term) -> float:
        if hasattr(self, term.field):
            return super().value(term)
        return float(self._parts.rates_of(term.field)[int(term.key or 0)])


def pauli_chances(core: Factors, rates: Rates) -> Array:
    """Return the diagonal of the chi matrix, (N^2,), of a core that a Pauli channel follows."""
    chances = core.weights @ abs(pauli_basis.coefficients(core.operators)) ** 2
    return pauli_channel.convolved(rates, chances) if rates.values.any() else chances


def _lindblad_rates(chances: Array) -> Array:
    """Return the rates of the Pauli-Lindblad model with these chances of error, (N^2,); NaN if there is none."""
    fidelities = pauli_channel.signed_sums(chances)
    if fidelities.min() <= 0:
        return np.full(len(chances), np.nan)
    return pauli_channel.signed_sums(np.log(fidelities)) / len(chances)


def z_signs(dim: int) -> Array:
    """Return the diagonal of each qubit's Z, (qubits, N)."""
    return 1.0 - 2 * excited(dim)


def gate_budget(
    parts: tuple[Factors, Rates], floor: Mapping[str, Rates], target: Array, infidelity: float, has_qubits: bool
) -> GateBudget:
    """Return the budget of a map whose `parts`, operators and the Pauli channel after them, hold this `floor`."""
    gate, rates = parts
    dim = len(target)
    error = Factors(gate.operators @ dagger(target), gate.weights)
    weight, leading = rotation.leading_operator(error, rates)
    turn = scipy.linalg.polar(leading)[0]
    survivals = dual_on_identity(error).diagonal().real
    incoherent = 1 - weight / dim
    budget = GateBudget(
        infidelity=infidelity,
        incoherent=incoherent,
        coherent=infidelity - incoherent,
        hamiltonian=PauliTable(NOTHING),
        pauli=PauliTable(NOTHING),
        unitary=turn @ target,
        rates=PauliTable(NOTHING),
        decay=NOTHING,
        leakage=float(1 - survivals.mean()),
    )
    if not has_qubits:
        return budget
    chances = pauli_chances(error, rates)
    image_of_identity = dual_on_identity(Factors(dagger(error.operators), error.weights))
    populations = pauli_channel.applied(rates, image_of_identity[None])[0].diagonal().real
    falls = z_signs(dim) @ populations / dim
    without_rotation = Factors(error.operators @ dagger(turn), error.weights)
    return replace(
        budget,
        hamiltonian=PauliTable(np.r_[0, rotation.coefficients(*rotation.logarithm(turn))[1:]], 1),
        pauli=PauliTable(chances),
        rates=PauliTable(_lindblad_rates(chances), 1),
        decay=falls,
        _parts=Incoherent(pauli_chances(without_rotation, rates), falls - z_signs(dim) @ survivals / dim, floor),
        _qubits=tuple(range(len(falls))),
    )
