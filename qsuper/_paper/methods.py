"""The paper's four methods by name."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qsuper._measurement.blockwise import BlockwiseOperator
from qsuper._measurement.protocol import ValuesOperator
from qsuper._paper.als_full import full_als
from qsuper._paper.als_rows import Result, joint_als, parallel_als
from qsuper._paper.nesterov import Controls
from qsuper._support.arrays import Array

METHODS = ("als-n2", "als-p", "als-n", "als-i")


def default_subset(dim: int) -> float:
    """Return the share of a row that ALS-I fits: seven blocks, about as in the paper's tables at N = 16 and N = 64."""
    return min(1.0, 7 / dim)


def solver_for(
    method: str, model: ValuesOperator, values: Array, rank: int, subset: float | None, rng: np.random.Generator
) -> Callable[[Controls], Result]:
    """Return a function that runs the named method on these values, given its controls."""
    if method == "als-n2":
        return partial(full_als, model, values, rank, rng=rng)
    assert isinstance(model, BlockwiseOperator)
    blocks = model.anchor_blocks(values)
    rank = min(rank, len(model.anchors) * model.dim)  # U has only q N rows
    if method == "als-p":
        return partial(parallel_als, model, blocks, rank, rng=rng)
    if method == "als-n":
        return partial(joint_als, model, blocks, rank, 1.0, rng=rng)
    return partial(joint_als, model, blocks, rank, subset or default_subset(model.dim), rng=rng)
