"""The model of an experiment: from parameters to the chain that gives its values."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._maps.operators import Sparse, row_numbers
from qsuper._models.experiments import PLAIN_UP_TO, Experiment
from qsuper._models.parameters import Parameters
from qsuper._noise.table import around_core
from qsuper._noise.terms import Term, Terms
from qsuper._stages.blocks import Blocks, CoreStep
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.core import Core
from qsuper._stages.terms import WithTerms
from qsuper._support.arrays import SAMPLED_VALUES, Array, inner
from qsuper._support.cached import cached_property
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.preconditioner import Preconditioner

SAMPLED_STATES = 12
"""So many of a large design's states give a standard error to a tenth."""

_SAMPLED_ROWS = 64


def _variance(operator: Sparse, populations: Array) -> float:
    return float(populations[operator.indices] @ abs(operator.data) ** 2 - abs(populations @ operator.diagonal()) ** 2)


class Model(ABC):
    """values = measure(gate(prepare)), as (rows, columns). Subclasses say how the gate acts: once, or over time.

    Args:
        rows: For each row of values, its row in the design's measurement operator.
        terms: Those that a generator may have beside its core.
    """

    exact_share: float
    """The share of the signal below which a residual counts as none."""
    single = False
    """Whether the values may be in single precision."""
    needs_matrix = False
    """Whether nothing short of the whole information describes its curvature."""
    is_over_time = False
    is_linearised = False
    """Whether it stands in for an `exact` model near a reference. It then has `doubtful_part` and `moved_to`."""

    def __init__(self, experiment: Experiment, rows: Array, terms: Terms) -> None:
        self.experiment = experiment
        self.rows = rows
        self.terms = terms
        self.dim = experiment.operator.dim
        self.qubits = terms.sites if set(terms.dims) == {2} else 0
        self._speeds: dict[Term, float] = {}

    def of_rows(self, kept: Array) -> Self:
        """Return the model of the rows that a mask or a list of indices selects."""
        part = copy.copy(self)
        part.rows = self.rows[kept]
        part.__dict__.pop("states", None)
        return part

    def about(self, reference: Parameters) -> "Model":
        """Return the model that takes weak noise, or short times, to first order about these parameters."""
        return self

    def reference_error(self, parameters: Parameters) -> float:
        """Return the relative distance of that reference's core from this one; zero if the values do not use it."""
        return 0.0

    @cached_property
    def states(self) -> Array:
        """The state that each row was meant to prepare, (rows, N^2)."""
        return self.experiment.states(self.rows)

    @cached_property
    def _populations(self) -> Array:
        """The mean population of each level in the prepared states, (N,)."""
        states = self.experiment.operator.inputs.states
        populations = (abs(states) ** 2).sum(axis=0) if states.ndim == 2 else np.linalg.norm(states, axis=2).sum(axis=0)
        return populations / populations.sum()

    @cached_property
    def _later_populations(self) -> Array:
        """The same after up to two hops along the user's terms of H."""
        populations = self._populations
        for _ in range(2):
            hopped = sum(abs(term) @ populations / abs(term).max() for term in self.terms.hamiltonian.values())
            populations = populations + hopped
        return populations / populations.sum()

    def speed(self, term: Term) -> float:
        """Return how fast a coefficient of 1 moves the prepared states. It is 1 for a Pauli string.

        High levels that no state comes near do not count. A term that leaves them all alone gets its smallest entry.
        """
        if term not in self._speeds:
            parts = term.jumps or [term.operator]
            both = (self._populations, self._later_populations) if self.terms.hamiltonian else [self._populations]
            variances = [sum(_variance(part, populations) for part in parts) for populations in both]
            square = max(*variances, float(abs(term.operator.data).min()) ** 2)
            self._speeds[term] = square if term.is_jump else square**0.5
        return self._speeds[term]

    def speeds(self, block: str, numbers: Array) -> Array:
        return np.array([self.speed(term) for term in self.terms.listed(block, numbers)])

    def term_slopes(self, parameters: Parameters, chain: Chain, score: Array, block: str, numbers: Array) -> Array:
        """Return the slopes of sum(score * values) in terms that a generator lacks. `chain` gives its values."""
        beside = chain.adjoint(score)["core"]
        of_drift = beside(np.eye(self.dim, dtype=complex)[None])[0]
        slopes = []
        for term in self.terms.listed(block, numbers):
            slope = 2 * inner(term.drift.data, of_drift[row_numbers(term.drift), term.drift.indices])
            if term.is_jump:
                jumps = term.steps[1][1:]
                slope += inner(jumps, beside(jumps))
            slopes.append(slope)
        return np.array(slopes)

    def summed(self, parameters: Parameters) -> Factors:
        """Return a generator with its named terms; for any other map, the core."""
        adds_nothing = parameters.rank > 0 and not any(block.values.any() for block in parameters.terms.values())
        if not parameters.terms or adds_nothing:
            return parameters.core
        return parameters.core.plus(self.terms.generator(parameters.rates))

    def _with_terms(self, whole: Stage, blocks: Blocks) -> Stage:
        """Return the stage of a generator that holds the terms of these blocks, with its derivatives in them."""
        steps = {}
        for name, block in blocks.items():
            steps[name] = [CoreStep(*term.steps) for term in self.terms.listed(name, block.terms)]
        return WithTerms(whole, steps) if steps else whole

    def gate(self, parameters: Parameters) -> list[Stage]:
        """Return the stages of the map itself: the core and its floor."""
        core = self._with_terms(Core(self.summed(parameters)), parameters.terms)
        return around_core(core, parameters.blocks, self.dim)

    @abstractmethod
    def _action(self, parameters: Parameters) -> list[Stage]:
        """Return the stages between preparation and measurement."""

    def plain(self, parameters: Parameters) -> Chain:
        """Return the chain in plain NumPy. The kernels are tested against it, and it has the whole Jacobian."""
        start, prepare, measure = self.experiment.ends(parameters.blocks, self.rows)
        return Chain(start if prepare else self.states, [*prepare, *self._action(parameters), *measure])

    def at(self, parameters: Parameters) -> Chain:
        """Return the quickest chain for these parameters."""
        return self.plain(parameters)

    @property
    def has_jacobian(self) -> bool:
        """Whether the whole Jacobian is worth having, in place of one derivative for each parameter."""
        return self.dim <= PLAIN_UP_TO

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        """Return enough rows to tell the information of the blocks, and the part of a chain that gives them."""
        work_of_row = chain.values.shape[1]
        if self.has_jacobian and chain.is_plain:
            work_of_row = max(work_of_row, self.dim**2 // 4)
        are_alike = isinstance(self.experiment.operator, BlockwiseOperator) and not self.is_over_time
        fewest = 2 * SAMPLED_STATES if are_alike else _SAMPLED_ROWS
        stride = min(len(self.rows) * work_of_row // SAMPLED_VALUES, len(self.rows) // fewest)
        rows = np.arange(0, len(self.rows), stride | 1)  # an odd stride, against patterns in the rows
        return rows, self._part(parameters, chain, rows)

    def _part(self, parameters: Parameters, chain: Chain, rows: Array) -> Chain:
        return self.of_rows(rows).plain(parameters)

    def admits(self, parameters: Parameters) -> bool:
        """Return False for a map that is too far from any answer to be worth evaluating."""
        return True

    @abstractmethod
    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        """Return the information on one operator of the core, as far as the input states decide it."""

    @abstractmethod
    def uninformative_values(self) -> Array:
        """Return the values, (rows, columns), of a channel that depolarises completely or a generator of zero.

        The size of the signal is measured from them.
        """

    def runs(self, residual: Array) -> Array:
        """Return the residuals of each value at every three times that follow each other, (runs, 3)."""
        return np.empty((0, 3))

    @property
    def shows_patterns(self) -> bool:
        """Whether an operator that a fit lacks is sure to show in the `pooled` residuals."""
        return False

    @abstractmethod
    def pooled(self, residual: Array) -> Array:
        """Return sums of residuals that a fault of the model would move together, each with one value's variance."""
