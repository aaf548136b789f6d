"""The model of a time series."""

import math
from functools import cached_property

import numpy as np

from qsuper._maps.factors import lindblad_parts
from qsuper._sensing.counts import CountsSensor
from qsuper._sensing.dissipators import WithDissipators
from qsuper._sensing.dynamics.readings import Readings
from qsuper._sensing.dynamics.spectral import SpectralFlow
from qsuper._sensing.dynamics.split import SplitFlow, longest_step
from qsuper._sensing.dynamics.taylor import exact_values
from qsuper._sensing.model import Frame, Model, Point, Response
from qsuper._support.arrays import Array, dagger

ALWAYS_SPECTRAL, LARGEST_SPECTRAL = 8, 16
_FEW_STEPS = 80


class Series(Model):
    """`accuracy` is the error that a value may have, where it cannot be exact."""

    is_linear = False

    def __init__(self, readings: Readings, accuracy: float) -> None:
        self.readings, self.accuracy, self.dim, self.shape = readings, accuracy, readings.dim, readings.shape

    def at(self, point: Point) -> Response:
        flow: Response
        splits = self.dim > LARGEST_SPECTRAL or (self.dim > ALWAYS_SPECTRAL and self._is_gentle(point))
        if splits and (not point.floor.size or 2 ** len(point.floor) == self.dim):
            flow = SplitFlow(self.readings, point, self.accuracy)
        else:
            whole = point.summed()
            flow = (
                SplitFlow(self.readings, Point(whole), self.accuracy) if splits else SpectralFlow(self.readings, whole)
            )
            flow = WithDissipators(flow, len(point.floor), self.dim) if point.floor.size else flow
        sensor = self.readings.sensor
        return sensor.read(flow, point.apparatus) if isinstance(sensor, CountsSensor) else flow

    def _is_gentle(self, point: Point) -> bool:
        """Whether splitting needs few enough steps to cost less than the eigenvectors."""
        return self.accuracy > 0 and self.readings.times[-1] <= _FEW_STEPS * longest_step(point, self.accuracy)

    def _misread(self, values: Array) -> Array:
        sensor = self.readings.sensor
        return sensor.misread(values) if isinstance(sensor, CountsSensor) else values

    def exact_values(self, point: Point) -> Array:
        if self.dim <= LARGEST_SPECTRAL:
            return self.at(point).values
        return self._misread(exact_values(self.readings, point.summed()))

    def admits(self, point: Point) -> bool:
        """A generator far faster than the times resolve means nothing, and may take long to propagate."""
        size = float(abs(point.core.weights) @ np.linalg.norm(point.core.rows, axis=1) ** 2) / self.dim
        return (size / 2 + float(abs(point.floor).sum())) * self.readings.finest_gap <= 8 * math.pi

    @cached_property
    def _still(self) -> Array:
        readings, values = self.readings, np.empty(self.shape)
        for index in range(len(readings.times)):
            readings.measure_at(index, readings.states, values)
        return self._misread(values)

    def baseline(self) -> Array:
        return self._still

    def pooled(self, residual: Array) -> Array:
        """Drift and memory leave a like residual where one setting is measured at neighbouring times."""
        order = np.lexsort([self.readings.row_times, self.readings.rows])
        first, second = order[:-1:2], order[1::2]
        same = self.readings.rows[first] == self.readings.rows[second]
        return (residual[first[same]] + residual[second[same]]) / 2**0.5

    def frame(self, point: Point, response: Response, weights: Array | None) -> Frame:
        readings, rows = self.readings, len(self.readings.rows)
        shares = np.ones(rows) if weights is None else weights.reshape(rows, -1).mean(axis=1)
        contrasts = np.maximum(response.contrasts / (response.contrasts.max() or 1.0), 1e-3)
        by_time = np.bincount(readings.time_of, shares) * contrasts * readings.times**2
        energies, vectors = np.linalg.eigh(lindblad_parts(point.core)[0])
        phases = (energies[:, None] - energies)[:, :, None] * readings.times
        # A term that turns at w adds up over the time 1 / w at most.
        sensitivities = (
            (1 / (1 + phases**2 / 2)) @ by_time * readings.sensor.unweighted_frame.mean / readings.sensor.shape[0]
        )
        return _TurningFrame(sensitivities, vectors)


class _TurningFrame(Frame):
    """For steps whose first entry moves H: each of its terms is seen for as long as it keeps its phase."""

    is_uniform = False

    def __init__(self, sensitivities: Array, vectors: Array) -> None:
        super().__init__(sensitivities.mean() * np.eye(len(vectors), dtype=complex))
        self._sensitivities, self._basis = sensitivities, vectors

    def divide(self, stack: Array) -> Array:
        divided = stack / self.mean
        divided[0] = (
            self._basis @ (dagger(self._basis) @ stack[0] @ self._basis / self._sensitivities) @ dagger(self._basis)
        )
        return divided
