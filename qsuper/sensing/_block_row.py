"""The half-steps of ALS and the reconstruction, in the paper's own shapes."""

from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._maps.superoperator import Superoperator, finished_map
from qsuper._support import checks
from qsuper._support.arrays import Array, energy, hermitian_part
from qsuper._support.memory import require_memory
from qsuper._support.threads import using_threads
from qsuper.sensing._arguments import checked_operator, checked_threads, checked_values
from qsuper.sensing._operators.blockwise import BlockwiseOperator, observables_of
from qsuper.sensing._operators.protocol import as_factor, as_rows
from qsuper.sensing._paper.completion import complete
from qsuper.sensing._paper.projection import best_left, best_right


class BlockRow:
    """The measured rows of blocks of the Choi matrix, K_1 = U V^H, with U of shape (q N, r) and V of shape (N^2, r).

    The design has q full rows. Block l of row k is U_k V_l^H, where U_k and V_l are the k-th and l-th N rows of U and
    V. Its values are tr(O_m U_k V_l^H), for the kets of the design's basis. The rank r is that of the U or V passed.

    Args:
        design: A BlockwiseDesign with at least one full row.
        values: Its real values, of shape `design.shape`.
        threads: How many processor cores to use; by default all.

    >>> import qsuper as qs
    >>> design, truth = qs.BlockwiseDesign.random(8, rank=2, seed=0), qs.random_channel(8, rank=2, seed=0)
    >>> row = BlockRow(design, qs.predict(truth, design))
    >>> U = np.random.default_rng(0).normal(size=(8, 2))
    >>> for _ in range(40):
    ...     V = row.solve_right(U)
    ...     U = row.solve_left(V)
    >>> qs.frobenius_error(row.reconstruct(U, V), truth) < 1e-6
    True
    """

    def __init__(self, design: BlockwiseDesign, values: Any, *, threads: int | None = None) -> None:
        model = checked_operator(design)
        if not isinstance(model, BlockwiseOperator) or not design.rows:
            raise ValueError(f"design must be a BlockwiseDesign with a full block row; got {design!r}, which has none.")
        self._model = model
        self._dims = design.dims
        self._threads = checked_threads(threads)
        self._blocks = model.anchor_blocks(checked_values(values, design))

    def _factor(self, name: str, matrix: Any, blocks: int) -> Array:
        """Return a checked U or V, of so many blocks, as the kernels take it: (blocks, r, N)."""
        array = checks.complex_array(name, matrix)
        rows = blocks * self._model.dim
        most = len(self._blocks) * self._model.dim
        if array.ndim != 2 or len(array) != rows or not 1 <= array.shape[1] <= most:
            raise ValueError(f"{name} must have shape ({rows}, r), with r from 1 to {most}; got shape {array.shape}.")
        return self._model.observables.enter(as_factor(array.T, self._model.dim))

    def _matrix(self, factor: Array) -> Array:
        return as_rows(self._model.observables.leave(factor)).T

    def _left(self, U: Any) -> Array:
        return self._factor("U", U, len(self._blocks))

    def _right(self, V: Any) -> Array:
        return self._factor("V", V, self._model.dim)

    def _both(self, U: Any, V: Any) -> tuple[Array, Array]:
        """Return a user's U and V, checked, in the layout of the kernels."""
        left = self._left(U)
        right = self._right(V)
        if left.shape[1] != right.shape[1]:
            raise ValueError(f"U and V must have as many columns; got {left.shape[1]} and {right.shape[1]}.")
        return left, right

    def solve_right(self, U: Any) -> Array:
        """Return the V, (N^2, r), that minimises the loss for this U."""
        with using_threads(self._threads):
            return self._matrix(best_right(self._model.observables, self._left(U), self._blocks))

    def solve_left(self, V: Any) -> Array:
        """Return the U, (q N, r), that minimises the loss for this V."""
        with using_threads(self._threads):
            return self._matrix(best_left(self._model.observables, self._right(V), self._blocks))

    def loss(self, U: Any, V: Any) -> float:
        """Return the sum of |b_klm - tr(O_m U_k V_l^H)|^2 over the rows k, their blocks l and the observables m."""
        left, right = self._both(U, V)
        with using_threads(self._threads):
            return energy(self._blocks - self._model.observables.around(left).forward(right))

    def normal_matrix(self, U: Any) -> Array:
        """Return the Hermitian G^H G, (r N, r N), that all blocks share in `solve_right`.

        G has the row (O_m @ U_k).ravel() for each observable m and each measured row k.
        """
        left = self._model.observables.leave(self._left(U))
        _, rank, dim = left.shape
        require_memory(64 * (rank * dim) ** 2, f"A normal matrix of order {rank * dim}", "Lower the rank.")
        with using_threads(self._threads):
            upper = np.triu(observables_of(self._model.measured).around(left).normal())
        whole = hermitian_part(upper + np.triu(upper, 1))
        return whole.reshape(rank, dim, rank, dim).transpose(1, 0, 3, 2).reshape(whole.shape)

    def reconstruct(self, U: Any, V: Any) -> Superoperator:
        """Return the whole map whose measured rows are U V^H, by the paper's Algorithm 5."""
        left, right = self._both(U, V)
        with using_threads(self._threads):
            return finished_map(complete(self._model, left, right).point, self._dims)
