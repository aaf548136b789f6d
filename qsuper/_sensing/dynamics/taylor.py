"""exp(tL) to double precision at any size, for predictions. Its cost grows with every radian."""

import math

import numpy as np

from qsuper._maps.factors import Factors, drift_operator, fastest_rates, lindblad_parts
from qsuper._sensing.dynamics.readings import Readings
from qsuper._support.arrays import Array, dagger
from qsuper._support.progress import tick

_REACH, _TERMS = 5.0, 32  # rate times step, and the terms that it takes; longer steps lose digits to cancellation


def exact_values(readings: Readings, generator: Factors) -> Array:
    hamiltonian, jumps = lindblad_parts(generator)
    drift, (frequency, decay) = drift_operator(hamiltonian, jumps), fastest_rates(generator)
    states, values = readings.states, np.empty(readings.shape)
    for index, gap in enumerate(np.diff(readings.times, prepend=0)):
        for _ in range(steps := math.ceil((frequency + 2 * decay) * gap / _REACH)):
            term = states
            for order in range(1, _TERMS):
                tick()
                half = drift @ term
                for jump, weight in zip(*jumps, strict=True):
                    half += weight / 2 * jump @ term @ dagger(jump)
                term = (half + dagger(half)) * (gap / steps / order)
                states = states + term
                if abs(term).max() < 1e-15:
                    break
        readings.measure_at(index, states, values)
    return values
