"""Circuits with pure inputs and product bases on the compiled kernels, a tile of rows at a time."""

import math
from typing import Any

import numpy as np

from qsuper._designs.apparatus import eigenkets
from qsuper._ext import outcomes, product
from qsuper._support.arrays import Array, aligned_empty, dagger, interleaved, products
from qsuper._support.linalg import matmul
from qsuper._support.memory import ENTRIES_IN_CACHE, KEPT_BYTES
from qsuper._support.threads import threads_for
from qsuper.sensing._operators.protocol import Linearisation

_HUGE_PAGES_FROM = 2**25  # bytes; larger arrays are mapped afresh at little cost


def as_reals(matrices: Array, dtype: Any) -> Array:
    """Return each qubit's and kind's matrix as a row of reals, (qubits, kinds, entries), as the kernels take it."""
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
        self.prepared = prepared
        self.bases = bases
        self.dim = 2 ** bases.shape[1]
        self.dtype = "f" if single else "d"
        self.complex_dtype = "F" if single else "D"
        self._lanes = 8 if single else 4
        self._is_product = prepared.dtype == np.uint8
        if self._is_product:
            self._heads, self._kets, self._tails = self._split_states(states)
        bras = eigenkets(axes).conj()
        self._mixers = as_reals(mixers, self.dtype)
        self._mixers_adjoint = as_reals(mixers.swapaxes(2, 3), self.dtype)
        self._rotations = as_reals(bras, self.dtype)
        self._rotations_adjoint = as_reals(dagger(bras), self.dtype)
        self._spare_panels: list[Array] = []

    def _split_states(self, states: Array) -> tuple[Array, Array, Array]:
        """Return each row's codes on the first half of the qubits, their table of kets, and each row's ket on the rest.

        This is the form in which the kernels take product states.
        """
        kets = eigenkets(states)[:, :, 0]
        half = (len(states) + 1) // 2
        heads = np.ascontiguousarray(self.prepared[:, :half])
        rest = kets[np.arange(half, len(kets)), self.prepared[:, half:], :, None].astype(self.complex_dtype)
        tails = products(rest)[..., 0] if rest.size else np.ones((len(rest), 1), rest.dtype)
        return heads, as_reals(kets[:half], self.dtype), interleaved(tails)

    def around(self, kraus: Array, single: bool) -> Linearisation:
        """Return the linearisation about these operators. It has the circuits' precision, whatever `single` is."""
        return _Linearisation(self, kraus)

    def bytes_for(self, rank: int) -> int:
        """Return the size of the amplitudes of all the rows, for this many operators."""
        return len(self.bases) * rank * self.dim * 64 // self._lanes

    def tiles(self, rank: int) -> list[slice]:
        """Return the slices of rows that are handled together, each a whole number of panels.

        A tile reads all the operators, so it needs some rows for each of their columns.
        """
        rows = len(self.bases)
        count = max(1, min(self.bytes_for(rank) // (16 * ENTRIES_IN_CACHE), rows // (4 * self.dim)))
        step = math.ceil(rows / (count * self._lanes)) * self._lanes
        return [slice(first, first + step) for first in range(0, rows, step)]

    def _threads(self, panels: Array) -> int:
        return threads_for(16 * panels.size * self.bases.shape[1])

    def _states(self, tile: slice) -> tuple[Array, Array, Array]:
        return self._heads[tile], self._kets, self._tails[tile]

    def _empty_panels(self, shape: tuple[int, ...]) -> Array:
        """Return uninitialised panels, which are spare ones if possible.

        Freed ones would go back to the system, and cost a sixth of a pass to get again.
        """
        self._spare_panels = [panels for panels in self._spare_panels if panels.shape[1] == shape[1]]
        for place, panels in enumerate(self._spare_panels):
            if panels.shape == shape:
                return self._spare_panels.pop(place)
        return aligned_empty(shape, self.dtype)

    def amplitudes(self, operators: Array, tile: slice) -> Array:
        """Return each operator times each prepared ket in the measured basis, as panels (panels, r N, 2, lanes)."""
        rows = self.prepared[tile]
        matrix = np.ascontiguousarray(operators, self.complex_dtype).reshape(-1, self.dim)
        panel_count = math.ceil(len(rows) / self._lanes)
        panels = self._empty_panels((panel_count, len(matrix), 2, self._lanes))
        if self._is_product:
            product.prepare(*self._states(tile), matrix.view(self.dtype), panels, self._threads(panels))
        else:
            idle_lanes = -len(rows) % self._lanes
            kets = matmul(rows, matrix.T.astype(complex))
            kets = np.pad(kets, ((0, idle_lanes), (0, 0)))
            panels[:] = kets.view(float).reshape(-1, self._lanes, len(matrix), 2).transpose(0, 2, 3, 1)
        outcomes.turn(self.bases[tile], self._rotations, panels, self._threads(panels))
        return panels

    def read(self, left: Array, right: Array, tile: slice, out: Array) -> None:
        """Write the mixers times Re sum_a conj(left_a) right_a into `out`, (rows of the tile, N)."""
        outcomes.read(self.bases[tile], self._mixers, left, right, out, self._threads(left))

    def add_adjoint(self, weights: Array, left: Array, tile: slice, total: Array, overwrite: bool) -> None:
        """Add to `total`, (r, N, N), the adjoint of operators -> read(left, amplitudes(operators)) at the weights.

        With `overwrite`, `left` serves as the workspace and is lost.
        """
        panels = left if overwrite else self._empty_panels(left.shape)
        threads = self._threads(left)
        outcomes.unread(self.bases[tile], self._mixers_adjoint, self._rotations_adjoint, weights, left, panels, threads)
        rows = self.prepared[tile]
        matrix = total.reshape(-1, self.dim)
        if self._is_product:
            product.unprepare(*self._states(tile), panels, matrix.view(self.dtype), threads)
        else:
            kets = np.ascontiguousarray(panels.transpose(0, 3, 1, 2), float).view(complex).reshape(-1, len(matrix))
            matrix += matmul(kets[: len(rows)].T, rows.conj())
        if panels.nbytes < _HUGE_PAGES_FROM:
            self._spare_panels.append(panels)


class _Linearisation(Linearisation):
    """The linearisation of circuits, which keeps the amplitudes of the fixed operators as far as memory allows."""

    def __init__(self, circuits: Circuits, kraus: Array) -> None:
        self._circuits = circuits
        self._kraus = kraus
        self._tiles = circuits.tiles(len(kraus))
        self._kept_rows = len(circuits.bases) * KEPT_BYTES // max(circuits.bytes_for(len(kraus)), 1)
        self._kept: dict[int, Array] = {}
        self._is_reused = False

    def _amplitudes(self, tile: slice, keep: bool = True) -> Array:
        """Return the panels of the fixed operators on a tile. Without `keep`, the caller may overwrite them."""
        panels = self._kept.pop(tile.start, None)
        if panels is None:
            panels = self._circuits.amplitudes(self._kraus, tile)
        if keep and min(tile.stop, len(self._circuits.bases)) <= self._kept_rows:
            self._kept[tile.start] = panels
        return panels

    def values(self, kraus: Array, weights: Array) -> Array:
        """Return the outcomes' probabilities, (rows, N), for the fixed operators with these weights."""
        circuits = self._circuits
        table = np.empty((len(circuits.bases), circuits.dim), circuits.dtype)
        factors = np.repeat(weights, circuits.dim).astype(circuits.dtype)[:, None, None]
        for tile in self._tiles:
            left = self._amplitudes(tile)
            circuits.read(left, left if (weights == 1).all() else factors * left, tile, table[tile])
        return table

    def forward(self, step: Array) -> Array:
        """Return half the change of the probabilities, (rows, N), to first order in the step."""
        self._is_reused = True
        circuits = self._circuits
        table = np.empty((len(circuits.bases), circuits.dim), circuits.dtype)
        for tile in self._tiles:
            circuits.read(self._amplitudes(tile), circuits.amplitudes(step, tile), tile, table[tile])
        return table

    def adjoint(self, weights: Array) -> Array:
        """Return the operators, (r, N, N), that the adjoint of `forward` gives for weights (rows, N)."""
        circuits = self._circuits
        weights = np.ascontiguousarray(weights, circuits.dtype)
        step = np.zeros(self._kraus.shape, circuits.complex_dtype)
        for tile in self._tiles:
            # Most linearisations give one gradient and no more, and can spend their amplitudes on it.
            left = self._amplitudes(tile, keep=self._is_reused)
            circuits.add_adjoint(weights[tile], left, tile, step, overwrite=not self._is_reused)
        return step.astype(self._kraus.dtype, copy=False)

    def normal(self, step: Array, weights: Array | None) -> Array:
        """Return adjoint(weights * forward(step)), (r, N, N).

        It goes tile by tile, so that no whole table is formed and no amplitudes are computed twice.
        """
        self._is_reused = True
        circuits = self._circuits
        step = np.asarray(step, circuits.complex_dtype)
        image = np.zeros(self._kraus.shape, circuits.complex_dtype)
        for tile in self._tiles:
            left = self._amplitudes(tile)
            table = np.empty((len(circuits.bases[tile]), circuits.dim), circuits.dtype)
            circuits.read(left, circuits.amplitudes(step, tile), tile, table)
            if weights is not None:
                table *= weights[tile]
            circuits.add_adjoint(table, left, tile, image, overwrite=False)
        return image.astype(self._kraus.dtype, copy=False)
