"""When an iteration on block rows may work in single precision.

From N r = 64 up it begins in single precision, scaled so that any units fit, until a step's gain nears the
rounding or three fail to lower the loss. It ends in double precision, unless the matrix is well conditioned and the
residual lies far above the rounding of single precision.
"""

import math

from qsuper._support.shortcuts import single_pays, single_suffices

_SETBACKS = 3  # losses in a row that fail to fall; a line search far from the optimum often has one or two


class Precision:
    """Whether to work in `single` precision, for normal equations of this order and data of this sum of squares."""

    def __init__(self, order: int, signal: float) -> None:
        self.single = single_pays(order)
        self._signal = signal
        self._lowest_loss = math.inf
        self._setbacks = 0

    def require_gain(self, gain: float, least: float) -> None:
        """Drop single precision unless a step's gain exceeds both `least` and the rounding error."""
        self.single = self.single and gain > least and single_suffices(gain, self._signal)

    def note_loss(self, loss: float) -> None:
        """Drop single precision if the loss will not fall, since it may be the cause."""
        self._setbacks = 0 if loss < self._lowest_loss else self._setbacks + 1
        self._lowest_loss = min(loss, self._lowest_loss)
        self.single = self.single and self._setbacks < _SETBACKS
