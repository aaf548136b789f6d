"""One run of one of the paper's methods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from qsuper._designs.design import Design
from qsuper._maps.factors import Factors, canonical
from qsuper._maps.superoperator import Superoperator, factors_of, finished_map
from qsuper._support import checks
from qsuper._support.arrays import Array, Seed
from qsuper._support.threads import using_threads
from qsuper.sensing._arguments import checked_operator, checked_threads, checked_values
from qsuper.sensing._paper.history import History, Step
from qsuper.sensing._paper.methods import METHODS, checked_controls, largest_rank, require_design_for


@dataclass(frozen=True, eq=False)
class Run:
    """What `als` found.

    Attributes:
        superoperator: The map. It is not made a channel or a Lindbladian.
        losses: The sum of squares at each iteration.
        converged: Whether the loss settled. That says nothing of the map: a wrong optimum settles too.
    """

    superoperator: Superoperator
    losses: Array
    converged: bool


def als(
    design: Design,
    values: Any,
    rank: int,
    *,
    method: Literal["als-i", "als-n", "als-p", "als-n2"] = "als-i",
    start: Literal["spectral", "random"] | Superoperator = "spectral",
    callback: Callable[[Step], object] | None = None,
    seed: Seed = 0,
    threads: int | None = None,
    **controls: Any,
) -> Run:
    """Run one of the paper's methods once, at exactly this rank. It runs with too few values too, and gives no verdict.

    The result has `superoperator`, `losses` and `converged`.

    Args:
        design: A BlockwiseDesign with a full row; for "als-n2" also a GridDesign or a PairDesign.
        values: Its real values, of shape `design.shape`.
        method: "als-i" fits a subset of the row's blocks, "als-n" all of them, and "als-p" each on its own.
            "als-n2" fits the whole map at once.
        start: "spectral", the paper's "random", or a map. Its strongest operators are taken, and random ones fill up.
        callback: It is called for each loss, with `step.iteration`, `step.loss` and `step.left`, which is U.
            Raising StopIteration ends the run.
        threads: How many processor cores to use; by default all.
        **controls: momentum=True and its weight beta=1; eta=1.2, the growth of the loss at which it restarts;
            max_iterations=500; tolerance=1e-4 on the relative change of the loss (1e-2 for "als-i"); for "als-i",
            subset, the share of the row's blocks (by default seven blocks); and for "als-p", retries=5 of a block
            that stalls.

    >>> import qsuper as qs
    >>> design, truth = qs.BlockwiseDesign.random(16, rank=2, seed=0), qs.random_channel(16, rank=2, seed=0)
    >>> run = als(design, qs.predict(truth, design), 2)
    >>> run.converged, qs.frobenius_error(run.superoperator, truth) < 1e-9
    (True, True)
    """
    model = checked_operator(design)
    checks.choice("method", method, METHODS)
    require_design_for(method, design)
    rank = checks.integer(f"rank, for {method} on this design,", rank, 1, largest_rank(method, model))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one step; got {checks.brief(callback)}.")
    settings = checked_controls("als", method, controls | {"start": _checked_start(start, design.dim)})
    array = checked_values(values, design)
    history = History(callback)
    with using_threads(checked_threads(threads)):
        core, is_converged = METHODS[method](model, array, rank, settings, checks.generator(seed), history)
    return Run(finished_map(core, design.dims), np.array(history.losses), is_converged and not history.is_stopped)


def _checked_start(start: Any, dim: int) -> str | Factors:
    """Return the name of a start, or the map in canonical form."""
    if not isinstance(start, Superoperator):
        return checks.choice("start, unless it is a Superoperator,", start, ("spectral", "random"))
    if start.dim != dim:
        raise ValueError(f"start must have the design's dimension, {dim}; got {start.dim}.")
    return canonical(factors_of(start))
