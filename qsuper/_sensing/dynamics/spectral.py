"""exp(tL) from the eigenvectors of the N^2 x N^2 generator, at a cost that does not depend on the time.

A Hermitian matrix X is packed as the real vector Re X + Im X, which makes the generator a real matrix.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from qsuper._maps.factors import Factors
from qsuper._sensing.dynamics.readings import Readings
from qsuper._sensing.model import Change, Derivative, Response
from qsuper._sensing.statewise import summed
from qsuper._support.arrays import Array, hermitian_part
from qsuper._support.linalg import matmul

_WORST_CONDITION = 1e5  # of the eigenvectors; a worse one means a nearly defective generator
_NUDGE = 1e-7


def _packed(matrices: Array) -> Array:
    return (matrices.real + matrices.imag).reshape(len(matrices), -1)


def _unpacked(vectors: Array, dim: int) -> Array:
    turned = (1 + 1j) / 2 * vectors.reshape(-1, dim, dim)
    return turned + turned.conj().swapaxes(1, 2)


def _real_matrix(left: Array, right: Array) -> Array:
    """The Hermitian part of rho -> sum_a left_a rho right_a^H, on packed states."""
    dim = left.shape[-1]
    choi = hermitian_part(matmul(left.reshape(len(left), -1).T, right.reshape(len(right), -1).conj()))
    choi = choi.reshape((dim,) * 4)
    return (choi.real.transpose(0, 2, 1, 3) + choi.imag.transpose(0, 2, 3, 1)).reshape(dim**2, -1)


def _real_matrix_adjoint(gradient: Array, right: Array) -> Array:
    dim = right.shape[-1]
    split = gradient.reshape((dim,) * 4)
    choi = (split.transpose(0, 2, 1, 3) + 1j * split.transpose(0, 3, 1, 2)).reshape(dim**2, -1)
    return matmul(right.reshape(len(right), -1), hermitian_part(choi).T).reshape(right.shape)


class SpectralFlow(Response):
    def __init__(self, readings: Readings, generator: Factors) -> None:
        self.readings, self._places = readings, readings.time_of * len(readings.states) + readings.state_of
        self._matrix = _real_matrix(generator.weights[:, None, None] * generator.operators, generator.operators)
        self._decompose(self._matrix)
        self._is_defective = not abs(self.inverse).max() <= _WORST_CONDITION
        if self._is_defective:
            # A slightly different generator serves for the derivatives, and the values take the slow way.
            nudge = np.random.default_rng(0).standard_normal(self._matrix.shape) / len(self._matrix)
            self._decompose(self._matrix + _NUDGE / readings.times[-1] * nudge)
        self.starts = matmul(_packed(readings.states).astype(complex), self.inverse.T)
        self._phases = np.exp(readings.times[:, None] * self._rates)

    def _decompose(self, matrix: Array) -> None:
        rates, vectors = np.linalg.eig(matrix)
        self._rates, self.vectors = rates.astype(complex), vectors.astype(complex)
        try:
            self.inverse = np.linalg.inv(self.vectors)
        except np.linalg.LinAlgError:
            self.inverse = np.full_like(self.vectors, np.inf)

    @cached_property
    def outputs(self) -> Array:
        """The packed states, (times, S, N^2)."""
        if self._is_defective:
            flows = np.array([scipy.linalg.expm(time * self._matrix) for time in self.readings.times])
            return _packed(self.readings.states) @ flows.swapaxes(1, 2)
        return matmul(self._phases[:, None] * self.starts, self.vectors.T[None]).real

    @property
    def contrasts(self) -> Array:
        """How much the states still differ from one another at each time."""
        return self.outputs.var(axis=1).sum(axis=1)

    def measured(self, outputs: Array) -> Array:
        flat = outputs.reshape(-1, outputs.shape[-1])
        return self.readings.sensor.measure(_unpacked(flat[self._places], self.readings.dim), self.readings.rows)

    def unmeasured(self, weights: Array) -> Array:
        readings = self.readings
        effects = _packed(readings.sensor.unmeasure(np.asarray(weights, float), readings.rows))
        return summed(effects, self._places, len(readings.times) * len(readings.states)).reshape(self.outputs.shape)

    @cached_property
    def values(self) -> Array:
        return self.measured(self.outputs)

    @cached_property
    def differences(self) -> Array:
        """The divided differences of exp(t x) between each two eigenvalues, (times, N^2, N^2)."""
        times, phases, gaps = self.readings.times, self._phases, self._rates[:, None] - self._rates
        differences = phases[:, :, None] - phases[:, None]
        differences *= 1 / np.where(abs(gaps) < 1e-300, 1, gaps)
        time, first, second = np.nonzero(abs(gaps) * times[:, None, None] < 1e-5)
        differences[time, first, second] = times[time] / 2 * (phases[time, first] + phases[time, second])
        return differences

    def derivative(self, partners: Array, rough: bool) -> Derivative:
        return _Derivative(self, partners)

    @cached_property
    def _latest(self) -> list[Array]:
        return []

    def gradient(self, weights: Array) -> Array:
        """With respect to the real matrix. A search for a new operator asks for the same one many times."""
        if not self._latest or not np.array_equal(self._latest[0], weights):
            pulled = matmul(self.unmeasured(weights).astype(complex), self.vectors[None])
            inside = np.einsum("tjk,tjk->jk", self.differences, matmul(pulled.swapaxes(1, 2), self.starts[None]))
            self._latest[:] = weights, matmul(matmul(self.inverse.T, inside), self.vectors.T).real
        return self._latest[1]


class _Derivative(Derivative):
    def __init__(self, flow: SpectralFlow, partners: Array) -> None:
        self._flow, self._partners = flow, partners

    def forward(self, change: Change) -> Array:
        flow = self._flow
        inside = matmul(matmul(flow.inverse, _real_matrix(change.step, self._partners).astype(complex)), flow.vectors)
        moved = matmul(flow.starts[None], (flow.differences * inside).swapaxes(1, 2))
        return flow.measured(matmul(moved, flow.vectors.T[None]).real)

    def adjoint(self, weights: Array, sides: bool = True) -> Change:
        return Change(_real_matrix_adjoint(self._flow.gradient(weights), self._partners))
