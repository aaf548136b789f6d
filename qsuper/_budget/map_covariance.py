"""How far noise has moved a fit, in a form that serves any target and can be saved."""

import math
from typing import NamedTuple

import numpy as np

from qsuper._maps import pauli_basis
from qsuper._maps.pauli_channel import Rates
from qsuper._support.arrays import Array


class MapCovariance(NamedTuple):
    """The covariance of a fitted map, held as K changes of that map.

    The variance of any linear quantity is the sum of its squared changes.

    Attributes:
        kraus: The core's operators, (r, N, N).
        steps: In change k the core gains the Hermitian part of rho -> sum_a steps[k, a] rho kraus[a]^H. A large core
            has no steps.
        floor: For each part of the floor, its terms and their changes, (K, terms).
        isotropic: For a large core, the variance of its Choi matrix along each direction in which it can move.
        reach: For a generator, the standard error from which a frequency or a rate counts as not seen.
    """

    kraus: Array
    steps: Array
    floor: dict[str, Rates]
    isotropic: float = 0.0
    reach: float = math.inf

    @property
    def size(self) -> int:
        """K, the number of changes."""
        return max([len(self.steps), *(len(rates.values) for rates in self.floor.values())])

    def times(self, factor: float) -> "MapCovariance":
        """Return the covariance with every standard error multiplied by the factor."""
        floor = {name: Rates(terms, factor * changes) for name, (terms, changes) in self.floor.items()}
        return MapCovariance(self.kraus, factor * self.steps, floor, factor**2 * self.isotropic, self.reach)

    def of_core(self, changes: Array) -> Array:
        """Return the changes, (K, ...), that were worked out from the steps, or K rows of zeros if there are none."""
        return changes if len(self.steps) else np.zeros((self.size, *changes.shape[1:]), changes.dtype)

    def in_paulis(self) -> tuple[Array, Array]:
        """Return the Pauli coefficients of the operators, (r, N^2), and of the steps, (K, r, N^2)."""
        rank = len(self.kraus)
        dim = self.kraus.shape[-1]
        matrices = np.concatenate([self.kraus[None], self.steps]).reshape(-1, dim, dim)
        coefficients = pauli_basis.coefficients(matrices)
        return coefficients[:rank], coefficients[rank:].reshape(-1, rank, dim**2)

    def along(self, gradient: Array) -> Array:
        """Return the changes of Re tr(gradient^H steps), (K, ...), for gradients (..., r, N, N)."""
        return self.of_core(np.tensordot(self.steps, gradient.conj(), ([1, 2, 3], [-3, -2, -1])).real)


def deviation(changes: Array, further_variance: Array | float = 0.0) -> Array:
    """Return the standard errors, (...), of quantities with these changes, (K, ...), and any further variance."""
    return np.sqrt(np.maximum((changes**2).sum(axis=0) + further_variance, 0))
