"""What the circuits of a product design do to each qubit, floor included, and how that changes with its parameters."""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from qsuper._sensing.model import Change, Point
from qsuper._support.arrays import Array
from qsuper._values.apparatus import Apparatus, eigenkets
from qsuper._values.floor import ANTICOMMUTES
from qsuper._values.paulis import MATRICES


class Generators(NamedTuple):
    """A small change of the setup, by qubit and by kind of state or axis. Leading axes may list several changes."""

    flips: Array
    """(..., qubits, axes, 2): the rates at which the bit that was read flips away from 0 and from 1."""
    turns: Array
    """(..., qubits, axes): e, where the amplitudes (a0, a1) of the two outcomes change by (e a1, -conj(e) a0)."""
    depolarisation: Array


class QubitSetup:
    """A floor shortens and turns each measured axis, so it merges into the rotation and the misreading."""

    def __init__(self, apparatus: Apparatus, point: Point) -> None:
        self.apparatus, self._point, qubits = apparatus, point, len(apparatus.axes)
        rates = point.floor.ravel() if point.floor.size else np.zeros(1)
        self._local = len(rates) > 1
        self._fidelities = (
            np.exp(-2 * rates[:-1].reshape(-1, 3) @ ANTICOMMUTES[:, 1:]) if self._local else np.ones((qubits, 3))
        )
        self._shortened = apparatus.axes * np.maximum(self._fidelities, 1e-100)[:, None]
        self._lengths = np.linalg.norm(self._shortened, axis=-1)
        self.keep = float(np.exp(-rates[-1]))
        self.bras = eigenkets(self._shortened / self._lengths[..., None]).conj()
        flips = (1 - self._lengths)[..., None, None] / 2
        self.mixers = apparatus.readout[:, None] @ (np.eye(2) + flips * np.array([[-1, 1], [1, -1]]))
        self.has_turns = self._local and bool((np.count_nonzero(apparatus.axes, axis=-1) > 1).any())

    @cached_property
    def forgotten(self) -> Array:
        """The probabilities that the maximally mixed state gives."""
        return reduce(np.kron, self.apparatus.readout.mean(axis=2))

    @cached_property
    def _jacobian(self) -> Generators:
        """The generators of a unit change in each parameter."""
        units, qubits = np.eye(self._point.floor.size), len(self.bras)
        moves = np.zeros((len(units), *self._shortened.shape))
        if self._local:
            moves -= 2 * (units[:, :-1].reshape(-1, qubits, 1, 3) @ ANTICOMMUTES[:, 1:]) * self._shortened
        lengths, readout = self._lengths, self.apparatus.readout
        rates = -(moves * self._shortened).sum(axis=-1) / (2 * lengths**2)
        lean = (readout[:, 1, 0] - readout[:, 0, 1])[:, None, None] * np.array([1, -1])
        turns = np.zeros(rates.shape)
        if self.has_turns:
            across = np.einsum("qai,kij,qaj->qak", self.bras[:, :, 0], MATRICES[1:], self.bras[:, :, 1].conj())
            turns = (moves * across).sum(axis=-1) / (2 * lengths)
        return Generators(rates[..., None] * (1 + lean), turns, units[:, -1])

    def generators(self, change: Change) -> Generators:
        return Generators(*(np.tensordot(change.floor.ravel(), part, 1) for part in self._jacobian))

    def gradient(self, slopes: Generators) -> Array:
        """The adjoint of generators."""
        pairs = zip(self._jacobian, slopes, strict=True)
        total = sum((part.reshape(len(part), -1).conj() @ np.ravel(slope)).real for part, slope in pairs)
        return np.reshape(total, self._point.floor.shape)
