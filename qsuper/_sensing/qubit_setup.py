"""What the circuits of a product design do to each qubit, floor included, and how that changes with its parameters."""

import copy
import math
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from qsuper._designs.apparatus import Apparatus, adjusted, eigenkets
from qsuper._maps.floor import ANTICOMMUTES
from qsuper._maps.paulis import MATRICES
from qsuper._sensing.misreading import flip_rates
from qsuper._sensing.model import NOTHING, Change, Point
from qsuper._support.arrays import Array

_STEP = 1e-6
_DECAYS = -2.0 * ANTICOMMUTES[:, 1:]  # of each component of an axis, under each error
_CONTRAST = np.array([[0.5, -0.5], [-0.5, 0.5]])


class Generators(NamedTuple):
    """A small change of the setup, by qubit and by kind of state or axis. A leading axis may list several changes."""

    flips: Array
    """(qubits, axes, 2): the rates at which the bit that was read flips away from 0 and from 1."""
    turns: Array
    """(qubits, axes): e, where the amplitudes (a0, a1) of the two outcomes change by (e a1, -conj(e) a0)."""
    tilts: Array
    """(qubits, states): e, where a ket changes by e times the opposite ket."""
    depolarisation: Array


@lru_cache(maxsize=8)
def _remembered_eigenkets(vectors: bytes, shape: tuple[int, ...]) -> Array:
    """Most steps of a fit leave the states and the axes as they were."""
    kets = eigenkets(np.frombuffer(vectors).reshape(shape))
    kets.flags.writeable = False
    return kets


def _eigenkets(vectors: Array) -> Array:
    return _remembered_eigenkets(np.asarray(vectors, float).tobytes(), vectors.shape)


def _across(vectors: Array, moves: Array) -> Array:
    """<along| moves . sigma |against> / 2, for the eigenkets of unit vectors."""
    kets = _eigenkets(vectors)
    return (moves * np.einsum("qai,kij,qaj->qak", kets[:, :, 0].conj(), MATRICES[1:], kets[:, :, 1])).sum(axis=-1) / 2


class QubitSetup:
    """A floor shortens and turns each measured axis, so it merges into the rotation and the misreading."""

    def __init__(self, nominal: Apparatus, point: Point) -> None:
        self._nominal, self.apparatus = nominal, adjusted(nominal, point.apparatus)
        self._parameters, self._floor_shape, axes = point.apparatus, point.floor.shape, self.apparatus.axes
        self._is_local = point.floor.size > 1
        self._set_floor(point.floor)
        self._directions = axes * self._shrinking / self._lengths[..., None]
        self.kets, self.bras = _eigenkets(self.apparatus.states), _eigenkets(self._directions).conj()
        self.has_tilts = point.apparatus.size > 2 * len(axes)
        self.has_turns = self.has_tilts or (self._is_local and np.count_nonzero(axes) > axes.size // 3)

    def _set_floor(self, floor: Array) -> None:
        rates, axes = floor.ravel() if floor.size else np.zeros(1), self.apparatus.axes
        if self._is_local:
            self._shrinking = np.maximum(np.exp(rates[:-1].reshape(-1, 1, 3) @ _DECAYS), 1e-100)
        else:
            self._shrinking = np.ones((len(axes), 1, 3))
        shrunk = axes * self._shrinking
        self._lengths, self.keep = np.sqrt(np.vecdot(shrunk, shrunk)), float(np.exp(-rates[-1]))
        self.mixers = self.apparatus.readout[:, None] @ (0.5 + self._lengths[..., None, None] * _CONTRAST)

    def at(self, point: Point) -> "QubitSetup":
        """The setup at another point. Where a floor only shortens the axes, it shares all else with this one."""
        if self.has_turns or self._parameters.size or point.apparatus.size or point.floor.shape != self._floor_shape:
            return QubitSetup(self._nominal, point)
        other = copy.copy(self)
        other._set_floor(point.floor)
        return other

    @cached_property
    def forgotten(self) -> Array:
        """The probabilities that the maximally mixed state gives."""
        return reduce(np.multiply.outer, self.apparatus.readout.sum(axis=2) / 2).ravel()

    @cached_property
    def _jacobian(self) -> Generators:
        """The generators of a unit change in each rate of the floor, and then in each parameter of the apparatus."""
        (states, axes, readout), parameters, split = self.apparatus, self._parameters, math.prod(self._floor_shape)
        units, qubits = np.eye(split + len(parameters)), len(axes)
        moves, tilts = np.zeros((len(units), *axes.shape)), np.zeros((len(units), *states.shape[:2]), complex)
        if self._is_local:
            moves += (units[:, : split - 1].reshape(-1, qubits, 1, 3) @ _DECAYS) * axes
        if self.has_tilts:
            ahead, behind = (adjusted(self._nominal, parameters + sign * _STEP * units[:, split:]) for sign in (1, -1))
            moves += (ahead.axes - behind.axes) / (2 * _STEP)
            tilts = _across(states, (ahead.states - behind.states) / (2 * _STEP)).conj()
        moves *= self._shrinking / self._lengths[..., None]
        lean = (readout[:, 1, 0] - readout[:, 0, 1])[:, None, None] * np.array([1, -1])
        flips = -(moves * self._directions).sum(axis=-1, keepdims=True) / 2 * (1 + lean)
        if len(parameters):
            rates = flip_rates(readout, parameters.reshape(qubits, -1)[:, :2])
            angles = units[:, split:].reshape(len(units), qubits, -1)[..., :2]
            flips += np.einsum("uqk,qkb->uqb", angles, rates)[:, :, None]
        turns = _across(self._directions, moves) if self.has_turns else np.zeros(moves.shape[:-1])
        return Generators(flips, turns, tilts, units[:, split - 1] if split else np.zeros(len(units)))

    def generators(self, change: Change) -> Generators:
        flat = np.concatenate([change.floor.ravel(), change.apparatus])
        return Generators(*((part.T @ flat).T for part in self._jacobian))

    def gradient(self, slopes: Generators) -> Change:
        """The adjoint of generators."""
        jacobian, split = self._jacobian, math.prod(self._floor_shape)
        total = jacobian.flips.reshape(len(jacobian.flips), -1) @ slopes.flips.ravel()
        total += jacobian.depolarisation * slopes.depolarisation
        if self.has_turns:
            for part, slope in ((jacobian.turns, slopes.turns), (jacobian.tilts, slopes.tilts)):
                total += (part.reshape(len(part), slope.size).conj() @ slope.ravel()).real
        return Change(NOTHING, total[:split].reshape(self._floor_shape), total[split:])
