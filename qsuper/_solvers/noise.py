"""The stated noise of expectation values."""

import numpy as np

from qsuper._support.arrays import Array

_LEAST_SIGMA = 0.1  # share of the median


class Noise:
    """Stated standard errors, as one variance and weights relative to it.

    A few nearly exact values, such as the identity's, would outweigh the rest in every step and every test.
    """

    def __init__(self, sigma: float | Array | None) -> None:
        if isinstance(sigma, np.ndarray):
            sigma = np.maximum(sigma, _LEAST_SIGMA * np.median(sigma))
        self.variance = None if sigma is None else float(np.mean(np.square(sigma)))
        self.weights = self.variance / sigma**2 if isinstance(sigma, np.ndarray) and self.variance else None

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def state_variances(self, states: int) -> Array:
        """The mean variance of each state's values in a blockwise design, relative to `variance`."""
        return np.ones(states) if self.weights is None else (1 / self.weights).mean(axis=1)
