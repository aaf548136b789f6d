"""What counts that were measured with no gate tell about the apparatus."""

import numpy as np

from qsuper._designs.apparatus import Apparatus, adjusted
from qsuper._designs.calibrated import places_in
from qsuper._designs.counts import CountsDesign
from qsuper._support.arrays import Array, energy

TILT = 0.05  # radians: the weak pull towards the stated states and axes, which also fixes their common rotation
_MISREADING = 0.5  # radians: all but free
_STEP = 1e-6


class Calibration:
    """The counts as a prior on each qubit's parameters. With no gate the qubits are independent.

    Args:
        nominal: The tables of the gate's design, which the parameters adjust.
        runs: Product designs, each with its counts.
        tilted: Whether the states and axes may move, or only the readout.
    """

    def __init__(self, nominal: Apparatus, runs: list[tuple[CountsDesign, Array]], tilted: bool) -> None:
        from scipy.optimize import least_squares

        self.nominal, qubits = nominal, len(nominal.axes)
        self._tallies = [_Tally(nominal, design, counts) for design, counts in runs]
        tilts = 2 * (nominal.states.shape[1] + nominal.axes.shape[1]) if tilted else 0
        wrong = np.arcsin(np.sqrt(nominal.readout[:, [1, 0], [0, 1]]))
        self._centre = np.pad(np.maximum(wrong, 0.1), ((0, 0), (0, tilts)))
        self._widths = np.r_[_MISREADING, _MISREADING, np.full(tilts, TILT)]
        self._units = np.tile(np.eye(2 + tilts), qubits)
        best = least_squares(lambda x: self._residuals(x).ravel(), self._centre.ravel(), self._jacobian)
        self.start, self.least_loss = best.x, 2 * float(best.cost)

    def _residuals(self, parameters: Array) -> Array:
        """In standard errors, as (..., qubits, residuals)."""
        apparatus = adjusted(self.nominal, parameters)
        pulls = (parameters.reshape(*parameters.shape[:-1], *self._centre.shape) - self._centre) / self._widths
        return np.concatenate([pulls, *(tally.residuals(apparatus) for tally in self._tallies)], axis=-1)

    def _jacobian(self, parameters: Array) -> Array:
        ahead, behind = (self._residuals(parameters + sign * _STEP * self._units) for sign in (1, -1))
        slopes = (ahead - behind) / (2 * _STEP)
        return np.einsum("kqr,qp->qrpk", slopes, np.eye(len(self._centre))).reshape(-1, len(parameters))

    def loss(self, parameters: Array) -> float:
        return energy(self._residuals(parameters)) - self.least_loss

    def slopes(self, parameters: Array) -> tuple[Array, Array]:
        """Minus half the gradient of the loss, and the Fisher information."""
        jacobian = self._jacobian(parameters)
        return -self._residuals(parameters).ravel() @ jacobian, jacobian.T @ jacobian


class _Tally:
    """How often each qubit read 1, for each kind of state and axis."""

    def __init__(self, nominal: Apparatus, design: CountsDesign, counts: Array) -> None:
        own = design._apparatus
        assert own is not None
        self._own, qubits = own, len(own.axes)
        self._places = places_in(own.states, nominal.states), places_in(own.axes, nominal.axes)
        bits = np.arange(design.dim) >> np.arange(qubits)[::-1, None] & 1
        ones, self._shots = np.zeros((2, qubits, own.states.shape[1], own.axes.shape[1]))
        cells = np.arange(qubits), design._prepared.rows, design._measured.rows
        np.add.at(ones, cells, counts @ bits.T)
        np.add.at(self._shots, cells, counts.sum(axis=1, keepdims=True))
        self._angles = np.arcsin(np.sqrt(ones / np.maximum(self._shots, 1)))

    def _vectors(self, side: int, apparatus: Apparatus) -> Array:
        """Those that the gate's design lacks stay as stated."""
        places, own, fitted = self._places[side], self._own[side], apparatus[side]
        if fitted.shape[-2] == 0:
            return own
        return np.where(places[:, :, None] >= 0, fitted[..., np.arange(len(own))[:, None], places, :], own)

    def residuals(self, apparatus: Apparatus) -> Array:
        """The arcsine of a frequency has the same variance whatever its mean."""
        zeros = (1 + self._vectors(0, apparatus) @ self._vectors(1, apparatus).swapaxes(-1, -2)) / 2
        reads_one = apparatus.readout[..., 1, :, None, None]
        chances = np.clip(reads_one[..., 0, :, :] * zeros + reads_one[..., 1, :, :] * (1 - zeros), 0, 1)
        residuals = 2 * np.sqrt(self._shots) * (np.arcsin(np.sqrt(chances)) - self._angles)
        return residuals.reshape(*residuals.shape[:-2], -1)


def joint_readout(ideal: Array, counts: Array) -> Array:
    """The likeliest assignment matrix, given what a perfect readout would show, by expectation maximisation."""
    ideal, size = np.maximum(ideal, 0), counts.shape[1]
    matrix = 0.9 * np.eye(size) + 0.1 / size
    for _ in range(2000):
        # An outcome that no circuit gives is taken to be read rightly.
        shares = matrix * ((counts / np.maximum(ideal @ matrix.T, 1e-300)).T @ ideal) + 1e-9 * np.eye(size)
        previous, matrix = matrix, shares / shares.sum(axis=0)
        if abs(matrix - previous).max() < 1e-8:
            break
    return matrix
