"""The probabilities of product circuits at one point, and their derivatives."""

from functools import cached_property
from typing import Any

import numpy as np

from qsuper._designs.apparatus import by_row
from qsuper._sensing import local_sums
from qsuper._sensing.circuits import Circuits
from qsuper._sensing.model import NOTHING, Change, Derivative, Point, Response
from qsuper._sensing.qubit_setup import Generators
from qsuper._support.arrays import Array
from qsuper._support.linalg import matmul

_KEPT_BYTES = 5 * 2**26  # amplitudes beyond this are computed again when they are needed
_FEW_ENTRIES = 128  # of the operators; up to here the whole Jacobian costs less than a call for each column


class _Amplitudes:
    """Those of one stack of operators, tile by tile."""

    def __init__(self, circuits: Circuits, operators: Array) -> None:
        self._circuits, self.operators, self._kept = circuits, operators, dict[int, Array]()
        self._kept_rows = len(circuits.bases) * _KEPT_BYTES // max(circuits.bytes_for(len(operators)), 1)
        self.tiles = list(circuits.tiles(len(operators)))

    def __getitem__(self, tile: slice) -> Array:
        panels = self.take(tile)
        if min(tile.stop, len(self._circuits.bases)) <= self._kept_rows:
            self._kept[tile.start] = panels
        return panels

    def release(self) -> None:
        self._kept.clear()

    def take(self, tile: slice) -> Array:
        """For a caller that will overwrite them."""
        if (panels := self._kept.pop(tile.start, None)) is None:
            panels = self._circuits.amplitudes(self._circuits.images(self.operators, tile), tile)
        return panels


class ProductResponse(Response):
    def __init__(self, circuits: Circuits, point: Point) -> None:
        self.circuits, self.point, core = circuits, point, point.core
        self._samples: dict[int | None, ProductResponse] = {}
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
            right = left if self.point.core.weights.min() >= 0 else self.weighted(tile)
            self.circuits.read(left, right, tile, table[tile])
        return table

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        if partners is self.amplitudes.operators:
            return _Derivative(self, self.amplitudes)
        if "values" in self.__dict__ and not self.circuits.setup.has_turns:
            self.amplitudes.release()
        return _Derivative(self, _Amplitudes(self.circuits, partners))

    def side_values(self, change: Change, rows: Any) -> Array:
        circuits, table = self.circuits, self.values[rows]
        generators = circuits.setup.generators(change)
        total = local_sums.flipped(by_row(generators.flips, circuits.bases[rows]).astype(table.dtype), table)
        if generators.depolarisation:
            total -= generators.depolarisation * (table - table.sum(axis=1, keepdims=True) * circuits.setup.forgotten)
        if generators.turns.any() or generators.tilts.any():
            part = self if len(table) == len(self.values) else self._sample(rows)
            total += part._tilted(generators)
        return total

    def _sample(self, rows: slice) -> "ProductResponse":
        if rows.step not in self._samples:
            self._samples[rows.step] = ProductResponse(self.circuits.of_rows(rows), self.point)
        return self._samples[rows.step]

    @cached_property
    def _stacked(self) -> Array:
        return np.asarray(self.amplitudes.operators, complex).reshape(-1, self.circuits.dim)

    def _tilted(self, generators: Generators) -> Array:
        """What moving the axes and the states does to the probabilities."""
        circuits, table = self.circuits, np.empty_like(self.values)
        for tile in self.amplitudes.tiles:
            kets = circuits.unpacked(self.amplitudes[tile], tile)
            change = circuits.packed(local_sums.turned(by_row(generators.turns, circuits.bases[tile]), kets))
            if generators.tilts.any():
                moved = np.zeros((len(kets), circuits.dim), complex)
                tilts = by_row(generators.tilts, circuits.prepared[tile])
                for qubit in np.flatnonzero(tilts.any(axis=0)).tolist():
                    moved += tilts[:, qubit, None] * circuits.opposite_kets(tile, qubit)
                images = matmul(moved, self._stacked.T)
                change += circuits.amplitudes(circuits.packed(images), tile)
            circuits.read(self.weighted(tile), 2 * change, tile, table[tile])
        return table

    def side_gradient(self, weights: Array) -> Change:
        """The adjoint of side_values on all rows."""
        circuits, table, (states, axes, _) = self.circuits, self.values, self.circuits.setup.apparatus
        flips = local_sums.by_kind(local_sums.flip_slopes(weights, table), circuits.bases, axes.shape[1])
        forgotten = table.sum(axis=1) * (weights @ circuits.setup.forgotten.astype(table.dtype))
        depolarisation = (forgotten - np.einsum("mo,mo->m", weights, table)).sum(dtype=float)
        turns, tilts = np.zeros(axes.shape[:2], complex), np.zeros(states.shape[:2], complex)
        for tile in self.amplitudes.tiles if circuits.setup.has_turns else ():
            pulled = circuits.unread(2 * weights[tile], self.weighted(tile), tile, overwrite=False)
            if circuits.setup.has_tilts and tilts.size:
                outputs = circuits.unpacked(pulled, tile)
                inputs = matmul(outputs.reshape(len(outputs), -1), self._stacked.conj())
                slopes = [np.vecdot(circuits.opposite_kets(tile, qubit), inputs) for qubit in range(len(axes))]
                tilts += local_sums.by_kind(np.transpose(slopes), circuits.prepared[tile], states.shape[1])
            pair = (
                circuits.unpacked(side, tile) for side in (circuits.amplitudes(pulled, tile), self.amplitudes[tile])
            )
            turns += local_sums.by_kind(local_sums.turn_slopes(*pair), circuits.bases[tile], axes.shape[1])
        return circuits.setup.gradient(Generators(flips, turns, tilts, depolarisation))


class _Derivative(Derivative):
    def __init__(self, response: ProductResponse, partners: _Amplitudes) -> None:
        self._response, self._partners, self._circuits = response, partners, response.circuits
        self._uses = 0

    def forward(self, change: Change) -> Array:
        circuits, self._uses = self._circuits, self._uses + 1
        table = np.zeros((len(circuits.bases), circuits.dim), circuits.dtype)
        for tile in self._partners.tiles if change.step.any() else ():
            moved = circuits.amplitudes(circuits.images(change.step, tile), tile)
            circuits.read(self._partners[tile], moved, tile, table[tile])
        if change.floor.any() or change.apparatus.any():
            table += self._response.side_values(change, slice(None))
        return table

    def columns(self, steps: Array) -> Array:
        circuits, partners = self._circuits, self._partners.operators
        if partners.size > _FEW_ENTRIES:
            return super().columns(steps)
        transitions = circuits.transitions()
        amplitudes = transitions @ partners.reshape(len(partners), -1).T
        jacobian = amplitudes[:, :, :, None] * transitions.conj()[:, :, None, :]
        jacobian = circuits.mixing_matrices() @ jacobian.view(float).reshape(*transitions.shape[:2], -1)
        flat_steps = np.ascontiguousarray(steps).view(float).reshape(len(steps), -1)
        return matmul(flat_steps, jacobian.reshape(-1, flat_steps.shape[1]).T).reshape(len(steps), -1, circuits.dim)

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        circuits, weights = self._circuits, np.ascontiguousarray(weights, self._circuits.dtype)
        point = self._response.point
        has_sides = sides and (point.floor.size or point.apparatus.size)
        gradient = self._response.side_gradient(weights) if has_sides else Change(NOTHING)
        # Most derivatives give one gradient and no more, and can spend their amplitudes on it.
        step, spend = np.zeros(self._partners.operators.shape, circuits.complex_dtype), self._uses == 0
        for tile in self._partners.tiles:
            left = self._partners.take(tile) if spend else self._partners[tile]
            circuits.add_images_adjoint(circuits.unread(weights[tile], left, tile, spend), tile, step)
        return gradient._replace(step=step.astype(self._partners.operators.dtype, copy=False))
