"""Pauli strings in whole families: for each of a few masks x, all N strings X^x Z^z, in a frame that hides no map.

The frame is H on all qubits, then CZ on the edges of a graph and S on some qubits. With the graph's symmetric binary
matrix, which has the S on its diagonal, a label has the X part z and the Z part graph @ z + x.
"""

from typing import NamedTuple

import numpy as np

from qsuper._designs.hermitians import PauliStrings
from qsuper._maps import paulis
from qsuper._support.arrays import Array

_DRAWS = 50


class Families(NamedTuple):
    """The masks x, (k,), which rise from 0; and the graph's columns, each as a bit mask, (qubits,)."""

    masks: Array
    graph: Array

    def images(self) -> Array:
        """Return graph @ z for every z, (N,)."""
        images = np.zeros(1, np.int64)
        for column in self.graph:
            images = np.concatenate([images, images ^ column])
        return images

    def quarter_turns(self) -> Array:
        """Return the power of i, (N,), that the CZ and S give each basis ket."""
        turns = np.zeros(1, np.int64)
        for bit, column in enumerate(self.graph):
            lower = np.bitwise_count(np.arange(len(turns)) & column)
            turns = np.concatenate([turns, turns + 2 * lower + (column >> bit & 1)])
        return turns & 3

    def labels(self) -> tuple[str, ...]:
        """Return the labels, family by family. The identity comes first."""
        qubits = len(self.graph)
        x_parts = np.tile(np.arange(2**qubits), len(self.masks))
        z_parts = (self.masks[:, None] ^ self.images()).ravel()
        return paulis.spell(paulis.digits(x_parts, 2, qubits) + 2 * paulis.digits(z_parts, 2, qubits), "IXZY")


def imbalance(masks: Array, dim: int) -> float:
    """Return the largest mean of (-1)^(x . z) over the masks, in size, for z other than 0. At 1 they miss a bit."""
    signs = 1 - 2 * (np.bitwise_count(masks[:, None] & np.arange(1, dim)) & 1).astype(np.int8)
    return float(abs(signs.sum(axis=0)).max()) / len(masks)


def random_families(rng: np.random.Generator, qubits: int, count: int) -> Families:
    """Return the best balanced of several draws of `count` masks, in a random frame."""
    dim = 2**qubits
    draws = [np.r_[0, 1 + np.sort(rng.choice(dim - 1, count - 1, replace=False))] for _ in range(_DRAWS)]
    masks = min(draws, key=lambda drawn: imbalance(drawn, dim))
    upper = np.triu(rng.integers(0, 2, (qubits, qubits)))
    return Families(masks, (upper | upper.T) @ (1 << np.arange(qubits)))


def families_of(strings: PauliStrings) -> Families | None:
    """Return the families that these strings make up, in whatever order; or None if they make up none."""
    dim = strings.dim
    count = len(strings.x) // dim
    if not 1 < count < dim or len(strings.x) % dim or (np.bincount(strings.x, minlength=dim) != count).any():
        return None
    z_parts = (np.sort(strings.x * dim + strings.z) % dim).reshape(dim, count)
    masks = z_parts[0]
    graph = []
    for own in z_parts[1 << np.arange(dim.bit_length() - 1)]:
        shifts = [shift for shift in own[0] ^ masks if np.array_equal(np.sort(masks ^ shift), own)]
        graph += shifts[:1]
    if 2 ** len(graph) != dim or masks[0] or len(set(masks.tolist())) < count:
        return None
    found = Families(masks, np.array(graph))
    matrix = found.graph[:, None] >> np.arange(len(graph)) & 1
    is_whole = np.array_equal(np.sort(found.images()[:, None] ^ masks), z_parts)
    return found if is_whole and np.array_equal(matrix, matrix.T) else None
