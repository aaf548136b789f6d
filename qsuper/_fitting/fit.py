"""The result of a fit."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np

from qsuper._judging.findings import Diagnostic
from qsuper._judging.ladder import RankTrial
from qsuper._support.arrays import Array
from qsuper._values.superoperator import Superoperator


class FitWarning(UserWarning):
    """Raised as a warning for every fit that is not ok."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `recover` found.

    Attributes:
        superoperator: The map. Its operators are orthogonal with tr(A^H A) = N, so a channel's weights sum to 1.
        warnings: The findings, each a Diagnostic.
        kind: "general", "channel" or "lindbladian".
        method: The method that was asked for.
        stop_reason: "converged", "stalled" or "iteration_limit"; "failed" for a dataset that a batch could not fit.
        loss_history: The last solver's loss after each step: a sum of squares, or for counts the deviance.
        noise: The residual's estimate of one value's standard error; for counts, of one frequency's.
        rank_evidence: The ranks that were tried, each a RankTrial.
        seconds: The time taken, diagnostics included.
        error: The expected relative Frobenius error of the map. It is infinite where the data leave the map open,
            and NaN for a fit that release 1.0 saved.
    """

    superoperator: Superoperator
    warnings: tuple[Diagnostic, ...]
    kind: str
    method: str
    stop_reason: str
    loss_history: Array
    noise: float
    rank_evidence: tuple[RankTrial, ...]
    seconds: float
    error: float = math.nan

    @property
    def ok(self) -> bool:
        """Whether `error` can be believed: the solver converged, the residual is noise, and the data fix the map."""
        return not any(warning.fatal for warning in self.warnings)

    @property
    def rank(self) -> int:
        return self.superoperator.rank

    def __repr__(self) -> str:
        return f"<Fit: {'ok' if self.ok else 'NOT OK'}, {self.kind}, dim {self.superoperator.dim}, rank {self.rank}>"

    def __str__(self) -> str:
        weights = self.superoperator.weights
        shown = " ".join(f"{weight:.4g}" for weight in weights[:8]) + " ..." * (len(weights) > 8)
        count = max(len(self.loss_history) - 1, 0)
        steps = f"{count} step{'s' * (count != 1)}"
        lines = [
            f"Fit: {'ok' if self.ok else 'NOT OK'}",
            f"  map      {self.kind}, dimension {self.superoperator.dim}, rank {self.rank}",
            f"  weights  {shown}",
            f"  error    {_error_in_words(self.error)}",
            f"  noise    {'unknown' if np.isnan(self.noise) else f'{self.noise:.3g}'}",
            f"  solver   {self.method}: {self.stop_reason} after {steps}, {self.seconds:.3g} s",
        ]
        for warning in self.warnings:
            lines += textwrap.wrap(str(warning), 100, initial_indent="  warning  ", subsequent_indent=" " * 11)
        return "\n".join(lines)


def _error_in_words(error: float) -> str:
    if math.isnan(error):
        return "unknown"
    return "not bounded by the data" if math.isinf(error) else f"about {error:.2g} of the map's size"
