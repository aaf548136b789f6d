"""The parameters of a stage, and changes of them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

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


def is_identity(kraus: Array) -> Array:
    """Return for each operator whether it is a multiple of the identity, beside which a step moves the drift."""
    traces = abs(np.einsum("aii->a", kraus)) ** 2 / kraus.shape[-1]
    return traces > (1 - 1e-12) * np.linalg.norm(kraus, axis=(1, 2)) ** 2


Change = Mapping[str, Any]
"""A direction: a CoreStep under "core", and an array for each block that moves."""

Gradient = dict[str, Any]
"""An array for each block. Under "core" is a function, which gives the gradient in the steps beside any Kraus
operators: it applies the gradient in the Choi matrix, which is never formed."""
