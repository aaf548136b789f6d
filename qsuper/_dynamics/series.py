"""The model of a time series: the map is a generator, and each row has its own time."""

import math
from functools import cache, lru_cache, partial
from typing import Self

import numpy as np

from qsuper._dynamics.action import SparseJumps, are_sparse
from qsuper._dynamics.dressed import Dressed, Dressing, node_count
from qsuper._dynamics.evolution import Evolution, Generator, SparseFloor
from qsuper._dynamics.flow import Flow, Rows, Setup
from qsuper._dynamics.propagator import require_affordable
from qsuper._maps.factors import Factors, distance, fastest_rates, lindblad_parts
from qsuper._models.experiments import PLAIN_UP_TO, Experiment
from qsuper._models.model import SAMPLED_STATES, Model
from qsuper._models.parameters import Parameters
from qsuper._noise.terms import JUMPS, Terms, sparse_terms
from qsuper._stages.blocks import CoreStep
from qsuper._stages.chain import NO_START, Chain, Stage
from qsuper._stages.measurements import from_shared_states
from qsuper._stages.spectral import Exponential
from qsuper._stages.terms import Columns
from qsuper._support import shortcuts
from qsuper._support.arrays import EXACT, Array, dagger
from qsuper._support.memory import ENTRIES_IN_A_BATCH
from qsuper._support.shortcuts import single_suffices
from qsuper.sensing._operators.preconditioner import Preconditioner

ALWAYS_SPECTRAL = 8
_MODEL_ERROR = 0.1  # the share of a value's noise by which an approximate propagation may err
_SPECTRAL_FLOPS = 30  # times N^6: products do so many in the time that the eigenvectors take
_MOST_DECAY = 1.25  # the mean rate times the last time, up to which a linear model is nearly as good
_MOST_NODES = 40  # at all the times together; beyond that, the exact derivatives cost less
_OF_NODES = 0.02  # the error of the Gauss nodes
_FINER = 4  # a linear model's error is the same in every step, so it must be smaller than that of a plain one


def accuracy_for(relative_noise: float) -> float:
    """Return the relative error that a propagation may have beside so much noise."""
    return _MODEL_ERROR * min(relative_noise, 1 / 30)


class Series(Model):
    """values = measure(exp(t L) prepare). `accuracy` is the error that a value may have, where it cannot be exact."""

    exact_share = 1e-5  # solvers of differential equations leave smooth errors of this size
    is_over_time = True

    def __init__(self, experiment: Experiment, rows: Array, terms: Terms, times: Array, accuracy: float) -> None:
        super().__init__(experiment, rows, terms)
        self.times = times
        self.accuracy = accuracy
        self.finest_gap = float(np.diff(np.unique(np.r_[0, times])).min(initial=math.inf))
        self._sparse_jumps = lru_cache(maxsize=2)(partial(_sparse_jumps, terms))

    def of_rows(self, kept: Array) -> Self:
        part = super().of_rows(kept)
        part.times = self.times[kept]
        return part

    @property
    def has_jacobian(self) -> bool:
        return self.dim <= ALWAYS_SPECTRAL

    @property
    def shows_patterns(self) -> bool:
        return 2 * len(np.unique(self.rows)) <= len(self.rows)

    def distinct_states(self) -> tuple[Array, Array]:
        """Their places among the design's inputs, and which of them each row prepares."""
        return np.unique(self.experiment.operator.inputs.of_row[self.rows], return_inverse=True)

    def _action(self, parameters: Parameters) -> list[Stage]:
        return [Exponential(self.gate(parameters), self.dim**2, self.times)]

    def _generator(self, parameters: Parameters) -> Generator:
        """Return the generator. The jumps among its terms are kept apart from the core, if they are sparse."""
        rates = parameters.rates
        jumps = self._sparse_jumps(tuple(rates[JUMPS].terms.tolist())) if JUMPS in rates else None
        if jumps is None:
            return Generator(self.summed(parameters), None, self.times.max())
        others = {name: block for name, block in parameters.blocks.items() if name != JUMPS}
        core = self.summed(Parameters(parameters.core, others))
        return Generator(core, SparseFloor(jumps, rates[JUMPS].values), self.times.max())

    def _evolved(self, generator: Generator, measure: list[Stage], accuracy: float, keeps: bool) -> list[Stage]:
        """Return the stage that gives each state once at each of its times, and then this measurement of the rows."""
        used, state_of = self.distinct_states()
        moments, time_of = np.unique(self.times, return_inverse=True)
        keys, picks = np.unique(len(used) * time_of + state_of, return_inverse=True)
        states = self.experiment.operator.inputs.matrices(used)
        evolution = Evolution(generator, states, keys % len(used), moments[keys // len(used)], accuracy, keeps)
        return [evolution, *from_shared_states(measure, picks, self.dim)]

    def _is_quicker_diagonalised(self, generator: Generator) -> bool:
        flops = generator.flops * len(self.distinct_states()[0])
        return self.dim <= PLAIN_UP_TO and flops > _SPECTRAL_FLOPS * self.dim**6

    def at(self, parameters: Parameters) -> Chain:
        """Return the chain that propagates the states. Small generators are diagonalised, where that is quicker."""
        if self.dim <= ALWAYS_SPECTRAL:
            return self.plain(parameters)
        generator = self._generator(parameters)
        if self._is_quicker_diagonalised(generator):
            return self.plain(parameters)
        measure = self.experiment.ends(parameters.blocks, self.rows)[2]
        evolution, *measure = self._evolved(generator, measure, self.accuracy, keeps=True)
        outside = {name: block for name, block in parameters.terms.items() if name not in evolution.names}
        return Chain(NO_START, [self._with_terms(evolution, outside), *measure])

    def term_slopes(self, parameters: Parameters, chain: Chain, score: Array, block: str, numbers: Array) -> Array:
        """One pass backwards through a model that has all these terms gives their slopes at once."""
        if self.is_linearised:
            return super().term_slopes(parameters, chain, score, block, numbers)
        return self.at(parameters.with_terms({block: numbers})).adjoint(score)[block][-len(numbers) :]

    def about(self, reference: Parameters) -> "Series":
        return self.linearised(reference, self.accuracy)

    def linearised(self, reference: Parameters, accuracy: float) -> "Series":
        """Return the model that is linear about these parameters if the times are short enough, or else this one."""
        if self.dim <= ALWAYS_SPECTRAL or self.experiment.readings_around(False) is None or not shortcuts.are_allowed():
            return self
        generator = self.summed(reference)
        frequency, _ = fastest_rates(generator)
        nodes = sum(node_count(frequency * time) for time in np.unique(self.times[self.times > 0]))
        if _mean_decay(generator) * self.times.max() > _MOST_DECAY or nodes > _MOST_NODES:
            return self
        accuracy = max(accuracy, self.accuracy) / _FINER
        stages = self._evolved(self._generator(reference), self.experiment.readings(self.rows), accuracy, keeps=False)
        return Linearised(self, reference, Chain(NO_START, stages).values, accuracy)

    def exact_values(self, generator: Factors) -> Array:
        """Return the values, (rows, columns), of any generator to double precision."""
        if self.dim <= ALWAYS_SPECTRAL:
            return self.plain(Parameters(generator)).values
        inputs = self.experiment.operator.inputs
        terms, coefficients = sparse_terms(generator)
        if terms and self.dim > PLAIN_UP_TO:
            setup = Setup(terms, np.zeros(len(terms), bool), 0, inputs.states, self.experiment.observed, False)
            rows = Rows(inputs.of_row[self.rows], self.rows, self.times, np.zeros(len(self.rows), bool))
            flow = Flow(setup, coefficients, np.ones(len(terms)), {}, rows)
            return Chain(NO_START, [flow, *self.experiment.after_readings({}, self.rows)]).values
        dense = Generator(generator, None, self.times.max())
        if self._is_quicker_diagonalised(dense):
            return self.plain(Parameters(generator)).values
        used, state_of = self.distinct_states()
        require_affordable(dense.flops * len(used), dense.radians, self.times.max())
        values = np.empty((len(self.rows), math.prod(self.experiment.operator.shape[1:])))
        batch_of = state_of // max(ENTRIES_IN_A_BATCH * len(used) // (len(self.rows) * self.dim**2), 1)
        for batch in range(batch_of.max() + 1):
            part = self.of_rows(batch_of == batch)
            stages = part._evolved(dense, self.experiment.ends({}, part.rows)[2], EXACT, keeps=False)
            values[batch_of == batch] = Chain(NO_START, stages).values
        return values

    def sampled_rows(self, states: int) -> Array:
        """Return all the rows of at least so many states, since it is the states that take time."""
        used, state_of = self.distinct_states()
        return np.flatnonzero(state_of % max(len(used) // states, 1) == 0)

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        rows = self.sampled_rows(SAMPLED_STATES)
        return rows, self.of_rows(rows).at(parameters)

    def admits(self, parameters: Parameters) -> bool:
        """A generator far faster than the times resolve means nothing, and may take long to propagate."""
        core = parameters.core
        size = float(abs(core.weights) @ np.linalg.norm(core.rows, axis=1) ** 2) / self.dim
        rates = sum(value * self.speed(term) for term, value in self.terms.each(parameters.floor_rates))
        return (size / 2 + rates) * self.finest_gap <= 8 * math.pi

    def uninformative_values(self) -> Array:
        rows, places = np.unique(self.rows, return_inverse=True)
        return Chain(self.experiment.states(rows), self.experiment.ends({}, rows)[2]).values[places]

    def runs(self, residual: Array) -> Array:
        order = np.lexsort([self.times, self.rows])
        triples = np.column_stack([order[:-2], order[1:-1], order[2:]])
        triples = triples[self.rows[triples[:, 0]] == self.rows[triples[:, 2]]]
        return residual[triples].swapaxes(1, 2).reshape(-1, 3)

    def pooled(self, residual: Array) -> Array:
        """Drift and memory leave a like residual where one setting is measured at neighbouring times."""
        order = np.lexsort([self.times, self.rows])
        first = order[:-1:2]
        second = order[1::2]
        same = self.rows[first] == self.rows[second]
        return (residual[first[same]] + residual[second[same]]) / 2**0.5

    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        """Return the information on H in its own eigenbasis, given how the contrast fades with time."""
        operator = self.experiment.operator
        moments, time_of = np.unique(self.times, return_inverse=True)
        shares = np.bincount(time_of, None if weights is None else weights.mean(axis=1))
        contrasts = np.array([values[time_of == index].var(axis=0).sum() for index in range(len(moments))])
        by_time = shares * np.maximum(contrasts / (contrasts.max() or 1.0), 1e-3) * moments**2
        energies, basis = np.linalg.eigh(lindblad_parts(core)[0])
        phases = (energies[:, None] - energies)[:, :, None] * moments
        # A term that turns at w adds up over the time 1 / w at most.
        sensitivities = (
            (1 / (1 + phases**2 / 2)) @ by_time * operator.unweighted_preconditioner.mean / operator.shape[0]
        )
        return _RotatingPreconditioner(sensitivities, basis)


class Linearised(Series):
    """A short series whose readings are exact at a reference, and linear in the generator around it.

    A pass then costs about as much as one of a channel. A search moves the reference along with its fit.
    """

    is_linearised = True

    def __init__(self, exact: Series, reference: Parameters, readings: Array, accuracy: float) -> None:
        super().__init__(exact.experiment, exact.rows, exact.terms, exact.times, exact.accuracy)
        self.finest_gap = exact.finest_gap
        self.single = single_suffices((accuracy * _FINER / _MODEL_ERROR) ** 2)
        self.exact = exact
        self._reference = self.summed(reference)
        around = self.experiment.readings_around(self.single)
        assert around is not None
        shape = self.experiment.operator.shape
        self._dressing = Dressing(self._reference, around, shape, self.rows, self.times, self.single)
        self._column = cache(partial(_dressed_term, self._dressing, self.terms))
        self._offset = np.zeros(readings.shape)
        self._offset = readings - Chain(NO_START, self._readings(reference)).values
        self._values = Chain(readings, self.experiment.after_readings(reference.blocks, self.rows)).values
        self._preconditioner: Preconditioner | None = None

    def of_rows(self, kept: Array) -> Series:  # type: ignore[override]
        return self.exact.of_rows(kept)

    def about(self, reference: Parameters) -> Series:
        return self

    def moved_to(self, reference: Parameters, relative_noise: float) -> Series:
        """Return the model about another reference, as accurate as this much noise calls for."""
        return self.exact.linearised(reference, accuracy_for(relative_noise))

    def _readings(self, parameters: Parameters) -> list[Stage]:
        core = Dressed(self._dressing, parameters.core, self._offset)
        return [core, Columns(parameters.terms, self._column)] if parameters.terms else [core]

    def at(self, parameters: Parameters) -> Chain:
        after = self.experiment.after_readings(parameters.blocks, self.rows)
        return Chain(NO_START, [*self._readings(parameters), *after])

    def doubtful_part(self, parameters: Parameters, values: Array) -> Array:
        """Return by about how much these values are wrong. Their change errs by a share that grows with the rates."""
        generator = self.summed(parameters)
        change = distance(generator, self._reference) / self.dim
        return (_OF_NODES + (_mean_decay(generator) + change / 2) * self.times.max()) * (values - self._values)

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        return np.arange(len(self.rows)), chain

    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        if self._preconditioner is None:
            operator = self.experiment.operator
            shares = np.bincount(
                self.rows, self.times**2 * (1 if weights is None else weights.mean(axis=1)), operator.shape[0]
            )
            self._preconditioner = Preconditioner(operator.input_moments(shares[:, None]))
        return self._preconditioner


def _mean_decay(generator: Factors) -> float:
    """Return the rate of jumps in the fully mixed state."""
    return float(lindblad_parts(generator)[1].weights.sum()) / generator.dim


def _sparse_jumps(terms: Terms, numbers: tuple[int, ...]) -> SparseJumps | None:
    jumps = terms.listed(JUMPS, np.array(numbers, int))
    return SparseJumps(jumps) if are_sparse(jumps) else None


def _dressed_term(dressing: Dressing, terms: Terms, block: str, number: int) -> Array:
    return dressing.forward(CoreStep(*terms.term(block, number).steps))


class _RotatingPreconditioner(Preconditioner):
    """For steps whose first entry moves H: each of its terms is seen for as long as it keeps its phase."""

    is_uniform = False

    def __init__(self, sensitivities: Array, basis: Array) -> None:
        super().__init__(sensitivities.mean() * np.eye(len(basis), dtype=complex))
        self._sensitivities = sensitivities
        self._basis = basis

    def divide(self, stack: Array) -> Array:
        basis = self._basis
        divided = stack / self.mean
        divided[0] = basis @ (dagger(basis) @ stack[0] @ basis / self._sensitivities) @ dagger(basis)
        return divided
