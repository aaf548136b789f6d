"""exp(tL) to double precision at any size, for predictions. Its cost grows with every radian."""

import math

import numpy as np

from qsuper._maps.factors import Factors, drift_operator, fastest_rates, lindblad_parts
from qsuper._support.arrays import Array, dagger
from qsuper._support.progress import tick

_REACH, _TERMS = 5.0, 32  # rate times step, and the terms that it takes; longer steps lose digits to cancellation


def evolved(generator: Factors, states: Array, time: float) -> Array:
    """Hermitian states (S, N, N) after this time."""
    hamiltonian, jumps = lindblad_parts(generator)
    drift, (frequency, decay) = drift_operator(hamiltonian, jumps), fastest_rates(generator)
    for _ in range(steps := math.ceil((frequency + 2 * decay) * time / _REACH)):
        term = states
        for order in range(1, _TERMS):
            tick()
            half = drift @ term
            for jump, weight in zip(*jumps, strict=True):
                half += weight / 2 * jump @ term @ dagger(jump)
            term = (half + dagger(half)) * (time / steps / order)
            states = states + term
            if np.abs(term).max() < 1e-15:
                break
    return states
