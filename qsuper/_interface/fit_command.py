"""`qsuper fit`."""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from qsuper import plot
from qsuper._budget.gate import GateBudget
from qsuper._budget.generator import GeneratorBudget
from qsuper._budget.report import Term
from qsuper._designs.dataset import Dataset
from qsuper._fitting.bootstrap import Interval, bootstrap
from qsuper._fitting.error_budget import error_budget
from qsuper._fitting.fit import Fit
from qsuper._fitting.recover import recover
from qsuper._interface.files.access import load, save
from qsuper._interface.files.disk import write_whole
from qsuper._interface.files.targets import read_target
from qsuper._maps.metrics import average_gate_fidelity, process_fidelity
from qsuper._maps.superoperator import Superoperator
from qsuper._support import checks
from qsuper._support.optional import require

_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse outputs that could not be made. This comes before the fit, so that no long run ends in a refusal."""
    inputs = [Path(name).resolve() for name in (arguments.file, arguments.target) if name]
    for flag, path, suffixes in (("--save", arguments.save, (".npz",)), ("--plot", arguments.plot, _PLOT_FORMATS)):
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} must end in {' or '.join(suffixes)}; got {str(path)!r}.")
        if path.resolve() in inputs:
            raise ValueError(f"{flag} would overwrite the input {path}. Choose another name.")
        if not path.parent.is_dir():
            raise ValueError(f"{flag}: the folder {path.parent} does not exist. Create it first.")
    if arguments.plot is not None:
        require("matplotlib")
    if arguments.samples:
        checks.integer("--samples, unless 0,", arguments.samples, 5)


class _Figures(NamedTuple):
    """What is reported beside the fit: each figure is an Interval, or a plain number where none was drawn."""

    fidelities: dict[str, Interval | float]
    budget: GateBudget | GeneratorBudget | None
    terms: dict[Term, Interval | float]


def _figures(data: Dataset, fit: Fit, target: Superoperator | None, arguments: argparse.Namespace) -> _Figures:
    """Return the fidelities and the budget's main terms, with intervals from one set of refits."""
    measures = {}
    if target is not None:
        measures = {"process_fidelity": process_fidelity, "average_gate_fidelity": average_gate_fidelity}
    has_budget = fit.kind == "lindbladian" or (target is not None and target.rank == 1)
    budget = error_budget(fit, target) if has_budget else None
    terms = budget.terms() if budget is not None and arguments.json else []

    def statistic(found: Superoperator) -> list[float]:
        values = [measure(found, target) for measure in measures.values()]
        if terms:
            values += error_budget(found, target).smooth_values(terms)
        return values

    fidelities: dict[str, Interval | float] = {}
    for name, measure in measures.items():
        fidelities[name] = measure(fit.superoperator, target)
    term_values: dict[Term, Interval | float] = {}
    if budget is not None:
        term_values = {term: budget.value(term) for term in terms}

    if (measures or terms) and arguments.samples and fit.ok:
        intervals = bootstrap(
            data, fit, statistic, samples=arguments.samples, seed=arguments.seed, threads=arguments.threads
        )
        for index, name in enumerate(measures):
            fidelities[name] = _entry(intervals, index)
        for index, term in enumerate(terms, start=len(measures)):
            term_values[term] = _entry(intervals, index, is_time=term.is_time)
    return _Figures(fidelities, budget, term_values)


def _entry(intervals: Interval, index: int, is_time: bool = False) -> Interval:
    """Return the interval of one entry of a vector. A time, such as T1, is resampled as its rate and inverted here."""
    estimate = float(intervals.estimate[index])
    low = float(intervals.low[index])
    high = float(intervals.high[index])
    standard_error = float(intervals.standard_error[index])
    samples = intervals.samples[:, index]
    if is_time:
        return Interval(_lifetime(estimate), _lifetime(high), _lifetime(low), intervals.level, standard_error, samples)
    return Interval(estimate, low, high, intervals.level, standard_error, samples)


def _lifetime(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf


def _as_text(fit: Fit, figures: _Figures) -> str:
    """Return the report for a reader: the fit, its fidelities and its budget."""
    lines = [str(fit)]
    for name, value in figures.fidelities.items():
        caption = name.replace("_", " ")
        shown = value if isinstance(value, Interval) else f"{value:.4f}"
        lines.append(f"{caption:<22} {shown}")
    if figures.budget is not None:
        lines += ["", str(figures.budget)]
    return "\n".join(lines)


def _finite(number: float | None) -> float | None:
    return None if number is None or math.isinf(number) else number


def _as_fields(value: Interval | float) -> dict[str, float | None]:
    """Return a figure's estimate and interval for JSON, with None for what is absent or infinite."""
    if not isinstance(value, Interval):
        return {"estimate": _finite(value), "low": None, "high": None, "level": None}
    return {key: _finite(getattr(value, key)) for key in ("estimate", "low", "high", "level")}


def _budget_entries(figures: _Figures) -> list[dict[str, Any]]:
    """Return the JSON fields of each term of the budget."""
    errors = None if figures.budget is None else figures.budget.standard_errors
    entries = []
    for term, value in figures.terms.items():
        standard_error = None if errors is None else _finite(errors.value(term))
        entries.append({"term": term.field, "of": term.key, **_as_fields(value), "standard_error": standard_error})
    return entries


def _as_json(fit: Fit, figures: _Figures) -> str:
    """Return the report as strict JSON, which has no infinities and no NaN."""
    floor = None
    if fit.floor is not None:
        floor = {"rates": fit.floor.diagonal.tolist(), "depolarisation": fit.floor.depolarisation}
    report = {
        "ok": fit.ok,
        "kind": fit.kind,
        "dim": fit.superoperator.dim,
        "rank": fit.rank,
        "weights": fit.superoperator.weights.tolist(),
        "error": fit.error if math.isfinite(fit.error) else None,
        "core_rank": fit.core.rank,
        "floor": floor,
        "noise": None if math.isnan(fit.noise) else fit.noise,
        "stop_reason": fit.stop_reason,
        "seconds": fit.seconds,
        "warnings": [asdict(warning) for warning in fit.warnings],
    }
    report |= {name: _as_fields(value) for name, value in figures.fidelities.items()}
    if figures.terms:
        report["budget"] = _budget_entries(figures)
    return json.dumps(report, indent=2, allow_nan=False)


def _read_inputs(arguments: argparse.Namespace) -> tuple[Dataset, Superoperator | None]:
    """Return the dataset, and the target if one is named."""
    data = load(arguments.file, readout=arguments.readout, preparation_basis=arguments.preparation_basis)
    if isinstance(data, list):
        raise ValueError(
            f"{arguments.file} holds {len(data)} experiments. Load it in Python, and save each on its own."
        )
    checks.instance(f"the contents of {arguments.file}", data, Dataset)
    target = None if arguments.target is None else read_target(arguments.target, data.design.dim)
    if target is not None and (data.times is not None or arguments.kind == "lindbladian"):
        raise ValueError("--target compares channels, but these data give a Lindbladian. Leave it out.")
    return data, target


def _write_plot(path: Path, fit: Fit, data: Dataset, target: Superoperator | None) -> None:
    """Draw the summary into a file, in the format that its suffix names."""
    figure = require("matplotlib.figure").Figure()  # needs no display, unlike pyplot
    plot.summary(fit, data, target=target, figure=figure)
    write_whole(path, lambda file: figure.savefig(file, format=path.suffix[1:].lower()))


def run_fit(arguments: argparse.Namespace) -> bool:
    """Print the report, and return whether the fit is ok."""
    _check_outputs(arguments)
    data, target = _read_inputs(arguments)
    fit = recover(
        data,
        rank=arguments.rank,
        kind=arguments.kind,
        terms=arguments.terms,
        seed=arguments.seed,
        threads=arguments.threads,
    )
    if arguments.save is not None:
        save(arguments.save, fit)
    figures = _figures(data, fit, target, arguments)
    print(_as_json(fit, figures) if arguments.json else _as_text(fit, figures))
    if arguments.plot is not None:
        _write_plot(arguments.plot, fit, data, target)
    return fit.ok
