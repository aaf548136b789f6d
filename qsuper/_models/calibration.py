"""The model of circuits that have no gate, which see the bench alone."""

import numpy as np

from qsuper._designs.apparatus import Apparatus
from qsuper._designs.counts import CountsDesign, measurement_side, preparation_side, stated_apparatus
from qsuper._models.bench import Bench
from qsuper._models.experiments import PLAIN_UP_TO
from qsuper._models.parameters import Parameters
from qsuper._noise.table import detector_stages
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.qubitwise import OnEachQubit
from qsuper._support.arrays import Array


class NoGate:
    """values = the product over the qubits of effect . state, (rows, N). No state of all the qubits is formed.

    `fitted` holds the tables of the gate's design, which the parameters adjust.
    """

    needs_matrix = True

    def __init__(self, designs: list[CountsDesign], fitted: Apparatus) -> None:
        tables = [stated_apparatus(design) or fitted for design in designs]
        states = np.concatenate([table.states for table in tables], axis=1)
        axes = np.concatenate([table.axes for table in tables], axis=1)
        self.bench = Bench(Apparatus(states, axes, fitted.readout), fitted)
        self.dim = designs[0].dim
        self.has_jacobian = self.dim <= PLAIN_UP_TO
        # Each qubit's setting is a state and an axis, numbered through all the designs.
        codes = []
        states_before = 0
        axes_before = 0
        for design, table in zip(designs, tables, strict=True):
            state = states_before + preparation_side(design).rows.astype(int)
            axis = axes_before + measurement_side(design).rows.astype(int)
            codes.append(state * axes.shape[1] + axis)
            states_before += table.states.shape[1]
            axes_before += table.axes.shape[1]
        self._codes = np.vstack(codes)

    def at(self, parameters: Parameters) -> Chain:
        states, effects = self.bench.tables(parameters.blocks["bench"])
        states_in_columns = states.mapped(lambda table: table[..., 0].swapaxes(-1, -2))
        effects_in_rows = effects.mapped(lambda table: table.reshape(*table.shape[:-3], -1, 4))
        chances = effects_in_rows.times(states_in_columns)
        by_setting = chances.mapped(lambda table: table.swapaxes(-1, -2).reshape(*table.shape[:-2], -1, 2, 1))
        stages: list[Stage] = [OnEachQubit(by_setting, self._codes)]
        return Chain(np.ones((len(self._codes), 1)), stages + detector_stages(parameters.blocks, self.dim))

    plain = at

    def admits(self, parameters: Parameters) -> bool:
        return True


def joint_readout(ideal: Array, counts: Array) -> Array:
    """Return the likeliest assignment matrix, (N, N), by expectation maximisation.

    `ideal` holds what a perfect readout would show, (rows, N). `counts` has one column more, for the lost shots.
    """
    ideal = np.maximum(ideal, 0)
    perfect = np.eye(counts.shape[1], ideal.shape[1])
    matrix = 0.9 * perfect + 0.1 / len(perfect)
    for _ in range(2000):
        previous = matrix
        ratios = counts / np.maximum(ideal @ matrix.T, 1e-300)
        # An outcome that no circuit gives is taken to be read rightly.
        shares = matrix * (ratios.T @ ideal) + 1e-9 * perfect
        matrix = shares / shares.sum(axis=0)
        if abs(matrix - previous).max() < 1e-8:
            break
    return matrix[:-1]
