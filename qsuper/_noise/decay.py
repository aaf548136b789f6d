"""Amplitude damping: after the gate, each qubit may fall from 1 to 0."""

import numpy as np

from qsuper._noise.kinds import Causes, Measured, Rule
from qsuper._noise.qubit_jump import QubitJump


class Decay(QubitJump):
    name = "decay"
    jump = np.array([[0, 1], [0, 0]])
    rule = Rule.WITH_FLOOR
    is_read_from_map = True

    def causes(self, fitted: Measured, falls: Measured) -> Causes:
        """The core may hold decay too, and a bare map has no rates. So the lines show the whole map's net fall."""
        captions = ["decay" if fall > 0 else "heating" for fall in falls.values]
        return Causes(captions, falls.values, falls.errors, self.pauli_shares, self.fall)
