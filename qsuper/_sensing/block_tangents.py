"""The forms of a blockwise design, in two orders of summation that give the same values."""

from typing import TYPE_CHECKING

import numpy as np

from qsuper._sensing.protocol import Tangent
from qsuper._support.arrays import Array, Scaled, narrowed, widened

if TYPE_CHECKING:
    from qsuper._sensing.blockwise import BlockwiseSensor


class ByStates(Tangent):
    """Each state meets the observables on its own."""

    def __init__(self, model: "BlockwiseSensor", partners: Array, rough: bool) -> None:
        self._model, self._images, self._rough = model, model.images(partners, rough), rough

    def forward(self, step: Array) -> Array:
        return self._model.observables.expect(self._images, self._model.images(step, self._rough))

    def values(self, partners: Array, weights: Array) -> Array:
        (images, unit), (factors, factor_unit) = self._images, narrowed(weights, self._rough)
        weighted = images if (factors == 1).all() else images * factors[:, None]
        return self._model.observables.expect(self._images, Scaled(weighted, unit * factor_unit))

    def adjoint(self, weights: Array) -> Array:
        return widened(*self._model.images_adjoint(self._model.observables.weigh(weights, self._images)))

    def normal(self, step: Array, weights: Array | None) -> Array:
        images = self._model.observables.reweigh(weights, self._images, self._model.images(step, self._rough))
        return self._model.images_adjoint(images).like(step)


class ByRows(Tangent):
    """The blocks of a row k share the images of column k under the observables.

    With d the diagonal values and B = <X_l|O|Y_k> + <Y_l|O|X_k>, the two states of the block (k, l) give
    (d_k + d_l + Re B) / 2 and (d_k + d_l - Im B) / 2.
    """

    def __init__(self, model: "BlockwiseSensor", partners: Array, rough: bool) -> None:
        self._model, self._columns, self._rough = model, np.ascontiguousarray(model.columns(partners)), rough
        self._narrow = narrowed(self._columns, rough)
        self._stacked = model.observables.around(self._columns[model.heads], rough)
        self._places = (np.searchsorted(model.heads, model.edges[:, 0]), model.edges[:, 1])

    def forward(self, step: Array) -> Array:
        model, columns = self._model, np.ascontiguousarray(self._model.columns(step))
        diagonal = model.observables.expect(self._narrow, narrowed(columns, self._rough))
        swapped = model.observables.around(columns[model.heads], self._rough)
        blocks = (self._stacked.forward(columns) + swapped.forward(self._columns))[self._places]
        shared = diagonal[model.edges[:, 0]] + diagonal[model.edges[:, 1]]
        return np.concatenate([diagonal, (shared + blocks.real) / 2, (shared - blocks.imag) / 2])

    def adjoint(self, weights: Array) -> Array:
        model = self._model
        real, imaginary = np.split(weights[model.dim :] / 2, 2)
        blocks = np.zeros((len(model.heads), model.dim, weights.shape[1]), complex)
        blocks[self._places] = real + 1j * imaginary
        columns = widened(*model.observables.weigh(model.populations @ weights, self._narrow))
        columns += self._stacked.adjoint(blocks)
        columns[model.heads] += self._stacked.pull_back(blocks.conj(), self._columns)
        return model.operators(columns)
