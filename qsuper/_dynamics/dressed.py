"""How the readings of a short time series move with the generator, near a reference, without any propagation.

A change dL moves a state by the integral of exp((t - s) L) dL exp(s L) over s. Between those, the reference's jumps are
left out, so that its drift G alone acts: each operator A of dL becomes exp((t - s) G) A exp(s G) at a few Gauss nodes.
That is a map of low rank, which the kernels of the design can read. It errs by about the rates times t.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qsuper._dynamics.action import split_step
from qsuper._maps.factors import Factors, drift_operator, lindblad_parts
from qsuper._stages.blocks import Change, CoreStep, Gradient, is_identity
from qsuper._stages.chain import Stage
from qsuper._support.arrays import Array, dagger
from qsuper._support.linalg import matmul, times
from qsuper.sensing._operators.protocol import Linearisation


def node_count(radians: float) -> int:
    """Return how many Gauss nodes follow a term that turns by this much, to a few percent."""
    return 2 + int(radians / 3)


class _Time:
    """One time of the series, with the rows that have it and their rows in the design."""

    def __init__(self, drift: Array, frequency: float, time: float, rows: Array, settings: Array) -> None:
        self.rows = rows
        self.settings = settings
        self.has_repeats = np.bincount(settings).max() > 1
        nodes, weights = np.polynomial.legendre.leggauss(node_count(frequency * time))
        flows = scipy.linalg.expm(np.multiply.outer(time * (nodes + 1) / 2, drift))
        self._roots = np.sqrt(time * weights / 2)[:, None, None]
        self._before = flows
        self._after = self._roots * flows[::-1]
        self._whole = flows[0] @ flows[-1]

    def _dressed(self, operators: Array) -> Array:
        """Return each operator at each node, (operators, nodes, N, N), with the root of the node's weight."""
        shape = (len(operators), *self._before.shape)
        return np.reshape([matmul(times(self._after, one), self._before) for one in operators.astype(complex)], shape)

    def partners(self, jumps: Array) -> Array:
        """Return the Kraus operators of the kernel: first the drift's flow, and then the dressed jumps."""
        return np.concatenate([self._whole[None], *self._dressed(jumps)])

    def steps(self, drift: Array, jumps: Array) -> Array:
        """Return the steps beside `partners`, for a step beside the identity and those beside the jumps."""
        of_drift = (self._roots * self._dressed(drift[None])[0]).sum(axis=0)
        return np.concatenate([of_drift[None], *self._dressed(jumps)])

    def steps_adjoint(self, gradient: Array) -> Array:
        """Return the gradient in the step beside the identity and in those beside the jumps, (1 + j, N, N)."""
        by_node = [self._roots * gradient[0], *gradient[1:].reshape(-1, *self._before.shape)]
        return np.array([matmul(matmul(dagger(self._after), own), dagger(self._before)).sum(axis=0) for own in by_node])


class _Linearised(NamedTuple):
    jumps: Array
    at_each_time: list[Linearisation]


class Dressing:
    """The linear map from a change of the generator to that of the readings, (rows, columns)."""

    def __init__(
        self,
        reference: Factors,
        around: Callable[[Array, bool], Linearisation],
        shape: tuple[int, ...],
        settings: Array,
        row_times: Array,
        single: bool,
    ) -> None:
        """`around` is the design's kernel, with readings of this `shape`. `settings` gives each row's place there."""
        hamiltonian, jumps = lindblad_parts(reference)
        drift = drift_operator(hamiltonian, jumps)
        frequency = float(np.ptp(np.linalg.eigvalsh(hamiltonian)))
        self._times = []
        for time in np.unique(row_times[row_times > 0]):
            rows = np.flatnonzero(row_times == time)
            self._times.append(_Time(drift, frequency, time, rows, settings[rows]))
        self._around = around
        self._shape = shape
        self._row_count = len(row_times)
        self._single = single
        self._latest: _Linearised | None = None

    def _at(self, jumps: Array) -> list[Linearisation]:
        """Return the kernel's linearisation at each time. They are large, so only the latest are kept."""
        if self._latest is None or not np.array_equal(self._latest.jumps, jumps):
            self._latest = _Linearised(
                jumps, [self._around(time.partners(jumps), self._single) for time in self._times]
            )
        return self._latest.at_each_time

    def forward(self, step: CoreStep) -> Array:
        """Return how the readings, (rows, columns), move with a step of the generator."""
        drift, beside_jumps = split_step(step)
        readings = np.zeros((self._row_count, int(np.prod(self._shape[1:]))))
        for time, linear in zip(self._times, self._at(beside_jumps.kraus), strict=True):
            table = linear.forward(time.steps(drift, beside_jumps.steps))
            readings[time.rows] = table.reshape(self._shape[0], -1)[time.settings]
        return readings

    def adjoint(self, weights: Array, kraus: Array) -> Array:
        """Return the gradient of sum(weights * readings) in the steps beside these operators, (r, N, N)."""
        is_drift = is_identity(kraus)
        total = np.zeros((1 + np.count_nonzero(~is_drift), *kraus.shape[1:]), complex)
        for time, linear in zip(self._times, self._at(kraus[~is_drift]), strict=True):
            table = np.zeros((self._shape[0], weights.shape[1]))
            if time.has_repeats:
                np.add.at(table, time.settings, weights[time.rows])
            else:
                table[time.settings] = weights[time.rows]
            total += time.steps_adjoint(linear.adjoint(table.reshape(self._shape)))
        gradient = np.empty(kraus.shape, complex)
        gradient[is_drift] = kraus[is_drift, :1, :1] * total[0]
        gradient[~is_drift] = total[1:]
        return gradient


def as_step(core: Factors) -> CoreStep:
    """Return a Lindbladian, whose first two operators hold the drift, as a step from zero."""
    jumps = core.take(slice(2, None))
    drift = core.weights[0] * (core.operators[0] - core.operators[1]) / 2**0.5
    roots = jumps.roots()
    return CoreStep(np.concatenate([2 * drift[None], roots]), np.concatenate([np.eye(core.dim)[None], roots]))


class Dressed(Stage):
    """y = offset + dressing(core). It begins a chain, and takes no x."""

    names = ("core",)

    def __init__(self, dressing: Dressing, core: Factors, offset: Array) -> None:
        self._dressing = dressing
        self._core = core
        self._offset = offset

    def apply(self, x: Array) -> Array:
        return self._offset + self._dressing.forward(as_step(self._core))

    def dual(self, w: Array) -> Array:
        raise NotImplementedError

    def derivative(self, change: Change, x: Array) -> Array:
        return self._dressing.forward(change["core"])

    def adjoint(self, w: Array, x: Array) -> Gradient:
        return {"core": partial(self._dressing.adjoint, w)}
