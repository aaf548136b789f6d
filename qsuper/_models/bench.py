"""The bench: what each qubit is really prepared in and measured along, and how its bit is misread."""

from functools import lru_cache

import numpy as np

from qsuper._designs.apparatus import Apparatus, directions, is_mixed
from qsuper._designs.calibrated import places_in
from qsuper._maps.pauli_channel import Rates
from qsuper._stages.blocks import Block
from qsuper._stages.qubitwise import Table
from qsuper._support.arrays import Array

MISREAD_0, MISREAD_1, FLIP, PULSE, FIRST_TILT = range(5)
"""The columns of a qubit's parameters: P(1|0), P(0|1), the chance that it starts in 1, the depolarisation of its
pulses, and two angles for each kind of state and then of axis."""

_TILT = 0.05  # radians: the weak pull towards the stated states and axes, which also fixes their common rotation
SLIGHT_TILT = 0.01  # the same where a calibration has shown none
_MISREADING = 0.2  # the pull on a chance of misreading, for calibrations that leave it open
_PREPARATION = 0.02  # that on a flip or a pulse. A flip that no gate tells from a misreading thus counts as one
_STEP = 1e-20  # imaginary, so that a derivative needs no difference
_MISREAD = np.array([[-1, 1], [1, -1]])


def _tangents(vectors: Array) -> Array:
    """Return two unit vectors at right angles to each Bloch vector, (..., 2, 3)."""
    vectors = directions(vectors)
    first = np.cross(vectors, np.eye(3)[np.argmin(abs(vectors), axis=-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return np.stack([first, np.cross(vectors, first)], axis=-2)


class Bench:
    """States are (1, v) and effects R (1, +-a) / 2, for Bloch vectors v and a and the assignment matrix R.

    A flip f shortens every v by 1 - 2 f. Every v and a but the one along +Z needs a pulse, which shortens it by 1 - p.

    Args:
        stated: The tables of the design.
        fitted: Those of the design whose kinds the parameters belong to. Other kinds are not tilted.
    """

    def __init__(self, stated: Apparatus, fitted: Apparatus) -> None:
        self.stated = stated
        self._qubits, self._state_kinds = stated.states.shape[:2]
        tilted_kinds = fitted.states.shape[1] + fitted.axes.shape[1]
        self._columns = FIRST_TILT + 2 * tilted_kinds
        self._vectors = np.concatenate([stated.states, stated.axes], axis=1)
        self._lengths = np.linalg.norm(self._vectors, axis=2)
        self._is_pulsed = self._vectors[..., 2] < 0.9 * self._lengths
        self._efficiencies = stated.readout.sum(axis=1, keepdims=True)
        # Which of the fitted kinds each stated vector is, if any, and so how each angle moves it.
        of_states = places_in(stated.states, fitted.states)
        of_axes = places_in(stated.axes, fitted.axes)
        kinds = np.hstack([of_states, np.where(of_axes < 0, of_axes, of_axes + fitted.states.shape[1])])
        moves = np.einsum("qvk,qvtx->qktvx", kinds[:, :, None] == np.arange(tilted_kinds), _tangents(self._vectors))
        self._tilt_moves = moves.reshape(self._qubits, 2 * tilted_kinds, -1)
        self._tables = lru_cache(maxsize=2)(self._tables_with_slopes)  # for a point and its reference

    def block(self, tilted: bool, mixed: bool, start: Block | None = None, tilt: float = _TILT) -> Block:
        """Return the parameters with their bounds and priors: at the stated bench, or as far as given at `start`."""
        stated = np.zeros((self._qubits, self._columns))
        stated[:, [MISREAD_0, MISREAD_1]] = (self.stated.readout / self._efficiencies)[:, [1, 0], [0, 1]]
        centre = stated.ravel()
        column = np.arange(centre.size) % self._columns
        is_misreading = column < FLIP
        is_tilt = column >= FIRST_TILT
        terms = np.flatnonzero(np.where(is_tilt, tilted, is_misreading | mixed))
        lower = np.where(is_tilt, -np.inf, 0)
        width = np.select([is_tilt, is_misreading], [tilt, _MISREADING], _PREPARATION)
        values = is_misreading * np.maximum(centre, 0.01) if start is None else start.rates.dense(centre.size)
        return Block(terms, values[terms], lower[terms], centre[terms], width[terms])

    def of_preparation(self) -> Block:
        """Return only the flips and the pulses, for a bench whose readout is known."""
        block = self.block(tilted=False, mixed=True)
        terms = block.terms[block.terms % self._columns >= FLIP]
        return Block(terms, np.zeros(len(terms)), 0.0, 0.0, _PREPARATION)

    def has_flips(self, block: Block | None) -> bool:
        """Return whether its states may be mixed."""
        return is_mixed(self.stated.states) or (block is not None and FLIP in block.terms)

    def flips(self, block: Block | None) -> Table:
        """Return the chance of the state opposite to the one that was meant, (qubits, kinds, 1, 1)."""
        opposite = np.concatenate([np.ones_like(self.stated.states[..., :1]), -directions(self.stated.states)], axis=2)
        return self.tables(block)[0].mapped(lambda states: opposite[:, :, None] @ states / 2)

    def has_tilts(self, block: Block | None) -> bool:
        return block is not None and bool((block.terms % self._columns >= FIRST_TILT).any())

    def _by_qubit(self, rates: Rates) -> Array:
        return rates.dense(self._qubits * self._columns).reshape(self._qubits, -1)

    def _apparatus(self, own: Array) -> Apparatus:
        """Return the bench that has these parameters, (..., qubits, columns)."""
        moves = own[..., None, FIRST_TILT:] @ self._tilt_moves
        vectors = self._vectors + moves.reshape(*own.shape[:-1], -1, 3)
        lengths = self._lengths * (1 - own[..., PULSE, None] * self._is_pulsed)
        lengths[..., : self._state_kinds] *= 1 - 2 * own[..., FLIP, None]
        vectors *= (lengths / np.sqrt((vectors * vectors).sum(axis=-1)))[..., None]
        readout = np.eye(2) + own[..., None, MISREAD_0 : MISREAD_1 + 1] * _MISREAD
        states, axes = np.split(vectors, [self._state_kinds], axis=-2)
        return Apparatus(states, axes, readout * self._efficiencies)

    def apparatus(self, block: Block | None) -> Apparatus:
        return self.stated if block is None else self._apparatus(self._by_qubit(block.rates))

    def tables(self, block: Block | None) -> tuple[Table, Table]:
        """Return the states, (qubits, kinds, 4, 1), and the effects, (qubits, kinds, 2, 4), with their slopes."""
        if block is None:
            return Table(_states(self.stated)), Table(_effects(self.stated))
        return self._tables(tuple(block.terms.tolist()), tuple(block.values.tolist()))

    def _tables_with_slopes(self, terms: tuple[int, ...], values: tuple[float, ...]) -> tuple[Table, Table]:
        """A qubit's table depends on its own parameters alone, so all the qubits are nudged at once."""
        qubits, columns = np.divmod(terms, self._columns)
        nudges = 1j * _STEP * np.eye(columns.max() + 1, self._columns)[:, None]
        nudged = self._apparatus(self._by_qubit(Rates(np.array(terms), np.array(values))) + nudges)
        is_own = (qubits[:, None] == np.arange(self._qubits))[..., None, None, None]

        def table(entries: Array) -> Table:
            return Table(entries[0].real, {"bench": entries.imag[columns] / _STEP * is_own})

        return table(_states(nudged)), table(_effects(nudged))


def _states(apparatus: Apparatus) -> Array:
    states = np.ones((*apparatus.states.shape[:-1], 4, 1), apparatus.states.dtype)
    states[..., 1:, 0] = apparatus.states
    return states


def _effects(apparatus: Apparatus) -> Array:
    """Return the effects of each qubit's axes, as its readout reports them."""
    from_zero = apparatus.readout[..., None, :, :1] / 2
    from_one = apparatus.readout[..., None, :, 1:] / 2
    effects = np.empty((*apparatus.axes.shape[:-1], 2, 4), from_zero.dtype)
    effects[..., :1] = from_zero + from_one
    effects[..., 1:] = (from_zero - from_one) * apparatus.axes[..., None, :]
    return effects
