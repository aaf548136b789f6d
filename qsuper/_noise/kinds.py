"""What the rest of the package may ask of a kind of noise.

A kind has numbered terms, such as one for each qubit. A fit gives some of them a rate, which is never negative.
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._maps.pauli_channel import Rates
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array

EVERY_PAIR_UP_TO = 7
"""Qubits. On more, a floor has only local Pauli errors and those of neighbours, as each further term costs a pass."""

EVERY_STRING_UP_TO = 4
"""Qubits. Up to here a noise can afford a term for every Pauli string, outcome or set of qubits."""


class Rule(IntEnum):
    """When a fit takes terms in. Groups are offered in this order."""

    FIRST = 0
    """The likeliest terms. Their test decides whether there is a floor at all."""
    WITH_FLOOR = 1
    """Kept beside any floor, under a weak prior. Each rate is too weak to test, but their sum matters."""
    IF_LIKELY = 2
    """Kept if they are likelier to help than to harm, under the same prior."""
    IF_SIGNIFICANT = 3
    """Kept if they beat chance. Each kind is tested on its own."""


class Setting(NamedTuple):
    """What decides the terms that a kind offers to a fit."""

    dim: int
    sites: int
    """The number of subsystems. For a channel that is its qubits, or else 1."""
    is_generator: bool
    resolves_qubits: bool
    """Whether the map must be physical and each qubit is measured apart, so that noise can be traced to qubits."""
    named_jumps: int | None = None
    """How many jumps the user has named, if they have."""

    @property
    def qubits(self) -> int:
        return self.sites if 2**self.sites == self.dim else 0


class Noise(ABC):
    name: str
    """That of its block of parameters, and of its arrays in a saved file."""


class JumpNoise(Noise):
    """Further jumps of a Lindbladian whose user has named none. Each joins its floor if it beats chance.

    A fit with named terms keeps to its model, and reports such a jump as missing.
    """

    @abstractmethod
    def jumps(self, dims: tuple[int, ...]) -> dict[str, Any]:
        """Return the jumps by name, as dense or sparse matrices on the whole system. There may be none."""


class FloorNoise(Noise):
    """Noise that is part of the map."""

    @abstractmethod
    def term_count(self, qubits: int) -> int:
        """Return how many terms it has on this many qubits. Zero qubits stands for any other space."""

    @abstractmethod
    def offers(self, setting: Setting) -> dict[Rule, Array]:
        """Return the numbers of the terms that a fit may take in, under each rule."""

    def has_full_rank(self, terms: Array) -> Array:
        """Return for each term whether it needs all N^2 operators, so that no map of low rank can hold it."""
        return np.zeros(len(terms), bool)


class Place(IntEnum):
    """Where noise acts on a gate. Kinds that share a place act in the order of the table."""

    BEFORE_CORE = 0
    AFTER_CORE = 1
    LAST = 2


class BudgetChanges(NamedTuple):
    """How K changes of a kind's rates move the figures of a gate's budget."""

    any_error: Array
    """The changes of the chance of any error, (K,)."""
    paulis: Rates
    """The Pauli strings after the gate whose chances move, and their changes, (K, strings)."""
    pauli_variances: Array | float = 0.0
    """Further variance in the chance of each string, (N^2,)."""
    falls: Array | None = None
    """The changes of each qubit's chance of falling from 1 to 0, (K, qubits)."""


class Causes(NamedTuple):
    """The lines that a kind may add to a gate's budget, one for each qubit. Those that stand out are printed."""

    captions: list[str]
    values: Array
    errors: Array | None
    pauli_shares: Array
    """The chances of X, Y and Z errors that a value of 1 brings with it."""
    fall: float
    """The chance of falling from 1 to 0 that a value of 1 brings with it."""


class Measured(NamedTuple):
    """A figure for each qubit, with its standard errors if the map has any."""

    values: Array
    errors: Array | None


class GateNoise(FloorNoise):
    """Noise before or after the core of a channel."""

    place = Place.AFTER_CORE
    is_read_from_map = False
    """Whether its budget lines come from the whole map. Such kinds take what the others leave."""

    @abstractmethod
    def stage(self, rates: Rates, dim: int) -> Stage:
        """Return its exact action on states, (rows, N^2), with the derivative in its rates."""

    @abstractmethod
    def floor_fields(self, rates: Rates, qubits: int) -> dict[str, Any]:
        """Return the attributes that it gives to `fit.floor`."""

    def local_paulis(self, rates: Rates, qubits: int) -> Array:
        """Return its part of each qubit's X, Y and Z errors after the core, (qubits, 3)."""
        return np.zeros((qubits, 3))

    @abstractmethod
    def budget_changes(self, changes: Rates, unitary: Array) -> BudgetChanges:
        """Return what changes of its rates, (K, terms), do to the budget of a gate near this unitary."""

    def causes(self, fitted: Measured, falls: Measured) -> Causes | None:
        """Return its lines in a budget; None where the budget's own lines of Pauli errors tell all.

        `falls` holds each qubit's chance of falling in the whole map, as far as no other line accounts for it.
        """
        return None


class InnerNoise(GateNoise):
    """Noise that the finished map multiplies into the core's operators. The kernels take it to first order."""

    @abstractmethod
    def joined(self, core: Factors, rates: Rates) -> Factors:
        """Return the core together with this noise, as operators."""

    @abstractmethod
    def after_event(self, core: Factors, term: int) -> Factors:
        """Return the core plus the slope of `joined` in one rate. For small rates this is the map after an event."""


class DetectorNoise(Noise):
    """Noise on the outcomes of counts. A calibration finds it, and a fit keeps it in its readout matrix."""

    loses_shots = False
    """If so, it is fitted whenever shots are missing. Other kinds must beat chance."""

    @abstractmethod
    def terms(self, dim: int) -> Array:
        """Return the numbers of the terms that a calibration may take in."""

    @abstractmethod
    def stage(self, rates: Rates, dim: int) -> Stage:
        """Return its action on the probabilities of the outcomes, (rows, N), with the derivative in its rates."""
