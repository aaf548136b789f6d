"""The model of a time series: the map is a generator, and each row has its own time."""

import math
from typing import Self

import numpy as np

from qsuper._maps.factors import Factors, lindblad_parts
from qsuper._maps.hermitian_basis import vectors
from qsuper._maps.pauli_channel import NO_RATES
from qsuper._measurement.preconditioner import Preconditioner
from qsuper._models import taylor
from qsuper._models.experiments import PLAIN_UP_TO, Experiment
from qsuper._models.model import Model
from qsuper._models.parameters import Parameters
from qsuper._models.splitting import Splitting, longest_step
from qsuper._noise.table import generator_rates
from qsuper._noise.terms import JUMPS, Terms
from qsuper._stages.chain import Chain, Stage
from qsuper._stages.spectral import Exponential
from qsuper._support.arrays import Array, dagger

ALWAYS_SPECTRAL = 8
_FEW_STEPS = 80
_SAMPLED_STATES = 16


class Series(Model):
    """values = measure(exp(t L) prepare). `accuracy` is the error that a value may have, where it cannot be exact."""

    exact_share = 1e-5  # solvers of differential equations leave smooth errors of this size
    is_over_time = True

    def __init__(self, experiment: Experiment, rows: Array, terms: Terms, times: Array, accuracy: float) -> None:
        super().__init__(experiment, rows, terms)
        self.times, self.accuracy = times, accuracy
        self.finest_gap = float(np.diff(np.unique(np.r_[0, times])).min(initial=math.inf))

    def of_rows(self, kept: Array) -> Self:
        part = super().of_rows(kept)
        part.times = self.times[kept]
        return part

    @property
    def has_jacobian(self) -> bool:
        return self.dim <= ALWAYS_SPECTRAL

    def distinct_states(self) -> tuple[Array, Array]:
        """Their places among the design's inputs, and which of them each row prepares."""
        return np.unique(self.experiment.operator.inputs.of_row[self.rows], return_inverse=True)

    def _action(self, parameters: Parameters) -> list[Stage]:
        return [Exponential(self.gate(parameters), self.dim**2, self.times)]

    def at(self, parameters: Parameters) -> Chain:
        if self.dim <= ALWAYS_SPECTRAL:
            return self.plain(parameters)
        whole = self.summed(parameters)
        longest = longest_step(whole, self.accuracy)
        if self.dim <= PLAIN_UP_TO and self.times.max() > _FEW_STEPS * longest:
            return self.plain(parameters)
        used, state_of = self.distinct_states()
        rest = self.experiment.operator.inputs.matrices(used), state_of, self.times, longest, self.accuracy
        rates = generator_rates(parameters.blocks)
        named = parameters.terms
        if len(rates.terms) and self.qubits and self.terms.jumps is None:  # a kernel applies each qubit's own
            del named[JUMPS]
            whole = self.summed(Parameters(parameters.core, named))
        else:
            rates = NO_RATES
        flow = self._with_terms(Splitting(whole, rates, *rest), named)
        return Chain(np.empty(0), [flow, *self.experiment.ends(parameters.blocks, self.rows)[2]])

    def exact_values(self, generator: Factors) -> Array:
        if self.dim <= PLAIN_UP_TO:
            return self.plain(Parameters(generator)).values
        (used, state_of), outputs, now = self.distinct_states(), np.empty((len(self.rows), self.dim**2)), 0.0
        states = self.experiment.operator.inputs.matrices(used)
        for time in np.unique(self.times).tolist():
            states, now = taylor.evolved(generator, states, time - now), time
            outputs[self.times == time] = vectors(states)[state_of[self.times == time]]
        return Chain(outputs, self.experiment.ends({}, self.rows)[2]).values

    def sample(self, parameters: Parameters, chain: Chain) -> tuple[Array, Chain]:
        """All the rows of some states, since it is the states that take time."""
        used, state_of = self.distinct_states()
        rows = np.flatnonzero(state_of % max(len(used) // _SAMPLED_STATES, 1) == 0)
        return rows, self.of_rows(rows).at(parameters)

    def admits(self, parameters: Parameters) -> bool:
        """A generator far faster than the times resolve means nothing, and may take long to propagate."""
        core = parameters.core
        size = float(abs(core.weights) @ np.linalg.norm(core.rows, axis=1) ** 2) / self.dim
        rates = sum(value * self.speed(term) for term, value in self.terms.each(parameters.floor_rates))
        return (size / 2 + rates) * self.finest_gap <= 8 * math.pi

    def uninformative_values(self) -> Array:
        return Chain(self.experiment.states(self.rows), self.experiment.ends({}, self.rows)[2]).values

    def pooled(self, residual: Array) -> Array:
        """Drift and memory leave a like residual where one setting is measured at neighbouring times."""
        order = np.lexsort([self.times, self.rows])
        first, second = order[:-1:2], order[1::2]
        same = self.rows[first] == self.rows[second]
        return (residual[first[same]] + residual[second[same]]) / 2**0.5

    def preconditioner(self, core: Factors, values: Array, weights: Array | None) -> Preconditioner:
        operator, (moments, time_of) = self.experiment.operator, np.unique(self.times, return_inverse=True)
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


class _RotatingPreconditioner(Preconditioner):
    """For steps whose first entry moves H: each of its terms is seen for as long as it keeps its phase."""

    is_uniform = False

    def __init__(self, sensitivities: Array, basis: Array) -> None:
        super().__init__(sensitivities.mean() * np.eye(len(basis), dtype=complex))
        self._sensitivities, self._basis = sensitivities, basis

    def divide(self, stack: Array) -> Array:
        divided, basis = stack / self.mean, self._basis
        divided[0] = basis @ (dagger(basis) @ stack[0] @ basis / self._sensitivities) @ dagger(basis)
        return divided
