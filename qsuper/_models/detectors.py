"""What the detectors do to the bits of several qubits at once: they misread pairs together, and they lose shots.

A term is a pattern that an outcome can show, and the bits that are then flipped: its number is (mask, bits, flips) in
base N.
"""

from itertools import product

import numpy as np

from qsuper._stages.blocks import Blocks, Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul, times

_EACH_OUTCOME_UP_TO = 16  # a calibration need not reach all the outcomes of more qubits


def joint_terms(dim: int, pairs: list[tuple[int, int]]) -> Array:
    """For each pair of qubits, the twelve ways in which their two bits can be read as two others."""
    terms = []
    for first, second in pairs:
        subsets = [0, dim >> 1 + first, dim >> 1 + second, dim >> 1 + first | dim >> 1 + second]
        terms += [(subsets[3] * dim + bits) * dim + flips for bits, flips in product(subsets, subsets[1:])]
    return np.array(terms, int)


def loss_terms(dim: int) -> Array:
    """One for each outcome, or on many qubits for each qubit's two results."""
    if dim <= _EACH_OUTCOME_UP_TO:
        return ((dim - 1) * dim + np.arange(dim)) * dim
    masks = np.repeat(1 << np.arange(dim.bit_length() - 1), 2)
    return (masks * dim + masks * (np.arange(len(masks)) % 2)) * dim


def _matches(terms: Array, dim: int) -> Array:
    """Whether each outcome shows each term's pattern, (terms, N)."""
    return np.arange(dim) & terms[:, None] // dim**2 == terms[:, None] // dim % dim


class JointMisreading(Stage):
    """y = x + sum_k p_k G_k x, where G_k moves the outcomes that show pattern k to those with its bits flipped."""

    names = ("joint",)

    def __init__(self, terms: Array, chances: Array, dim: int) -> None:
        self._from = np.nonzero(_matches(terms, dim))[1].reshape(len(terms), -1)
        self._to, self._dim = self._from ^ terms[:, None] % dim, dim
        self._matrix = np.eye(dim) + self._moves(chances)

    def _moves(self, chances: Array) -> Array:
        places, flows = self._from * self._dim + self._to, np.repeat(chances, self._from.shape[1])
        moves = np.bincount(places.ravel(), flows, self._dim**2).reshape(self._dim, -1)
        return moves - np.diag(moves.sum(axis=1))

    def apply(self, x: Array) -> Array:
        return times(x, self._matrix.astype(x.dtype))

    def dual(self, w: Array) -> Array:
        return times(w, self._matrix.T.astype(w.dtype))

    def derivative(self, change: Change, x: Array) -> Array:
        return times(x, self._moves(change["joint"]).astype(x.dtype))

    def adjoint(self, w: Array, x: Array) -> Gradient:
        sums = matmul(x.T, w.astype(x.dtype))
        return {"joint": (sums[self._from, self._to] - sums[self._from, self._from]).sum(axis=1, dtype=float)}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {"joint": np.einsum("srtk,rtk->srt", w[..., self._to] - w[..., self._from], x[:, self._from])}


class Loss(Stage):
    """y = x exp(-sum of the rates whose pattern the outcome shows)."""

    names = ("loss",)

    def __init__(self, terms: Array, rates: Array, dim: int) -> None:
        self._matches = _matches(terms, dim).astype(float)
        self._efficiencies = np.exp(-rates @ self._matches)

    def apply(self, x: Array) -> Array:
        return x * self._efficiencies

    def dual(self, w: Array) -> Array:
        return self.apply(w)

    def derivative(self, change: Change, x: Array) -> Array:
        return -self.apply(x) * (change["loss"] @ self._matches)

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {"loss": times(w * -self.apply(x), self._matches.T)}


def detector_stages(blocks: Blocks, dim: int) -> list[Stage]:
    kinds = {"joint": JointMisreading, "loss": Loss}
    return [kind(*blocks[name].rates, dim) for name, kind in kinds.items() if name in blocks]
