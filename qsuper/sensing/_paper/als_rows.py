"""The paper's joint methods, of section 3.3: ALS-N and ALS-I.

Each fits the anchor rows as K_kl = U_k V_l^H by Nesterov-ALS, and then reconstructs the whole map from them.
"""

import math
from typing import NamedTuple

import numpy as np

from qsuper._maps.factors import Factors
from qsuper._support.arrays import Array, complex_normal, energy
from qsuper.sensing._operators.blockwise import BlockwiseOperator
from qsuper.sensing._operators.protocol import Observables, as_rows
from qsuper.sensing._paper.completion import complete
from qsuper.sensing._paper.history import History
from qsuper.sensing._paper.nesterov import Controls, alternate
from qsuper.sensing._paper.precision import Precision
from qsuper.sensing._paper.projection import best_left, orthonormal, project, whole_row

_SUBSET = 7  # blocks; about as in the paper's tables at N = 16 and N = 64
_START_BLOCKS = 16  # the most blocks of a row that a spectral start looks at
_SLOW_STEP = 1e-2  # share of the loss; after a step that gains less, double precision takes over


class Result(NamedTuple):
    """The map that one of the methods found."""

    core: Factors
    is_converged: bool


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
        return best_left(self.observables, right, self.blocks, self._precision.single)

    def as_matrix(self, left: Array) -> Array:
        return as_rows(self.observables.leave(left.copy())).T


def first_left(
    model: BlockwiseOperator, blocks: Array, rank: int, start: str | Factors, rng: np.random.Generator
) -> Array:
    """Return the U, (q, r, N), from which to fit these blocks. Random columns fill up what a given map lacks."""
    if start == "spectral":
        most = max(_START_BLOCKS, model.observables.fewest_blocks)
        return model.observables.spectrum_of(blocks[:, :most]).leading(rank)
    left = complex_normal(rng, len(blocks), rank, model.dim)
    if isinstance(start, Factors) and start.size:
        given = orthonormal(model.columns(start.operators[:rank])[model.anchors])
        left[:, : given.shape[1]] = given
    return left


def joint_als(
    model: BlockwiseOperator, values: Array, rank: int, controls: Controls, rng: np.random.Generator, history: History
) -> Result:
    """Return the map that ALS-I finds, Algorithm 4.

    U comes from the loss (3.17) on the diagonal blocks of the anchor rows and on random others, which together are the
    share `controls.subset` of a row. With all the blocks it is ALS-N, and the loss is (3.14).
    """

    # Nesterov-ALS on the subset I finds U.
    others = rng.permutation(np.setdiff1d(np.arange(model.dim), model.anchors))
    usual = max(_SUBSET, model.observables.fewest_blocks)
    wanted = usual if controls.subset is None else math.ceil(controls.subset * model.dim - 1e-9)
    subset = model.anchor_blocks(values, np.r_[model.anchors, others][: max(wanted, len(model.anchors))])
    start = first_left(model, subset, rank, controls.start, rng)
    last = alternate(BlockHalfSteps(model.observables, subset, rank), start, controls, history)
    left = orthonormal(last.left)

    # With U fixed, one linear solve gives V for the whole row.
    sensing = model.observables.around(left)
    right = whole_row(model, values, sensing, sensing.equations())

    # Algorithm 5 gives all the other rows.
    return Result(complete(model, left, right).point, last.is_converged)
