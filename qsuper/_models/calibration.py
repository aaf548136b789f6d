"""The model of circuits that have no gate, which see the bench alone."""

import numpy as np

from qsuper._designs.apparatus import Apparatus
from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side, stated_apparatus
from qsuper._models.bench import Bench
from qsuper._models.detectors import detector_stages
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.qubitwise import OnEachQubit
from qsuper._support.arrays import Array


class NoGate:
    """values = the product over the qubits of effect . state, (rows, N). No state of all the qubits is formed.

    `fitted` holds the tables of the gate's design, which the parameters adjust.
    """

    needs_matrix = True

    def __init__(self, designs: list[CountsDesign], fitted: Apparatus) -> None:
        own = [stated_apparatus(design) or fitted for design in designs]
        states, axes = (np.concatenate([tables[side] for tables in own], axis=1) for side in (0, 1))
        self.bench, self.dim = Bench(Apparatus(states, axes, fitted.readout), fitted), designs[0].dim
        self.has_jacobian, codes, before = self.dim <= PLAIN_UP_TO, [], np.zeros(2, int)
        for design, tables in zip(designs, own, strict=True):
            codes.append(
                (preparation_side(design).rows + before[0]) * axes.shape[1] + measurement_side(design).rows + before[1]
            )
            before += tables.states.shape[1], tables.axes.shape[1]
        self._codes = np.vstack(codes)

    def at(self, parameters: Parameters) -> Chain:
        states, effects = self.bench.tables(parameters.blocks["bench"])
        in_columns = states.mapped(lambda t: t[..., 0].swapaxes(-1, -2))
        pairs = effects.mapped(lambda t: t.reshape(*t.shape[:-3], -1, 4)).times(in_columns)
        by_setting = pairs.mapped(lambda t: t.swapaxes(-1, -2).reshape(*t.shape[:-2], -1, 2, 1))
        stages: list[Stage] = [OnEachQubit(by_setting, self._codes)]
        return Chain(np.ones((len(self._codes), 1)), stages + detector_stages(parameters.blocks, self.dim))

    plain = at

    def admits(self, parameters: Parameters) -> bool:
        return True


def joint_readout(ideal: Array, counts: Array) -> Array:
    """The likeliest assignment matrix, given what a perfect readout would show, by expectation maximisation.

    The last column of `counts` holds the shots that were lost.
    """
    ideal, right = np.maximum(ideal, 0), np.eye(counts.shape[1], ideal.shape[1])
    matrix = 0.9 * right + 0.1 / len(right)
    for _ in range(2000):
        # An outcome that no circuit gives is taken to be read rightly.
        shares = matrix * ((counts / np.maximum(ideal @ matrix.T, 1e-300)).T @ ideal) + 1e-9 * right
        previous, matrix = matrix, shares / shares.sum(axis=0)
        if abs(matrix - previous).max() < 1e-8:
            break
    return matrix[:-1]
