"""A chain of stages, and the chain rule."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from qsuper._likelihoods.likelihood import Weights
from qsuper._stages.blocks import Change, Gradient
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property

NO_START = np.empty(0)
"""The start of a chain whose first stage makes its own states."""


class Stage(ABC):
    """One step of an experiment at fixed parameters: a linear map from x, (rows, inputs), to y, (rows, outputs).

    A state is a real vector in the basis of hermitian_basis.py. Effects w are weights on y. `dual` and `jacobian`
    take several sets of them at once, (sets, rows, outputs).
    """

    names: tuple[str, ...] = ()
    """The blocks of parameters that it depends on."""

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    def push(self, moved: Array) -> Array:
        """How y moves with x. It differs from `apply` only where that adds a constant."""
        return self.apply(moved)

    @abstractmethod
    def dual(self, w: Array) -> Array:
        """The adjoint of `push`."""

    def derivative(self, change: Change, x: Array) -> Array:
        """How y moves along a change of the stage's own parameters."""
        raise NotImplementedError

    def adjoint(self, w: Array, x: Array) -> Gradient:
        """The adjoint of `derivative`: the gradient of sum(w * y)."""
        return {name: slopes.sum(axis=0) for name, slopes in self.jacobian(w, x, x).items()}

    def jacobian(self, w: Array, x: Array, kraus: Array) -> dict[str, Array]:
        """The gradient of w . y for each set and row apart, (sets, rows, parameters).

        The core's parameters are the real and imaginary parts of the steps beside `kraus`.
        """
        raise NotImplementedError

    def information_times(self, change: Change, x: Array, weights: Weights) -> Gradient:
        """For a stage that is the whole chain. A kernel can do this in one pass."""
        return self.adjoint(weights.weigh(self.derivative(change, x)), x)


class Chain:
    """The stages in turn, from `start`. Its values are (rows, columns)."""

    def __init__(self, start: Array, stages: Sequence[Stage]) -> None:
        self.start = start
        self.stages = stages

    @property
    def is_plain(self) -> bool:
        """Only a kernel needs no start."""
        return self.start.size > 0

    @cached_property
    def inputs(self) -> list[Array]:
        """What enters each stage, and last the values."""
        inputs = [self.start]
        for stage in self.stages:
            inputs.append(stage.apply(inputs[-1]))
        return inputs

    @property
    def values(self) -> Array:
        return self.inputs[-1]

    def derivative(self, change: Change) -> Array:
        moved = None
        for stage, x in zip(self.stages, self.inputs, strict=False):
            moved = None if moved is None else stage.push(moved)
            if not change.keys().isdisjoint(stage.names):
                own = stage.derivative(change, x)
                moved = own if moved is None else moved + own
        return np.zeros(self.values.shape) if moved is None else moved

    def _backwards(self, w: Array, kraus: Array | None) -> Gradient:
        """Return the gradient of sum(w * values); or with `kraus`, that of each row apart."""
        total: Gradient = {}
        first = next(place for place, stage in enumerate(self.stages) if stage.names)
        for place in reversed(range(first, len(self.stages))):
            stage = self.stages[place]
            x = self.inputs[place]
            if stage.names:
                own = stage.adjoint(w, x) if kraus is None else stage.jacobian(w, x, kraus)
                total |= {name: total[name] + part if name in total else part for name, part in own.items()}
            if place > first:
                w = stage.dual(w)
        return total

    def adjoint(self, weights: Array) -> Gradient:
        """The gradient of sum(weights * values)."""
        return self._backwards(weights, None)

    def jacobian(self, kraus: Array, effects: Array | None = None) -> dict[str, Array]:
        """The slope of every value in every parameter, (columns, rows, parameters); or of `effects` @ each row."""
        sets = np.eye(self.values.shape[1]) if effects is None else effects
        return self._backwards(sets[:, None, :], kraus)

    def information_times(self, change: Change, weights: Weights) -> Gradient:
        """J^T W J change."""
        if len(self.stages) == 1:
            return self.stages[0].information_times(change, self.start, weights)
        return self.adjoint(weights.weigh(self.derivative(change)))
