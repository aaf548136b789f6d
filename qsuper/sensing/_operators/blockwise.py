"""The values of a blockwise design, and the blocks of the Choi matrix that they measure."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._designs.blockwise import BlockwiseDesign, anchor_rows, block_edges, state_amplitudes
from qsuper._designs.design import parsed_observables
from qsuper._designs.hermitians import Hermitians, PauliStrings
from qsuper._support.arrays import Array, Scaled, dagger, is_single, narrowed, widened
from qsuper._support.linalg import SparseRows, matmul
from qsuper.sensing._operators.balance import Balance, balance_of
from qsuper.sensing._operators.dense import DenseObservables
from qsuper.sensing._operators.pauli import PauliObservables
from qsuper.sensing._operators.protocol import Inputs, Linearisation, Observables, ValuesOperator


def observables_of(measured: Hermitians) -> Observables:
    if isinstance(measured, PauliStrings):
        return PauliObservables(measured.x, measured.z, measured.dim)
    return DenseObservables(measured)


class BlockwiseOperator(ValuesOperator):
    """Every observable on every state: values (S, M). Equations (3.7) and (3.8) relate the states to the blocks."""

    def __init__(self, design: BlockwiseDesign) -> None:
        measured = parsed_observables(design)
        self.measured = measured
        self.observables = observables_of(measured)
        self.dim = design.dim
        self.shape = design.shape
        self.basis = design.basis
        self.edges = block_edges(design)
        self.anchors = anchor_rows(design)

    @cached_property
    def _amplitudes(self) -> SparseRows:
        """The states in the design's own basis, (S, N)."""
        return state_amplitudes(self.dim, self.edges)

    @cached_property
    def _amplitudes_adjoint(self) -> SparseRows:
        return self._amplitudes.adjoint(self.dim)

    @cached_property
    def populations(self) -> Any:
        """The share of each basis ket in each state, as a sparse matrix (N, S)."""
        entries, columns, starts = self._amplitudes_adjoint
        return scipy.sparse.csr_array((abs(entries) ** 2, columns, starts), shape=(self.dim, self.shape[0]))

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
        """Return a copy that treats any operators as operators @ frame. They must be in the frame's precision."""
        single = is_single(frame)
        basis = frame if self.basis is None else matmul(frame, self._bases[single][0])
        framed = copy.copy(self)
        framed.basis = basis
        framed.__dict__["_bases"] = {single: (basis, dagger(basis))}
        return framed

    def columns(self, operators: Array) -> Array:
        """Return the images of the basis kets, (N, r, N), indexed by ket, operator and entry."""
        if self.basis is None:
            return operators.transpose(2, 0, 1)
        basis = self._bases[is_single(operators)][0]
        return matmul(basis.T, operators.reshape(-1, self.dim).T).reshape(self.dim, -1, self.dim)

    def operators(self, columns: Array) -> Array:
        """Return the operators, (r, N, N), that have these columns. It is the inverse of `columns`, and its adjoint."""
        if self.basis is None:
            return np.ascontiguousarray(columns.transpose(1, 2, 0))
        inverse = self._bases[is_single(columns)][1]
        return matmul(columns.reshape(self.dim, -1).T, inverse).reshape(-1, self.dim, self.dim)

    def images(self, operators: Array, single: bool = False) -> Scaled:
        """Return the images of all the states under the operators, (S, r, N)."""
        operators, unit = narrowed(operators, single)
        images = self._amplitudes @ self.columns(operators).reshape(self.dim, -1)
        return Scaled(images.reshape(len(images), -1, self.dim), unit)

    def images_adjoint(self, images: Scaled) -> Scaled:
        """Return the operators, (r, N, N), that the adjoint of `images` gives."""
        columns = self._amplitudes_adjoint @ images.array.reshape(len(images.array), -1)
        return Scaled(self.operators(columns.reshape(self.dim, -1, self.dim)), images.unit)

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        """Return the linearisation that costs less: by block rows, or state by state."""
        cost_by_rows = len(self.heads) * self.observables.row_cost(len(kraus))
        if cost_by_rows < len(self.edges):
            return ByRows(self, kraus, single)
        return ByStates(self, kraus, single)

    def input_moments(self, weights: Array | None) -> Array:
        """Return the weighted sum of the states' projectors, (N, N), scaled by the gain of the observables."""
        shares = self.state_shares(weights)
        real, imaginary = np.split(shares[self.dim :] / 2, 2)
        total = np.zeros((self.dim, self.dim), complex)
        total[self.edges[:, 0], self.edges[:, 1]] = real + 1j * imaginary
        total += dagger(total)
        from_superpositions = np.bincount(self.edges.ravel(), np.repeat(real + imaginary, 2), self.dim)
        total += np.diag(shares[: self.dim] + from_superpositions)
        if self.basis is not None:
            total = matmul(matmul(self.basis, total), dagger(self.basis))
        return self.observables.gain / (2 * self.dim) * total

    def kets(self, states: Array) -> Array:
        """Return some of the prepared states, (states, N)."""
        entries, columns, starts = self._amplitudes
        amplitudes = scipy.sparse.csr_array((entries, columns, starts), shape=(self.shape[0], self.dim))[states]
        return amplitudes.toarray() if self.basis is None else amplitudes @ self.basis.T

    @cached_property
    def inputs(self) -> Inputs:
        states = np.arange(self.shape[0])
        return Inputs(self.kets(states), states)

    @property
    def looks_random(self) -> bool:
        """Whether the observables look random, and are at least as many as a plan for rank 1 has."""
        return self.balanced.observables.looks_random and self.shape[0] * self.shape[1] >= 11 * self.dim**2

    def depolarised(self) -> Array:
        return np.broadcast_to(self.observables.means, self.shape)

    @cached_property
    def balance(self) -> Balance | None:
        return balance_of(self.measured)

    @cached_property
    def balanced(self) -> "BlockwiseOperator":
        """The operator of the observables after their `balance`, on which ALS converges as on a random list."""
        if self.balance is None:
            return self
        other = copy.copy(self)
        other.measured = self.balance.observables(self.measured)
        other.observables = observables_of(other.measured)
        other.__dict__.pop("unweighted_preconditioner", None)
        other.__dict__["balance"] = None
        return other

    def block_row(self, values: Array, row: int) -> tuple[Array, Array]:
        """Return the sorted columns l measured in a block row, (L,), and their values tr(O_m K(|row><l|)), (L, M)."""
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
        """Return the values of all the full block rows, (q, N, M)."""
        rows = [self.block_row(values, row)[1] for row in self.anchors]
        return rows[0][None] if len(rows) == 1 else np.array(rows)

    def block_row_covariance(self, variances: Array, row: int) -> Array:
        """Return E[e_l conj(e_l')], (L, L), for the errors e of `block_row`, given each state's variance."""
        which = np.flatnonzero((self.edges == row).any(axis=1))
        others = self.edges[which].sum(axis=1) - row
        order = np.argsort(np.append(row, others))
        # The error of the state |row> enters every block. Those of the other states enter one block each.
        shared = np.where(self.edges[which, 0] == row, -1 + 1j, -1 - 1j) / 2
        shared = np.append(1, shared)[order]
        own = variances[self.dim + which] + variances[self.dim + len(self.edges) + which] + variances[others] / 2
        own = np.append(0, own)[order]
        return variances[row] * np.outer(shared, shared.conj()) + np.diag(own)


class ByStates(Linearisation):
    """The linearisation that applies the observables to the images of each state in turn."""

    def __init__(self, model: BlockwiseOperator, kraus: Array, single: bool) -> None:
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


class ByRows(Linearisation):
    """The linearisation in which the blocks of a row k share the images of column k under the observables.

    With d the diagonal values and B = <X_l|O|Y_k> + <Y_l|O|X_k>, the two states of the block (k, l) give
    (d_k + d_l + Re B) / 2 and (d_k + d_l - Im B) / 2.
    """

    def __init__(self, model: BlockwiseOperator, kraus: Array, single: bool) -> None:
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
