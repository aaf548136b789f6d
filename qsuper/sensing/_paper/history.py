"""The record of a run, and what a callback sees of it."""

from collections.abc import Callable
from typing import NamedTuple

from qsuper._support.arrays import Array
from qsuper._support.progress import tick


class Step(NamedTuple):
    """One iteration, as a callback sees it.

    Attributes:
        iteration: Its number, from 0.
        loss: The sum of squares at this U and its best V.
        left: U, (q N, r); or for ALS-N^2, (N^2, r). For ALS-P it spans the leading columns of all the blocks.
    """

    iteration: int
    loss: float
    left: Array


class History:
    """The losses of a run, and whether the callback has ended it."""

    def __init__(self, callback: Callable[[Step], object] | None = None) -> None:
        self.losses: list[float] = []
        self.is_stopped = False
        self._callback = callback

    def add(self, loss: float, left: Callable[[], Array]) -> None:
        """Record an iteration. `left` gives its U as a matrix, and is called only for a callback."""
        self.losses.append(loss)
        tick(f"loss {loss:.3e}")
        if self._callback is not None:
            try:
                self._callback(Step(len(self.losses) - 1, loss, left().copy()))
            except StopIteration:
                self.is_stopped = True
