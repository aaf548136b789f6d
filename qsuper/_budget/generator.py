"""The budget of a Lindbladian."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qsuper._budget.gate import ROUNDING
from qsuper._budget.map_covariance import MapCovariance, deviation
from qsuper._budget.report import Budget, Line, Term, entry, labelled_lines, outstanding
from qsuper._budget.table import SHOWN, PauliTable
from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import SIGNS, weights_of
from qsuper._noise.terms import HAMILTONIAN, NamedFit, Terms
from qsuper._support.arrays import Array

_TIMES = ("t1", "t2", "lifetimes")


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
        t2: The same for the mean of its X and Y. Other subsystems have those of their two lowest levels, with
            all the rest in their lowest.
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
    _dims: tuple[int, ...] = field(default=(), repr=False)
    _named: tuple[int, ...] = field(default=(), repr=False)
    """The terms of H that the user named, each of which has a line."""

    def _line(self, name: str, place: int, caption: str) -> Line:
        values, errors = self._figures
        return Line(
            Term(name, place), caption, float(getattr(values, name)[place]), entry(getattr(errors, name, None), place)
        )

    def _level(self, level: int) -> str:
        """Return the name of a level: with several subsystems, that of each."""
        return ",".join(map(str, np.unravel_index(level, self._dims)))

    def lines(self) -> list[Line]:
        values, errors = self._figures
        bars = None if errors is None else errors.hamiltonian
        least = (ROUNDING if errors is None else 1e-13) * abs(np.r_[values.hamiltonian, values.jumps]).max(initial=0)
        places = outstanding(values.hamiltonian, bars, least, max(SHOWN, 4 * len(self.t1)), signed=True)
        lines = labelled_lines("hamiltonian", "h of {}", values.hamiltonian, bars, list(self._named) or places)
        lines += [
            self._line("shifts", level, f"shift of level {self._level(level)}") for level in range(1, len(self.shifts))
        ]
        noun = "subsystem" if len(self.shifts) and len(self._dims) > 1 else "qubit"
        for qubit, name in enumerate(self._qubits):
            lines += [self._line(time, qubit, f"{time.upper()} of {noun} {name}") for time in ("t1", "t2")]
        lines += [
            self._line("lifetimes", level, f"lifetime of level {self._level(level)}")
            for level in range(len(self.lifetimes))
        ]
        rates = values.jumps * (weights_of(np.arange(len(values.jumps))) > 1)
        bars = None if errors is None else errors.jumps
        places = outstanding(rates, bars, 1e-6 * values.jumps.max(initial=0), SHOWN)
        return lines + labelled_lines("jumps", "rate of the jump {}", rates, bars, places)


def _on_qubits(change: MapCovariance) -> _Figures:
    """Return the figures of each change, by Pauli string and by qubit."""
    own, steps = change.in_paulis()
    qubits = (own.shape[1].bit_length() - 1) // 2
    nothing = np.empty((len(steps), 0))
    hamiltonian = -(steps * own[:, :1].conj() + own * steps[..., :1].conj()).imag.sum(axis=1) / 2
    jumps = (own.conj() * steps).real.sum(axis=1)
    jumps[:, 0] = 0
    by_qubit = [
        jumps.reshape(len(steps), 4**qubit, 4, 4 ** (qubits - 1 - qubit)).sum(axis=(1, 3)) for qubit in range(qubits)
    ]
    x, y, z = (np.array(by_qubit) @ (1 - SIGNS[1:]).T).T
    return _Figures(hamiltonian, jumps, z, (x + y) / 2, nothing, nothing)


def _on_levels(change: MapCovariance, dims: tuple[int, ...]) -> _Figures:
    """Return the figures of each change, by level and by subsystem."""
    kraus = change.kraus
    steps = change.steps
    nothing = np.empty((len(steps), 0))
    own = np.einsum("aii->ai", kraus)
    moved = np.einsum("kaii->kai", steps)
    among = (np.einsum("kai,aj->kij", moved, own.conj()) + np.einsum("ai,kaj->kij", own, moved.conj())) / 2
    flows = (kraus.conj() * steps).real.sum(axis=1) * (1 - np.eye(kraus.shape[-1]))
    energies = -among.mean(axis=2).imag
    first_excited = [math.prod(dims[site + 1 :]) for site in range(len(dims))]
    t1 = flows[:, 0, first_excited] + flows[:, first_excited, 0]
    t2 = -among[:, 0, first_excited].real
    return _Figures(nothing, nothing, t1, t2, energies - energies[:, :1], flows.sum(axis=1))


def _figures(change: MapCovariance, dims: tuple[int, ...]) -> _Figures:
    return _on_qubits(change) if set(dims) == {2} else _on_levels(change, dims)


def _of_map(generator: Factors, dims: tuple[int, ...]) -> _Figures:
    whole = MapCovariance(generator.operators, (generator.weights[:, None, None] * generator.operators)[None], {})
    return _Figures(*(part[0] for part in _figures(whole, dims)))


def _errors(covariance: MapCovariance, dims: tuple[int, ...], terms: Terms) -> _Figures:
    """Return the standard errors. Each rate's own enters, whether the fit kept that rate or not."""
    dim = covariance.kraus.shape[-1]
    changes = [covariance.of_core(part) for part in _figures(covariance, dims)]
    for block, (numbers, moves) in covariance.floor.items():
        units = []
        for term in terms.listed(block, numbers):
            steps, partners = term.steps
            units.append(_figures(MapCovariance(partners, steps[None], {}), dims))
        for part, own in zip(changes, zip(*units, strict=True), strict=False):
            part += moves @ np.concatenate(own)
    of_jumps = covariance.isotropic * (len(covariance.kraus) - 1) / dim**2
    further = _Figures(
        hamiltonian=np.array(covariance.isotropic / (2 * dim**2)),
        jumps=np.array(of_jumps),
        t1=np.array(4 * of_jumps),
        t2=np.array(4 * of_jumps),
        shifts=np.array(covariance.isotropic / dim),
        lifetimes=np.array(4 * of_jumps),
    )
    errors = map(deviation, changes, further)
    return _Figures(*(np.where(error > covariance.reach, np.inf, error) for error in errors))


def _added_by_noise(covariance: MapCovariance, dims: tuple[int, ...]) -> dict[str, Array | float]:
    """Return what noise in the free jumps of a large core adds to each kind of rate, which it enters squared."""
    jumps = covariance.kraus[1:]
    dim = jumps.shape[-1]
    per_entry = covariance.isotropic * float(np.sum(np.linalg.norm(jumps, axis=(1, 2)) ** -2.0))
    return {
        "jumps": per_entry / dim,
        "t1": per_entry * (dim if set(dims) == {2} else 2),
        "t2": per_entry * dim,
        "lifetimes": per_entry * (dim - 1),
    }


def _as_budget(figures: _Figures, t1: Array, t2: Array, lifetimes: Array) -> GeneratorBudget:
    return GeneratorBudget(
        hamiltonian=PauliTable(figures.hamiltonian, 1),
        t1=t1,
        t2=t2,
        jumps=PauliTable(figures.jumps, 1),
        shifts=figures.shifts,
        lifetimes=lifetimes,
        _figures=(figures, None),
        _qubits=tuple(range(len(t1))),
    )


def _named_strings(named: NamedFit | None) -> tuple[int, ...]:
    """Return the numbers of the Pauli strings that the user listed as terms."""
    if named is None or not named.has_hamiltonian or named.terms.hamiltonian:
        return ()
    return tuple(named.blocks[HAMILTONIAN].terms.tolist())


def generator_budget(
    generator: Factors, dims: tuple[int, ...], covariance: MapCovariance | None, named: NamedFit | None
) -> GeneratorBudget:
    """Return the budget of a generator on these subsystems, with error bars if there is a covariance."""
    figures = _of_map(generator, dims)
    for name, added in ({} if covariance is None else _added_by_noise(covariance, dims)).items():
        figures = figures._replace(**{name: np.maximum(getattr(figures, name) - added, 0)})
    rounding = 1e-14 * float(abs(generator.weights) @ np.linalg.norm(generator.rows, axis=1) ** 2)
    figures = figures._replace(
        **{name: getattr(figures, name) * (getattr(figures, name) > rounding) for name in _TIMES}
    )
    times = [np.array([1 / rate if rate else math.inf for rate in getattr(figures, name)]) for name in _TIMES]
    budget = replace(_as_budget(figures, *times), _dims=dims, _named=_named_strings(named))
    if covariance is None:
        return budget
    # A fit that release 1.2 saved has the default jumps of qubits, or of one ladder.
    terms = Terms(dims) if named is None else named.terms
    errors = _errors(covariance, dims, terms)
    of_times = (np.maximum(getattr(errors, name), 1e-300) * time**2 for name, time in zip(_TIMES, times, strict=True))
    return replace(
        budget, standard_errors=replace(_as_budget(errors, *of_times), _dims=dims), _figures=(figures, errors)
    )
