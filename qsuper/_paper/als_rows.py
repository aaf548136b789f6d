"""The paper's blockwise methods: ALS-P, ALS-N and ALS-I, of section 3.3."""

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

_OVERSAMPLING = 10
_SLOW_STEP = 1e-2  # share of the loss
_STALLED_BLOCK = 4.0  # times the lower quartile of the losses

Result = tuple[Factors, list[float], StopReason]


class BlockHalfSteps:
    """All blocks share the normal matrix of a half-step, so one factorisation serves them."""

    def __init__(self, observables: Observables, blocks: Array, rank: int) -> None:
        self.observables, self.blocks, self.signal = observables, blocks, energy(blocks)
        self._precision, self._loss = Precision(rank * observables.dim, self.signal), math.inf

    def solve_right(self, left: Array) -> tuple[Array, float]:
        fit = project(self.observables, left, self.blocks, self._precision.single)
        loss = energy(fit.residual)
        self._precision.require_gain(min(abs(self._loss - loss), loss), _SLOW_STEP * loss)
        self._loss = loss
        return fit.right, loss

    def solve_left(self, right: Array) -> Array:
        stacked = self.observables.around(right, self._precision.single)
        return NormalEquations(stacked.normal, stacked.normal_unit).solve(stacked.adjoint(self.blocks.swapaxes(0, 1)))


def _solve(
    observables: Observables, blocks: Array, rank: int, controls: Controls, rng: np.random.Generator
) -> Alternation:
    if controls.start == "spectral":
        left = leading_columns(column_moments(observables, blocks[:, :16]), rank, observables.dim)
    else:
        left = complex_normal(rng, len(blocks), rank, observables.dim)
    return alternate(BlockHalfSteps(observables, blocks, rank), left, controls)


def joint_als(
    model: BlockwiseOperator, blocks: Array, rank: int, subset: float, controls: Controls, rng: np.random.Generator
) -> Result:
    """ALS-I, Algorithm 4: U from the loss (3.17) on the anchor block and a random share of the others.

    With all of them it is ALS-N, and the loss is (3.14).
    """
    others = rng.permutation(np.setdiff1d(np.arange(model.dim), model.anchors))
    chosen = np.r_[model.anchors, others][: max(math.ceil(subset * model.dim - 1e-9), len(model.anchors))]
    run = _solve(model.observables, blocks[:, chosen], rank, controls, rng)
    left = orthonormal(run.left)
    return complete(model, left, project(model.observables, left, blocks).right).point, run.losses, run.stop


def parallel_als(
    model: BlockwiseOperator, blocks: Array, rank: int, controls: Controls, rng: np.random.Generator
) -> Result:
    """ALS-P, Algorithm 3: each block on its own by the loss (3.12), and then the randomised SVD (3.18) of the row.

    A block that stalls is fitted again from a new start.
    """
    streams = rng.spawn(model.dim)

    def solve_all(columns: list[int], using: Controls) -> list[Alternation]:
        def solve(column: int) -> Alternation:
            return _solve(model.observables, blocks[:, column : column + 1], rank, using, streams[column])

        return map_in_threads(solve, columns)

    runs = solve_all(list(range(model.dim)), controls)
    floor = 1e-18 * energy(blocks) / model.dim
    for _ in range(controls.retries):
        typical = max(float(np.quantile([run.losses[-1] for run in runs], 0.25)), floor)
        stalled = [column for column, run in enumerate(runs) if run.losses[-1] > _STALLED_BLOCK * typical]
        for column, run in zip(stalled, solve_all(stalled, replace(controls, start="random")), strict=True):
            runs[column] = min(runs[column], run, key=lambda attempt: attempt.losses[-1])

    lefts = np.array([as_rows(run.left).T for run in runs])
    rights = np.array([run.right[0].conj() for run in runs])
    left = _randomised_range(lefts, rights, rank, rng)
    right = matmul(matmul(dagger(left)[None], lefts), rights).conj()
    steps = max(len(run.losses) for run in runs)
    losses = np.sum([np.pad(run.losses, (0, steps - len(run.losses)), "edge") for run in runs], axis=0).tolist()
    finished = all(run.stop is StopReason.CONVERGED for run in runs)
    point = complete(model, as_factor(left.T, model.dim), right).point
    return point, losses, StopReason.CONVERGED if finished else StopReason.ITERATION_LIMIT


def _randomised_range(lefts: Array, rights: Array, rank: int, rng: np.random.Generator) -> Array:
    """The leading left singular vectors of the row of blocks lefts[l] @ rights[l], which is never formed."""
    blocks, _, dim = rights.shape
    sample = matmul(lefts, matmul(rights, complex_normal(rng, blocks, dim, rank + _OVERSAMPLING))).sum(axis=0)
    for _ in range(2):
        basis = np.linalg.qr(sample)[0]
        reduced = matmul(matmul(dagger(basis)[None], lefts), rights)
        sample = matmul(lefts, matmul(rights, dagger(reduced))).sum(axis=0)
    return basis @ np.linalg.svd(as_rows(reduced), full_matrices=False)[0][:, :rank]
