"""The simplest model: the map acts once."""

import copy
from functools import cache, partial
from typing import Self

import numpy as np

from qsuper._maps.factors import Factors, distance, frobenius_norm, zero_map
from qsuper._models.experiments import PLAIN_UP_TO, Counts, Experiment
from qsuper._models.model import Model
from qsuper._models.parameters import Parameters
from qsuper._noise.kinds import InnerNoise
from qsuper._noise.table import inner_noises
from qsuper._noise.terms import Terms
from qsuper._stages import first_order
from qsuper._stages.blocks import CoreStep
from qsuper._stages.chain import NO_START, Chain, Stage
from qsuper._stages.terms import Columns
from qsuper._support.arrays import Array
from qsuper._support.progress import tick
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.preconditioner import Preconditioner


class Once(Model):
    """The map acts once, so the values are linear in the core.

    Args:
        single: Whether the values may be in single precision.
        reference: The parameters about which the kernels take weak noise to first order. Without one, each
            evaluation takes its own, which is slow.
    """

    exact_share = 1e-7  # rounding and single-precision files leave as much

    def __init__(
        self, experiment: Experiment, terms: Terms, single: bool = False, reference: Parameters | None = None
    ) -> None:
        super().__init__(experiment, np.arange(experiment.operator.shape[0]), terms)
        self.single = single
        self._reference = reference
        self._event_values = cache(partial(_event_values, experiment, single, reference))
        self._column = cache(partial(_term_values, experiment, terms, single))

    def _action(self, parameters: Parameters) -> list[Stage]:
        return self.gate(parameters)

    def fuses(self, parameters: Parameters) -> bool:
        """Return whether the kernels can give the values at these parameters."""
        return self.dim > 4 and self.experiment.fuses(parameters.blocks)

    def at(self, parameters: Parameters) -> Chain:
        return self.fused(parameters) if self.fuses(parameters) else self.plain(parameters)

    def fused(self, parameters: Parameters) -> Chain:
        """Return the chain on the kernels: one prepares, applies the core and measures, and the noise follows."""
        kernel = self.experiment.kernel(parameters.core, parameters.blocks, self.single)
        if parameters.terms:
            return Chain(NO_START, [kernel, Columns(parameters.terms, self._column)])
        return Chain(NO_START, [kernel, *self._tail(parameters, slice(None))])

    def about(self, reference: Parameters) -> Self:
        if self._reference is not None and self._reference.core is reference.core:
            return self
        self._event_values.cache_clear()  # on ten qubits each set of tables takes a GiB
        other = copy.copy(self)
        other._reference = reference
        other._event_values = cache(partial(_event_values, self.experiment, self.single, reference))
        return other

    def in_single_precision(self) -> Self:
        other = copy.copy(self)
        other.single = True
        return other

    def is_first_order(self, parameters: Parameters) -> bool:
        """Return whether the values at these parameters depend on the reference."""
        has_flips = self.experiment.flips(parameters.blocks) is not None
        return (has_flips or bool(inner_noises(parameters.blocks))) and self.fuses(parameters)

    def reference_error(self, parameters: Parameters) -> float:
        if self._reference is None or not self.is_first_order(parameters):
            return 0.0
        return distance(self._reference.core, parameters.core) / frobenius_norm(parameters.core)

    def _tail(self, parameters: Parameters, rows: Array | slice) -> list[Stage]:
        """Return the stages that follow the kernel, for some of the rows."""
        if self._reference is None:
            return self.about(parameters)._tail(parameters, rows)
        blocks = parameters.blocks
        stages: list[Stage] = []
        flips = self.experiment.flips(blocks)
        if flips is not None:
            assert isinstance(self.experiment, Counts)
            # Two flips at once are left out. This factor on the single ones keeps the mean fidelity right.
            usual = (self.experiment.flips(self._reference.blocks) or flips).values.mean()
            factor = np.exp(-0.75 * (self.qubits - 1) * usual)
            values = self._event_values(None, tuple(range(self.qubits)))
            codes = self.experiment.operator.prepared
            stages.append(first_order.FirstOrder(flips.mapped(lambda table: factor * table), codes[rows], values[rows]))
        for noise in inner_noises(blocks):
            block = blocks[noise.name]
            values = self._event_values(noise, tuple(block.terms.tolist()))
            stages.append(first_order.of_rates(noise.name, block.values, values[rows]))
        return stages + self.experiment.after_kernel(blocks, self.rows[rows])

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        if parameters.terms and self.fuses(parameters):  # their columns are known for all the rows
            return self.rows, chain
        return super().sample(parameters, chain)

    def _part(self, parameters: Parameters, chain: Chain, rows: Array) -> Chain:
        if self.fuses(parameters):
            return Chain(chain.inputs[1][rows], self._tail(parameters, rows))
        return super()._part(parameters, chain, rows)

    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        return self.experiment.preconditioner(weights)

    def uninformative_values(self) -> Array:
        return self.experiment.operator.depolarised()

    @property
    def shows_patterns(self) -> bool:
        """The pooled residual gains with the number of states, and that of a few qubits can miss an operator."""
        return isinstance(self.experiment.operator, BlockwiseOperator) and self.dim >= PLAIN_UP_TO

    def pooled(self, residual: Array) -> Array:
        """Most blockwise states share the anchor, so operators that a fit lacks leave a like residual in all."""
        if not isinstance(self.experiment.operator, BlockwiseOperator):
            return np.empty(0)
        return residual.sum(axis=0) / len(residual) ** 0.5


class Named(Once):
    """The derivatives of a generator that has named terms and no core."""

    needs_matrix = True

    @property
    def has_jacobian(self) -> bool:
        return False

    def fuses(self, parameters: Parameters) -> bool:
        return True


def _term_values(experiment: Experiment, terms: Terms, single: bool, block: str, number: int) -> Array:
    """Return the values, (rows, columns), of one term of a generator."""
    tick()
    steps, partners = terms.term(block, number).steps
    return experiment.kernel(zero_map(terms.dim), {}, single).values_of(CoreStep(steps, partners))


def _event_values(
    experiment: Experiment, single: bool, reference: Parameters | None, noise: InnerNoise | None, terms: tuple[int, ...]
) -> Array:
    """Return the kernel's values after the event of each term, (rows, terms, columns).

    With no kind of noise, the events are flips of the prepared qubits.
    """
    assert reference is not None
    table = np.empty(0)
    for place, term in enumerate(terms):
        if noise is None:
            values = experiment.event_values(reference.core, single, flipped=term)
        else:
            values = experiment.event_values(noise.after_event(reference.core, term), single)
        if place == 0:
            table = np.empty((len(values), len(terms), values.shape[1]), values.dtype)
        table[:, place] = values
    return table
