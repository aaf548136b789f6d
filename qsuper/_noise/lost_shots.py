"""Detectors that lose shots, at a rate that may depend on the outcome."""

import numpy as np

from qsuper._maps.pauli_channel import Rates
from qsuper._noise.kinds import EVERY_STRING_UP_TO, DetectorNoise
from qsuper._noise.patterns import matches, pattern_term
from qsuper._stages.blocks import Change
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array
from qsuper._support.linalg import times


class LostShots(DetectorNoise):
    name = "loss"
    loses_shots = True

    def terms(self, dim: int) -> Array:
        """Return a term for each outcome, or on many qubits for each qubit's two results."""
        if dim <= 2**EVERY_STRING_UP_TO:  # a calibration need not reach all the outcomes of more qubits
            return np.asarray(pattern_term(dim - 1, np.arange(dim), 0, dim))
        masks = [1 << place for place in range(dim.bit_length() - 1)]
        return np.array([pattern_term(mask, bits, 0, dim) for mask in masks for bits in (0, mask)])

    def stage(self, rates: Rates, dim: int) -> Stage:
        return _Efficiencies(rates, dim)


class _Efficiencies(Stage):
    """y = x exp(-sum of the rates whose pattern the outcome shows)."""

    names = (LostShots.name,)

    def __init__(self, rates: Rates, dim: int) -> None:
        self._matches = matches(rates.terms, dim).astype(float)
        self._efficiencies = np.exp(-rates.values @ self._matches)

    def apply(self, x: Array) -> Array:
        return x * self._efficiencies

    def dual(self, w: Array) -> Array:
        return self.apply(w)

    def derivative(self, change: Change, x: Array) -> Array:
        return -self.apply(x) * (change[self.names[0]] @ self._matches)

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {self.names[0]: times(w * -self.apply(x), self._matches.T)}
