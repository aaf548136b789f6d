"""`qsuper fit`."""

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qsuper import plot
from qsuper._fitting.bootstrap import Interval, bootstrap
from qsuper._fitting.fit import Fit
from qsuper._fitting.recover import recover
from qsuper._interface.disk import replacing
from qsuper._interface.files import load, save
from qsuper._interface.targets import read_target
from qsuper._support import checks
from qsuper._support.optional import require
from qsuper._values.dataset import Dataset
from qsuper._values.metrics import process_fidelity
from qsuper._values.superoperator import Superoperator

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


def _fidelities(
    data: Dataset, fit: Fit, target: Superoperator, arguments: argparse.Namespace
) -> dict[str, Interval | float]:
    def fidelity(channel: Superoperator) -> float:
        return process_fidelity(channel, target)

    def averaged(value: Any) -> Any:
        return (target.dim * value + 1) / (target.dim + 1)

    if not (arguments.samples and fit.ok):
        return {"process_fidelity": (value := fidelity(fit.superoperator)), "average_gate_fidelity": averaged(value)}
    found = bootstrap(data, fit, fidelity, samples=arguments.samples, seed=arguments.seed, threads=arguments.threads)
    error = averaged(found.standard_error) - averaged(0)
    estimate, low, high, samples = map(averaged, (found.estimate, found.low, found.high, found.samples))
    mean = Interval(estimate, low, high, found.level, error, samples)
    return {"process_fidelity": found, "average_gate_fidelity": mean}


def _as_json(fit: Fit, fidelities: dict[str, Interval | float]) -> str:
    report = {
        "ok": fit.ok,
        "kind": fit.kind,
        "dim": fit.superoperator.dim,
        "rank": fit.rank,
        "weights": fit.superoperator.weights.tolist(),
        "error": fit.error if math.isfinite(fit.error) else None,
        "noise": None if math.isnan(fit.noise) else fit.noise,
        "stop_reason": fit.stop_reason,
        "seconds": fit.seconds,
        "warnings": [asdict(warning) for warning in fit.warnings],
    }
    for name, value in fidelities.items():
        fields = {key: getattr(value, key, None) for key in ("estimate", "low", "high", "level")}
        report[name] = fields if isinstance(value, Interval) else fields | {"estimate": value}
    return json.dumps(report, indent=2, allow_nan=False)


def run_fit(arguments: argparse.Namespace) -> bool:
    """Print the report, and return whether the fit is ok."""
    _check_outputs(arguments)
    data = load(arguments.file, readout=arguments.readout, preparation_basis=arguments.preparation_basis)
    checks.instance(f"the contents of {arguments.file}", data, Dataset)
    target = None if arguments.target is None else read_target(arguments.target, data.design.dim)
    if target is not None and (data.times is not None or arguments.kind == "lindbladian"):
        raise ValueError("--target compares channels, but these data give a Lindbladian. Leave it out.")
    fit = recover(data, rank=arguments.rank, kind=arguments.kind, seed=arguments.seed, threads=arguments.threads)
    if arguments.save is not None:
        save(arguments.save, fit)
    fidelities = {} if target is None else _fidelities(data, fit, target, arguments)
    if arguments.json:
        print(_as_json(fit, fidelities))
    else:
        print(fit)
        for name, value in fidelities.items():
            print(f"{name.replace('_', ' '):<22} {value if isinstance(value, Interval) else f'{value:.4f}'}")
    if arguments.plot is not None:
        figure = require("matplotlib.figure").Figure()  # needs no display, unlike pyplot
        with replacing(arguments.plot) as file:
            plot.summary(fit, data, target=target, figure=figure).savefig(
                file, format=arguments.plot.suffix[1:].lower()
            )
    return fit.ok
