"""Detectors that misread the bits of two qubits together."""

from itertools import combinations, pairwise, product

import numpy as np

from qsuper._maps.pauli_channel import Rates
from qsuper._noise.kinds import EVERY_STRING_UP_TO, DetectorNoise
from qsuper._noise.patterns import matches, pattern_term
from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul, times


class JointMisreading(DetectorNoise):
    name = "joint"

    def terms(self, dim: int) -> Array:
        """Return the twelve ways in which two bits can be read as two others, for each pair or for neighbours."""
        qubits = dim.bit_length() - 1
        masks = [dim >> (qubit + 1) for qubit in range(qubits)]
        terms = []
        for first, second in combinations(masks, 2) if qubits <= EVERY_STRING_UP_TO else pairwise(masks):
            subsets = [0, first, second, first | second]
            terms += [pattern_term(first | second, bits, flips, dim) for bits, flips in product(subsets, subsets[1:])]
        return np.array(terms, int)

    def stage(self, rates: Rates, dim: int) -> Stage:
        return _Misread(rates, dim)


class _Misread(Stage):
    """y = x + sum_k p_k G_k x, where G_k moves the outcomes that show pattern k to those with its bits flipped."""

    names = (JointMisreading.name,)

    def __init__(self, chances: Rates, dim: int) -> None:
        self._dim = dim
        self._from = np.nonzero(matches(chances.terms, dim))[1].reshape(len(chances.terms), -1)
        self._to = self._from ^ (chances.terms[:, None] % dim)
        self._matrix = np.eye(dim) + self._moves(chances.values)

    def _moves(self, chances: Array) -> Array:
        """Return the transpose of sum_k p_k G_k, (N, N)."""
        places = self._from * self._dim + self._to
        flows = np.repeat(chances, self._from.shape[1])
        moves = np.bincount(places.ravel(), flows, self._dim**2).reshape(self._dim, -1)
        return moves - np.diag(moves.sum(axis=1))

    def apply(self, x: Array) -> Array:
        return times(x, self._matrix.astype(x.dtype))

    def dual(self, w: Array) -> Array:
        return times(w, self._matrix.T.astype(w.dtype))

    def derivative(self, change: Change, x: Array) -> Array:
        return times(x, self._moves(change[self.names[0]]).astype(x.dtype))

    def adjoint(self, w: Array, x: Array) -> Gradient:
        sums = matmul(x.T, w.astype(x.dtype))
        gains = sums[self._from, self._to] - sums[self._from, self._from]
        return {self.names[0]: gains.sum(axis=1, dtype=float)}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        gains = w[..., self._to] - w[..., self._from]
        return {self.names[0]: np.einsum("srtk,rtk->srt", gains, x[:, self._from])}
