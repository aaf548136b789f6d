"""The budget of a Lindbladian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qsuper._budget.map_covariance import MapCovariance, deviation
from qsuper._budget.report import Budget, Line, Term, entry, labelled_lines, outstanding
from qsuper._budget.table import PauliTable
from qsuper._maps.factors import Factors, lindbladian
from qsuper._maps.pauli_channel import SIGNS, weights_of
from qsuper._noise import dissipators
from qsuper._noise.table import GENERATOR_NOISE
from qsuper._support.arrays import Array

_SHOWN, _ROUNDING = 5, 1e-9


class _Figures(NamedTuple):
    """All that is linear in the generator. Each may have a leading axis."""

    hamiltonian: Array
    jumps: Array
    t1: Array
    t2: Array
    shifts: Array
    lifetimes: Array


@dataclass(frozen=True, eq=False)
class GeneratorBudget(Budget):
    """A Lindbladian, in the units of its times.

    Attributes:
        hamiltonian: Label -> h, for H = sum h P. A qubit's angular frequency is 2h.
        t1: For each qubit, the decay time of its Z; infinite if it has no decay.
        t2: The same for the mean of its X and Y. Without qubits, both are those of the two lowest levels.
        jumps: Label -> the rate at which the jumps cause that Pauli error.
        shifts: Without qubits, the diagonal of H above the lowest level's.
        lifetimes: Without qubits, the mean time until a jump takes each level to another.
        standard_errors: A budget that holds the standard error of each figure; None for a bare map.
    """

    hamiltonian: PauliTable
    t1: Array
    t2: Array
    jumps: PauliTable
    shifts: Array
    lifetimes: Array
    standard_errors: "GeneratorBudget | None" = None
    _figures: tuple[_Figures, _Figures | None] = field(kw_only=True, repr=False)
    """With rates in place of the times, and their standard errors."""
    _qubits: tuple[int, ...] = field(default=(), repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)
    _named: tuple[int, ...] = field(default=(), repr=False)
    """The terms of H that the user named, each of which has a line."""

    def _line(self, name: str, place: int, caption: str) -> Line:
        values, errors = self._figures
        return Line(
            Term(name, place), caption, float(getattr(values, name)[place]), entry(getattr(errors, name, None), place)
        )

    def lines(self) -> list[Line]:
        (values, errors), lines = self._figures, []
        h, bars = values.hamiltonian, errors and errors.hamiltonian
        places = outstanding(h, bars, _ROUNDING * abs(h).max(initial=0), max(_SHOWN, 4 * len(self.t1)), signed=True)
        lines += labelled_lines("hamiltonian", "h of {}", h, bars, list(self._named) or places)
        lines += [self._line("shifts", level, f"shift of level {level}") for level in range(1, len(self.shifts))]
        for qubit, name in enumerate(self._qubits):
            lines += [self._line(time, qubit, f"{time.upper()} of qubit {name}") for time in ("t1", "t2")]
        lines += [self._line("lifetimes", level, f"lifetime of level {level}") for level in range(len(self.lifetimes))]
        rates, bars = values.jumps * (weights_of(np.arange(len(values.jumps))) > 1), errors and errors.jumps
        places = outstanding(rates, bars, 1e-6 * values.jumps.max(initial=0), _SHOWN)
        return lines + labelled_lines("jumps", "rate of the jump {}", rates, bars, places)


def _on_qubits(change: MapCovariance) -> _Figures:
    own, steps = change.in_paulis()
    qubits, nothing = (own.shape[1].bit_length() - 1) // 2, np.empty((len(steps), 0))
    hamiltonian = -(steps * own[:, :1].conj() + own * steps[..., :1].conj()).imag.sum(axis=1) / 2
    jumps = (own.conj() * steps).real.sum(axis=1)
    jumps[:, 0] = 0
    by_qubit = [
        jumps.reshape(len(steps), 4**qubit, 4, 4 ** (qubits - 1 - qubit)).sum(axis=(1, 3)) for qubit in range(qubits)
    ]
    x, y, z = (np.array(by_qubit) @ (1 - SIGNS[1:]).T).T
    return _Figures(hamiltonian, jumps, z, (x + y) / 2, nothing, nothing)


def _on_levels(change: MapCovariance) -> _Figures:
    kraus, steps, nothing = change.kraus, change.steps, np.empty((len(change.steps), 0))
    own, moved = np.einsum("aii->ai", kraus), np.einsum("kaii->kai", steps)
    among = (np.einsum("kai,aj->kij", moved, own.conj()) + np.einsum("ai,kaj->kij", own, moved.conj())) / 2
    flows = (kraus.conj() * steps).real.sum(axis=1) * (1 - np.eye(kraus.shape[-1]))
    energies = -among.mean(axis=2).imag
    t1, t2 = flows[:, :1, 1] + flows[:, 1, :1], -among[:, :1, 1].real
    return _Figures(nothing, nothing, t1, t2, energies - energies[:, :1], flows.sum(axis=1))


def _figures(change: MapCovariance, has_qubits: bool) -> _Figures:
    return _on_qubits(change) if has_qubits else _on_levels(change)


def _of_map(generator: Factors, has_qubits: bool) -> _Figures:
    whole = MapCovariance(generator.operators, (generator.weights[:, None, None] * generator.operators)[None], {})
    return _Figures(*(part[0] for part in _figures(whole, has_qubits)))


def _errors(covariance: MapCovariance, has_qubits: bool) -> _Figures:
    dim = covariance.kraus.shape[-1]
    changes = [covariance.of_core(part) for part in _figures(covariance, has_qubits)]
    if GENERATOR_NOISE.name in covariance.floor:
        terms, moves = covariance.floor[GENERATOR_NOISE.name]
        jumps = dissipators.jump_operators(terms, dim.bit_length() - 1 if has_qubits else 1, dim)
        units = [_of_map(lindbladian(0 * jump, Factors(jump[None], np.ones(1))), has_qubits) for jump in jumps]
        changes = [part + moves @ np.array(own) for part, own in zip(changes, zip(*units, strict=True), strict=True)]
    of_jumps = covariance.isotropic * (len(covariance.kraus) - 1) / dim**2
    further = (
        covariance.isotropic / (2 * dim**2),
        of_jumps,
        4 * of_jumps,
        4 * of_jumps,
        covariance.isotropic / dim,
        4 * of_jumps,
    )
    return _Figures(*(np.where(error > covariance.reach, np.inf, error) for error in map(deviation, changes, further)))


def _as_budget(figures: _Figures, t1: Array, t2: Array, lifetimes: Array) -> GeneratorBudget:
    tables = PauliTable(figures.hamiltonian, 1), PauliTable(figures.jumps, 1)
    qubits = tuple(range(len(t1)))
    return GeneratorBudget(
        tables[0], t1, t2, tables[1], figures.shifts, lifetimes, _figures=(figures, None), _qubits=qubits
    )


def generator_budget(
    generator: Factors, has_qubits: bool, covariance: MapCovariance | None, named: Sequence[int] = ()
) -> GeneratorBudget:
    figures = _of_map(generator, has_qubits)
    rounding = 1e-14 * float(abs(generator.weights) @ np.linalg.norm(generator.rows, axis=1) ** 2)
    names = "t1", "t2", "lifetimes"
    figures = figures._replace(**{name: getattr(figures, name) * (getattr(figures, name) > rounding) for name in names})
    times = [np.array([1 / rate if rate else math.inf for rate in getattr(figures, name)]) for name in names]
    budget = replace(_as_budget(figures, *times), _named=tuple(named))
    if covariance is None:
        return budget
    errors = _errors(covariance, has_qubits)
    of_times = (np.maximum(getattr(errors, name), 1e-300) * time**2 for name, time in zip(names, times, strict=True))
    return replace(budget, standard_errors=_as_budget(errors, *of_times), _figures=(figures, errors))
