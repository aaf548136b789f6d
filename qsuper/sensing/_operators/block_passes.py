"""A pass over the values of a blockwise design, with one side of the map held fixed."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from qsuper._support.arrays import Array, Scaled, dagger, narrowed, widened
from qsuper._support.cached import cached_property
from qsuper._support.linalg import add_product, matmul
from qsuper.sensing._operators.protocol import Linearisation

Blockwise = Any
"""A `BlockwiseOperator`, whose file imports this one."""


class ByStates(Linearisation):
    """The linearisation that applies the observables to the images of each state in turn."""

    def __init__(self, model: Blockwise, kraus: Array, single: bool) -> None:
        self._model = model
        self._images = model.images(kraus, single)
        self._single_precision = single

    def forward(self, step: Array) -> Array:
        return self._model.observables.expect(self._images, self._model.images(step, self._single_precision))

    def values(self, kraus: Array, weights: Array) -> Array:
        """Return the values, (S, M), from the kept images of the fixed operators, with these weights."""
        images, unit = self._images
        factors, factor_unit = narrowed(weights, self._single_precision)
        weighted = images if (factors == 1).all() else images * factors[:, None]
        return self._model.observables.expect(self._images, Scaled(weighted, unit * factor_unit))

    def adjoint(self, weights: Array) -> Array:
        images = self._model.observables.weigh(weights, self._images)
        return widened(*self._model.images_adjoint(images))

    def normal(self, step: Array, weights: Array | None) -> Array:
        images = self._model.images(step, self._single_precision)
        images = self._model.observables.reweigh(weights, self._images, images)
        return self._model.images_adjoint(images).like(step)

    def normal_in(self, frame: Array) -> Callable[[Array, Array | None], Array]:
        framed = copy.copy(self)
        framed._model = self._model.in_frame(frame.astype(self._images.array.dtype))
        return framed.normal

    def in_columns(self, weights: Array | None) -> "ColumnSteps | None":
        return ColumnSteps(self._model, self._images, weights) if self._model.has_only_rows else None


class ByRows(Linearisation):
    """The linearisation in which the blocks of a row k share the images of column k under the observables.

    With d the diagonal values and B = <X_l|O|Y_k> + <Y_l|O|X_k>, the two states of the block (k, l) give
    (d_k + d_l + Re B) / 2 and (d_k + d_l - Im B) / 2.
    """

    def __init__(self, model: Blockwise, kraus: Array, single: bool) -> None:
        self._model = model
        self._columns = np.ascontiguousarray(model.columns(kraus))
        self._single_precision = single
        self._narrow = narrowed(self._columns, single)
        self._stacked = model.observables.around(self._columns[model.heads], single)
        self._places = (np.searchsorted(model.heads, model.edges[:, 0]), model.edges[:, 1])

    def forward(self, step: Array) -> Array:
        """Return the values, (S, M): those of the basis kets, then those of each kind of superposition."""
        model = self._model
        columns = np.ascontiguousarray(model.columns(step))
        diagonal = model.observables.expect(self._narrow, narrowed(columns, self._single_precision))
        swapped = model.observables.around(columns[model.heads], self._single_precision)
        blocks = (self._stacked.forward(columns) + swapped.forward(self._columns))[self._places]
        shared = diagonal[model.edges[:, 0]] + diagonal[model.edges[:, 1]]
        return np.concatenate([diagonal, (shared + blocks.real) / 2, (shared - blocks.imag) / 2])

    def adjoint(self, weights: Array) -> Array:
        """Return the operators, (r, N, N), that the adjoint of `forward` gives for weights (S, M)."""
        model = self._model
        real, imaginary = np.split(weights[model.dim :] / 2, 2)
        blocks = np.zeros((len(model.heads), model.dim, weights.shape[1]), complex)
        blocks[self._places] = real + 1j * imaginary
        columns = widened(*model.observables.weigh(model.populations @ weights, self._narrow))
        columns += self._stacked.adjoint(blocks)
        columns[model.heads] += self._stacked.pull_back(blocks.conj(), self._columns)
        return model.operators(columns)


class ColumnSteps:
    """Steps as their `columns`, on which a pass takes no product of order N.

    There the input moments are diagonal but for the anchors' rows, so that their inverse is too, up to a low rank.
    """

    def __init__(self, model: Blockwise, images: Scaled, weights: Array | None) -> None:
        self._model = model
        self._images = images
        self._weights = weights
        self.enter = model.columns
        self.leave = model.operators

    @cached_property
    def _inverse_moments(self) -> tuple[Array, Array, Array]:
        """F^-1 = diag(diagonal) + lifts @ falls, as its diagonal, (N,), lifts, (N, q), and falls, (q, N)."""
        model = self._model
        diagonal, at_edges = model.own_moments(self._weights)
        diagonal = diagonal + 1e-6 * diagonal.mean()
        place_of = np.full(model.dim, -1)
        place_of[model.anchors] = np.arange(len(model.anchors))
        beside_anchors = np.zeros((model.dim, len(model.anchors) + 1), complex)  # the last takes all other columns
        heads, tails = model.edges.T
        beside_anchors[heads, place_of[tails]] = at_edges.conj()
        beside_anchors[tails, place_of[heads]] = at_edges
        beside_anchors = beside_anchors[:, :-1]
        inverse_diagonal = 1 / diagonal
        inverse_diagonal[model.anchors] = 0
        lifts = -inverse_diagonal[:, None] * beside_anchors
        lifts[model.anchors] = np.eye(len(model.anchors))
        complement = np.diag(diagonal[model.anchors]) + dagger(beside_anchors) @ lifts
        return inverse_diagonal, lifts, np.linalg.solve(complement, dagger(lifts))

    def normal(self, columns: Array) -> Array:
        """Return the operator of weighted least squares, applied to the columns of a step."""
        narrow, unit = narrowed(columns, self._images.single)
        images = Scaled(self._model.spread(narrow), unit)
        images = self._model.observables.reweigh(self._weights, self._images, images)
        gathered = self._model.gathered(images.array).astype(columns.dtype, copy=False)
        gathered *= images.unit
        return gathered

    def divide(self, mixing: Array, columns: Array) -> Array:
        """Return the columns of (mixing @ step) F^-1, for the input moments F and a mixing of the operators."""
        diagonal, lifts, falls = (part.astype(columns.dtype) for part in self._inverse_moments)
        mixing = mixing.astype(columns.dtype)
        heavy = mixing @ matmul(falls, columns.reshape(len(columns), -1)).reshape(-1, *columns.shape[1:])
        divided = matmul(diagonal[:, None, None] * mixing, columns)
        add_product(divided.reshape(len(columns), -1), lifts, heavy.reshape(len(heavy), -1))
        return divided

    def beside_anchors(self, kets: Array) -> tuple[Callable[[Array], Array], Array]:
        """Return `normal` for the columns of some basis kets while the anchors' stand still, and their moments.

        Each of those columns is then seen by its own few states alone.
        """
        states, amplitudes = self._model.states_with(kets)
        moments = (self._model.state_shares(self._weights)[states] * abs(amplitudes) ** 2).sum(axis=1)
        fixed = Scaled(self._images.array[states.ravel()], self._images.unit)
        weights = None if self._weights is None else self._weights[states.ravel()]
        spreading = amplitudes[:, :, None].astype(fixed.array.dtype)

        def normal(columns: Array) -> Array:
            narrow, unit = narrowed(columns.reshape(len(kets), 1, -1), fixed.single)
            steps = Scaled((spreading * narrow).reshape(fixed.array.shape), unit)
            images, unit = self._model.observables.reweigh(weights, fixed, steps)
            return widened(dagger(spreading) @ images.reshape(*states.shape, -1), unit).reshape(columns.shape)

        return normal, moments
