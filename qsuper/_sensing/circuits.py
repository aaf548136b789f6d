"""Product circuits on the compiled kernels, a tile of rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._designs.apparatus import by_row, product_kets
from qsuper._ext import outcomes, product
from qsuper._sensing.qubit_setup import QubitSetup
from qsuper._support.arrays import Array, aligned_empty, dagger, products
from qsuper._support.linalg import matmul
from qsuper._support.threads import threads_for

_TILE_BYTES = 2**23


def _reals(matrices: Array, dtype: type) -> Array:
    """The entries of each qubit's and kind's matrix in a row, as the kernels take them."""
    flat = np.ascontiguousarray(matrices).reshape(*matrices.shape[:2], -1)
    return flat.view(float).astype(dtype)


class Circuits:
    """Amplitudes lie in panels, (panels, r N, 2, lanes), with one circuit in each lane.

    Args:
        prepared: For each row, the kind of each qubit's state; or else its whole ket.
        bases: For each row, the kind of each qubit's axis.
    """

    def __init__(self, prepared: Array, bases: Array, setup: QubitSetup, rough: bool) -> None:
        self.prepared, self.bases, self.setup = prepared, bases, setup
        self.dim = 2 ** bases.shape[1]
        self.dtype: type[np.floating[Any]] = np.float32 if rough else np.float64
        self.complex_dtype = np.complex64 if rough else np.complex128
        self._lanes, self._is_product = 8 if rough else 4, prepared.dtype == np.uint8
        self._kets = _reals(setup.kets[:, :, 0], self.dtype) if self._is_product else prepared
        self._turns, self._mixers = _reals(setup.bras, self.dtype), _reals(setup.mixers, self.dtype)

    def of_rows(self, rows: slice) -> "Circuits":
        return Circuits(self.prepared[rows].copy(), self.bases[rows].copy(), self.setup, self.dtype is np.float32)

    def opposite_kets(self, tile: slice, qubit: int) -> Array:
        """The prepared kets, with one qubit in the opposite state."""
        factors = by_row(self.setup.kets, self.prepared[tile])
        factors[:, qubit, 0] = factors[:, qubit, 1]
        return products(factors[:, :, :1])[:, 0]

    def bytes_for(self, rank: int) -> int:
        return len(self.bases) * rank * self.dim * 64 // self._lanes

    def tiles(self, rank: int) -> Iterator[slice]:
        """A tile reads all the operators, so it needs some rows for each of their columns."""
        count = max(1, min(self.bytes_for(rank) // _TILE_BYTES, len(self.bases) // (4 * self.dim)))
        step = -(-len(self.bases) // (count * self._lanes)) * self._lanes
        return (slice(first, first + step) for first in range(0, len(self.bases), step))

    def _threads(self, panels: Array) -> int:
        return threads_for(16 * panels.size * self.bases.shape[1])

    def packed(self, kets: Array) -> Array:
        padded = np.zeros((-(-len(kets) // self._lanes) * self._lanes, kets[0].size), complex)
        padded[: len(kets)] = kets.reshape(len(kets), -1)
        parts = padded.view(float).reshape(-1, self._lanes, kets[0].size, 2)
        return np.ascontiguousarray(parts.transpose(0, 2, 3, 1), self.dtype)

    def unpacked(self, panels: Array, tile: slice) -> Array:
        """As kets, (rows, r, N)."""
        parts = np.ascontiguousarray(panels.transpose(0, 3, 1, 2), float)
        return parts.view(complex).reshape(-1, panels.shape[1] // self.dim, self.dim)[: len(self.bases[tile])]

    def images(self, operators: Array, tile: slice) -> Array:
        """Each operator times each prepared ket."""
        rows, matrix = self.prepared[tile], np.ascontiguousarray(operators, self.complex_dtype).reshape(-1, self.dim)
        if not self._is_product:
            return self.packed(matmul(rows, matrix.T.astype(complex)))
        panels = aligned_empty((-(-len(rows) // self._lanes), len(matrix), 2, self._lanes), self.dtype)
        product.prepare(rows, self._kets, matrix.view(self.dtype), panels, self._threads(panels))
        return panels

    def add_images_adjoint(self, panels: Array, tile: slice, total: Array) -> None:
        rows, matrix = self.prepared[tile], total.reshape(-1, self.dim)
        if self._is_product:
            product.unprepare(rows, self._kets, panels, matrix.view(self.dtype), self._threads(panels))
        else:
            matrix += matmul(self.unpacked(panels, tile).reshape(len(rows), -1).T, rows.conj())

    def amplitudes(self, images: Array, tile: slice) -> Array:
        """The images in the measured bases. It overwrites them."""
        outcomes.turn(self.bases[tile], self._turns, images, self._threads(images))
        return images

    def read(self, left: Array, right: Array, tile: slice, out: Array) -> None:
        """The probabilities Re sum_a conj(left_a) right_a, after the floor and the misreading."""
        outcomes.read(self.bases[tile], self._mixers, self.setup.keep, left, right, out, self._threads(left))

    def mixing_matrices(self) -> Array:
        """What `read` does to the probabilities of each row, as (rows, N, N)."""
        keep = self.setup.keep
        return products(by_row(self.setup.mixers, self.bases)) @ (keep * np.eye(self.dim) + (1 - keep) / self.dim)

    def transitions(self) -> Array:
        """(rows, N, N^2): the amplitudes of an operator are these times its entries."""
        kets = product_kets(self.setup.apparatus.states, self.prepared) if self._is_product else self.prepared
        bras = products(by_row(self.setup.bras, self.bases))
        return (bras[:, :, :, None] * kets[:, None, None, :]).reshape(len(kets), self.dim, -1)

    def unread(self, weights: Array, left: Array, tile: slice, overwrite: bool) -> Array:
        """The adjoint of images -> read(left, amplitudes(images))."""
        mixers = _reals(self.setup.mixers.swapaxes(2, 3), self.dtype)
        turns = _reals(dagger(self.setup.bras), self.dtype)
        out = left if overwrite else aligned_empty(left.shape, left.dtype)
        outcomes.unread(self.bases[tile], mixers, turns, self.setup.keep, weights, left, out, self._threads(left))
        return out
