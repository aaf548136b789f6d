"""Standard errors that were computed from the values themselves.

A lab quotes sqrt(n) for n clicks, or sqrt((1 - m^2) / shots) for a mean m. A value that strayed towards an
extreme then claims a smaller error and pulls the fit after it. The cure is to take each error at the fitted value.
"""

from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import SAMPLED_VALUES, Array

_LEAST_EXPLAINED = 0.5  # share of the variances' spread that the law must account for


def _quadratic(values: Array, variances: Array) -> np.polynomial.Polynomial | None:
    """Return the quadratic that gives the variance from the value, or None unless most values follow one."""
    if len(np.unique(values)) < 6:
        return None
    law = np.polynomial.Polynomial.fit(values, variances, 2)
    # Some values, such as the identity's, are given errors by another rule.
    kept = np.argsort(abs(law(values) - variances))[: 3 * len(values) // 4]
    if len(np.unique(values[kept])) >= 4:
        law = np.polynomial.Polynomial.fit(values[kept], variances[kept], 2, domain=law.domain)
    misses = np.sort((law(values) - variances) ** 2)[: len(kept)]
    spread = np.sort((variances - np.median(variances)) ** 2)[: len(kept)]
    return law if misses.sum() < (1 - _LEAST_EXPLAINED) * spread.sum() else None


class VarianceLaw(NamedTuple):
    """variance = scales * polynomial(value) + own.

    The scales allow for unequal shots, and `own` is the part of each stated variance that the law leaves out.
    """

    polynomial: np.polynomial.Polynomial
    scales: Array
    own: Array

    def at(self, predicted: Array) -> Array:
        """Return the variances at the predicted values, which are clipped to the range that the law was fitted on."""
        clipped = np.clip(predicted, *self.polynomial.domain)
        return self.scales * np.maximum(self.polynomial(clipped), 0) + self.own


def find_law(values: Array, variances: Array, seen: Array | None, least: float) -> VarianceLaw | None:
    """Return the law that the stated variances follow, or None if they do not follow the values.

    A variance below `least` tells nothing of its scale.
    """
    present = np.flatnonzero(np.ones(values.shape) if seen is None else seen)
    sample = present[:: 1 + len(present) // SAMPLED_VALUES]
    polynomial = _quadratic(values.ravel()[sample], variances.ravel()[sample])
    if polynomial is None:
        return None
    expected = polynomial(values)
    scales = np.where(expected > least, variances / np.maximum(expected, least), 1)
    own = np.maximum(variances - scales * np.maximum(expected, 0), 0)
    return VarianceLaw(polynomial, scales, own)
