"""The result of a fit."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qsuper._budget.map_covariance import MapCovariance
from qsuper._budget.report import with_error
from qsuper._designs.calibrated import Calibrated
from qsuper._designs.counts import CountsDesign
from qsuper._designs.design import Design
from qsuper._diagnostics.findings import Diagnostic
from qsuper._fitting.simulate import predict_scan
from qsuper._maps.factors import zero_map
from qsuper._maps.superoperator import Superoperator, from_factors
from qsuper._noise.floor import Floor
from qsuper._noise.floored import core_of, floor_of
from qsuper._noise.terms import NamedFit
from qsuper._selection.rank_path import RankTrial
from qsuper._support import checks
from qsuper._support.arrays import Array


class FitWarning(UserWarning):
    """Raised as a warning for every fit that is not ok."""


class Details(NamedTuple):
    """What budgets, plots and files need of a fit beyond its public attributes."""

    apparatus: Calibrated | None = None
    """The preparations, axes and readout that were learnt."""
    covariance: MapCovariance | None = None
    named: NamedFit | None = None
    """A generator's coefficients."""
    qubit_numbers: tuple[int, ...] = ()
    """The backend's number for each qubit, leftmost first."""
    source: str = ""
    """What was measured: "values", "counts" or "repeats". It is empty for a fit that release 1.2 saved."""
    outliers: tuple[Array, ...] = (np.empty(0, np.intp),)

    @property
    def scan(self) -> NamedFit | None:
        """The same if H is among the named terms, so that they are the whole model."""
        return self.named if self.named is not None and self.named.has_hamiltonian else None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `recover` found.

    Attributes:
        superoperator: The whole map, floor included. Its operators are orthogonal with tr(A^H A) = N, so a
            channel's weights sum to 1.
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
    _details: Details = Details()

    @property
    def ok(self) -> bool:
        """Whether `error` can be believed: the solver converged, the residual is noise, and the data fix the map."""
        return not any(warning.fatal for warning in self.warnings)

    @property
    def rank(self) -> int:
        return self.superoperator.rank

    @property
    def core(self) -> Superoperator:
        """The part of low rank. Without a floor it is the whole map."""
        return core_of(self.superoperator)

    @property
    def floor(self) -> Floor | None:
        """The weak noise on each qubit, if the fit has any."""
        return floor_of(self.superoperator)

    @property
    def outliers(self) -> tuple[Array, ...]:
        """The indices of the values that were left out, as `np.nonzero` gives them."""
        return tuple(axis.copy() for axis in self._details.outliers)

    @property
    def coefficients(self) -> dict[str, float]:
        """A Lindbladian's coefficients by name: those of its named terms, and then the rates of its jumps."""
        return {} if self._details.named is None else self._details.named.coefficients

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each coefficient. It is infinite for one that the data do not see."""
        return {} if self._details.named is None else self._details.named.standard_errors

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the coefficients, in their order."""
        return np.empty((0, 0)) if self._details.named is None else self._details.named.covariance.copy()

    def calibrated(self, design: CountsDesign) -> CountsDesign:
        """A design with the preparations, axes and readout that this fit learnt; itself if there was no calibration."""
        checks.instance("design", design, CountsDesign)
        if design.dim != self.superoperator.dim:
            raise ValueError(f"design must have the fit's dimension, {self.superoperator.dim}; got {design.dim}.")
        return design if self._details.apparatus is None else self._details.apparatus.applied(design)

    def predict(self, design: Design, times: Any = None) -> Array:
        """Return the values that the fit expects, with the bench, contrast, offset and time origin that it learnt.

        Their shape is that of `qsuper.predict`, which takes the map alone.
        """
        if isinstance(design, CountsDesign):
            design = self.calibrated(design)
        return predict_scan(self.superoperator, self._details.scan, design, times)

    def __repr__(self) -> str:
        return f"<Fit: {'ok' if self.ok else 'NOT OK'}, {self.kind}, dim {self.superoperator.dim}, rank {self.rank}>"

    def __str__(self) -> str:
        lines = [f"Fit: {'ok' if self.ok else 'NOT OK'}"]
        for name, text in self._rows():
            lines.append(f"  {name:<9}" + text.replace("\n", "\n" + " " * 11))
        return "\n".join(lines)

    @property
    def _shape(self) -> str:
        if self._details.scan is not None:
            return "named terms"
        if self.core is self.superoperator:
            return f"rank {self.rank}"
        return f"a core of rank {self.core.rank} and {'named jumps' if self.floor is None else 'a floor'}"

    def _rows(self) -> Iterator[tuple[str, str]]:
        """Yield the caption and the text of each row that is printed."""
        numbers = self._details.qubit_numbers
        yield "map", f"{self.kind}, dimension {self.superoperator.dim}, {self._shape}"
        if len(numbers) > 1:
            yield "qubits", f"{', '.join(map(str, numbers))}, from left to right"
        if self._details.scan is None:
            weights = " ".join(f"{weight:.4g}" for weight in self.core.weights[:8])
            yield "weights", weights if self.core.rank <= 8 else f"{weights} ..."
        if self.coefficients and (self._details.scan is not None or self.core is not self.superoperator):
            yield "terms", _coefficient_table(self.coefficients, self.standard_errors)
        elif self.floor is not None:
            yield "floor", renumbered(str(self.floor), numbers)
        if self._details.apparatus is not None:
            yield "readout", renumbered(str(self._details.apparatus), numbers)
        if self._details.scan is not None:
            yield from _detector_rows(self._details.scan, numbers)
        yield "error", _error_in_words(self.error)
        yield "noise", "unknown" if math.isnan(self.noise) else f"{self.noise:.3g}"
        count = max(len(self.loss_history) - 1, 0)
        steps = "1 step" if count == 1 else f"{count} steps"
        yield "solver", f"{self.method}: {self.stop_reason} after {steps}, {self.seconds:.3g} s"
        for warning in self.warnings:
            yield "warning", textwrap.fill(str(warning), 89)


def details_of(fit: Fit) -> Details:
    return fit._details


def numbered(fit: Fit, numbers: tuple[int, ...]) -> Fit:
    """Return the same fit, whose texts call the qubits by the backend's numbers."""
    warnings = tuple(replace(one, message=renumbered(one.message, numbers, fit.coefficients)) for one in fit.warnings)
    return replace(fit, warnings=warnings, _details=fit._details._replace(qubit_numbers=numbers))


def no_fit(dim: int, kind: str, method: str, reason: Diagnostic) -> Fit:
    nothing = from_factors(zero_map(dim))
    return Fit(nothing, (reason,), kind, method, "failed", np.empty(0), math.nan, (), 0.0, math.inf)


def renumbered(text: str, numbers: tuple[int, ...], names: Iterable[str] = ()) -> str:
    """Return a text in which each "qubit k" has the backend's number. The user's names, in quotes, are left alone."""
    pattern = "|".join([*(re.escape(repr(name)) for name in names), r"(?<=qubit )(\d+)"])
    return (
        re.sub(pattern, lambda found: str(numbers[int(found[1])]) if found[1] else found[0], text) if numbers else text
    )


def _coefficient_table(values: dict[str, float], errors: dict[str, float]) -> str:
    """Return a line for each coefficient. The names count subsystems from the left, whatever a backend calls them."""
    width = max(map(len, values)) + 2
    lines = []
    for name, value in values.items():
        error = errors[name]
        text = "not seen by the data" if math.isinf(error) else with_error(value, None if math.isnan(error) else error)
        lines.append(f"{name:<{width}}{text}")
    return "\n".join(lines)


def _error_in_words(error: float) -> str:
    if math.isnan(error):
        return "unknown"
    return "not bounded by the data" if math.isinf(error) else f"about {error:.2g} of the map's size"


def _detector_rows(scan: NamedFit, numbers: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    """Yield the rows on what a series has learnt beside its generator."""
    pairs: list[tuple[str, float, float]] = []
    if "contrast" in scan.blocks:
        up, down = scan.blocks["contrast"].dense(2 * scan.terms.sites).reshape(-1, 2).T
        owners = [f"qubit {number}: " for number in numbers or range(len(up))]
        pairs += zip(owners, 1 - up - down, down - up, strict=True)
    if "response" in scan.blocks:
        contrasts, offsets = scan.blocks["response"].values.reshape(-1, 2).T
        owners = [f"observable {place}: " for place in range(len(offsets))] if len(offsets) > 1 else [""]
        pairs += zip(owners, contrasts, offsets, strict=True)
    if pairs:
        yield (
            "detector",
            "\n".join(f"{own}contrast {contrast:.4g}, offset {offset:.3g}" for own, contrast, offset in pairs),
        )
    if "origin" in scan.blocks:
        shift = scan.blocks["origin"].values[0]
        yield "origin", f"the evolution lasts {abs(shift):.3g} {'longer' if shift > 0 else 'less'} than the times say"
