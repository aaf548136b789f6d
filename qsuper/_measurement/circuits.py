"""Circuits with pure inputs and product bases on the compiled kernels, a tile of rows at a time."""

from typing import Any

import numpy as np

from qsuper._designs.apparatus import eigenkets
from qsuper._ext import outcomes, product
from qsuper._measurement.protocol import Linearisation
from qsuper._support.arrays import Array, aligned_empty, dagger, interleaved, products
from qsuper._support.linalg import matmul
from qsuper._support.threads import threads_for

_TILE_BYTES = 2**23
_KEPT_BYTES = 5 * 2**26  # amplitudes beyond this are computed again when they are needed
_HUGE_PAGES_FROM = 2**25  # bytes; larger arrays are mapped afresh at little cost


def as_reals(matrices: Array, dtype: Any) -> Array:
    """The entries of each qubit's and kind's matrix in a row, as the kernels take them."""
    flat = np.ascontiguousarray(matrices).reshape(*matrices.shape[:2], -1)
    return flat.view(float).astype(dtype)


class Circuits:
    """Row m gives (M_1 x ... x M_n) |<outcome|K|state>|^2, with a real 2 x 2 mixer M_q for each qubit.

    Amplitudes lie in panels, (panels, r N, 2, lanes), with one circuit in each lane.

    Args:
        prepared: For each row, the kind of each qubit's state; or else its whole ket.
        bases: For each row, the kind of each qubit's axis.
        states, axes: The Bloch vector of each qubit and kind, (qubits, kinds, 3).
        mixers: (qubits, kinds of axis, 2, 2).
    """

    def __init__(self, prepared: Array, bases: Array, states: Array, axes: Array, mixers: Array, single: bool) -> None:
        self.prepared, self.bases, self.dim = prepared, bases, 2 ** bases.shape[1]
        self.dtype, self.complex_dtype = ("f", "F") if single else ("d", "D")
        self._lanes, self._is_product = 8 if single else 4, prepared.dtype == np.uint8
        bras = eigenkets(axes).conj()
        if self._is_product:
            kets, heads = eigenkets(states)[:, :, 0], (len(states) + 1) // 2
            self._heads, self._kets = np.ascontiguousarray(prepared[:, :heads]), as_reals(kets[:heads], self.dtype)
            rest = kets[np.arange(heads, len(kets)), prepared[:, heads:], :, None].astype(self.complex_dtype)
            self._tails = interleaved(products(rest)[..., 0] if rest.size else np.ones((len(rest), 1), rest.dtype))
        self._forth = as_reals(mixers, self.dtype), as_reals(bras, self.dtype)
        self._back = as_reals(mixers.swapaxes(2, 3), self.dtype), as_reals(dagger(bras), self.dtype)
        self._spent: list[Array] = []

    def around(self, kraus: Array, single: bool) -> Linearisation:
        """The precision is that of the circuits."""
        return _Linearisation(self, kraus)

    def bytes_for(self, rank: int) -> int:
        return len(self.bases) * rank * self.dim * 64 // self._lanes

    def tiles(self, rank: int) -> list[slice]:
        """A tile reads all the operators, so it needs some rows for each of their columns."""
        count = max(1, min(self.bytes_for(rank) // _TILE_BYTES, len(self.bases) // (4 * self.dim)))
        step = -(-len(self.bases) // (count * self._lanes)) * self._lanes
        return [slice(first, first + step) for first in range(0, len(self.bases), step)]

    def _threads(self, panels: Array) -> int:
        return threads_for(16 * panels.size * self.bases.shape[1])

    def _states(self, tile: slice) -> tuple[Array, Array, Array]:
        return self._heads[tile], self._kets, self._tails[tile]

    def _empty_panels(self, shape: tuple[int, ...]) -> Array:
        """Spent ones if possible. Freed ones would go back to the system, and cost a sixth of a pass to get again."""
        self._spent = [panels for panels in self._spent if panels.shape[1] == shape[1]]
        place = next((place for place, panels in enumerate(self._spent) if panels.shape == shape), None)
        return aligned_empty(shape, self.dtype) if place is None else self._spent.pop(place)

    def amplitudes(self, operators: Array, tile: slice) -> Array:
        """Each operator times each prepared ket, in the measured bases."""
        rows, matrix = self.prepared[tile], np.ascontiguousarray(operators, self.complex_dtype).reshape(-1, self.dim)
        panels = self._empty_panels((-(-len(rows) // self._lanes), len(matrix), 2, self._lanes))
        if self._is_product:
            product.prepare(*self._states(tile), matrix.view(self.dtype), panels, self._threads(panels))
        else:
            kets = np.pad(matmul(rows, matrix.T.astype(complex)), ((0, -len(rows) % self._lanes), (0, 0)))
            panels[:] = kets.view(float).reshape(-1, self._lanes, len(matrix), 2).transpose(0, 2, 3, 1)
        outcomes.turn(self.bases[tile], self._forth[1], panels, self._threads(panels))
        return panels

    def read(self, left: Array, right: Array, tile: slice, out: Array) -> None:
        """The mixers times Re sum_a conj(left_a) right_a."""
        outcomes.read(self.bases[tile], self._forth[0], left, right, out, self._threads(left))

    def add_adjoint(self, weights: Array, left: Array, tile: slice, total: Array, overwrite: bool) -> None:
        """The adjoint of operators -> read(left, amplitudes(operators))."""
        panels = left if overwrite else self._empty_panels(left.shape)
        outcomes.unread(self.bases[tile], *self._back, weights, left, panels, self._threads(left))
        rows, matrix = self.prepared[tile], total.reshape(-1, self.dim)
        if self._is_product:
            product.unprepare(*self._states(tile), panels, matrix.view(self.dtype), self._threads(panels))
        else:
            kets = np.ascontiguousarray(panels.transpose(0, 3, 1, 2), float).view(complex).reshape(-1, len(matrix))
            matrix += matmul(kets[: len(rows)].T, rows.conj())
        if panels.nbytes < _HUGE_PAGES_FROM:
            self._spent.append(panels)


class _Linearisation(Linearisation):
    """It keeps the amplitudes of the fixed operators, as far as memory allows."""

    def __init__(self, circuits: Circuits, kraus: Array) -> None:
        self._circuits, self._kraus, self._tiles = circuits, kraus, circuits.tiles(len(kraus))
        self._kept_rows = len(circuits.bases) * _KEPT_BYTES // max(circuits.bytes_for(len(kraus)), 1)
        self._kept: dict[int, Array] = {}
        self._is_reused = False

    def _amplitudes(self, tile: slice, keep: bool = True) -> Array:
        if (panels := self._kept.pop(tile.start, None)) is None:
            panels = self._circuits.amplitudes(self._kraus, tile)
        if keep and min(tile.stop, len(self._circuits.bases)) <= self._kept_rows:
            self._kept[tile.start] = panels
        return panels

    def values(self, kraus: Array, weights: Array) -> Array:
        circuits = self._circuits
        table = np.empty((len(circuits.bases), circuits.dim), circuits.dtype)
        factors = np.repeat(weights, circuits.dim).astype(circuits.dtype)[:, None, None]
        for tile in self._tiles:
            left = self._amplitudes(tile)
            circuits.read(left, left if (weights == 1).all() else factors * left, tile, table[tile])
        return table

    def forward(self, step: Array) -> Array:
        circuits, self._is_reused = self._circuits, True
        table = np.empty((len(circuits.bases), circuits.dim), circuits.dtype)
        for tile in self._tiles:
            circuits.read(self._amplitudes(tile), circuits.amplitudes(step, tile), tile, table[tile])
        return table

    def adjoint(self, weights: Array) -> Array:
        circuits, weights = self._circuits, np.ascontiguousarray(weights, self._circuits.dtype)
        step = np.zeros(self._kraus.shape, circuits.complex_dtype)
        for tile in self._tiles:
            # Most linearisations give one gradient and no more, and can spend their amplitudes on it.
            left = self._amplitudes(tile, keep=self._is_reused)
            circuits.add_adjoint(weights[tile], left, tile, step, overwrite=not self._is_reused)
        return step.astype(self._kraus.dtype, copy=False)

    def normal(self, step: Array, weights: Array | None) -> Array:
        """Tile by tile, so that no whole table is formed and no amplitudes are computed twice."""
        circuits, self._is_reused = self._circuits, True
        step, image = np.asarray(step, circuits.complex_dtype), np.zeros(self._kraus.shape, circuits.complex_dtype)
        for tile in self._tiles:
            left, table = self._amplitudes(tile), np.empty((len(circuits.bases[tile]), circuits.dim), circuits.dtype)
            circuits.read(left, circuits.amplitudes(step, tile), tile, table)
            if weights is not None:
                table *= weights[tile]
            circuits.add_adjoint(table, left, tile, image, overwrite=False)
        return image.astype(self._kraus.dtype, copy=False)
