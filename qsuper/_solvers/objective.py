"""A posed problem, and its loss and derivatives at one point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsuper._sensing.calibration import Calibration
from qsuper._sensing.model import NOTHING, Change, Derivative, Frame, Model, Point, Response
from qsuper._sensing.scatter import Information, Scatter
from qsuper._solvers.charts import ChannelChart, Chart, RoughChannelChart
from qsuper._solvers.forms import Form
from qsuper._solvers.sides import Sides
from qsuper._support.arrays import Array, interleaved

_SHARED_STEPS = 100
_WORTH_NARROWING = 2048  # real coordinates


@dataclass(frozen=True, eq=False)
class Objective:
    """Three independent choices: what predicts the values, how they scatter, and which maps are allowed."""

    model: Model
    scatter: Scatter
    form: Form
    calibration: Calibration | None = None
    """Further counts that depend on the apparatus alone."""
    secular: bool = False
    """Whether a generator's floor is held to decay, heating and dephasing."""

    def at(self, point: Point) -> "Site":
        if self.calibration is not None and not point.apparatus.size:
            point = point._replace(apparatus=self.calibration.start)
        return Site(self, self.form.chart(point.core), Sides.of(point, self.secular))

    def parameters(self, point: Point) -> int:
        rates = np.count_nonzero(point.floor.any(axis=(1, 2))) * point.floor.shape[1] ** 2
        # Near full rank the floor only repeats what the core can do.
        most = self.form.parameters(self.model.dim, self.form.full_rank(self.model.dim))
        return min(self.form.parameters(self.model.dim, point.size) + rates, most)

    def dof(self, point: Point) -> int:
        """How many values are left over after the parameters."""
        return self.scatter.count - self.parameters(point)

    @cached_property
    def signal(self) -> float:
        return self.scatter.energy(self.scatter.values)

    def with_scatter(self, scatter: Scatter) -> "Objective":
        return replace(self, scatter=scatter)


class Site:
    """One point of an objective. Directions from it are flat real vectors, and derivatives are of half the loss."""

    def __init__(self, objective: Objective, chart: Chart, sides: Sides, response: Response | None = None) -> None:
        self.objective, self.chart, self.sides, self._response = objective, chart, sides, response
        self.core_length = 2 * chart.partners.size
        self.length = self.core_length + sides.length
        self._side_fisher: tuple[Array, int] | None = None

    @cached_property
    def response(self) -> Response:
        return self._response or self.objective.model.at(self.as_charted)

    @property
    def as_charted(self) -> Point:
        return Point(self.chart.core, self.sides.floor, self.sides.apparatus)

    @cached_property
    def _misfit(self) -> tuple[float, Array]:
        return self.objective.scatter.misfit(self.response.values)

    @cached_property
    def loss(self) -> float:
        if not self.objective.model.admits(self.as_charted):
            return math.inf
        calibration = self.objective.calibration
        return self._misfit[0] + (0.0 if calibration is None else calibration.loss(self.sides.apparatus))

    @cached_property
    def _calibration_slopes(self) -> tuple[Array, Array]:
        calibration = self.objective.calibration
        return (NOTHING, np.empty((0, 0))) if calibration is None else calibration.slopes(self.sides.apparatus)

    @property
    def pull(self) -> Array:
        return self._misfit[1]

    @cached_property
    def point(self) -> Point:
        """With its core in canonical form."""
        return Point(self.chart.canonical(), self.sides.floor, self.sides.apparatus)

    @cached_property
    def derivative(self) -> Derivative:
        return self.response.derivative(self.chart.partners, rough=True)

    @cached_property
    def information(self) -> Information:
        return self.objective.scatter.information(self.response.values)

    @cached_property
    def frame(self) -> Frame:
        return self.objective.model.frame(self.as_charted, self.response, self.objective.scatter.weights)

    @cached_property
    def ascent(self) -> Change:
        """The gradient of the log-likelihood, without regard to the constraint."""
        ascent = self.derivative.adjoint(self.pull)
        return ascent._replace(apparatus=ascent.apparatus + self._calibration_slopes[0])

    @cached_property
    def gradient(self) -> Array:
        return -self.flat(self.ascent._replace(step=self.chart.cotangent(self.ascent.step)))

    def steps(self, direction: Array) -> Array:
        """The part of a direction, or of each of several, that moves the core."""
        steps = direction[..., : self.core_length].view(direction.dtype.char.upper())
        return steps.reshape(direction.shape[:-1] + self.chart.partners.shape)

    def change(self, direction: Array) -> Change:
        if not self.sides.length:
            return Change(self.steps(direction))
        return self.sides.change(self.steps(direction), direction[self.core_length :] @ self.sides.jacobian)

    def flat(self, gradient: Change) -> Array:
        """The adjoint of `change`."""
        core = interleaved(gradient.step).reshape(-1)
        if not self.sides.length:
            return core
        linear = self.sides.linear(gradient)
        sides = self.sides.jacobian @ linear if linear.size else np.zeros(self.sides.length)
        return np.concatenate([core, sides], dtype=core.dtype)

    def side_fisher(self) -> Array:
        """The Fisher information of the sides in linear coordinates. It changes slowly, so some steps share it."""
        if self._side_fisher is None:
            basis = self.sides.basis()
            changes = [self.sides.change(NOTHING, row) for row in basis]
            matrix = self.response.side_information(changes, self.information) + self._calibration_fisher(changes)
            self._side_fisher = basis.T @ matrix @ basis, 0
        return self._side_fisher[0]

    def _calibration_fisher(self, changes: Sequence[Change]) -> Array | float:
        if self.objective.calibration is None:
            return 0.0
        moves = np.array(
            [change.apparatus if change.apparatus.size else 0 * self.sides.apparatus for change in changes]
        )
        return moves @ self._calibration_slopes[1] @ moves.T

    def fisher(self, direction: Array) -> Array:
        """The Fisher information times a direction that keeps the constraint."""
        image = self.derivative.normal(change := self.change(direction), self.information)
        return self.flat(image._replace(apparatus=image.apparatus + self._calibration_slopes[1] @ change.apparatus))

    def tangent(self, direction: Array) -> Array:
        """A direction near this one that keeps the constraint."""
        if not self.chart.keeps_trace:
            return direction
        kept = direction.copy()
        self.steps(kept)[:] = self.chart.tangent(self.steps(direction))
        return kept

    def moved(self, direction: Array) -> "Site":
        sides = self.sides.moved(direction[self.core_length :].astype(float)) if self.sides.length else self.sides
        site = Site(self.objective, self.chart.moved(self.steps(direction)), sides)
        if self._side_fisher is not None and self._side_fisher[1] < _SHARED_STEPS:
            site._side_fisher = self._side_fisher[0], self._side_fisher[1] + 1
        return site

    def roughened(self) -> "Site":
        """The same point, from which steps are in single precision if the values are, and if that pays."""
        is_large_channel = type(self.chart) is ChannelChart and self.core_length >= _WORTH_NARROWING
        if not (is_large_channel and self.objective.model.takes_single):
            return self
        return Site(self.objective, RoughChannelChart(self.chart.partners.astype(np.complex64)), self.sides)

    def straightened(self) -> "Site":
        """The same point, on orthogonal operators."""
        site = Site(self.objective, self.objective.form.chart(self.point.core), self.sides, self.response)
        site.__dict__.update(_misfit=self._misfit, point=self.point)
        return site

    def fisher_matrix(self, steps: Array, sides: Sequence[Change] = ()) -> Array:
        """The Fisher information, in double precision, between steps of the core and then changes of the sides."""
        derivative = self.response.derivative(self.chart.partners, rough=False)
        columns = derivative.columns(steps)
        if sides:
            columns = np.concatenate([columns, [derivative.forward(change) for change in sides]])
        weighted = self.information.weigh(columns)
        matrix = columns.reshape(len(columns), -1) @ weighted.reshape(len(columns), -1).T
        if sides:
            matrix[len(steps) :, len(steps) :] += self._calibration_fisher(sides)
        return matrix
