"""What is wrong with a gate, or what drives a generator, in a physicist's terms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from qsuper._maps import factors as algebra
from qsuper._maps import pauli_basis, pauli_channel, paulis
from qsuper._maps.factors import Factors
from qsuper._maps.metrics import process_fidelity
from qsuper._maps.pauli_channel import NO_RATES, SIGNS, Rates
from qsuper._maps.superoperator import Superoperator, as_superoperator, require_same_dim
from qsuper._support.arrays import Array, dagger

_SHOWN = 5
_POWER_STEPS = 200


class PauliTable(Mapping[str, float]):
    """A number for each Pauli label. It lists the largest first, and is empty without qubits."""

    def __init__(self, values: Array, first: int = 0) -> None:
        self._values, self._first = values, first
        self._qubits = (len(values).bit_length() - 1) // 2

    def __getitem__(self, label: str) -> float:
        if not (isinstance(label, str) and len(label) == self._qubits > 0 and set(label) <= set(paulis.LETTERS)):
            raise KeyError(label)
        return float(self._values[int(label.translate(str.maketrans(paulis.LETTERS, "0123")), 4)])

    def __len__(self) -> int:
        return max(len(self._values) - self._first, 0)

    def __iter__(self) -> Iterator[str]:
        for index in self._first + np.argsort(-abs(self._values[self._first :]), kind="stable"):
            yield "".join(paulis.LETTERS[index >> 2 * place & 3] for place in reversed(range(self._qubits)))

    def __repr__(self) -> str:
        shown = ", ".join(f"{label!r}: {self[label]:.3g}" for label in islice(self, _SHOWN))
        return f"{{{shown}{', ...' if len(self) > _SHOWN else ''}}}"


class Term(NamedTuple):
    """One line of a budget's table: an attribute, and the label or qubit within it."""

    field: str
    key: str | int | None = None

    @property
    def is_time(self) -> bool:
        return self.field in ("t1", "t2")


class _Budget:
    def terms(self) -> list[Term]:
        raise NotImplementedError

    def _caption(self, term: Term) -> str:
        raise NotImplementedError

    def value(self, term: Term) -> float:
        field = getattr(self, term.field)
        return float(field if term.key is None else field[term.key])

    def smooth_values(self, terms: list[Term]) -> list[float]:
        """With rates in place of times, which may be infinite."""
        return [1 / self.value(term) if term.is_time else self.value(term) for term in terms]

    def table(self, remarks: Mapping[Term, str] | None = None) -> str:
        lines = [
            f"{self._caption(term):<26}{self.value(term):>11.4g}  {(remarks or {}).get(term, '')}"
            for term in self.terms()
        ]
        return "\n".join(line.rstrip() for line in lines)

    def __str__(self) -> str:
        return self.table()


def _leading(field: str, table: PauliTable, count: int, least: float) -> list[Term]:
    labels = islice((label for label in table if label.strip("I")), count)
    return [Term(field, label) for label in labels if abs(table[label]) > least]


@dataclass(frozen=True, eq=False)
class GateBudget(_Budget):
    """The error E = K∘target^-1 of a gate.

    Attributes:
        infidelity: One minus the process fidelity.
        incoherent: One minus the largest weight of E: the part that no better calibration removes.
        coherent: The rest of the infidelity.
        hamiltonian: Label -> h, where the unitary part of E's leading operator is exp(-i sum h P).
        pauli: Label -> the diagonal of E's chi matrix, which a simulator can take as its noise.
    """

    infidelity: float
    incoherent: float
    coherent: float
    hamiltonian: PauliTable
    pauli: PauliTable

    def terms(self) -> list[Term]:
        coherent = [Term("coherent"), *_leading("hamiltonian", self.hamiltonian, _SHOWN, 1e-9)]
        incoherent = [Term("incoherent"), *_leading("pauli", self.pauli, _SHOWN, 1e-12)]
        return [
            Term("infidelity"),
            *(coherent + incoherent if self.coherent > self.incoherent else incoherent + coherent),
        ]

    def _caption(self, term: Term) -> str:
        if term.key is None:
            return term.field if term.field == "infidelity" else f"  {term.field}"
        return f"    rotation h of {term.key}" if term.field == "hamiltonian" else f"    chance of {term.key}"


@dataclass(frozen=True, eq=False)
class GeneratorBudget(_Budget):
    """A Lindbladian, in the units of its times.

    Attributes:
        hamiltonian: Label -> h, for H = sum h P. A qubit's angular frequency is 2h.
        t1: For each qubit, the decay time of its Z; infinite if it has no decay.
        t2: The same for the mean of its X and Y. Without qubits, both are those of the two lowest levels.
    """

    hamiltonian: PauliTable
    t1: Array
    t2: Array

    def terms(self) -> list[Term]:
        largest = abs(next(iter(self.hamiltonian.values()), 0.0))
        couplings = _leading("hamiltonian", self.hamiltonian, max(_SHOWN, 4 * len(self.t1)), 1e-9 * largest)
        return couplings + [Term(field, qubit) for qubit in range(len(self.t1)) for field in ("t1", "t2")]

    def _caption(self, term: Term) -> str:
        return f"h of {term.key}" if term.field == "hamiltonian" else f"{term.field.upper()} of qubit {term.key}"


def _has_qubits(superoperator: Superoperator) -> bool:
    return paulis.qubit_count(superoperator.dim) is not None and set(superoperator.dims or (2,)) == {2}


def _leading_operator(core: Factors, rates: Rates) -> tuple[float, Array]:
    """The top eigenvalue and eigenvector of the whole Choi matrix. A weak floor leaves it near the core's own."""
    core = algebra.canonical(core)
    if core.size == 0:
        return 0.0, np.eye(core.dim, dtype=complex)
    weight, operator = float(core.weights.max()), core.operators[np.argmax(core.weights)]
    for _ in range(_POWER_STEPS if rates.values.any() else 0):
        image = np.tensordot(
            core.weights, pauli_channel.twirled(rates, operator @ dagger(core.operators)) @ core.operators, 1
        )
        previous, weight = weight, float(np.linalg.norm(image))
        operator = image / weight
        if abs(weight - previous) <= 1e-13 * weight:
            break
    return weight, operator


def _logarithm(operator: Array) -> Array:
    """The traceless H of least spread such that exp(-iH) is the operator's unitary part, up to a phase."""
    triangle, vectors = scipy.linalg.schur(scipy.linalg.polar(operator)[0], output="complex")
    angles = np.angle(triangle.diagonal())
    ordered = np.sort(angles)
    first = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - 2 * np.pi))]
    angles = (angles - first) % (2 * np.pi)
    return (vectors * (angles.mean() - angles)) @ dagger(vectors)


def _pauli_chances(core: Factors, rates: Rates) -> Array:
    chances = core.weights @ abs(pauli_basis.coefficients(core.operators)) ** 2
    return pauli_channel.convolved(rates, chances) if rates.values.any() else chances


def _gate_budget(channel: Superoperator, target: Any) -> GateBudget:
    dim, unitary = channel.dim, np.eye(channel.dim, dtype=complex)
    if target is not None:
        require_same_dim(channel, target := as_superoperator("target", target))
        spectrum = algebra.canonical(target._factors)
        unitary = spectrum.roots()[0] if spectrum.size else 0 * unitary
        if max(abs(dagger(unitary) @ unitary - np.eye(dim)).max(), abs(spectrum.weights[1:]).sum()) > 1e-3:
            raise ValueError(f"target must be a unitary, since the error is K∘target^-1; got {target!r}.")
    (operators, weights), rates = channel._parts
    error = Factors(operators @ dagger(unitary), weights)
    weight, leading = _leading_operator(error, rates)
    infidelity, incoherent = 1 - process_fidelity(channel, target), 1 - weight / dim
    rotations = chances = np.empty(0)
    if _has_qubits(channel):
        rotations, chances = pauli_basis.coefficients(_logarithm(leading)[None])[0].real, _pauli_chances(error, rates)
    return GateBudget(infidelity, incoherent, infidelity - incoherent, PauliTable(rotations, 1), PauliTable(chances))


def _generator_budget(generator: Superoperator) -> GeneratorBudget:
    hamiltonian, jumps = algebra.lindblad_parts(generator._factors)
    couplings = np.empty(0)
    if _has_qubits(generator):
        qubits, couplings = generator.dim.bit_length() - 1, pauli_basis.coefficients(hamiltonian[None])[0].real
        chances = _pauli_chances(jumps, NO_RATES) if jumps.size else np.zeros(4**qubits)
        by_qubit = np.array([chances.reshape(4**qubit, 4, -1).sum(axis=(0, 2)) for qubit in range(qubits)])
        x, y, z = (1 - SIGNS[1:]) @ by_qubit.T
        rates = z, (x + y) / 2
    else:
        squares, damping = abs(jumps.operators) ** 2, algebra.dual_on_identity(jumps).diagonal().real
        kept = (jumps.operators[:, 0, 0] * jumps.operators[:, 1, 1].conj()).real
        rates = jumps.weights @ (squares[:, 0, 1] + squares[:, 1, 0]), damping[:2].mean() - jumps.weights @ kept
    t1, t2 = (np.array([1 / rate if rate > 0 else math.inf for rate in np.atleast_1d(side)]) for side in rates)
    return GeneratorBudget(PauliTable(couplings, 1), t1, t2)


def _is_generator(superoperator: Superoperator) -> bool:
    """A channel leaves a state its trace, and a generator gives it none."""
    core = superoperator._parts[0]
    sizes = core.weights * np.linalg.norm(core.rows, axis=1) ** 2
    return abs(sizes.sum()) <= abs(sizes).sum() / 10


def error_budget(map_or_fit: Any, target: Any = None) -> GateBudget | GeneratorBudget:
    """What is wrong with a gate, or what a Lindbladian consists of. It prints as a short ranked table.

    For a channel the result has `infidelity`, `incoherent`, `coherent`, `hamiltonian` and `pauli`; `target` is a
    unitary, by default the identity. For a Lindbladian it has `hamiltonian`, `t1` and `t2`.

    >>> round(error_budget(Superoperator([np.eye(2), np.diag([1, -1])], [0.98, 0.02])).pauli["Z"], 9)
    0.02
    """
    superoperator = as_superoperator("map_or_fit", getattr(map_or_fit, "superoperator", map_or_fit))
    if not _is_generator(superoperator):
        return _gate_budget(superoperator, target)
    if target is not None:
        raise ValueError("target compares gates, but the map is a Lindbladian. Leave it out.")
    return _generator_budget(superoperator)
