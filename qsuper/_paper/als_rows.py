"""The paper's blockwise methods, of section 3.3: ALS-P, ALS-N and ALS-I.

Each fits the anchor rows as K_kl = U_k V_l^H by Nesterov-ALS, and then reconstructs the whole map from them.
"""

import math
from dataclasses import replace

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._measurement.protocol import Observables
from qsuper._paper.completion import complete
from qsuper._paper.nesterov import Alternation, Controls, alternate
from qsuper._paper.precision import Precision
from qsuper._paper.projection import as_factor, as_rows, orthonormal, project
from qsuper._paper.spectral import column_moments, leading_columns
from qsuper._support.arrays import Array, complex_normal, dagger, energy
from qsuper._support.descent import StopReason
from qsuper._support.linalg import NormalEquations, matmul
from qsuper._support.threads import map_in_threads

_START_BLOCKS = 16  # the most blocks of a row that a spectral start looks at
_OVERSAMPLING = 10  # spare columns in the randomised SVD
_SLOW_STEP = 1e-2  # share of the loss; after a step that gains less, double precision takes over
_STALLED_BLOCK = 4.0  # a block has stalled if its loss exceeds the lower quartile of the losses by this factor

Result = tuple[Factors, list[float], StopReason]
"""The map, the loss at each iteration, and why the iteration stopped."""


class BlockHalfSteps:
    """The half-steps of ALS on blocks, (q, L, M), whose normal equations come from the kernels.

    All blocks share the normal matrix of a half-step, so one factorisation serves them.
    """

    def __init__(self, observables: Observables, blocks: Array, rank: int) -> None:
        self.observables = observables
        self.blocks = blocks
        self.signal = energy(blocks)
        self._precision = Precision(rank * observables.dim, self.signal)
        self._loss = math.inf

    def solve_right(self, left: Array) -> tuple[Array, float]:
        """Return the best V, (L, r, N), for this U, and the loss there."""
        fit = project(self.observables, left, self.blocks, self._precision.single)
        loss = energy(fit.residual)
        gain = min(abs(self._loss - loss), loss)
        self._precision.require_gain(gain, _SLOW_STEP * loss)
        self._loss = loss
        return fit.right, loss

    def solve_left(self, right: Array) -> Array:
        """Return the best U, (q, r, N), for this V."""
        sensing = self.observables.around(right, self._precision.single)
        equations = NormalEquations(sensing.normal, sensing.normal_unit)
        sides = sensing.adjoint(self.blocks.swapaxes(0, 1))
        return equations.solve(sides)


def _fit_blocks(
    observables: Observables, blocks: Array, rank: int, controls: Controls, rng: np.random.Generator
) -> Alternation:
    """Return the run of Nesterov-ALS on blocks, (q, L, M), that share one U."""
    if controls.start == "spectral":
        moments = column_moments(observables, blocks[:, :_START_BLOCKS])
        left = leading_columns(moments, rank, observables.dim)
    else:
        left = complex_normal(rng, len(blocks), rank, observables.dim)
    return alternate(BlockHalfSteps(observables, blocks, rank), left, controls)


def joint_als(
    model: BlockwiseOperator, blocks: Array, rank: int, subset: float, controls: Controls, rng: np.random.Generator
) -> Result:
    """Return the map, the losses and the stop reason of ALS-I, Algorithm 4.

    U comes from the loss (3.17) on the diagonal blocks of the anchor rows and on random others, which together are the
    share `subset` of a row. With all the blocks it is ALS-N, and the loss is (3.14).
    """
    # Nesterov-ALS on the subset I finds U.
    others = rng.permutation(np.setdiff1d(np.arange(model.dim), model.anchors))
    count = max(math.ceil(subset * model.dim - 1e-9), len(model.anchors))
    chosen = np.r_[model.anchors, others][:count]
    run = _fit_blocks(model.observables, blocks[:, chosen], rank, controls, rng)
    left = orthonormal(run.left)

    # With U fixed, one linear solve gives V for the whole row.
    right = project(model.observables, left, blocks).right

    # Algorithm 5 gives all the other rows.
    return complete(model, left, right).point, run.losses, run.stop


def parallel_als(
    model: BlockwiseOperator, blocks: Array, rank: int, controls: Controls, rng: np.random.Generator
) -> Result:
    """Return the map, the losses and the stop reason of ALS-P, Algorithm 3."""
    # Nesterov-ALS fits each block on its own, by the loss (3.12).
    runs = _fit_each_block(model, blocks, rank, controls, rng)
    lefts = np.array([as_rows(run.left).T for run in runs])
    rights = np.array([run.right[0].conj() for run in runs])

    # The randomised SVD (3.18) of the row gives the blocks one U.
    basis = _randomised_range(lefts, rights, rank, rng)
    left = as_factor(basis.T, model.dim)
    right = _in_basis(basis, lefts, rights).conj()

    # Algorithm 5 gives all the other rows.
    point = complete(model, left, right).point

    all_converged = all(run.stop is StopReason.CONVERGED for run in runs)
    stop = StopReason.CONVERGED if all_converged else StopReason.ITERATION_LIMIT
    return point, _total_losses(runs), stop


def _fit_each_block(
    model: BlockwiseOperator, blocks: Array, rank: int, controls: Controls, rng: np.random.Generator
) -> list[Alternation]:
    """Return a run of Nesterov-ALS for each of the N block columns. One that stalls is run again from a new start."""
    streams = rng.spawn(model.dim)

    def fit_columns(columns: list[int], using: Controls) -> list[Alternation]:
        def fit_column(column: int) -> Alternation:
            return _fit_blocks(model.observables, blocks[:, column : column + 1], rank, using, streams[column])

        return map_in_threads(fit_column, columns)

    runs = fit_columns(list(range(model.dim)), controls)
    rounding = 1e-18 * energy(blocks) / model.dim
    for _ in range(controls.retries):
        final_losses = [run.losses[-1] for run in runs]
        typical = max(float(np.quantile(final_losses, 0.25)), rounding)
        stalled = [column for column, loss in enumerate(final_losses) if loss > _STALLED_BLOCK * typical]
        retries = fit_columns(stalled, replace(controls, start="random"))
        for column, retry in zip(stalled, retries, strict=True):
            if retry.losses[-1] < final_losses[column]:
                runs[column] = retry
    return runs


def _total_losses(runs: list[Alternation]) -> list[float]:
    """Return the sum of the runs' losses at each iteration. A run that has ended keeps its last loss."""
    iterations = max(len(run.losses) for run in runs)
    padded = [np.pad(run.losses, (0, iterations - len(run.losses)), "edge") for run in runs]
    return np.sum(padded, axis=0).tolist()


def _in_basis(basis: Array, lefts: Array, rights: Array) -> Array:
    """Return basis^H @ lefts[l] @ rights[l] for each block l, (L, columns of the basis, N)."""
    return matmul(matmul(dagger(basis)[None], lefts), rights)


def _randomised_range(lefts: Array, rights: Array, rank: int, rng: np.random.Generator) -> Array:
    """Return the leading left singular vectors, (q N, r), of the row of blocks lefts[l] @ rights[l].

    The row itself is never formed.
    """

    def row_times(matrices: Array) -> Array:
        return matmul(lefts, matmul(rights, matrices)).sum(axis=0)

    count, _, dim = rights.shape
    sample = row_times(complex_normal(rng, count, dim, rank + _OVERSAMPLING))
    for _ in range(2):  # power iteration
        basis = np.linalg.qr(sample)[0]
        reduced = _in_basis(basis, lefts, rights)
        sample = row_times(dagger(reduced))
    singular_vectors = np.linalg.svd(as_rows(reduced), full_matrices=False)[0]
    return basis @ singular_vectors[:, :rank]
