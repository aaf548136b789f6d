"""A posed problem, and its loss and derivatives at one point."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsuper._sensing.model import Change, Derivative, Frame, Model, Point, Response
from qsuper._sensing.scatter import Information, Scatter
from qsuper._solvers.charts import Chart
from qsuper._solvers.forms import Form
from qsuper._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Objective:
    """Three independent choices: what predicts the values, how they scatter, and which maps are allowed."""

    model: Model
    scatter: Scatter
    form: Form

    def at(self, point: Point) -> "Site":
        return Site(self, self.form.chart(point.core))

    def parameters(self, point: Point) -> int:
        return self.form.parameters(self.model.dim, point.size)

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

    def __init__(self, objective: Objective, chart: Chart, response: Response | None = None) -> None:
        self.objective, self.chart = objective, chart
        self._response = response
        self.length = 2 * chart.partners.size

    @cached_property
    def response(self) -> Response:
        return self._response or self.objective.model.at(Point(self.chart.core))

    @cached_property
    def _misfit(self) -> tuple[float, Array]:
        return self.objective.scatter.misfit(self.response.values)

    @cached_property
    def loss(self) -> float:
        return self._misfit[0] if self.objective.model.admits(self.chart.core) else math.inf

    @property
    def pull(self) -> Array:
        return self._misfit[1]

    @cached_property
    def point(self) -> Point:
        """With its core in canonical form."""
        return Point(self.chart.canonical())

    @cached_property
    def derivative(self) -> Derivative:
        return self.response.derivative(self.chart.partners, rough=True)

    @cached_property
    def information(self) -> Information:
        return self.objective.scatter.information(self.response.values)

    @cached_property
    def frame(self) -> Frame:
        return self.objective.model.frame(self.response, self.objective.scatter.weights)

    @cached_property
    def ascent(self) -> Change:
        """The gradient of the log-likelihood, without regard to the constraint."""
        return self.derivative.adjoint(self.pull)

    @cached_property
    def gradient(self) -> Array:
        return -self.flat(self.ascent._replace(step=self.chart.cotangent(self.ascent.step)))

    def steps(self, direction: Array) -> Array:
        """The part of a direction that moves the core."""
        return direction[: 2 * self.chart.partners.size].view(complex).reshape(self.chart.partners.shape)

    def change(self, direction: Array) -> Change:
        return Change(self.steps(direction))

    def flat(self, gradient: Change) -> Array:
        """The adjoint of `change`."""
        return np.ascontiguousarray(gradient.step).reshape(-1).view(float)

    def fisher(self, direction: Array) -> Array:
        """The Fisher information times a direction that keeps the constraint."""
        return self.flat(self.derivative.normal(self.change(direction), self.information))

    def tangent(self, direction: Array) -> Array:
        """A direction near this one that keeps the constraint."""
        if not self.chart.keeps_trace:
            return direction
        kept = direction.copy()
        self.steps(kept)[:] = self.chart.tangent(self.steps(direction))
        return kept

    def moved(self, direction: Array) -> "Site":
        return Site(self.objective, self.chart.moved(self.steps(direction)))

    def straightened(self) -> "Site":
        """The same point, on orthogonal operators."""
        site = Site(self.objective, self.objective.form.chart(self.point.core), self.response)
        site.__dict__.update(_misfit=self._misfit, point=self.point)
        return site

    def fisher_matrix(self, directions: Array) -> Array:
        """The Fisher information between the rows of `directions`, in double precision."""
        derivative = self.response.derivative(self.chart.partners, rough=False)
        columns = np.array([derivative.forward(self.change(direction)) for direction in directions])
        weighted = self.information.weigh(columns)
        return columns.reshape(len(columns), -1) @ weighted.reshape(len(columns), -1).T
