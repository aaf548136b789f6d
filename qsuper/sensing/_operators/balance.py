"""Observables that are positive, or in different units, are mixed into ones of like size with no common part."""

from typing import NamedTuple

import numpy as np

from qsuper._designs.hermitians import HermitianMatrices, Hermitians, PauliStrings
from qsuper._support.arrays import Array

_UNEVEN = 3.0  # a ratio of two norms, or of the identity's part to that in a random list, which slows ALS


class Balance(NamedTuple):
    """Divides each observable by its size, and then shrinks the one mixture that holds most of the identity.

    Attributes:
        sizes: The norms of the traceless parts, (M,).
        common: That mixture, of unit norm, (M,).
        kept: The share of it that is left.
    """

    sizes: Array
    common: Array
    kept: float

    def values(self, values: Array) -> Array:
        """Return what the balanced observables would give, (..., M)."""
        scaled = values / self.sizes
        scaled -= np.multiply.outer(scaled @ self.common, (1 - self.kept) * self.common)
        return scaled

    def observables(self, given: Hermitians) -> HermitianMatrices:
        rows = given.matrices(slice(None)).reshape(len(self.sizes), -1)
        return HermitianMatrices("observables", self.values(rows.T).T.reshape(-1, given.dim, given.dim))


def balance_of(observables: Hermitians) -> Balance | None:
    """Return the balance of a list, or None if it needs none."""
    dim = observables.dim
    whole = observables.squared_norms
    traceless = whole - dim * observables.means**2
    sizes = np.sqrt(np.where(traceless > 1e-12 * whole, traceless, whole))
    sizes[sizes == 0] = sizes.max()
    of_identity = dim**0.5 * observables.means / sizes
    weight = float(np.linalg.norm(of_identity))
    usual = max(len(sizes) ** 0.5 / dim, 1.0)  # one identity among them is usual too
    is_even = sizes.max() <= _UNEVEN * sizes.min() and weight <= _UNEVEN * usual
    if is_even or isinstance(observables, PauliStrings):
        return None
    return Balance(sizes, of_identity / (weight or 1.0), usual / max(weight, usual))
