"""The model of a scan: the generator is a sum of named terms, so that it has no core and all parameters are blocks."""

import copy

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._models.parameters import Parameters
from qsuper._models.series import Series
from qsuper._stages.blocks import Block, Change
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.core import Core
from qsuper._stages.qubitwise import OnEachQubit, Table
from qsuper._support.arrays import Array

EVERY_TIME, AFTER_ZERO = range(2)
"""The terms of the block "origin": whether the pulse has its ramps at time 0 too."""


class Origin(Stage):
    """The evolution has run longer by t0 in the `shifted` rows, as a pulse's ramps make it. So dy / dt0 = L y."""

    names = ("origin",)

    def __init__(self, generator: Factors, shifted: Array) -> None:
        self._generator = Core(generator)
        self._shifted = shifted[:, None]

    def apply(self, x: Array) -> Array:
        return x

    def dual(self, w: Array) -> Array:
        return w

    def derivative(self, change: Change, x: Array) -> Array:
        return change["origin"][0] * self._shifted * self._generator.apply(x)

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        return {"origin": (w * self.derivative({"origin": [1.0]}, x)).sum(axis=-1, keepdims=True)}


def misread_expectations(block: Block, qubits: int) -> Stage:
    """Return the stage in which each Pauli P of a qubit is read as (1 - a - b) P + (b - a).

    Term 2 q is that qubit's a = P(1|0), and term 2 q + 1 its b = P(0|1).
    """
    own = np.zeros((2, 4, 4))
    own[:, [1, 2, 3], [1, 2, 3]] = -1
    own[:, 1:, 0] = [[-1], [1]]
    slopes = (np.eye(qubits)[block.terms // 2, :, None, None] * own[block.terms % 2, None])[:, :, None]
    table = Table(np.eye(4) + np.tensordot(block.values, slopes, 1), {"contrast": slopes})
    return OnEachQubit(table, np.zeros((1, qubits), int))


class Scan(Series):
    """values = measure(exp((t + t0) L) prepare), where L is a sum of named terms."""

    needs_matrix = True
    takes_aliases = False
    """Whether H may turn faster than the times resolve, because the user has guessed it."""

    def admits(self, parameters: Parameters) -> bool:
        """A term that turns by more than half a circle between two times is an alias of a slower one."""
        speeds = {False: [0.0], True: [0.0]}
        for term, value in self.terms.each(parameters.rates):
            speeds[term.is_jump].append(abs(value) * self.speed(term))
        return self.takes_aliases or max(2 * max(speeds[False]), sum(speeds[True]) / 8) * self.finest_gap <= np.pi

    def at(self, parameters: Parameters) -> Chain:
        blocks = parameters.blocks
        moved = copy.copy(self)
        after: list[Stage] = []
        if "origin" in blocks:
            shifted = (self.times > 0) | (blocks["origin"].terms[0] == EVERY_TIME)
            moved.times = self.times + shifted * blocks["origin"].values[0]
            after.append(Origin(self.summed(parameters), shifted))
        if "contrast" in blocks:
            after.append(misread_expectations(blocks["contrast"], self.dim.bit_length() - 1))
        chain = Series.at(moved, parameters)
        flow = 1 + max(place for place, stage in enumerate(chain.stages) if "core" in stage.names)
        return Chain(chain.start, [*chain.stages[:flow], *after, *chain.stages[flow:]])
