"""The values of a blockwise design, and the blocks of the Choi matrix that they measure."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._designs.blockwise import BlockwiseDesign, anchor_rows, block_edges, state_amplitudes
from qsuper._designs.design import parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._measurement.dense import DenseObservables
from qsuper._measurement.pauli import PauliObservables
from qsuper._measurement.protocol import Inputs, Linearisation, Observables, ValuesOperator
from qsuper._support.arrays import Array, Scaled, dagger, is_single, narrowed, widened
from qsuper._support.linalg import SparseRows, matmul


class BlockwiseOperator(ValuesOperator):
    """Every observable on every state: values (S, M). Equations (3.7) and (3.8) relate the states to the blocks."""

    def __init__(self, design: BlockwiseDesign) -> None:
        given = self.measured = parsed_observables(design)
        self.observables: Observables = (
            PauliObservables(given.x, given.z, given.dim)
            if isinstance(given, PauliStrings)
            else DenseObservables(given)
        )
        self.dim, self.shape, self.basis = design.dim, design.shape, design.basis
        self.edges, self.anchors = block_edges(design), anchor_rows(design)

    @cached_property
    def _superpositions(self) -> tuple[SparseRows, SparseRows]:
        amplitudes = state_amplitudes(self.dim, self.edges)
        return amplitudes, amplitudes.adjoint(self.dim)

    @cached_property
    def populations(self) -> Any:
        """The share of each basis ket in each state, as a sparse matrix (N, S)."""
        entries, *places = self._superpositions[1]
        return scipy.sparse.csr_array((abs(entries) ** 2, *places), shape=(self.dim, self.shape[0]))

    @cached_property
    def heads(self) -> Array:
        """Each k that comes first in some block (k, l)."""
        return np.unique(self.edges[:, 0])

    @cached_property
    def _bases(self) -> dict[bool, tuple[Array, Array]]:
        """The basis and its inverse, by whether they are in single precision."""
        assert self.basis is not None
        narrow = self.basis.astype(np.complex64)
        return {False: (self.basis, dagger(self.basis)), True: (narrow, dagger(narrow))}

    def in_frame(self, frame: Array) -> "BlockwiseOperator":
        """For operators that stand for operators @ frame, and are in its precision."""
        twin, single = copy.copy(self), is_single(frame)
        twin.basis = frame if self.basis is None else matmul(frame, self._bases[single][0])
        twin.__dict__["_bases"] = {single: (twin.basis, dagger(twin.basis))}
        return twin

    def columns(self, operators: Array) -> Array:
        """The images of the basis kets, (N, r, N), indexed by ket, operator and entry."""
        if self.basis is None:
            return operators.transpose(2, 0, 1)
        basis = self._bases[is_single(operators)][0]
        return matmul(basis.T, operators.reshape(-1, self.dim).T).reshape(self.dim, -1, self.dim)

    def operators(self, columns: Array) -> Array:
        """The inverse of columns, and its adjoint."""
        if self.basis is None:
            return np.ascontiguousarray(columns.transpose(1, 2, 0))
        inverse = self._bases[is_single(columns)][1]
        return matmul(columns.reshape(self.dim, -1).T, inverse).reshape(-1, self.dim, self.dim)

    def images(self, operators: Array, single: bool = False) -> Scaled:
        """The images of all the states, (S, r, N)."""
        operators, unit = narrowed(operators, single)
        images = self._superpositions[0] @ self.columns(operators).reshape(self.dim, -1)
        return Scaled(images.reshape(len(images), -1, self.dim), unit)

    def images_adjoint(self, images: Scaled) -> Scaled:
        columns = self._superpositions[1] @ images.array.reshape(len(images.array), -1)
        return Scaled(self.operators(columns.reshape(self.dim, -1, self.dim)), images.unit)

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        by_rows = len(self.heads) * self.observables.row_cost(len(kraus)) < len(self.edges)
        return (ByRows if by_rows else ByStates)(self, kraus, single)

    def input_moments(self, weights: Array | None) -> Array:
        shares = np.ones(self.shape[0]) if weights is None else weights.mean(axis=1)
        real, imaginary = np.split(shares[self.dim :] / 2, 2)
        total = np.zeros((self.dim, self.dim), complex)
        total[self.edges[:, 0], self.edges[:, 1]] = real + 1j * imaginary
        total += dagger(total)
        total += np.diag(shares[: self.dim] + np.bincount(self.edges.ravel(), np.repeat(real + imaginary, 2), self.dim))
        if self.basis is not None:
            total = matmul(matmul(self.basis, total), dagger(self.basis))
        return self.observables.gain / (2 * self.dim) * total

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self.images(np.eye(self.dim, dtype=complex)[None]).array[:, 0], np.arange(self.shape[0]))

    def depolarised(self) -> Array:
        return np.broadcast_to(self.observables.means, self.shape)

    def block_row(self, values: Array, row: int) -> tuple[Array, Array]:
        """The columns l measured in a block row, in order, and their values tr(O_m K(|row><l|))."""
        which = np.flatnonzero((self.edges == row).any(axis=1))
        columns = self.edges[which].sum(axis=1) - row
        signs = np.where(self.edges[which, 0] == row, 1.0, -1.0)[:, None]
        mean = (values[row] + values[columns]) * 0.5
        ordered = np.sort(np.append(row, columns))
        places = np.searchsorted(ordered, columns)
        blocks = np.empty((len(ordered), values.shape[1]), complex)
        blocks[np.searchsorted(ordered, row)] = values[row]
        blocks.real[places] = values[self.dim + which] - mean
        blocks.imag[places] = signs * (mean - values[self.dim + len(self.edges) + which])
        return ordered, blocks

    def anchor_blocks(self, values: Array) -> Array:
        """The values of all the full block rows, (q, N, M)."""
        rows = [self.block_row(values, row)[1] for row in self.anchors]
        return rows[0][None] if len(rows) == 1 else np.array(rows)

    def block_row_covariance(self, variances: Array, row: int) -> Array:
        """E[e_l conj(e_l')] for the errors e of block_row, given the variance of each state's values."""
        which = np.flatnonzero((self.edges == row).any(axis=1))
        columns = np.append(row, self.edges[which].sum(axis=1) - row)
        shared = np.append(1, np.where(self.edges[which, 0] == row, -1 + 1j, -1 - 1j) / 2)
        own = variances[self.dim + which] + variances[self.dim + len(self.edges) + which] + variances[columns[1:]] / 2
        order = np.argsort(columns)
        return variances[row] * np.outer(shared[order], shared[order].conj()) + np.diag(np.append(0, own)[order])


class ByStates(Linearisation):
    """Each state meets the observables on its own."""

    def __init__(self, model: BlockwiseOperator, kraus: Array, single: bool) -> None:
        self._model, self._images, self._single_precision = model, model.images(kraus, single), single

    def forward(self, step: Array) -> Array:
        return self._model.observables.expect(self._images, self._model.images(step, self._single_precision))

    def values(self, kraus: Array, weights: Array) -> Array:
        (images, unit), (factors, factor_unit) = self._images, narrowed(weights, self._single_precision)
        weighted = images if (factors == 1).all() else images * factors[:, None]
        return self._model.observables.expect(self._images, Scaled(weighted, unit * factor_unit))

    def adjoint(self, weights: Array) -> Array:
        return widened(*self._model.images_adjoint(self._model.observables.weigh(weights, self._images)))

    def normal(self, step: Array, weights: Array | None) -> Array:
        images = self._model.observables.reweigh(
            weights, self._images, self._model.images(step, self._single_precision)
        )
        return self._model.images_adjoint(images).like(step)

    def normal_in(self, frame: Array) -> Callable[[Array, Array | None], Array]:
        twin = copy.copy(self)
        twin._model = self._model.in_frame(frame.astype(self._images.array.dtype))
        return twin.normal


class ByRows(Linearisation):
    """The blocks of a row k share the images of column k under the observables.

    With d the diagonal values and B = <X_l|O|Y_k> + <Y_l|O|X_k>, the two states of the block (k, l) give
    (d_k + d_l + Re B) / 2 and (d_k + d_l - Im B) / 2.
    """

    def __init__(self, model: BlockwiseOperator, kraus: Array, single: bool) -> None:
        self._model, self._columns, self._single_precision = model, np.ascontiguousarray(model.columns(kraus)), single
        self._narrow = narrowed(self._columns, single)
        self._stacked = model.observables.around(self._columns[model.heads], single)
        self._places = (np.searchsorted(model.heads, model.edges[:, 0]), model.edges[:, 1])

    def forward(self, step: Array) -> Array:
        model, columns = self._model, np.ascontiguousarray(self._model.columns(step))
        diagonal = model.observables.expect(self._narrow, narrowed(columns, self._single_precision))
        swapped = model.observables.around(columns[model.heads], self._single_precision)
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
