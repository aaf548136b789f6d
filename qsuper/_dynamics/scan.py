"""The model of a scan: the generator is a sum of named terms, so that it has no core and all parameters are blocks."""

import copy
from functools import lru_cache, partial
from itertools import compress
from typing import Any, Self

import numpy as np

from qsuper._dynamics.flow import Flow, Rows, Setup
from qsuper._dynamics.memo import Kept, Memo
from qsuper._dynamics.propagator import MOST_FLOPS, require_affordable
from qsuper._dynamics.response import Response, with_solved_response
from qsuper._dynamics.series import ALWAYS_SPECTRAL, Series
from qsuper._maps.factors import Factors
from qsuper._models.experiments import PLAIN_UP_TO, Counts, Experiment
from qsuper._models.model import Model
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import JUMPS, Term, Terms
from qsuper._stages.blocks import Block, Blocks, Change
from qsuper._stages.chain import NO_START, Chain, Stage
from qsuper._stages.core import Core
from qsuper._stages.qubitwise import OnEachQubit, Table
from qsuper._support import shortcuts
from qsuper._support.arrays import Array
from qsuper._support.linalg import SPARSE_ENTRY

EVERY_TIME, AFTER_ZERO = range(2)
"""The terms of the block "origin": whether the pulse has its ramps at time 0 too."""

FLIPS_UP_TO = 64
"""The dimension up to which preparation may have flips. Those reach every level, so no small subspace is left."""

_MOST_RADIANS = 1e12  # beyond, double precision loses the phase
# Slopes are reused within so many radians, times the accuracy of a value. Their error then moves no coefficient by a
# tenth of its own. It grows where terms can make up for each other, which a design that looks random rules out.
_STALE = {False: 3, True: 12}
_SPECTRAL_FLOPS = 2e10  # the kernel does so many in the time that the slopes by eigenvectors take at N = 16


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
    with_solved_response = staticmethod(with_solved_response)
    _takes_aliases = False
    _has_flips = True

    def __init__(self, experiment: Experiment, rows: Array, terms: Terms, times: Array, accuracy: float) -> None:
        super().__init__(experiment, rows, terms, times, accuracy)
        self._forget()
        self._setup = lru_cache(maxsize=4)(partial(_setup, experiment))

    def _forget(self) -> None:
        self._latest: tuple[Blocks, Flow] | None = None
        self._values = Memo(0.0, 8)
        self._slopes = Memo(_STALE[self.experiment.operator.looks_random] * self.accuracy * shortcuts.are_allowed(), 2)

    def of_rows(self, kept: Array) -> Self:
        part = super().of_rows(kept)
        part._forget()
        return part

    @property
    def has_product_states(self) -> bool:
        return isinstance(self.experiment, Counts) and self.experiment.operator.state_table is not None

    def about(self, reference: Parameters) -> "Scan":
        return self

    def with_pure_states(self) -> "Scan":
        """Return the model that ignores flips in preparation, so that without jumps it needs only kets."""
        pure = copy.copy(self)
        pure._has_flips = False
        pure._forget()
        return pure

    def admits(self, parameters: Parameters) -> bool:
        """A term that turns by more than half a circle between two times is an alias of a slower one."""
        speeds = {False: [0.0], True: [0.0]}
        for term, value in self.terms.each(parameters.rates):
            speeds[term.is_jump].append(0.0 if term.name in self.terms.fixed else abs(value) * self.speed(term))
        if not self._takes_aliases and max(2 * max(speeds[False]), sum(speeds[True]) / 8) * self.finest_gap > np.pi:
            return False
        return self.dim <= PLAIN_UP_TO or self._flow(parameters).flops <= MOST_FLOPS

    def with_aliases(self) -> "Scan":
        """Return the model in which H may turn faster than the times resolve."""
        other = copy.copy(self)
        other._takes_aliases = True
        return other

    def require_possible(self, guessed: Parameters) -> None:
        """Refuse guesses that no fit could follow."""
        speeds = {term: abs(value) * self.speed(term) for term, value in self.terms.each(guessed.rates)}
        last = float(self.times.max())
        if self.dim > PLAIN_UP_TO:
            require_affordable(self._flow(guessed).flops, sum(speeds.values()) * last, last)
        if sum(speeds.values()) * last > _MOST_RADIANS or not self.admits(guessed):
            raise ValueError(
                f"The value of {max(speeds, key=speeds.__getitem__).name!r} in guess or fixed is too fast for times "
                f"that lie {self.finest_gap:.3g} apart. Give it in the inverse unit of the times."
            )

    def _shifted(self, blocks: Blocks) -> tuple[Array, Array]:
        """Return how long each row has evolved, and whether the shift of the origin applies to it."""
        if "origin" not in blocks:
            return self.times, np.zeros(len(self.times), bool)
        is_shifted = (self.times > 0) | (blocks["origin"].terms[0] == EVERY_TIME)
        return self.times + is_shifted * blocks["origin"].values[0], is_shifted

    def _order(self, weak: list[tuple[Term, float]]) -> int:
        """Return how often these jumps must be followed, so that one more is too rare to show in the values."""
        events = sum(2 * value * abs(term.drift.data).max() for term, value in weak if value) * self.times.max()
        order = 1
        chance_of_more = events**2 / 2
        while chance_of_more > self.accuracy / 10 and order < self.dim:
            order += 1
            chance_of_more *= events / (order + 1)
        return order

    def _flow(self, parameters: Parameters) -> Flow:
        """Return `_new_flow`. It is kept, since `admits` and `at` ask for it in turn."""
        if self._latest is None or self._latest[0] is not parameters.blocks:
            self._latest = (parameters.blocks, self._new_flow(parameters))
        return self._latest[1]

    def _new_flow(self, parameters: Parameters) -> Flow:
        """Return the stage of the kernel. Heating, and terms at zero, widen its subspace only as far as they act."""
        listed = list(self.terms.each(parameters.rates))
        terms = tuple(term for term, _ in listed)
        coefficients = np.array([value for _, value in listed])
        usual = self.terms.listed(JUMPS, self.terms.likely_jumps)
        is_weak = tuple(term not in usual if term.is_jump else not value for term, value in listed)
        order = self._order(list(compress(listed, is_weak)))
        blocks = parameters.terms | {
            name: parameters.blocks[name] for name in ("origin", "contrast") if name in parameters.blocks
        }
        rows = Rows(self.experiment.operator.inputs.of_row[self.rows], self.rows, *self._shifted(blocks))
        speeds = np.array([self.speed(term) for term in terms])
        is_mixed = "bench" in parameters.blocks and self.experiment.flips(parameters.blocks) is not None
        is_mixed = is_mixed and self.has_product_states and self._has_flips
        setup = self._setup(terms, is_weak, order, "contrast" in blocks, is_mixed)
        prepare = None
        if is_mixed:
            one_for_each_state = self.rows[np.unique(rows.states, return_index=True)[1]]
            prepare = Chain(*self.experiment.ends(parameters.blocks, one_for_each_state)[:2])
            blocks["bench"] = parameters.blocks["bench"]
        point = self._point(blocks, dict(zip(terms, coefficients * speeds, strict=True)))
        kept = Kept(partial(self._values.near, point), partial(self._slopes.near, point))
        return Flow(setup, coefficients, speeds, blocks, rows, prepare, 1e-3 * self.accuracy**2, kept)

    def _point(self, blocks: Blocks, speeds: dict[Term, float]) -> dict[Any, float]:
        """Return all that a flow depends on, in about the radians by which it moves the states."""
        point: dict[Any, float] = {term: speed * self.times.max() for term, speed in speeds.items()}
        for name in blocks.keys() & {"origin", "contrast", "bench"}:
            numbers, values = blocks[name].rates
            if name == "origin":
                values = values * (sum(map(abs, speeds.values())) + 1 / self.times.max())
            elif name == "bench":
                assert isinstance(self.experiment, Counts) and self.experiment.bench is not None
                values = values * np.isin(numbers, self.experiment.bench.of_preparation().terms)
            point |= {(name, number): value for number, value in zip(numbers.tolist(), values.tolist(), strict=True)}
        return point

    def term_slopes(self, parameters: Parameters, chain: Chain, score: Array, block: str, numbers: Array) -> Array:
        """The kernel takes a lane for each term. Dense products take one pass backwards for all, which may be less."""
        flow = self._flow(parameters)
        lanes = (len(numbers) + parameters.value_count) / (1 + parameters.value_count)
        dense_flops = 40 * self.dim**3 * (flow.radians + 10) * len(self.distinct_states()[0])
        if self.dim <= PLAIN_UP_TO or dense_flops > SPARSE_ENTRY * lanes * flow.flops:
            return super().term_slopes(parameters, chain, score, block, numbers)
        rough = max(self.accuracy, 0.01)  # these slopes only rank the terms
        dense = Series(self.experiment, self.rows, self.terms, self._shifted(parameters.blocks)[0], rough)
        for stage in self._response(parameters.blocks):
            score = stage.dual(score)
        ideal = parameters.without("origin", "contrast", "response")
        if block == JUMPS:
            return dense.term_slopes(ideal, chain, score, block, numbers)
        return Model.term_slopes(dense, ideal, dense.at(ideal), score, block, numbers)

    def plain(self, parameters: Parameters) -> Chain:
        blocks = parameters.blocks
        moved = copy.copy(self)
        moved.times, is_shifted = self._shifted(blocks)
        after: list[Stage] = []
        if "origin" in blocks:
            after.append(Origin(self.summed(parameters), is_shifted))
        if "contrast" in blocks:
            after.append(misread_expectations(blocks["contrast"], self.qubits))
        chain = Series.plain(moved, parameters)
        flow = 1 + max(place for place, stage in enumerate(chain.stages) if "core" in stage.names)
        return Chain(chain.start, [*chain.stages[:flow], *after, *chain.stages[flow:], *self._response(blocks)])

    def at(self, parameters: Parameters) -> Chain:
        """Return the chain on the sparse kernel. Small generators are diagonalised, where that is quicker."""
        if self.dim <= ALWAYS_SPECTRAL:
            return self.plain(parameters)
        flow = self._flow(parameters)
        if self.dim <= PLAIN_UP_TO and flow.flops > _SPECTRAL_FLOPS:
            return self.plain(parameters)
        after = self.experiment.after_readings(parameters.blocks, self.rows)
        return Chain(NO_START, [flow, *after, *self._response(parameters.blocks)])

    def _response(self, blocks: Blocks) -> list[Stage]:
        return [Response(blocks["response"], self)] if "response" in blocks else []


def _setup(
    experiment: Experiment,
    terms: tuple[Term, ...],
    is_weak: tuple[bool, ...],
    order: int,
    is_misread: bool,
    is_mixed: bool,
) -> Setup:
    """Return the space of these terms and the experiment's states. If it `is_mixed`, any qubit may start flipped."""
    inputs = experiment.operator.inputs
    states = inputs.states
    if is_mixed:  # a state in which any qubit may be flipped has these entries at most
        differences = np.bitwise_xor.outer(*2 * [np.arange(experiment.operator.dim)])
        is_coherent = (abs(inputs.matrices(np.arange(len(states)))) > 1e-14).any(axis=0)
        states = np.isin(differences, differences[is_coherent])[None].astype(complex)
    return Setup(list(terms), np.array(is_weak, bool), order, states, experiment.observed, is_misread)
