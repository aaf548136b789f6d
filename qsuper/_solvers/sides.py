"""Coordinates for the few parameters beside the core. A floor's blocks are squares, C C^H, and so stay positive."""

from functools import cached_property

import numpy as np
import scipy.linalg

from qsuper._maps.floor import is_dissipator, secular_part
from qsuper._sensing.model import NOTHING, Change, Point
from qsuper._support.arrays import Array, dagger, hermitian_part


def _raw(blocks: Array, leading: int = 0) -> Array:
    return np.ascontiguousarray(blocks).reshape(*blocks.shape[:leading], -1).view(float)


def _function_of(blocks: Array, function: np.ufunc) -> Array:
    if blocks.shape[-1] == 1:
        return function(abs(blocks))
    eigenvalues, vectors = np.linalg.eigh(blocks)
    eigenvalues[abs(eigenvalues) < 1e-14 * abs(eigenvalues).max(axis=1, keepdims=True)] = 0
    return (vectors * function(abs(eigenvalues))[:, None]) @ dagger(vectors)


class Sides:
    """The models take `linear` coordinates: the entries of the blocks as real numbers, and then the apparatus."""

    def __init__(self, roots: Array, apparatus: Array, secular: bool) -> None:
        self._roots, self.apparatus, self._secular = roots, apparatus, secular
        self._floor_length = roots.size * roots.itemsize // 8
        self.length = self._floor_length + len(apparatus)
        self._are_rates = 0 < len(roots) == self._floor_length

    @classmethod
    def of(cls, point: Point, secular: bool = False) -> "Sides":
        secular = secular and is_dissipator(point.floor)
        return cls(
            _function_of(secular_part(point.floor) if secular else point.floor, np.sqrt), point.apparatus, secular
        )

    @cached_property
    def floor(self) -> Array:
        return self._roots @ dagger(self._roots)

    def _blocks(self, flat: Array) -> Array:
        return (
            np.ascontiguousarray(flat[..., : self._floor_length])
            .view(self._roots.dtype)
            .reshape(*flat.shape[:-1], *self._roots.shape)
        )

    def _moves(self, directions: Array) -> Array:
        return secular_part(self._blocks(directions)) if self._secular else self._blocks(directions)

    def moved(self, direction: Array) -> "Sides":
        return Sides(
            self._roots + self._moves(direction), self.apparatus + direction[self._floor_length :], self._secular
        )

    @cached_property
    def jacobian(self) -> Array:
        """Row i is the change of the linear coordinates along direction i."""
        matrix, count = np.eye(self.length), self._floor_length
        if self._are_rates:
            matrix[:count, :count] *= 2 * self._roots.ravel()
        elif count:
            matrix[:count, :count] = _raw(2 * hermitian_part(self._moves(np.eye(count)) @ dagger(self._roots)), 1)
        return matrix

    def change(self, step: Array, linear: Array) -> Change:
        return Change(step, self._blocks(linear), linear[self._floor_length :])

    def linear(self, change: Change) -> Array:
        return np.concatenate([_raw(change.floor) if change.floor.size else NOTHING, change.apparatus])

    def basis(self) -> Array:
        """Orthonormal rows that span the linear coordinates of Hermitian blocks and of the apparatus."""
        matrix, count = np.eye(self.length), self._floor_length
        if not count:
            return matrix
        matrix[:count, :count] = _raw(hermitian_part(self._blocks(np.eye(count))), 1)
        kept = np.flatnonzero((np.argmax(matrix != 0, axis=1) == np.arange(self.length)) & matrix.any(axis=1))
        rows = np.take(matrix, kept, axis=0)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def terms(self) -> tuple[Array, Array, Array]:
        """The floor as a sum of single errors: their linear coordinates, their rates, and the block of each.

        Blocks that are zero have none.
        """
        rates, vectors = np.linalg.eigh(self.floor)
        blocks, places = np.nonzero(np.broadcast_to(abs(self.floor).max(axis=(1, 2))[:, None], rates.shape))
        units = np.zeros((len(blocks), *self.floor.shape), self.floor.dtype)
        chosen = vectors[blocks, :, places]
        units[np.arange(len(blocks)), blocks] = chosen[:, :, None] * chosen[:, None, :].conj()
        linear = np.pad(units.reshape(len(blocks), self.floor.size).view(float), ((0, 0), (0, len(self.apparatus))))
        return linear, np.maximum(rates[blocks, places], 0), blocks

    def curvature(self, gradient: Change) -> Array:
        """What the squares add to the Hessian, made positive. It alone holds a rate that is on its way to zero."""
        matrix, count = np.zeros((self.length, self.length)), self._floor_length
        if self._are_rates:
            np.fill_diagonal(matrix[:count, :count], 2 * abs(gradient.floor))
        elif count:
            slopes = secular_part(gradient.floor) if self._secular else gradient.floor
            matrix[:count, :count] = _raw(2 * _function_of(slopes, np.abs) @ self._blocks(np.eye(count)), 1)
        return matrix


def inverse_of(matrix: Array) -> Array:
    """Of a positive matrix whose rows may have any units, and some of which may vanish."""
    scales = np.sqrt(matrix.diagonal())
    scales[scales == 0] = np.inf
    return (
        scipy.linalg.inv(matrix / scales / scales[:, None] + 1e-9 * np.eye(len(matrix)), check_finite=False)
        / scales
        / scales[:, None]
    )
