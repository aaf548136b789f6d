"""Weak noise that the kernels cannot apply, taken to first order about a fixed core."""

import numpy as np

from qsuper._ext import qubitwise
from qsuper._stages.blocks import Change, Gradient
from qsuper._stages.chain import Stage
from qsuper._stages.qubitwise import Table
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property
from qsuper._support.threads import threads_for


class FirstOrder(Stage):
    """y = (1 - sum_k w_k) x + sum_k w_k T_k: event k has the chance w_k, and then gives the values T_k.

    The T_k, (rows, events, columns), belong to the model's reference, a core near the present one. They cost one pass
    each, which is too much for every step, and their own change matters only as much as the chances are large.

    Args:
        chances: The w_k for each kind of setting, (events, kinds, 1, 1).
        codes: Each row's kind for each event, (rows, events). One row may serve all.
    """

    def __init__(self, chances: Table, codes: Array, events: Array) -> None:
        self.names = tuple(chances.slopes)
        self._chances = chances
        self._events = np.ascontiguousarray(events)
        self._places = codes + chances.values.shape[1] * np.arange(events.shape[1])
        self._weights = self._by_row(chances.values)
        self._threads = threads_for(64 * events.size)

    def _by_row(self, table: Array) -> Array:
        """Return each row's entries of a table of chances, (rows, events)."""
        entries = table.astype(self._events.dtype).take(self._places)
        return entries if len(entries) == len(self._events) else entries.repeat(len(self._events), axis=0)

    def _narrow(self, table: Array) -> Array:
        return np.ascontiguousarray(table, self._events.dtype)

    def _mixed(self, weights: Array, x: Array, keep: float) -> Array:
        out = np.empty(x.shape, self._events.dtype)
        qubitwise.mix_events(self._events, weights, self._narrow(x), keep, out, self._threads)
        return out

    @cached_property
    def _chance_of_none(self) -> Array:
        return 1 - self._weights @ np.ones((self._weights.shape[1], 1), self._weights.dtype)

    def apply(self, x: Array) -> Array:
        return self._mixed(self._weights, x, keep=1)

    def push(self, moved: Array) -> Array:
        return moved * self._chance_of_none

    def dual(self, w: Array) -> Array:
        return self.push(w)

    def derivative(self, change: Change, x: Array) -> Array:
        return self._mixed(self._by_row(self._chances.moved(change)), x, keep=0)

    def adjoint(self, w: Array, x: Array) -> Gradient:
        by_row = np.empty(self._weights.shape, self._events.dtype)
        qubitwise.event_slopes(self._events, self._narrow(w), self._narrow(x), by_row, self._threads)
        places = np.broadcast_to(self._places, by_row.shape)
        sums = np.bincount(places.ravel(), by_row.ravel(), self._chances.values.size)
        return {name: slopes.reshape(len(slopes), -1) @ sums for name, slopes in self._chances.slopes.items()}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        effects = self._narrow(np.broadcast_to(w, (len(w), *x.shape)).transpose(1, 2, 0))
        in_chances = ((self._events - x[:, None]) @ effects).swapaxes(1, 2)  # (rows, sets, events)
        jacobian = {}
        for name, slopes in self._chances.slopes.items():
            by_row = slopes.reshape(len(slopes), -1).T[self._places]
            jacobian[name] = (in_chances @ by_row).swapaxes(0, 1)
        return jacobian


def of_rates(name: str, rates: Array, events: Array) -> FirstOrder:
    """Return the stage of a block whose values are themselves the chances."""
    chances = Table(rates.reshape(-1, 1, 1, 1), {name: np.eye(len(rates))[:, :, None, None, None]})
    return FirstOrder(chances, np.zeros((1, len(rates)), int), events)
