"""Results that flows at the same point, or at nearly the same, can share."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from qsuper._support.arrays import Array


class Memo:
    """Dictionaries for the last few points. A point is a dictionary of coordinates; those that it lacks are zero."""

    def __init__(self, reach: float, count: int) -> None:
        self._reach = reach
        self._latest: deque[tuple[dict[Any, float], dict[Any, Array]]] = deque(maxlen=count)

    def near(self, point: dict[Any, float]) -> dict[Any, Array]:
        """Return the dictionary of a point within reach, or a new one."""
        for place, (own, kept) in enumerate(self._latest):
            if math.hypot(*(point.get(key, 0) - own.get(key, 0) for key in point | own)) <= self._reach:
                del self._latest[place]
                self._latest.append((own, kept))
                return kept
        self._latest.append((point, {}))
        return self._latest[-1][1]


class Kept(NamedTuple):
    """Functions that give the dictionaries in which flows share their values, and their slopes by term."""

    values: Callable[[], dict[Any, Array]]
    slopes: Callable[[], dict[Any, Array]]
