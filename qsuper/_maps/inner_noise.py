"""The parts of a channel's floor that lie next to the core: Pauli errors before it, and each qubit's decay after it."""

from itertools import combinations

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.factors import Factors, composed
from qsuper._maps.pauli_channel import Rates
from qsuper._support.arrays import Array, dagger

_EVERY_DECAY_UP_TO = 4  # qubits; on more, at most one of them decays at a time


def after_errors(core: Factors, terms: Array) -> Array:
    """A_a P for each Pauli string P, as (terms, r, N, N)."""
    masks = pauli_basis.masks(np.repeat(terms, core.size), core.dim.bit_length() - 1)
    adjoints = pauli_basis.strings_times(*masks, np.tile(dagger(core.operators), (len(terms), 1, 1)))
    return np.ascontiguousarray(dagger(adjoints)).reshape(len(terms), *core.operators.shape)


def with_errors_before(core: Factors, chances: Rates) -> Factors:
    """core∘B, for B(rho) = (1 - sum p) rho + sum p P rho P."""
    terms, values = (part[chances.values > 0] for part in chances)
    operators = after_errors(core, terms).reshape(-1, core.dim, core.dim)
    return core.scaled(1 - values.sum()).plus(Factors(operators, np.outer(values, core.weights).ravel()))


def excited(dim: int) -> Array:
    """Each qubit's bit in each basis state, (qubits, N)."""
    return np.arange(dim) >> np.arange(dim.bit_length() - 1)[::-1, None] & 1


def with_decay(core: Factors, chances: Rates) -> Factors:
    """Amplitude damping after the core. Term q is the chance that qubit q falls from 1 to 0."""
    bits, levels, eye = excited(core.dim), np.arange(core.dim), np.eye(core.dim, dtype=complex)
    falls = np.minimum(chances.dense(len(bits)), 1)[:, None] * bits
    decaying, jumps, left = np.flatnonzero(falls.any(axis=1)), [], np.ones(core.dim)
    for count in range(1, len(decaying) + 1 if len(bits) <= _EVERY_DECAY_UP_TO else 2):
        for fallen in combinations(decaying, count):
            share = np.where(np.isin(np.arange(len(bits)), fallen)[:, None], falls, 1 - falls).prod(axis=0)
            mask = sum(core.dim >> 1 + qubit for qubit in fallen)
            jumps.append(eye[levels ^ mask] * np.sqrt(share))
            left -= share
    kraus = np.array([eye * np.sqrt(np.maximum(left, 0)), *jumps])
    return composed(Factors(kraus, np.ones(len(kraus))), core)


def decay_to_first_order(core: Factors, qubit: int) -> Factors:
    """(identity + the dissipator of this qubit's decay)∘core."""
    bit, eye = excited(core.dim)[qubit], np.eye(core.dim, dtype=complex)
    kraus = np.array([eye * (1 - bit / 2), eye[np.arange(core.dim) ^ core.dim >> 1 + qubit] * bit, eye * bit / 2])
    return composed(Factors(kraus, np.array([1.0, 1, -1])), core)


def inner_map(core: Factors, rates: dict[str, Rates]) -> Factors:
    """All of a floored channel but its last Pauli channel."""
    for name, joined in (("before", with_errors_before), ("decay", with_decay)):
        if name in rates and rates[name].values.any():
            core = joined(core, rates[name])
    return core
