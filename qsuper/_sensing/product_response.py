"""The probabilities of product circuits at one point, and their derivatives."""

from functools import cached_property

import numpy as np

from qsuper._ext import outcomes
from qsuper._sensing import local_sums
from qsuper._sensing.circuits import Circuits
from qsuper._sensing.model import NO_FLOOR, Change, Derivative, Point, Response
from qsuper._sensing.qubit_setup import Generators
from qsuper._support.arrays import Array
from qsuper._support.threads import threads_for

_KEPT_BYTES = 2**30  # amplitudes beyond this are computed again when they are needed


class _Amplitudes:
    """Those of one stack of operators, tile by tile."""

    def __init__(self, circuits: Circuits, operators: Array) -> None:
        self._circuits, self.operators, self._kept = circuits, operators, dict[int, Array]()
        self._keeps = circuits.bytes_for(len(operators)) <= _KEPT_BYTES
        self.tiles = list(circuits.tiles(len(operators)))

    def __getitem__(self, tile: slice) -> Array:
        panels = self.take(tile)
        if self._keeps:
            self._kept[tile.start] = panels
        return panels

    def take(self, tile: slice) -> Array:
        """For a caller that will overwrite them."""
        if (panels := self._kept.pop(tile.start, None)) is None:
            panels = self._circuits.amplitudes(self._circuits.images(self.operators, tile), tile)
        return panels


class ProductResponse(Response):
    def __init__(self, circuits: Circuits, point: Point) -> None:
        self.circuits, self.point, core = circuits, point, point.core
        self.amplitudes = _Amplitudes(circuits, core.operators if (core.weights == 1).all() else core.roots())

    def weighted(self, tile: slice) -> Array:
        """The core's amplitudes with the signs of their weights."""
        panels, signs = self.amplitudes[tile], np.sign(self.point.core.weights).astype(self.circuits.dtype)
        return panels if (signs >= 0).all() else panels * np.repeat(signs, self.circuits.dim)[:, None, None]

    @cached_property
    def values(self) -> Array:
        table = np.empty((len(self.circuits.bases), self.circuits.dim), self.circuits.dtype)
        for tile in self.amplitudes.tiles:
            left = self.amplitudes[tile]
            self.circuits.read(
                left, left if self.point.core.weights.min() >= 0 else self.weighted(tile), tile, table[tile]
            )
        return table

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        own = partners is self.amplitudes.operators
        return _Derivative(self, self.amplitudes if own else _Amplitudes(self.circuits, partners))

    def side_values(self, change: Change, rows: slice) -> Array:
        circuits, table = self.circuits, self.values[rows]
        generators = circuits.setup.generators(change)
        total = local_sums.flipped(local_sums.by_row(generators.flips, circuits.bases[rows]).astype(table.dtype), table)
        if generators.depolarisation:
            total -= generators.depolarisation * (table - table.sum(axis=1, keepdims=True) * circuits.setup.forgotten)
        if generators.turns.any():
            total += self._turned(generators)[rows]
        return total

    def _turned(self, generators: Generators) -> Array:
        circuits, table = self.circuits, np.empty_like(self.values)
        for tile in self.amplitudes.tiles:
            turns = local_sums.by_row(generators.turns, circuits.bases[tile])
            change = circuits.packed(local_sums.turned(2 * turns, circuits.unpacked(self.amplitudes[tile], tile)))
            circuits.read(self.weighted(tile), change, tile, table[tile])
        return table

    def side_gradient(self, weights: Array) -> Array:
        """The adjoint of side_values on all rows."""
        circuits, table, setup = self.circuits, self.values, self.circuits.setup
        flips = np.empty((*circuits.bases.shape, 2), table.dtype)
        outcomes.flip_slopes(weights, table, flips, threads_for(16 * table.size * flips.shape[1]))
        lost = np.einsum("mo,mo->m", weights, table) - table.sum(axis=1) * (
            weights @ setup.forgotten.astype(table.dtype)
        )
        turns = np.zeros(circuits.bases.shape, complex)
        for tile in self.amplitudes.tiles if setup.has_turns else ():
            pulled = circuits.amplitudes(circuits.unread(weights[tile], self.weighted(tile), tile, False), tile)
            kets = circuits.unpacked(self.amplitudes[tile], tile)
            turns[tile] = 2 * local_sums.turn_slopes(circuits.unpacked(pulled, tile), kets)
        kinds = setup.bras.shape[1]
        turns = local_sums.by_kind(turns, circuits.bases, kinds) if setup.has_turns else np.zeros(setup.bras.shape[:2])
        return setup.gradient(
            Generators(local_sums.by_kind(flips, circuits.bases, kinds), turns, -lost.sum(dtype=float))
        )


class _Derivative(Derivative):
    def __init__(self, response: ProductResponse, partners: _Amplitudes) -> None:
        self._response, self._partners, self._circuits = response, partners, response.circuits
        self._uses = 0

    def forward(self, change: Change) -> Array:
        circuits, self._uses = self._circuits, self._uses + 1
        table = np.empty((len(circuits.bases), circuits.dim), circuits.dtype)
        for tile in self._partners.tiles:
            circuits.read(
                self._partners[tile], circuits.amplitudes(circuits.images(change.step, tile), tile), tile, table[tile]
            )
        if change.floor.any():
            table += self._response.side_values(change, slice(None))
        return table

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        circuits, weights = self._circuits, np.ascontiguousarray(weights, self._circuits.dtype)
        floor = self._response.side_gradient(weights) if sides and self._response.point.floor.size else NO_FLOOR
        # Most derivatives give one gradient and no more, and can spend their amplitudes on it.
        step, spend = np.zeros(self._partners.operators.shape, complex), self._uses == 0
        for tile in self._partners.tiles:
            left = self._partners.take(tile) if spend else self._partners[tile]
            circuits.add_images_adjoint(circuits.unread(weights[tile], left, tile, spend), tile, step)
        return Change(step, floor)
