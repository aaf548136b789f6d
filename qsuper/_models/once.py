"""The simplest model: the map acts once."""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from qsuper._maps import inner_noise
from qsuper._maps.factors import Factors
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._models.experiments import Counts, Experiment
from qsuper._models.model import Model
from qsuper._models.parameters import Parameters
from qsuper._stages import first_order
from qsuper._stages.chain import Chain, Stage
from qsuper._support.arrays import Array


class Once(Model):
    """The map acts once, so the values are linear in the core. `single` allows them in single precision."""

    exact_share = 1e-7  # rounding and single-precision files leave as much

    def __init__(self, experiment: Experiment, sites: int, single: bool = False) -> None:
        super().__init__(experiment, np.arange(experiment.operator.shape[0]), sites)
        self.single, self._tables = single, dict[tuple[str, bytes], Array]()
        self._weighted: tuple[Array, Preconditioner] | None = None

    def _action(self, parameters: Parameters) -> list[Stage]:
        return self.gate(parameters)

    def fuses(self, parameters: Parameters) -> bool:
        return self.dim > 4 and self.experiment.fuses(parameters.blocks)

    def at(self, parameters: Parameters) -> Chain:
        return self.fused(parameters) if self.fuses(parameters) else self.plain(parameters)

    def fused(self, parameters: Parameters) -> Chain:
        kernel = self.experiment.kernel(self.summed(parameters), parameters.blocks, self.single)
        return Chain(np.empty(0), [self._with_dissipators(kernel, parameters), *self._tail(parameters, slice(None))])

    def anchored(self, parameters: Parameters) -> Self:
        twin = copy.copy(self)
        twin.anchor, twin._tables = parameters, {}
        return twin

    def is_first_order(self, parameters: Parameters) -> bool:
        blocks = parameters.blocks
        is_weak = "before" in blocks or "decay" in blocks or self.experiment.flips(blocks) is not None
        return is_weak and self.fuses(parameters)

    def _events(self, name: str, terms: Array, parameters: Parameters) -> Iterator[Stage]:
        """The kernel that follows each event of one kind."""
        assert self.anchor is not None
        core, experiment = self.anchor.core, self.experiment
        for term in terms.tolist():
            if name == "flips":
                assert isinstance(experiment, Counts)
                yield experiment.kernel(core, parameters.blocks, self.single, flipped=term)
            elif name == "decay":
                yield experiment.kernel(inner_noise.decay_to_first_order(core, term), parameters.blocks, self.single)
            else:
                operators = inner_noise.after_errors(core, np.array([term]))[0]
                yield experiment.kernel(Factors(operators, core.weights), parameters.blocks, self.single)

    def _table(self, name: str, terms: Array, parameters: Parameters) -> Array:
        """The kernel's values after each event, (rows, events, columns)."""
        if (table := self._tables.get(key := (name, terms.tobytes()))) is None:
            for place, kernel in enumerate(self._events(name, terms, parameters)):
                values = kernel.apply(np.empty(0))
                table = np.empty((len(values), len(terms), values.shape[1]), values.dtype) if table is None else table
                table[:, place] = values
            self._tables[key] = np.asarray(table)
        return self._tables[key]

    def _tail(self, parameters: Parameters, rows: Array | slice) -> list[Stage]:
        """The stages that follow the kernel."""
        if self.anchor is None:
            return self.anchored(parameters)._tail(parameters, rows)
        blocks, stages = parameters.blocks, list[Stage]()
        if isinstance(self.experiment, Counts) and (flips := self.experiment.flips(blocks)) is not None:
            # Two flips at once are left out. This factor on the single ones keeps the mean fidelity right.
            anchored = self.experiment.flips(self.anchor.blocks) or flips
            factor = np.exp(-0.75 * (self.sites - 1) * anchored.values.mean())
            table, codes = self._table("flips", np.arange(self.sites), parameters), self.experiment.operator.prepared
            stages.append(first_order.FirstOrder(flips.mapped(lambda t: factor * t), codes[rows], table[rows]))
        for name in ("before", "decay"):
            if name in blocks:
                table = self._table(name, blocks[name].terms, parameters)
                stages.append(first_order.of_rates(name, blocks[name].values, table[rows]))
        return stages + self.experiment.after_kernel(blocks, self.rows[rows])

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        is_in_kernel = "dissipators" in parameters.blocks and self.fuses(parameters)
        return (self.rows, chain) if is_in_kernel else super().sample(parameters, chain)

    def _part(self, parameters: Parameters, chain: Chain, rows: Array) -> Chain:
        if self.fuses(parameters):
            return Chain(chain.inputs[1][rows], self._tail(parameters, rows))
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
