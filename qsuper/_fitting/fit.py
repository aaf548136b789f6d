"""The result of a fit."""

import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qsuper._support.arrays import Array
from qsuper._values.superoperator import Superoperator


class FitWarning(UserWarning):
    """Raised as a warning for every fit that is not ok."""


@dataclass(frozen=True)
class Diagnostic:
    """One finding about a fit: a stable `code`, a `message` with the remedy, and whether it makes the fit not ok."""

    code: str
    message: str
    fatal: bool = True

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class RankTrial(NamedTuple):
    """One rank that was fitted: its loss, and its gain on the rank tried before it. Above 1 is beyond chance."""

    rank: int
    loss: float
    significance: float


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

    @property
    def ok(self) -> bool:
        """Whether the solver converged, the data determine the map, and no higher rank explains much more."""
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
            f"  noise    {'unknown' if np.isnan(self.noise) else f'{self.noise:.3g}'}",
            f"  solver   {self.method}: {self.stop_reason} after {steps}, {self.seconds:.3g} s",
        ]
        for warning in self.warnings:
            lines += textwrap.wrap(str(warning), 100, initial_indent="  warning  ", subsequent_indent=" " * 11)
        return "\n".join(lines)
