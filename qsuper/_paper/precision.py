"""Which shortcuts an iteration on block rows may take. Each, once dropped, stays dropped."""

import math

WORTH_NARROWING = 64  # the order of a matrix; below it, single precision saves less than the conversions cost
ROUNDING = 1e-10  # share of the signal; a sum of squares this small would drown in single precision
_SETBACKS = 3  # in a row; a line search far from the optimum often has one or two


class Precision:
    """`single` allows single precision, and `reuse` the factorisation of an earlier step."""

    def __init__(self, order: int, signal: float) -> None:
        self.single = self.reuse = order >= WORTH_NARROWING
        self._floor, self._lowest, self._setbacks = ROUNDING * signal, math.inf, 0

    def require_gain(self, gain: float, least: float) -> None:
        self.single = self.single and gain > max(least, self._floor)

    def note_loss(self, loss: float, reused: bool) -> None:
        """A loss that will not fall may be the shortcuts' fault."""
        self._setbacks = 0 if loss < self._lowest else self._setbacks + 1
        self._lowest = min(self._lowest, loss)
        self.reuse = self.reuse and not (reused and self._setbacks)
        self.single = self.single and self._setbacks < _SETBACKS
