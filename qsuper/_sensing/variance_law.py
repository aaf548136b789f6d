"""Standard errors that were computed from the values themselves.

A lab quotes sqrt(n) for n clicks, or sqrt((1 - m^2) / shots) for a mean m. A value that strayed towards an
extreme then claims a smaller error and pulls the fit after it. The cure is to take each error at the fitted value.
"""

import numpy as np

from qsuper._sensing.scatter import Gaussian
from qsuper._support.arrays import Array, energy

_MOST_SAMPLES = 20_000
_LEAST_EXPLAINED = 0.5  # share of the variances' spread that the law must account for


def _law(values: Array, variances: Array) -> np.polynomial.Polynomial | None:
    """The quadratic that gives the variance from the value, if most values follow one."""
    if len(np.unique(values)) < 6:
        return None
    law = np.polynomial.Polynomial.fit(values, variances, 2)
    # Some values, such as the identity's, are given errors by another rule.
    kept = np.argsort(abs(law(values) - variances))[: 3 * len(values) // 4]
    if len(np.unique(values[kept])) >= 4:
        law = np.polynomial.Polynomial.fit(values[kept], variances[kept], 2)
    misses = np.sort((law(values) - variances) ** 2)[: len(kept)]
    spread = np.sort((variances - np.median(variances)) ** 2)[: len(kept)]
    return law if misses.sum() < (1 - _LEAST_EXPLAINED) * spread.sum() else None


def at_fitted_values(scatter: Gaussian, predicted: Array) -> Gaussian | None:
    """The same data with errors taken at the prediction; None if the errors do not follow the values."""
    if not isinstance(scatter.sigma, np.ndarray) or scatter.variance is None:
        return None
    present = np.flatnonzero(np.ones(scatter.values.shape) if scatter.seen is None else scatter.seen)
    sample = present[:: 1 + len(present) // _MOST_SAMPLES]
    variances = scatter.sigma**2
    if (law := _law(scatter.values.ravel()[sample], variances.ravel()[sample])) is None:
        return None
    least = scatter.least_sigma**2
    fitted = np.clip(predicted, *law.domain)
    ratios = np.maximum(law(fitted), least) / np.maximum(law(scatter.values), least)
    corrected = np.where(
        np.maximum(variances, least) * ratios > least, np.maximum(variances, least) * ratios, variances
    )
    if energy(corrected - variances) <= 1e-6 * energy(variances):
        return None
    return Gaussian(scatter.values, np.sqrt(corrected), scatter.seen)
