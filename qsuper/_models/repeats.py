"""The model of circuits that apply the gate several times."""

from typing import Self

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._models.experiments import Experiment
from qsuper._models.model import Model
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import Terms
from qsuper._stages.chain import Stage
from qsuper._stages.spectral import Power
from qsuper._support.arrays import Array
from qsuper.sensing._operators.preconditioner import Preconditioner


class Repeats(Model):
    """values = measure(gate^m prepare), where each row has its own m."""

    exact_share = 1e-7
    needs_matrix = True  # what commutes with the gate is seen m times better than the rest

    def __init__(self, experiment: Experiment, rows: Array, terms: Terms, repeats: Array) -> None:
        super().__init__(experiment, rows, terms)
        self.repeats = repeats

    def of_rows(self, kept: Array) -> Self:
        part = super().of_rows(kept)
        part.repeats = self.repeats[kept]
        return part

    def _action(self, parameters: Parameters) -> list[Stage]:
        return [Power(self.gate(parameters), self.dim**2, self.repeats)]

    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        operator = self.experiment.operator
        # A weak operator adds up over the repeats, unless it turns with the gate and so gains only their root.
        shares = self.repeats**1.5 * (1 if weights is None else weights.mean(axis=1))
        return Preconditioner(operator.input_moments(np.bincount(self.rows, shares, operator.shape[0])[:, None]))

    def uninformative_values(self) -> Array:
        return self.experiment.operator.depolarised()[self.rows]

    def pooled(self, residual: Array) -> Array:
        return np.empty(0)
