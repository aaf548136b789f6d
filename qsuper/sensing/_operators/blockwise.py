"""The values of a blockwise design, and the blocks of the Choi matrix that they measure."""

import copy
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._designs import brickwork
from qsuper._designs.blockwise import BlockwiseDesign, anchor_rows, block_edges, state_amplitudes
from qsuper._designs.design import parsed_observables
from qsuper._designs.families import families_of
from qsuper._designs.hermitians import Hermitians, PauliStrings
from qsuper._ext import rows
from qsuper._support.arrays import Array, Scaled, dagger, interleaved, is_single, narrowed
from qsuper._support.cached import cached_property
from qsuper._support.linalg import SparseRows, matmul, times, transposed
from qsuper._support.threads import threads_to_move
from qsuper.sensing._operators.balance import Balance, balance_of
from qsuper.sensing._operators.block_passes import ByRows, ByStates
from qsuper.sensing._operators.dense import DenseObservables
from qsuper.sensing._operators.grouped import GroupedObservables
from qsuper.sensing._operators.pauli import PauliObservables
from qsuper.sensing._operators.preconditioner import Preconditioner
from qsuper.sensing._operators.protocol import Inputs, Linearisation, Observables, ValuesOperator

_CIRCUIT_FROM = 256  # the dimension from which the basis is quicker to apply as its circuit


def observables_of(measured: Hermitians) -> PauliObservables | DenseObservables:
    if isinstance(measured, PauliStrings):
        return PauliObservables(measured.x, measured.z, measured.dim)
    return DenseObservables(measured)


class BlockwiseOperator(ValuesOperator):
    """Every observable on every state: values (S, M). Equations (3.7) and (3.8) relate the states to the blocks."""

    def __init__(self, design: BlockwiseDesign) -> None:
        measured = parsed_observables(design)
        self.measured = measured
        self.dim = design.dim
        self.shape = design.shape
        self.basis = design.basis
        self._circuit = design.circuit
        self.edges = block_edges(design)
        self.anchors = anchor_rows(design)
        self.observables: Observables = observables_of(measured)
        if isinstance(measured, PauliStrings) and len(self.anchors):
            families = families_of(measured)
            self.observables = self.observables if families is None else GroupedObservables(measured, families)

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

    @property
    def has_only_rows(self) -> bool:
        """Whether every block off the diagonal lies in an anchor row."""
        return 2 * len(self.edges) == len(self.anchors) * (2 * self.dim - 1 - len(self.anchors))

    def states_with(self, kets: Array) -> tuple[Array, Array]:
        """Return the states that hold each of these basis kets, and its amplitudes there. Both are (kets, 1 + 2 q)."""
        entries, states, starts = self._amplitudes_adjoint
        places = starts[kets, None] + np.arange(1 + 2 * len(self.anchors))
        return states[places], entries[places].conj()

    def _basis_like(self, array: Array) -> Array:
        """Return the basis in the precision of an array."""
        assert self.basis is not None
        return self._narrow_basis if is_single(array) else self.basis

    @cached_property
    def _narrow_basis(self) -> Array:
        return np.asarray(self.basis, np.complex64)

    def in_frame(self, frame: Array) -> "BlockwiseOperator":
        """Return a copy that treats any operators as operators @ frame. They must be in the frame's precision."""
        framed = copy.copy(self)
        framed.basis = frame if self.basis is None else matmul(frame, self._basis_like(frame))
        framed._circuit = None
        framed.__dict__.pop("_narrow_basis", None)
        return framed

    @cached_property
    def without_basis(self) -> "BlockwiseOperator":
        """The same design for maps whose operators are multiplied by the basis, which then takes no products."""
        other = copy.copy(self)
        other.basis = None
        for name in ("_narrow_basis", "inputs", "balanced", "unweighted_preconditioner"):
            other.__dict__.pop(name, None)
        return other

    def with_basis(self, operators: Array) -> Array:
        """Return the operators, (r, N, N), that those of `without_basis` stand for."""
        if self.basis is None:
            return operators
        if self._circuit is not None and self.dim >= _CIRCUIT_FROM and not is_single(operators):
            return brickwork.times_inverse(operators, self._circuit)
        return times(operators, dagger(self._basis_like(operators)))

    def columns(self, operators: Array) -> Array:
        """Return the images of the basis kets in the observables' frame, (N, r, N): by ket, operator and entry."""
        if self.basis is None:
            return self.observables.enter(transposed(operators.reshape(-1, self.dim)).reshape(self.dim, -1, self.dim))
        columns = matmul(self._basis_like(operators).T, operators.reshape(-1, self.dim).T)
        return self.observables.enter(columns.reshape(self.dim, -1, self.dim))

    def operators(self, columns: Array) -> Array:
        """Return the operators, (r, N, N), that have these columns, which it may overwrite.

        It is the inverse of `columns`, and its adjoint.
        """
        return self.with_basis(
            transposed(self.observables.leave(columns).reshape(self.dim, -1)).reshape(-1, self.dim, self.dim)
        )

    def spread(self, columns: Array) -> Array:
        """Return the images of all the states, (S, r, N), from those of the basis kets."""
        return (self._amplitudes @ columns.reshape(self.dim, -1)).reshape(self.shape[0], -1, self.dim)

    def gathered(self, images: Array) -> Array:
        """Return the columns, (N, r, N), that the adjoint of `spread` gives."""
        return (self._amplitudes_adjoint @ images.reshape(len(images), -1)).reshape(self.dim, -1, self.dim)

    def images(self, operators: Array, single: bool = False) -> Scaled:
        """Return the images of all the states under the operators, (S, r, N)."""
        operators, unit = narrowed(operators, single)
        return Scaled(self.spread(self.columns(operators)), unit)

    def images_adjoint(self, images: Scaled) -> Scaled:
        """Return the operators, (r, N, N), that the adjoint of `images` gives."""
        return Scaled(self.operators(self.gathered(images.array)), images.unit)

    def around(self, kraus: Array, single: bool = False) -> Linearisation:
        """Return the linearisation that costs less: by block rows, or state by state."""
        cost_by_rows = len(self.heads) * self.observables.row_cost(len(kraus))
        if cost_by_rows < len(self.edges):
            return ByRows(self, kraus, single)
        return ByStates(self, kraus, single)

    def own_moments(self, weights: Array | None) -> tuple[Array, Array]:
        """Return `input_moments` in the design's own basis: the diagonal, (N,), and the entry at each edge."""
        shares = self.observables.gain / (2 * self.dim) * self.state_shares(weights)
        real, imaginary = np.split(shares[self.dim :] / 2, 2)
        from_superpositions = np.bincount(self.edges.ravel(), np.repeat(real + imaginary, 2), self.dim)
        return shares[: self.dim] + from_superpositions, real + 1j * imaginary

    def input_moments(self, weights: Array | None) -> Array:
        """Return the weighted sum of the states' projectors, (N, N), scaled by the gain of the observables."""
        diagonal, at_edges = self.own_moments(weights)
        total = np.diag(diagonal.astype(complex))
        total[self.edges[:, 0], self.edges[:, 1]] = at_edges
        total[self.edges[:, 1], self.edges[:, 0]] = at_edges.conj()
        return total if self.basis is None else matmul(matmul(self.basis, total), dagger(self.basis))

    def preconditioner(self, weights: Array | None) -> Preconditioner:
        """The matrix takes two products of order N, and many fits need only its mean."""
        return Preconditioner(partial(self.input_moments, weights), float(self.own_moments(weights)[0].mean()))

    def kets(self, states: Array) -> Array:
        """Return some of the prepared states, (states, N)."""
        entries, columns, starts = self._amplitudes
        kets = np.zeros((len(states), self.dim), complex)
        for places, is_own in ((starts[states], True), (starts[states + 1] - 1, states >= self.dim)):
            basis_kets = (
                columns[places, None] == np.arange(self.dim) if self.basis is None else self.basis.T[columns[places]]
            )
            kets += (is_own * entries[places])[:, None] * basis_kets
        return kets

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

    def _row_states(self, row: int) -> tuple[Array, Array]:
        """Return for the measured blocks of a row, by rising column l, the states (row, l, real, imaginary) and signs.

        The sign is that of the last in the block's conjugate. The diagonal block has one state, and no sign.
        """
        which = np.flatnonzero((self.edges == row).any(axis=1))
        columns = np.append(self.edges[which].sum(axis=1) - row, row)
        real = np.append(self.dim + which, row)
        imaginary = np.append(self.dim + len(self.edges) + which, row)
        signs = np.append(np.where(self.edges[which, 0] == row, 1.0, -1.0), 0)
        order = np.argsort(columns)
        return np.column_stack([np.full(len(columns), row), columns, real, imaginary])[order], signs[order]

    @cached_property
    def _anchor_states(self) -> tuple[Array, Array]:
        states, signs = zip(*map(self._row_states, self.anchors), strict=True)
        return np.array(states), np.array(signs)

    def block_row(self, values: Array, row: int) -> tuple[Array, Array]:
        """Return the sorted columns l measured in a block row, (L,), and their values tr(O_m K(|row><l|)), (L, M)."""
        states, signs = self._row_states(row)
        return states[:, 1], _conjugate_blocks(values, states, -signs)

    def anchor_blocks(self, values: Array, columns: Array | slice = slice(None)) -> Array:
        """Return the values of the full block rows, (q, L, M), in these columns."""
        states, signs = self._anchor_states
        return _conjugate_blocks(values, states[:, columns], -signs[:, columns])

    def conjugate_blocks(self, values: Array, columns: Array) -> Array:
        """Return the complex conjugate of `anchor_blocks`."""
        states, signs = self._anchor_states
        return _conjugate_blocks(values, states[:, columns], signs[:, columns])

    def mixed_blocks(self, values: Array, mixing: Array) -> Array:
        """Return `mixing`, (L, N), times `anchor_blocks`, which are not formed."""
        states, signs = self._anchor_states
        weights = np.zeros((len(states), self.shape[0], len(mixing)), complex)
        for own, (head, tail, real, imaginary), sign in zip(weights, states.swapaxes(1, 2), signs, strict=True):
            of_mean = (1j * sign - abs(sign))[:, None] / 2 * mixing.T
            own[real] = mixing.T
            own[imaginary] -= 1j * sign[:, None] * mixing.T
            own[tail] += of_mean
            own[head[0]] += of_mean.sum(axis=0)
        parts = matmul(values.T[None], interleaved(weights))
        return np.ascontiguousarray(parts.view(complex).swapaxes(1, 2))

    def block_row_noise(self, variances: Array, row: int) -> tuple[Array, Array]:
        """Return `shared` and `own`, each (L,), given each state's variance.

        The errors of `block_row` have the covariance shared shared^H + diag(own). That of the state |row> enters every
        block, and those of the other states enter one block each.
        """
        states, signs = self._row_states(row)
        shared = np.where(signs, (1j * signs - 1) / 2, 1) * variances[row] ** 0.5
        return shared, abs(signs) * (variances[states[:, 1:]] @ [0.5, 1, 1])


def _conjugate_blocks(values: Array, states: Array, signs: Array) -> Array:
    """Return `rows.conjugates`, (..., M), for states (..., 4)."""
    out = np.empty((signs.size, values.shape[1]), complex)
    listed = np.ascontiguousarray(states, np.longlong).reshape(-1, 4)
    rows.conjugates(np.ascontiguousarray(values), listed, signs.ravel(), interleaved(out), threads_to_move(out.nbytes))
    return out.reshape(*signs.shape, -1)
