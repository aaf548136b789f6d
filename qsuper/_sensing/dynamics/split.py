"""exp(tL) by Strang splitting, with nothing of size N^2 x N^2. H is exact, and the weak dissipator is split off."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qsuper._maps.factors import drift_operator, lindblad_parts
from qsuper._maps.floor import local_operators
from qsuper._sensing.dynamics.readings import Readings
from qsuper._sensing.dynamics.stages import Drift, Jumps, Move, OwnDissipators, Stage
from qsuper._sensing.model import NO_FLOOR, Change, Derivative, Point, Response
from qsuper._support.arrays import Array, dagger, energy
from qsuper._support.memory import require_memory
from qsuper._support.progress import tick

_SAMPLED_STATES = 16
_SINGLE_SUFFICES = 1e-4  # an accuracy that single precision keeps over a few hundred steps


def _paired(matrices: Array, dtype: type) -> Array:
    even = np.pad(matrices, ((0, len(matrices) % 2), (0, 0), (0, 0)))
    return np.ascontiguousarray((even[::2] + 1j * even[1::2]).transpose(1, 2, 0), dtype)


def _unpaired(states: Array) -> Array:
    pairs = np.ascontiguousarray(states.transpose(2, 0, 1)) / 2
    return np.stack([pairs + dagger(pairs), (pairs - dagger(pairs)) * -1j], axis=1).reshape(-1, *pairs.shape[1:])


def longest_step(point: Point, accuracy: float) -> float:
    """The midpoint rule errs by (w dt)^2 / 24 on a term that turns at w, and so has the size rate / w.

    A dissipator has its jump on both sides, and so turns at up to twice the jump's frequency.
    """
    (hamiltonian, jumps), blocks = lindblad_parts(point.core), point.floor
    dim, operators = len(hamiltonian), list(jumps.operators)
    if blocks.size:
        operators += list(local_operators(len(blocks), dim).reshape(-1, dim, dim))
    rate = float(abs(jumps.weights).sum() / dim + np.einsum("qkk->", blocks).real)
    turning = [energy(hamiltonian @ one - one @ hamiltonian) / energy(one) for one in operators]
    frequency = math.sqrt(max(turning, default=2 * energy(hamiltonian) / dim)) + 2 * rate
    return min(
        math.sqrt(6 * accuracy / (rate * frequency)) if rate else math.inf, 2 / frequency if frequency else math.inf
    )


class SplitFlow(Response):
    """`accuracy` is the error that a value may have. A floor must be one on qubits."""

    def __init__(self, readings: Readings, point: Point, accuracy: float) -> None:
        self.readings, self.point, self._accuracy = readings, point, accuracy
        self.dtype: type = np.complex64 if accuracy >= _SINGLE_SUFFICES else np.complex128
        hamiltonian, jumps = lindblad_parts(point.core)
        drift, longest = drift_operator(hamiltonian, jumps), longest_step(point, accuracy)
        self.intervals: list[list[Stage]] = []
        for gap in np.diff(readings.times, prepend=0).tolist():
            count = max(1, math.ceil(gap / longest))
            kick: list[Stage] = [OwnDissipators(point.floor, gap / count)] if point.floor.size else []
            kick.append(Jumps(*jumps, gap / count))
            half, whole = Drift(drift, gap / count / 2), [Drift(drift, gap / count)] if count > 1 else []
            self.intervals.append([half, *kick, *(whole + kick) * (count - 1), half] if gap else [])
        size = sum(map(len, self.intervals)) * readings.states.size * np.dtype(self.dtype).itemsize // 2
        require_memory(size, f"Propagating {len(readings.states)} states", "Use a shorter series, or state sigma.")

    @cached_property
    def history(self) -> list[list[Array]]:
        """For each interval, the states before it and after each of its stages."""
        history, states = [], _paired(self.readings.states, self.dtype)
        for stages in self.intervals:
            history.append([states])
            for stage in stages:
                tick()
                history[-1].append(states := stage.apply(states))
        return history

    @property
    def contrasts(self) -> Array:
        return np.array([states[-1].var(axis=2).sum() for states in self.history])

    @cached_property
    def values(self) -> Array:
        values = np.empty(self.readings.shape)
        for index, states in enumerate(self.history):
            self.readings.measure_at(index, _unpaired(states[-1]), values)
        return values

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _Derivative(self, partners)

    @cached_property
    def sampled_rows(self) -> Any:
        return np.flatnonzero(self.readings.state_of % max(len(self.readings.states) // _SAMPLED_STATES, 1) == 0)

    @cached_property
    def _sample(self) -> "SplitFlow":
        return SplitFlow(self.readings.subset(self.sampled_rows), self.point, self._accuracy)

    def side_values(self, change: Change, rows: Any) -> Array:
        nothing = np.empty((0, self.readings.dim, self.readings.dim), complex)
        if rows is self.sampled_rows:
            return _Derivative(self._sample, nothing).forward(change._replace(step=nothing))
        return _Derivative(self, nothing).forward(change._replace(step=nothing))[rows]


def _means(stack: Array) -> Array:
    return np.einsum("aii->a", stack) / stack.shape[-1]


def _traceless(stack: Array) -> Array:
    return stack - _means(stack)[:, None, None] * np.eye(stack.shape[-1])


class _Derivative(Derivative):
    """Whatever has the identity on one side belongs to the drift."""

    def __init__(self, flow: SplitFlow, partners: Array) -> None:
        self._flow, self._means, self._traceless = flow, _means(partners), _traceless(partners)
        self._jumping = np.linalg.norm(self._traceless, axis=(1, 2)) > 1e-12 * np.linalg.norm(partners, axis=(1, 2))

    def forward(self, change: Change) -> Array:
        flow, step = self._flow, change.step
        drift = (np.tensordot(self._means.conj(), step, 1) + np.tensordot(_means(step).conj(), self._traceless, 1)) / 2
        move = Move(drift, change.floor, _traceless(step)[self._jumping], self._traceless[self._jumping])
        moved, values = np.zeros_like(flow.history[0][0]), np.empty(flow.readings.shape)
        for index, (stages, states) in enumerate(zip(flow.intervals, flow.history, strict=True)):
            for stage, before, after in zip(stages, states, states[1:], strict=False):
                tick()
                moved = stage.apply(moved)
                if (source := stage.source(move, before, after)) is not None:
                    moved = moved + source
            flow.readings.measure_at(index, _unpaired(moved), values)
        return values

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        flow, partners, dim = self._flow, self._traceless[self._jumping], self._flow.readings.dim
        floor = np.zeros_like(flow.point.floor) if sides else NO_FLOOR
        gradient = Move(np.zeros((dim, dim), complex), floor, np.zeros_like(partners), partners)
        scale, pulled = float(abs(weights).max()) or 1.0, np.zeros_like(flow.history[0][0])
        weights = (weights / scale).astype(pulled.real.dtype)
        for index in reversed(range(len(flow.intervals))):
            pulled = pulled + _paired(flow.readings.unmeasure_at(index, weights), flow.dtype)
            stages, states = flow.intervals[index], flow.history[index]
            for place in reversed(range(len(stages))):
                tick()
                stages[place].collect(pulled, states[place], states[place + 1], gradient)
                pulled = stages[place].apply(pulled, dual=True)
            for stage in dict.fromkeys(stages):
                stage.finish(gradient)
        overlaps = np.einsum("aij,ij->a", self._traceless, gradient.drift.conj())
        step = (self._means[:, None, None] * gradient.drift + overlaps[:, None, None] * np.eye(dim) / dim) / 2
        step[self._jumping] += _traceless(gradient.steps)
        return Change(scale * step, scale * gradient.floor)
