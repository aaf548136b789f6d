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
    """Before the fit, so that no long run ends in a refusal."""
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
    """The fidelities and the budget's main terms, from one set of refits."""
    measures = (
        {} if target is None else {"process_fidelity": process_fidelity, "average_gate_fidelity": average_gate_fidelity}
    )
    has_budget = fit.kind == "lindbladian" or (target is not None and target.rank == 1)
    budget = error_budget(fit, target) if has_budget else None
    terms = budget.terms() if budget is not None and arguments.json else []

    def statistic(found: Superoperator) -> list[float]:
        values = [measure(found, target) for measure in measures.values()]
        return values + (error_budget(found, target).smooth_values(terms) if terms else [])

    figures: list[Any] = [measure(fit.superoperator, target) for measure in measures.values()]
    figures += [] if budget is None else [budget.value(term) for term in terms]
    if figures and arguments.samples and fit.ok:
        whole = bootstrap(
            data, fit, statistic, samples=arguments.samples, seed=arguments.seed, threads=arguments.threads
        )
        figures = [_entry(whole, index, term) for index, term in enumerate([None] * len(measures) + terms)]
    return _Figures(
        dict(zip(measures, figures, strict=False)), budget, dict(zip(terms, figures[len(measures) :], strict=True))
    )


def _entry(whole: Interval, index: int, term: Term | None) -> Interval:
    estimate, low, high = (float(field[index]) for field in (whole.estimate, whole.low, whole.high))
    if term is not None and term.is_time:
        estimate, low, high = (1 / rate if rate > 0 else math.inf for rate in (estimate, high, low))
    return Interval(estimate, low, high, whole.level, float(whole.standard_error[index]), whole.samples[:, index])


def _as_text(fit: Fit, figures: _Figures) -> str:
    lines = [str(fit)]
    for name, value in figures.fidelities.items():
        lines.append(f"{name.replace('_', ' '):<22} {value if isinstance(value, Interval) else f'{value:.4f}'}")
    if figures.budget is not None:
        lines += ["", str(figures.budget)]
    return "\n".join(lines)


def _finite(number: float | None) -> float | None:
    return None if number is None or math.isinf(number) else number


def _as_fields(value: Interval | float) -> dict[str, float | None]:
    fields = {key: getattr(value, key, None) for key in ("estimate", "low", "high", "level")}
    fields = fields if isinstance(value, Interval) else fields | {"estimate": value}
    return {key: _finite(number) for key, number in fields.items()}


def _as_json(fit: Fit, figures: _Figures) -> str:
    report = {
        "ok": fit.ok,
        "kind": fit.kind,
        "dim": fit.superoperator.dim,
        "rank": fit.rank,
        "weights": fit.superoperator.weights.tolist(),
        "error": fit.error if math.isfinite(fit.error) else None,
        "core_rank": fit.core.rank,
        "floor": None
        if fit.floor is None
        else {"rates": fit.floor.diagonal.tolist(), "depolarisation": fit.floor.depolarisation},
        "noise": None if math.isnan(fit.noise) else fit.noise,
        "stop_reason": fit.stop_reason,
        "seconds": fit.seconds,
        "warnings": [asdict(warning) for warning in fit.warnings],
    }
    report |= {name: _as_fields(value) for name, value in figures.fidelities.items()}
    if figures.terms:
        bars = figures.budget and figures.budget.standard_errors
        report["budget"] = [
            {
                "term": term.field,
                "of": term.key,
                **_as_fields(value),
                "standard_error": bars and _finite(bars.value(term)),
            }
            for term, value in figures.terms.items()
        ]
    return json.dumps(report, indent=2, allow_nan=False)


def run_fit(arguments: argparse.Namespace) -> bool:
    """Print the report, and return whether the fit is ok."""
    _check_outputs(arguments)
    data = load(arguments.file, readout=arguments.readout, preparation_basis=arguments.preparation_basis)
    if isinstance(data, list):
        raise ValueError(
            f"{arguments.file} holds {len(data)} experiments. Load it in Python, and save each on its own."
        )
    checks.instance(f"the contents of {arguments.file}", data, Dataset)
    target = None if arguments.target is None else read_target(arguments.target, data.design.dim)
    if target is not None and (data.times is not None or arguments.kind == "lindbladian"):
        raise ValueError("--target compares channels, but these data give a Lindbladian. Leave it out.")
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
        figure = require("matplotlib.figure").Figure()  # needs no display, unlike pyplot
        plot.summary(fit, data, target=target, figure=figure)
        write_whole(arguments.plot, lambda file: figure.savefig(file, format=arguments.plot.suffix[1:].lower()))
    return fit.ok
