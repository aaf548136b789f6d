"""exp(tL) by Strang splitting, with nothing of size N^2 x N^2. H is exact, and the weak dissipator is split off."""

import math
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from qsuper._maps.factors import Factors, drift_operator, lindblad_parts
from qsuper._maps.hermitian_basis import matrices, vectors
from qsuper._maps.pauli_channel import Rates
from qsuper._models.propagator import require_affordable
from qsuper._models.split_factors import Drift, Jumps, Move, OwnDissipators, SplitFactor
from qsuper._noise import dissipators
from qsuper._noise.table import GENERATOR_NOISE
from qsuper._stages.blocks import Change, CoreStep, Gradient
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger, energy
from qsuper._support.memory import require_memory
from qsuper._support.progress import tick

_SINGLE_SUFFICES = 1e-5  # for a few dozen steps
_SINGLE_SUFFICES_FOR_LONG = 1e-4  # an accuracy that single precision keeps over a few hundred steps


def _paired(states: Array, dtype: type) -> Array:
    even = np.pad(states, ((0, len(states) % 2), (0, 0), (0, 0)))
    return np.ascontiguousarray((even[::2] + 1j * even[1::2]).transpose(1, 2, 0), dtype)


def _unpaired(states: Array) -> Array:
    pairs = np.ascontiguousarray(states.transpose(2, 0, 1)) / 2
    return np.stack([pairs + dagger(pairs), (pairs - dagger(pairs)) * -1j], axis=1).reshape(-1, *pairs.shape[1:])


def _means(stack: Array) -> Array:
    return np.einsum("aii->a", stack) / stack.shape[-1]


def _traceless(stack: Array) -> Array:
    return stack - _means(stack)[:, None, None] * np.eye(stack.shape[-1])


def _is_jump(kraus: Array) -> Array:
    """Whatever has the identity on one side belongs to the drift."""
    return np.linalg.norm(_traceless(kraus), axis=(1, 2)) > 1e-12 * np.linalg.norm(kraus, axis=(1, 2))


def longest_step(generator: Factors, accuracy: float) -> float:
    """The midpoint rule errs by (w dt)^2 / 24 on a term that turns at w, and so has the size rate / w.

    A dissipator has its jump on both sides, and so turns at up to twice the jump's frequency.
    """
    hamiltonian, jumps = lindblad_parts(generator)
    rate = float(abs(jumps.weights).sum() / generator.dim)
    turning = [energy(hamiltonian @ one - one @ hamiltonian) for one in jumps.operators]
    frequency = math.sqrt(max(turning, default=2 * energy(hamiltonian) / generator.dim)) + 2 * rate
    by_decay = math.sqrt(6 * accuracy / (rate * frequency)) if rate else math.inf
    return min(by_decay, 2 / frequency if frequency else math.inf)


class Splitting(Stage):
    """y = exp(t L) x, for L = core + a dissipator on each qubit. It begins a chain, and takes no x.

    Args:
        states: The distinct states, (S, N, N), each of which is propagated once.
        state_of: Which of them each row prepares.
        longest: The longest step.
        accuracy: The error that a value may have.
    """

    def __init__(
        self,
        core: Factors,
        rates: Rates,
        states: Array,
        state_of: Array,
        row_times: Array,
        longest: float,
        accuracy: float,
    ) -> None:
        self.names = ("core", GENERATOR_NOISE.name) if rates.terms.size else ("core",)
        self._terms = rates.terms
        self._dim = core.dim
        self._state_of = state_of
        self._qubits = (core.dim.bit_length() - 1) * bool(rates.terms.size)
        is_short = row_times.max() < 50 * longest
        single = accuracy >= (_SINGLE_SUFFICES if is_short else _SINGLE_SUFFICES_FOR_LONG)
        self._start = _paired(states, np.complex64 if single else np.complex128)
        moments, time_of = np.unique(row_times, return_inverse=True)
        self._rows_at = [np.flatnonzero(time_of == index) for index in range(len(moments))]
        hamiltonian, jumps = lindblad_parts(core)
        steps = moments[-1] / longest
        require_affordable(8.0 * self._start.size * core.dim * (2 + 4 * jumps.size) * steps, steps, moments[-1])
        drift = drift_operator(hamiltonian, jumps)
        self._intervals: list[list[SplitFactor]] = []
        for gap in np.diff(moments, prepend=0).tolist():
            count = max(1, math.ceil(gap / longest))
            kick: list[SplitFactor] = (
                [OwnDissipators(self._matrices(rates.values), gap / count)] if self._qubits else []
            )
            kick.append(Jumps(*jumps, gap / count))
            half = Drift(drift, gap / count / 2)
            whole = [Drift(drift, gap / count)] if count > 1 else []
            self._intervals.append([half, *kick, *(whole + kick) * (count - 1), half] if gap else [])
        self._factor_count = sum(map(len, self._intervals))

    def _matrices(self, rates: Array) -> Array:
        return dissipators.as_matrices(Rates(self._terms, rates), self._qubits)

    @cached_property
    def _history(self) -> list[list[Array]]:
        """For each interval, the states before it and after each of its factors."""
        require_memory(
            self._factor_count * self._start.nbytes,
            "The derivatives of this series",
            "Use a shorter one, or state sigma.",
        )
        history = []
        states = self._start
        for factors in self._intervals:
            history.append([states])
            for factor in factors:
                tick()
                states = factor.apply(states)
                history[-1].append(states)
        return history

    def _by_row(self, at_each_time: list[Array]) -> Array:
        y = np.empty((len(self._state_of), self._dim**2))
        for states, rows in zip(at_each_time, self._rows_at, strict=True):
            y[rows] = vectors(_unpaired(states))[self._state_of[rows]]
        return y

    def apply(self, x: Array) -> Array:
        return self._by_row([states[-1] for states in self._history])

    def outputs(self) -> Array:
        """Return `apply`, without keeping the states on the way, which only derivatives need."""
        at_each_time = []
        states = self._start
        for factors in self._intervals:
            for factor in factors:
                tick()
                states = factor.apply(states)
            at_each_time.append(states)
        return self._by_row(at_each_time)

    def dual(self, w: Array) -> Array:
        raise NotImplementedError

    def derivative(self, change: Change, x: Array) -> Array:
        steps, kraus = change.get("core", CoreStep(*np.empty((2, 0, self._dim, self._dim), complex)))
        drift = np.tensordot(_means(kraus).conj(), steps, 1) + np.tensordot(_means(steps).conj(), _traceless(kraus), 1)
        floor = self._matrices(change[GENERATOR_NOISE.name]) if GENERATOR_NOISE.name in change else np.empty(0)
        move = Move(drift / 2, floor, _traceless(steps)[_is_jump(kraus)], _traceless(kraus)[_is_jump(kraus)])
        moved, at_each_time = np.zeros_like(self._start), []
        for factors, states in zip(self._intervals, self._history, strict=True):
            for factor, before, after in zip(factors, states, states[1:], strict=False):
                tick()
                moved = factor.apply(moved)
                source = factor.source(move, before, after)
                if source is not None:
                    moved = moved + source
            at_each_time.append(moved)
        return self._by_row(at_each_time)

    def _backwards(self, effects: list[Array], scale: float, kraus: Array, qubits: int) -> tuple[Array, Array]:
        """The gradient in the steps beside `kraus`, and in the dissipators of so many qubits."""
        dim, jumps = self._dim, _traceless(kraus)[_is_jump(kraus)]
        total = Move(np.zeros((dim, dim), complex), np.zeros((qubits, 3, 3), complex), np.zeros_like(jumps), jumps)
        pulled = np.zeros_like(self._start)
        for factors, states, measured in reversed(list(zip(self._intervals, self._history, effects, strict=True))):
            pulled = pulled + measured
            for place in reversed(range(len(factors))):
                tick()
                factors[place].collect(pulled, states[place], states[place + 1], total)
                pulled = factors[place].apply(pulled, dual=True)
            for factor in dict.fromkeys(factors):
                factor.finish(total)
        overlaps = np.einsum("aij,ij->a", _traceless(kraus), total.drift.conj())
        steps = (_means(kraus)[:, None, None] * total.drift + overlaps[:, None, None] * np.eye(dim) / dim) / 2
        steps[_is_jump(kraus)] += _traceless(total.steps)
        return scale * steps, scale * total.floor

    def adjoint(self, w: Array, x: Array) -> Gradient:
        scale, effects = float(abs(w).max()) or 1.0, []
        for rows in self._rows_at:
            places = np.ones(len(rows)) / scale, (self._state_of[rows], rows)
            sums = scipy.sparse.csr_array(places, (2 * self._start.shape[2], len(w))) @ w
            effects.append(_paired(matrices(sums), self._start.dtype.type))
        backwards = partial(self._backwards, effects, scale * self._dim)
        if not self._qubits:
            return {"core": lambda kraus: backwards(kraus, 0)[0]}
        # One pass gives the floor's gradient and the drift's, which is all that a core without jumps asks for.
        identity = np.eye(self._dim, dtype=complex)[None]
        drift, floor = backwards(identity, self._qubits)

        def gradient(kraus: Array) -> Array:
            return backwards(kraus, 0)[0] if _is_jump(kraus).any() else _means(kraus)[:, None, None] * drift

        return {"core": gradient, GENERATOR_NOISE.name: dissipators.rates_along(floor, self._terms)}
