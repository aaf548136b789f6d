"""Which shortcuts an iteration on block rows may take. Each, once dropped, stays dropped.

From N r = 64 up, the early steps are cheaper than the last. They begin in single precision, scaled so that any units
fit, until a step gains under 1e-10 of the signal or three fail to lower the loss. And while U is within 10% of where it
was factorised, L-BFGS corrects the last V with that Cholesky factor. It always ends on a new factorisation, in double
precision unless the matrix is well conditioned and the residual lies far above the rounding of single precision.
"""

import math

WORTH_NARROWING = 64  # the order of a matrix; below it, single precision saves less than the conversions cost
ROUNDING = 1e-10  # share of the signal; a sum of squares this small would drown in single precision
_SETBACKS = 3  # losses in a row that fail to fall; a line search far from the optimum often has one or two


class Precision:
    """The shortcuts that are still allowed, for normal equations of this order and data of this sum of squares.

    Attributes:
        single: Whether to work in single precision.
        reuse: Whether the factorisation of an earlier step may serve again.
    """

    def __init__(self, order: int, signal: float) -> None:
        self.single = order >= WORTH_NARROWING
        self.reuse = self.single
        self._rounding = ROUNDING * signal
        self._lowest_loss = math.inf
        self._setbacks = 0

    def require_gain(self, gain: float, least: float) -> None:
        """Drop single precision unless a step's gain exceeds both `least` and the rounding error."""
        self.single = self.single and gain > max(least, self._rounding)

    def note_loss(self, loss: float, reused: bool) -> None:
        """Drop the shortcuts if the loss will not fall, since they may be the cause.

        `reused` says whether this loss came from an earlier step's factorisation.
        """
        if loss < self._lowest_loss:
            self._lowest_loss = loss
            self._setbacks = 0
            return
        self._setbacks += 1
        if reused:
            self.reuse = False
        if self._setbacks >= _SETBACKS:
            self.single = False
