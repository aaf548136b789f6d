"""The parameters of a stage, and changes of them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from qsuper._maps.pauli_channel import Rates
from qsuper._support.arrays import Array


class Block(NamedTuple):
    """Some of the terms that a stage can have, by their numbers, and a value for each. The other terms are zero.

    By default the values are rates: not negative, and with no prior.
    """

    terms: Array
    values: Array
    lower: Array | float = 0.0
    centre: Array | float = 0.0
    width: Array | float = math.inf
    """The deviation of a Gaussian prior about `centre`."""

    @property
    def rates(self) -> Rates:
        return Rates(self.terms, self.values)


Blocks = Mapping[str, Block]


class CoreStep(NamedTuple):
    """The core changes by the Hermitian part of rho -> sum_a steps_a rho kraus_a^H. Both are (r, N, N)."""

    steps: Array
    kraus: Array


Change = Mapping[str, Any]
"""A direction: a CoreStep under "core", and an array for each block that moves."""

Gradient = dict[str, Any]
"""An array for each block. Under "core" is a function, which gives the gradient in the steps beside any Kraus
operators: it applies the gradient in the Choi matrix, which is never formed."""
