"""The model of an experiment: from parameters to the chain that gives its values."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from qsuper._maps import dissipators
from qsuper._maps.factors import Factors, lindbladian
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._models.decay import decay
from qsuper._models.dissipators import WithDissipators
from qsuper._models.experiments import PLAIN_UP_TO, Experiment
from qsuper._models.parameters import Parameters
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.core import Core
from qsuper._stages.pauli_noise import PauliMixture, PauliNoise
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

    anchor: Parameters | None = None
    """The parameters about which the kernels' path takes weak noise to first order."""

    def __init__(self, experiment: Experiment, rows: Array, sites: int) -> None:
        self.experiment, self.rows, self.sites, self.dim = experiment, rows, sites, experiment.operator.dim

    def of_rows(self, kept: Array) -> Self:
        part = copy.copy(self)
        part.rows = self.rows[kept]
        part.__dict__.pop("states", None)
        return part

    def anchored(self, parameters: Parameters) -> Self:
        return self

    def is_first_order(self, parameters: Parameters) -> bool:
        """Whether the values at these parameters depend on the anchor."""
        return False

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
        stages, blocks = [self._with_dissipators(Core(self.summed(parameters)), parameters)], parameters.blocks
        if "before" in blocks:
            stages.insert(0, PauliMixture("before", blocks["before"].rates, self.dim))
        if "decay" in blocks:
            stages.append(decay(blocks["decay"].rates, self.sites))
        if "pauli" in blocks:
            stages.append(PauliNoise("pauli", blocks["pauli"].rates, self.dim))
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
        work = len(self.rows) * max(chain.values.shape[1], self.has_jacobian * chain.is_plain * self.dim**2 // 4)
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
