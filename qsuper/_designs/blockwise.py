"""The blockwise design: every observable on every state."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from qsuper._designs import brickwork
from qsuper._designs.design import Design
from qsuper._designs.families import random_families
from qsuper._designs.hermitians import parse_hermitians, random_observables
from qsuper._maps import paulis
from qsuper._maps.paulis import planned_size
from qsuper._maps.superoperator import checked_dims
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed, haar_isometry
from qsuper._support.cached import cached_property
from qsuper._support.linalg import SparseRows
from qsuper._support.memory import require_memory
from qsuper._support.objects import finest_dims, split_dims


class BlockwiseDesign(Design):
    """Measure every observable on states that single out blocks K(|k><l|) of the Choi matrix.

    Args:
        observables: Pauli labels, or Hermitian matrices of shape (M, N, N) for any N.
        basis: A unitary whose columns stand in for the kets |k>.
        rows: How many block rows are measured, from the first; or a list of which.
        blocks: In place of rows, pairs (k, l) that connect all N indices. The diagonal is always measured.

    `states` holds the kets, (S, N): each |k>, then (|k> + |l>)/sqrt(2) for each pair in `blocks`, then
    (|k> - i|l>)/sqrt(2) for the same pairs. Values are real, (S, M).

    >>> BlockwiseDesign(["XI", "ZZ"]).shape
    (10, 2)
    """

    basis: Array | None
    circuit: brickwork.Circuit | None
    _edges: Array

    def __init__(
        self,
        observables: Any,
        *,
        basis: Any = None,
        rows: int | Sequence[int] = 1,
        blocks: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        parsed = parse_hermitians("observables", observables)
        dim = parsed.dim
        if blocks is not None and not (isinstance(rows, numbers.Integral) and rows == 1):
            raise ValueError(f"Give rows or blocks, not both; got rows={checks.brief(rows)} and a list of blocks.")
        edges = _row_edges(rows, dim) if blocks is None else _block_edges(blocks, dim)
        dims = finest_dims("observables and basis", [parsed.dims, split_dims("basis", basis)])
        self._set(_observables=parsed, _edges=edges, dim=dim, dims=dims, circuit=None)
        self._set(basis=None if basis is None else _checked_basis(basis, dim))
        self._set(shape=(dim + 2 * len(edges), len(parsed.given)))

    @classmethod
    def random(
        cls,
        dim: int,
        *,
        rank: int,
        seed: Seed = None,
        dims: Sequence[int] | None = None,
        observables: int | None = None,
        grouped: bool = False,
    ) -> "BlockwiseDesign":
        """Plan an experiment for maps up to this rank: enough observables and rows, and a generic basis.

        On qubits the observables are Pauli labels and the basis is a shallow circuit, kept as `circuit`.
        `dims` gives the sizes of the subsystems, such as (32,) for a cavity. By default 2^n levels are qubits.
        `observables` sets their number, from 1 to N^2, in place of the 2 N (rank + 1) that one row is planned with.
        With `grouped`, the Paulis come in max(2 rank + 2, qubits + 2) families of N, which are far quicker to fit.
        `observables` can then only add whole families.

        >>> BlockwiseDesign.random(16, rank=3, seed=0).shape
        (46, 128)
        """
        dim, rank = planned_size(dim, rank)
        rng = checks.generator(seed)
        rows = min(dim, math.ceil(2 * rank / dim))
        count = min(dim**2, math.ceil(2 * dim * (rank + 1) / rows))
        if observables is not None:
            count = checks.integer(f"observables, at dimension {dim},", observables, 1, dim**2)
        require_memory(64 * dim**2, f"A basis of dimension {dim}", "Lower dim.")
        dims = checked_dims(dims, None, dim)
        qubits = paulis.qubit_count(dim) if set(dims or (2,)) == {2} else None
        drawn: tuple[str, ...] | Array
        if checks.optional_flag("grouped", grouped):
            drawn = _grouped_labels(rng, qubits, dims or (dim,), math.ceil(count / dim), observables)
        else:
            drawn = random_observables(rng, count, dim, on_qubits=qubits is not None)
        if qubits is None:
            design = cls(drawn, basis=haar_isometry(rng, dim, dim), rows=rows)
            design._set(dims=dims)
            return design
        circuit = brickwork.random_circuit(rng, qubits)
        basis = brickwork.run(circuit, np.eye(dim, dtype=complex))
        design = cls(drawn, basis=basis, rows=rows)
        design._set(circuit=circuit)
        return design

    @property
    def observables(self) -> tuple[str, ...] | Array:
        return self._observables.given

    @property
    def blocks(self) -> tuple[tuple[int, int], ...]:
        """The off-diagonal blocks that are measured, in the order of their states."""
        return tuple(map(tuple, self._edges.tolist()))

    @property
    def rows(self) -> int:
        """How many block rows are measured in full."""
        return len(anchor_rows(self))

    @cached_property
    def states(self) -> Array:
        """The kets to prepare, (S, N)."""
        require_memory(32 * self.shape[0] * self.dim, f"An array of {self.shape[0]} kets", "Measure fewer blocks.")
        basis = np.eye(self.dim, dtype=complex) if self.basis is None else self.basis
        kets = state_amplitudes(self.dim, self._edges) @ basis.T
        kets.flags.writeable = False
        return kets


def _grouped_labels(
    rng: np.random.Generator, qubits: int | None, dims: tuple[int, ...], count: int, observables: int | None
) -> tuple[str, ...]:
    """Return the labels of at least `count` families, and of enough to span all the bits with one to spare."""
    if qubits is None:
        raise ValueError(f"grouped=True needs qubits; got subsystems of the sizes {dims}. Leave it out.")
    least = min(qubits + 2, 2**qubits)
    if observables is not None and (observables % 2**qubits or count < least):
        raise ValueError(
            f"observables must be a multiple of {2**qubits}, and at least {least * 2**qubits}, with grouped=True; "
            f"got {observables}. Leave it out."
        )
    return random_families(rng, qubits, max(count, least)).labels()


def block_edges(design: BlockwiseDesign) -> Array:
    """Return the pairs (k, l) of the measured off-diagonal blocks, (pairs, 2)."""
    return design._edges


def anchor_rows(design: BlockwiseDesign) -> Array:
    """Return the block rows that are measured in full. They are the paper's anchors."""
    blocks_in_row = np.bincount(design._edges.ravel(), minlength=design.dim)
    return np.flatnonzero(blocks_in_row == design.dim - 1)


def restore_dims(design: Design, dims: tuple[int, ...] | None) -> None:
    """Give a design that was just read from a file the sizes of its subsystems."""
    design._set(dims=dims)


def restore_circuit(design: BlockwiseDesign, circuit: brickwork.Circuit) -> None:
    """Give a design that was just read from a file the circuit that makes its basis."""
    design._set(circuit=circuit)


def state_amplitudes(dim: int, edges: Array) -> SparseRows:
    """Return the kets to prepare in the design's own basis, as a sparse matrix (S, N)."""
    pairs = len(edges)
    entries = np.full(dim + 4 * pairs, 1 / 2**0.5, complex)
    entries[:dim] = 1
    entries[dim + 2 * pairs + 1 :: 2] *= -1j
    columns = np.concatenate([np.arange(dim), edges.ravel(), edges.ravel()], dtype=np.longlong)
    starts = np.concatenate([np.arange(dim), np.arange(dim, len(entries) + 1, 2)], dtype=np.longlong)
    return SparseRows(entries, columns, starts)


def _row_edges(rows: Any, dim: int) -> Array:
    """Return the pairs (k, l), (pairs, 2), that fill these block rows. No pair comes twice, in either order."""
    if isinstance(rows, Sequence | np.ndarray):
        listed = paulis.as_sequence("rows", rows)
        anchors = [checks.integer(f"rows[{place}]", row, 0, dim - 1) for place, row in enumerate(listed)]
    else:
        anchors = list(range(checks.integer("rows", rows, 1, dim)))
    require_memory(64 * len(anchors) * dim, f"A design of {len(anchors)} rows", "Measure fewer rows.")
    remaining = np.arange(dim)
    edges = []
    for anchor in anchors:
        if anchor in remaining:
            remaining = remaining[remaining != anchor]
            edges.append(np.column_stack([np.full(len(remaining), anchor), remaining]))
    return np.concatenate(edges)


def _block_edges(blocks: Any, dim: int) -> Array:
    """Return the distinct off-diagonal pairs (k, l), (pairs, 2), in the order given."""
    distinct: dict[frozenset[int], tuple[int, ...]] = {}
    for place, block in enumerate(paulis.as_sequence("blocks", blocks)):
        if not isinstance(block, Sequence | np.ndarray) or len(block) != 2:
            raise ValueError(f"blocks must be pairs (k, l); blocks[{place}] is {checks.brief(block)}.")
        pair = tuple(checks.integer(f"each index in blocks[{place}]", index, 0, dim - 1) for index in block)
        if pair[0] != pair[1]:
            distinct.setdefault(frozenset(pair), pair)
    edges = np.array(list(distinct.values()), int).reshape(-1, 2)
    _require_connected(edges, dim)
    return edges


def _require_connected(edges: Array, dim: int) -> None:
    """Raise a ValueError that lists the components, unless the edges connect all the indices."""
    from scipy.sparse.csgraph import connected_components

    graph = scipy.sparse.coo_matrix((np.ones(len(edges)), edges.T), shape=(dim, dim))
    count, labels = connected_components(graph, directed=False)
    if count > 1:
        members = [np.flatnonzero(labels == label).tolist() for label in range(min(count, 32))]
        components = ", ".join(map(str, members))
        if count > len(members):
            components += ", ..."
        raise ValueError(
            f"blocks must connect all {dim} indices, but they fall into {count} disconnected components: "
            f"{components}. Add blocks that join them."
        )


def _checked_basis(basis: Any, dim: int) -> Array:
    matrix = checks.as_matrix("basis", basis)
    if matrix.ndim == 3:
        checks.refuse_one_unitary_per_qubit("basis", matrix)
    return checks.unitary("basis", matrix, dim)
