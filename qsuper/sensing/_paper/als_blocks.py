"""ALS-P, the paper's Algorithm 3: each block of the row is fitted on its own, and then all are given one U."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.linalg import matmul
from qsuper._support.threads import map_in_threads
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.protocol import as_factor, as_rows
from qsuper.sensing._paper.als_rows import BlockHalfSteps, Result, first_left
from qsuper.sensing._paper.completion import complete
from qsuper.sensing._paper.history import History
from qsuper.sensing._paper.nesterov import Controls, Sweep, sweeps

_OVERSAMPLING = 10  # spare columns in the randomised SVD
_STALLED_BLOCK = 4.0  # a block has stalled if its loss exceeds the lower quartile of the losses by this factor


def parallel_als(
    model: BlockwiseOperator, values: Array, rank: int, controls: Controls, rng: np.random.Generator, history: History
) -> Result:
    """Return the map that ALS-P finds. The history has the sum of the blocks' losses."""
    # Nesterov-ALS fits each block on its own, by the loss (3.12). One that stalls is run again from a new start.
    fits = _BlockFits(model, model.anchor_blocks(values), rank, rng)
    fits.run(range(model.dim), controls, history)
    for _ in range(controls.retries):
        fits.run(fits.stalled(), replace(controls, start="random"), history)

    # The randomised SVD (3.18) of the row gives the blocks one U.
    basis = fits.shared_left()
    right = _in_basis(basis, *fits.factors()).conj()

    # Algorithm 5 gives all the other rows.
    point = complete(model, as_factor(basis.T, model.dim), right).point
    return Result(point, all(sweep.is_converged for sweep in fits.best.values()))


class _BlockFits:
    """The runs of all the block columns, which advance side by side. `best` holds the best sweep of each."""

    def __init__(self, model: BlockwiseOperator, blocks: Array, rank: int, rng: np.random.Generator) -> None:
        self._model = model
        self._blocks = blocks
        self._rank = rank
        *self._streams, stream = rng.spawn(model.dim + 1)
        self._test_matrix = complex_normal(stream, model.dim, model.dim, rank + _OVERSAMPLING)
        self.best: dict[int, Sweep] = {}

    def _sweeps(self, column: int, controls: Controls) -> Iterator[Sweep]:
        block = self._blocks[:, column : column + 1]
        start = first_left(self._model, block, self._rank, controls.start, self._streams[column])
        yield from sweeps(BlockHalfSteps(self._model.observables, block, self._rank), start, controls)

    def run(self, columns: Iterable[int], controls: Controls, history: History) -> None:
        """Fit these block columns. An earlier run of one stands for as long as its loss is lower."""
        earlier = dict(self.best)
        running = {column: self._sweeps(column, controls) for column in columns}
        for _ in range(controls.max_iterations):
            if history.is_stopped or not running:
                break
            for column, sweep in zip(list(running), map_in_threads(next, list(running.values())), strict=True):
                self.best[column] = min(sweep, earlier.get(column, sweep), key=lambda each: each.loss)
                if sweep.is_converged:
                    del running[column]
            history.add(sum(sweep.loss for sweep in self.best.values()), self._left_for_callback)

    def stalled(self) -> list[int]:
        """Return the columns whose loss is far above that of most others."""
        losses = [sweep.loss for sweep in self.best.values()]
        typical = max(float(np.quantile(losses, 0.25)), 1e-18 * energy(self._blocks) / len(losses))
        return [column for column, loss in enumerate(losses) if loss > _STALLED_BLOCK * typical]

    def factors(self) -> tuple[Array, Array]:
        """Return each block as a product lefts[l] @ rights[l], of shapes (N, q N, r) and (N, r, N)."""
        lefts = np.array([as_rows(sweep.left).T for sweep in self.best.values()])
        return lefts, np.array([sweep.right[0].conj() for sweep in self.best.values()])

    def shared_left(self) -> Array:
        """Return the leading left singular vectors, (q N, r), of the row of blocks. The row is never formed."""
        lefts, rights = self.factors()
        matrices = self._test_matrix
        for _ in range(2):  # power iteration
            basis = np.linalg.qr(matmul(lefts, matmul(rights, matrices)).sum(axis=0))[0]
            reduced = _in_basis(basis, lefts, rights)
            matrices = dagger(reduced)
        singular_vectors = np.linalg.svd(as_rows(reduced), full_matrices=False)[0]
        return basis @ singular_vectors[:, : self._rank]

    def _left_for_callback(self) -> Array:
        return as_rows(self._model.observables.leave(as_factor(self.shared_left().T, self._model.dim))).T


def _in_basis(basis: Array, lefts: Array, rights: Array) -> Array:
    """Return basis^H @ lefts[l] @ rights[l] for each block l, (L, columns of the basis, N)."""
    return matmul(matmul(dagger(basis)[None], lefts), rights)
