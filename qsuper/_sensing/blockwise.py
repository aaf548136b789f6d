"""The values of a blockwise design, and the blocks of the Choi matrix that they measure."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._designs.blockwise import BlockwiseDesign, state_amplitudes
from qsuper._designs.hermitians import PauliStrings
from qsuper._sensing.block_tangents import ByRows, ByStates
from qsuper._sensing.dense import DenseObservables
from qsuper._sensing.factored import FactoredSensor
from qsuper._sensing.pauli import PauliObservables
from qsuper._sensing.protocol import Observables, Tangent
from qsuper._sensing.statewise import Inputs
from qsuper._support.arrays import Array, Scaled, dagger, is_single, narrowed
from qsuper._support.linalg import SparseRows, matmul


class BlockwiseSensor(FactoredSensor):
    takes_single_steps = True

    def __init__(self, design: BlockwiseDesign) -> None:
        given = self.measured = design._observables
        self.observables: Observables = (
            PauliObservables(given.x, given.z, given.dim)
            if isinstance(given, PauliStrings)
            else DenseObservables(given)
        )
        self.dim, self.shape, self.basis = design.dim, design.shape, design.basis
        self.edges, self.anchors = design._edges, design._anchors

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
        single = self.basis.astype(np.complex64)
        return {False: (self.basis, dagger(self.basis)), True: (single, dagger(single))}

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

    def images(self, operators: Array, rough: bool = False) -> Scaled:
        """The images of all the states, (S, r, N)."""
        operators, unit = narrowed(operators, rough)
        images = self._superpositions[0] @ self.columns(operators).reshape(self.dim, -1)
        return Scaled(images.reshape(len(images), -1, self.dim), unit)

    def images_adjoint(self, images: Scaled) -> Scaled:
        columns = self._superpositions[1] @ images.array.reshape(len(images.array), -1)
        return Scaled(self.operators(columns.reshape(self.dim, -1, self.dim)), images.unit)

    def around(self, partners: Array, rough: bool = False) -> Tangent:
        by_rows = len(self.heads) * self.observables.row_cost(len(partners)) < len(self.edges)
        return (ByRows if by_rows else ByStates)(self, partners, rough)

    def frame(self, weights: Array | None) -> Array:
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

    def measure(self, outputs: Array, rows: Array | slice) -> Array:
        return self.observables.traces(np.asarray(outputs, complex))

    def unmeasure(self, weights: Array, rows: Array | slice) -> Array:
        return self.observables.combine(np.asarray(weights, float))

    def depolarised(self) -> Array:
        return np.broadcast_to(self.observables.means, self.shape)

    def pooled(self, residual: Array) -> Array:
        """Most states share the anchor, so operators that a fit lacks leave a like residual in all of them."""
        return residual.sum(axis=0) / len(residual) ** 0.5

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
