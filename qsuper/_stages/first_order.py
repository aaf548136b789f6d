"""Weak noise that the kernels cannot apply, taken to first order about a fixed core."""

import numpy as np

from qsuper._designs.apparatus import by_row
from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._stages.qubitwise import Table
from qsuper._support.arrays import Array


class FirstOrder(Stage):
    """y = (1 - sum_k w_k) x + sum_k w_k T_k: event k has the chance w_k, and then gives the values T_k.

    The T_k, (rows, events, columns), belong to the model's anchor, a core near the present one. They cost one pass
    each, which is too much for every step, and their own change matters only as much as the chances are large.

    Args:
        chances: The w_k for each kind of setting, (events, kinds, 1, 1).
        codes: Each row's kind for each event, (rows, events).
    """

    def __init__(self, chances: Table, codes: Array, outcomes: Array) -> None:
        self.names, self._chances, self._codes, self._outcomes = tuple(chances.slopes), chances, codes, outcomes
        self._weights = self._by_row(chances.values)

    def _by_row(self, table: Array) -> Array:
        return by_row(table[..., 0, 0].astype(self._outcomes.dtype), self._codes)

    def _mixed(self, weights: Array) -> Array:
        return (weights[:, None, :] @ self._outcomes)[:, 0]

    def apply(self, x: Array) -> Array:
        return self.push(x) + self._mixed(self._weights)

    def push(self, moved: Array) -> Array:
        return moved * (1 - self._weights.sum(axis=1, keepdims=True))

    def dual(self, w: Array) -> Array:
        return self.push(w)

    def derivative(self, change: Change, x: Array) -> Array:
        moves = self._by_row(self._chances.moved(change))
        return self._mixed(moves) - moves.sum(axis=1, keepdims=True) * x

    def _slopes(self, w: Array, x: Array) -> Array:
        """In each row's chances, (sets, rows, events)."""
        effects = np.broadcast_to(w, (len(w), *x.shape)).transpose(1, 2, 0).astype(x.dtype, copy=False)
        return (self._outcomes @ effects - x[:, None, :] @ effects).transpose(2, 0, 1)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        events, kinds = self._chances.values.shape[:2]
        places = self._codes + kinds * np.arange(events)
        sums = np.bincount(places.ravel(), self._slopes(w[None], x).ravel(), events * kinds)
        return {name: slopes.reshape(len(slopes), -1) @ sums for name, slopes in self._chances.slopes.items()}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        own = self._slopes(w, x).swapaxes(0, 1)
        by_name = {name: np.moveaxis(slopes[..., 0, 0], 0, -1) for name, slopes in self._chances.slopes.items()}
        return {name: (own @ by_row(slopes, self._codes)).swapaxes(0, 1) for name, slopes in by_name.items()}


def of_rates(name: str, rates: Array, outcomes: Array) -> FirstOrder:
    """For a block whose values are themselves the chances."""
    chances = Table(rates.reshape(-1, 1, 1, 1), {name: np.eye(len(rates))[:, :, None, None, None]})
    return FirstOrder(chances, np.zeros(outcomes.shape[:2], int), outcomes)
