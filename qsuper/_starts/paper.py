"""The paper's methods as starts."""

from dataclasses import replace

import numpy as np

from qsuper._diagnostics.nearness import is_near, relative_gap
from qsuper._maps.factors import Factors
from qsuper._selection.decisions import Candidate, try_starts
from qsuper._starts.start import Estimate
from qsuper._support.arrays import Array
from qsuper._support.descent import StopReason
from qsuper.sensing._operators.protocol import ValuesOperator
from qsuper.sensing._paper.history import History
from qsuper.sensing._paper.methods import METHODS, largest_rank
from qsuper.sensing._paper.nesterov import Controls


class PaperMethod:
    """Runs one method, and keeps its attempts."""

    def __init__(self, name: str, operator: ValuesOperator, controls: Controls, rng: np.random.Generator) -> None:
        self._name = name
        self._operator = operator
        self._controls = controls
        self._rng = rng
        self._attempts: dict[int, list[Estimate]] = {}

    def run(self, values: Array, rank: int) -> Estimate:
        """Return one more attempt. Any but the first at a rank starts at random."""
        attempts = self._attempts.setdefault(rank, [])
        controls = self._controls
        if attempts:
            controls = replace(controls, start="random", tolerance=min(controls.tolerance, Controls.tolerance))
        history = History()
        rank = min(rank, largest_rank(self._name, self._operator))
        core, is_converged = METHODS[self._name](self._operator, values, rank, controls, self._rng, history)
        stop = StopReason.CONVERGED if is_converged else StopReason.ITERATION_LIMIT
        attempts.append(Estimate(core, history.losses, stop, np.nan))
        return attempts[-1]

    def near(self, optimum: Factors, error: float, values: Array, sound: bool) -> Estimate:
        """Return an attempt at the optimum's rank that has not stalled far from it, or else the best one.

        Where the optimum itself is not `sound`, one more start is all that is tried.
        """
        attempts = self._attempts.setdefault(optimum.size, [])
        retries = self._controls.retries if sound else min(self._controls.retries, 1)

        def attempt(index: int) -> Candidate:
            estimate = attempts[index] if index < len(attempts) else self.run(values, optimum.size)
            return Candidate(estimate, optimum.size, estimate.losses[-1], 0, estimate.stop)

        def is_good(fit: Candidate) -> bool:
            return fit.stop is StopReason.CONVERGED and is_near(relative_gap(fit.parameters.core, optimum), error)

        def prefers(new: Candidate, old: Candidate) -> bool:
            return new.loss < old.loss or is_good(new)

        return try_starts(map(attempt, range(1 + retries)), is_good, prefers, gives_up=False)[0].parameters
