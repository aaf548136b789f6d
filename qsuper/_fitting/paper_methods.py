"""Run one of the paper's methods, and start it again while it falls short of the optimum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qsuper._fitting.analysis import Analysis, Estimate
from qsuper._sensing.blockwise import BlockwiseModel
from qsuper._sensing.protocol import LinearModel
from qsuper._solvers.als_full import full_als
from qsuper._solvers.als_rows import Result, joint_als, parallel_als
from qsuper._solvers.nesterov import Controls
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason

METHODS = ("als-n2", "als-p", "als-n", "als-i")


def default_subset(dim: int) -> float:
    """About seven blocks, as in the paper's tables at N = 16 and N = 64."""
    return min(1.0, 7 / dim)


def solver_for(
    method: str, model: LinearModel, values: Array, rank: int, subset: float | None, rng: np.random.Generator
) -> Callable[[Controls], Result]:
    if method == "als-n2":
        return partial(full_als, model, values, rank, rng=rng)
    assert isinstance(model, BlockwiseModel)
    blocks, rank = model.anchor_blocks(values), min(rank, len(model.anchors) * model.dim)
    if method == "als-p":
        return partial(parallel_als, model, blocks, rank, rng=rng)
    share = 1.0 if method == "als-n" else subset or default_subset(model.dim)
    return partial(joint_als, model, blocks, rank, share, rng=rng)


def with_retries(run: Callable[[Controls], Estimate], controls: Controls, reference: Analysis) -> Estimate:
    """The reference tells a stalled start from a good one. Where it failed too, one more start is all that is tried."""
    attempts = []
    for _ in range(1 + (controls.retries if reference.ok else min(controls.retries, 1))):
        attempts.append(estimate := run(controls))
        if estimate.stop is StopReason.CONVERGED and not reference.disagreement(estimate.point):
            return estimate
        controls = replace(controls, start="random", tolerance=min(controls.tolerance, Controls.tolerance))
    return min(attempts, key=lambda attempt: attempt.losses[-1])
