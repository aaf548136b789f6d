"""The model of an experiment, and its simplest case: the map acts once."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from qsuper._maps import dissipators
from qsuper._maps.factors import Factors, lindbladian
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._models.chain import Chain, Stage
from qsuper._models.core import Core
from qsuper._models.dissipators import WithDissipators
from qsuper._models.experiments import PLAIN_UP_TO, Experiment
from qsuper._models.parameters import Parameters
from qsuper._models.pauli_noise import PauliNoise
from qsuper._support.arrays import Array

_SAMPLED_VALUES, _SAMPLED_ROWS = 30_000, 64


class Model(ABC):
    """values = measure(gate(prepare)), as (rows, columns). Subclasses say how the gate acts: once, or over time.

    Args:
        rows: For each row of values, its row in the design's measurement operator.
        sites: The number of qubits, or 1 for a ladder of levels.
    """

    exact_share: float
    """The share of the signal below which a residual counts as none."""
    single = False
    """Whether the values may be in single precision."""
    needs_matrix = False
    """Whether nothing short of the whole information describes its curvature."""

    def __init__(self, experiment: Experiment, rows: Array, sites: int) -> None:
        self.experiment, self.rows, self.sites, self.dim = experiment, rows, sites, experiment.operator.dim

    def of_rows(self, kept: Array) -> Self:
        part = copy.copy(self)
        part.rows = self.rows[kept]
        part.__dict__.pop("states", None)
        return part

    @cached_property
    def states(self) -> Array:
        return self.experiment.states(self.rows)

    def _jumps(self, parameters: Parameters) -> Factors:
        terms, rates = parameters.blocks["dissipators"].rates
        return Factors(dissipators.jump_operators(terms, self.sites, self.dim), rates)

    def summed(self, parameters: Parameters) -> Factors:
        """A generator with its floor; for any other map, the core."""
        if "dissipators" not in parameters.blocks:
            return parameters.core
        jumps = self._jumps(parameters)
        return parameters.core.plus(lindbladian(np.zeros((self.dim,) * 2), jumps.take(jumps.weights > 0)))

    def _with_dissipators(self, whole: Stage, parameters: Parameters) -> Stage:
        if "dissipators" not in parameters.blocks:
            return whole
        return WithDissipators(whole, self._jumps(parameters).operators)

    def gate(self, parameters: Parameters) -> list[Stage]:
        """The stages of the map itself: the core and its floor."""
        stages = [self._with_dissipators(Core(self.summed(parameters)), parameters)]
        if "pauli" in parameters.blocks:
            stages.append(PauliNoise("pauli", parameters.blocks["pauli"].rates, self.dim))
        return stages

    @abstractmethod
    def _action(self, parameters: Parameters) -> list[Stage]:
        """What happens between preparation and measurement."""

    def plain(self, parameters: Parameters) -> Chain:
        """The chain in plain NumPy. It is the reference for the kernels, and has the whole Jacobian."""
        start, prepare, measure = self.experiment.ends(parameters.blocks, self.rows)
        return Chain(start if prepare else self.states, [*prepare, *self._action(parameters), *measure])

    def at(self, parameters: Parameters) -> Chain:
        """The quickest chain for these parameters."""
        return self.plain(parameters)

    @property
    def has_jacobian(self) -> bool:
        """Whether the whole Jacobian is worth having, in place of one derivative for each parameter."""
        return self.dim <= PLAIN_UP_TO

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        """Enough rows to tell the information of the blocks, and the part of a chain that gives them."""
        work = len(self.rows) * max(chain.values.shape[1], self.has_jacobian * self.dim**2 // 4)
        stride = min(work // _SAMPLED_VALUES, len(self.rows) // _SAMPLED_ROWS) | 1  # odd, against patterns
        rows = np.arange(0, len(self.rows), stride)
        return rows, self._part(parameters, chain, rows)

    def _part(self, parameters: Parameters, chain: Chain, rows: Array) -> Chain:
        return self.of_rows(rows).plain(parameters)

    def admits(self, parameters: Parameters) -> bool:
        """False for a map that is too far from any answer to be worth evaluating."""
        return True

    @abstractmethod
    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner: ...

    @abstractmethod
    def baseline(self) -> Array:
        """The values of a device that tells nothing: one that forgets its input, or one that stands still."""

    @abstractmethod
    def pooled(self, residual: Array) -> Array:
        """Sums of values that a fault of the model would move together, each scaled to the variance of one value."""


class Once(Model):
    """The map acts once, so the values are linear in the core. `single` allows them in single precision."""

    exact_share = 1e-7  # rounding and single-precision files leave as much

    def __init__(self, experiment: Experiment, sites: int, single: bool = False) -> None:
        super().__init__(experiment, np.arange(experiment.operator.shape[0]), sites)
        self.single = single
        self._weighted: tuple[Array, Preconditioner] | None = None

    def _action(self, parameters: Parameters) -> list[Stage]:
        return self.gate(parameters)

    def fuses(self, parameters: Parameters) -> bool:
        return self.dim > 4 and self.experiment.fuses(parameters.blocks)

    def at(self, parameters: Parameters) -> Chain:
        return self.fused(parameters) if self.fuses(parameters) else self.plain(parameters)

    def fused(self, parameters: Parameters) -> Chain:
        kernel = self.experiment.kernel(self.summed(parameters), parameters.blocks, self.single)
        rest = self.experiment.after_kernel(parameters.blocks, self.rows)
        return Chain(np.empty(0), [self._with_dissipators(kernel, parameters), *rest])

    def _part(self, parameters: Parameters, chain: Chain, rows: Array) -> Chain:
        if not self.has_jacobian and self.fuses(parameters) and "dissipators" not in parameters.blocks:
            return Chain(chain.inputs[1][rows], self.experiment.after_kernel(parameters.blocks, rows))
        return super()._part(parameters, chain, rows)

    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        if weights is None:
            return self.experiment.operator.unweighted_preconditioner
        if self._weighted is None or self._weighted[0] is not weights:
            self._weighted = weights, Preconditioner(self.experiment.operator.input_moments(weights))
        return self._weighted[1]

    def baseline(self) -> Array:
        return self.experiment.operator.depolarised()

    def pooled(self, residual: Array) -> Array:
        """Most blockwise states share the anchor, so operators that a fit lacks leave a like residual in all."""
        is_blockwise = isinstance(self.experiment.operator, BlockwiseOperator)
        return residual.sum(axis=0) / len(residual) ** 0.5 if is_blockwise else np.empty(0)
