"""The `qsuper` command: its arguments, its exit codes, and `plan`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qsuper._designs.counts import CountsDesign, planned_circuits
from qsuper._designs.dataset import checked_times
from qsuper._fitting.fit import FitWarning
from qsuper._interface.demo import run_demo
from qsuper._interface.files.plan_csv import Sheet, at_each_time, blank_sheet, csv_lines, write_lines
from qsuper._interface.files.tally import require_few_cells
from qsuper._interface.fit_command import run_fit
from qsuper._interface.labelled import Setting
from qsuper._interface.qiskit.records import PREPARATIONS
from qsuper._maps.paulis import MAX_QUBITS
from qsuper._optimise.constraints import CONSTRAINTS
from qsuper._support import checks
from qsuper._version import __version__

OK = 0
NOT_OK = 1
BAD_INPUT = 2
INTERNAL_ERROR = 3
INTERRUPTED = 130


def _rank(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be auto or a whole number; got {text!r}")
    return text if text == "auto" else int(text)


def _assignment(text: str) -> list[list[float]]:
    """Return a qubit's assignment matrix, (2, 2), from the text "P(1|0),P(0|1)"."""
    try:
        up, down = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be P(1|0),P(0|1), such as 0.01,0.05; got {text!r}") from None
    return [[1 - up, down], [up, 1 - down]]


def _planned_settings(arguments: argparse.Namespace, dim: int) -> list[Setting]:
    """Return the settings to measure, with those of the calibration, in the order to run them."""
    seed = arguments.seed
    has_repeats = arguments.max_repeats is not None
    rank = min(4, dim**2) if arguments.rank is None else arguments.rank
    if not has_repeats:  # refuse a huge table before its design is drawn, which takes long
        planned_rank = min(rank, dim**2) if arguments.times is None else 1
        circuits = arguments.circuits or planned_circuits(dim, planned_rank)
        time_count = len(arguments.times) if arguments.times else 1
        require_few_cells(circuits * time_count, arguments.qubits)

    if arguments.times is None:
        design = CountsDesign.random(
            dim, rank=rank, seed=seed, circuits=arguments.circuits, max_repeats=arguments.max_repeats
        )
        settings = blank_sheet(design).settings
    else:
        # A Hamiltonian is a map of rank 1, and every time adds to what is known of it.
        design = CountsDesign.random(dim, rank=arguments.rank or 1, seed=seed, circuits=arguments.circuits)
        design, times = at_each_time(design, checked_times(arguments.times))
        settings = blank_sheet(design, times=times).settings
    if has_repeats:  # such a design has its own calibration, and comes shuffled
        return settings

    if arguments.calibrate:
        settings += blank_sheet(CountsDesign.for_calibration(dim), calibrates=True).settings
    order = checks.generator(seed).permutation(len(settings))  # a sorted plan would turn drift into a rotation
    return [settings[row] for row in order]


def _run_plan(arguments: argparse.Namespace) -> bool:
    """Write the plan as a CSV, and return True."""
    dim = 2 ** checks.integer("--qubits", arguments.qubits, 1, MAX_QUBITS)
    path = arguments.output
    if path is not None and path.exists() and not arguments.force:
        raise ValueError(f"{path} exists and may hold counts. Choose another name, or pass --force.")
    settings = _planned_settings(arguments, dim)
    lines = csv_lines(Sheet(settings), arguments.layout)
    if path is None:
        sys.stdout.writelines(lines)
    else:
        write_lines(path, lines)
        print(f"Wrote {len(settings):,} settings to {path}. Fill in the counts, then run: qsuper fit {path}")
    return True


def _add_demo(commands: Any) -> argparse.ArgumentParser:
    """Add the command `demo`, and return its parser."""
    demo = commands.add_parser("demo", help="simulate and recover a channel, a Lindbladian and a spin chain")
    demo.add_argument("--qubits", type=int, default=6, choices=range(2, 11), metavar="N", help="2 to 10 (default 6)")
    demo.set_defaults(run=lambda arguments: run_demo(arguments.qubits, arguments.seed))
    return demo


def _add_plan(commands: Any) -> argparse.ArgumentParser:
    """Add the command `plan`, and return its parser."""
    plan = commands.add_parser("plan", help="write the settings to measure, as a CSV to fill in")
    plan.add_argument("--qubits", type=int, required=True, metavar="N", help="how many qubits the gate acts on")
    plan.add_argument("--rank", type=int, help="the highest rank to plan for (default 4)")
    plan.add_argument("--circuits", type=int, help="how many settings (default: enough for the rank)")
    plan.add_argument("--calibrate", action="store_true", help="add the settings to measure with no gate")
    lengths = plan.add_mutually_exclusive_group()
    lengths.add_argument(
        "--max-repeats", type=int, metavar="M", help="apply the gate up to M times; 0 times calibrates"
    )
    lengths.add_argument("--times", type=float, nargs="+", metavar="T", help="delays for a Lindbladian; 0 calibrates")
    layouts = plan.add_mutually_exclusive_group()
    for name, meaning in (
        ("wide", "one column for each outcome"),
        ("compact", "list only each setting's first outcome"),
    ):
        layouts.add_argument(f"--{name}", dest="layout", action="store_const", const=name, default="long", help=meaning)
    plan.add_argument("-o", "--output", type=Path, metavar="FILE", help="where to write (default: standard output)")
    plan.add_argument("--force", action="store_true", help="replace the output if it exists")
    plan.set_defaults(run=_run_plan)
    return plan


def _add_fit(commands: Any) -> argparse.ArgumentParser:
    """Add the command `fit`, and return its parser."""
    fit = commands.add_parser("fit", help="recover a map from a file")
    fit.add_argument("file", type=Path, metavar="FILE", help="a counts CSV, Qiskit's JSON, or a dataset saved as .npz")
    fit.add_argument("--rank", type=_rank, default="auto", help="the most operators to use (default auto)")
    fit.add_argument("--kind", default="auto", choices=("auto", *CONSTRAINTS), help="the constraint (default auto)")
    fit.add_argument(
        "--target", metavar="GATE", help="a name such as cx, or a unitary as CSV or .npy, or a map as .npz"
    )
    fit.add_argument(
        "--samples", type=int, default=40, help="refits for the fidelity's interval; 0 for none (default 40)"
    )
    fit.add_argument("--terms", nargs="*", metavar="LABEL", help="for a scan, the Pauli labels that H is a sum of")
    fit.add_argument("--readout", type=_assignment, nargs="+", metavar="P10,P01", help="for each qubit, leftmost first")
    fit.add_argument("--preparation-basis", choices=PREPARATIONS, help="for Qiskit's JSON, where it is unclear")
    fit.add_argument("--save", type=Path, metavar="FILE", help="keep the fit as .npz")
    fit.add_argument("--plot", type=Path, metavar="FILE", help="draw a summary as .png, .pdf or .svg")
    fit.add_argument("--json", action="store_true", help="print JSON")
    fit.add_argument("--threads", type=int, help="how many cores to use (default: all)")
    fit.set_defaults(run=run_fit)
    return fit


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line. Each command sets `run` to the function that carries it out."""
    parser = argparse.ArgumentParser(
        prog="qsuper",
        description="Learn low-rank quantum channels and Lindbladians from few measurements.",
        epilog="Exit codes: 0 ok, 1 the fit is not ok, 2 bad input, 3 a fault in qsuper, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"qsuper {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for add_command in (_add_demo, _add_plan, _add_fit):
        command = add_command(commands)
        command.add_argument("--seed", type=int, default=0, help="for the random choices (default 0)")
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"qsuper: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", "The fit is not ok", FitWarning)  # the report says so itself
            return OK if arguments.run(arguments) else NOT_OK
    except KeyboardInterrupt:
        print("qsuper: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        return INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        reason = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        print(f"qsuper: error: {reason}", file=sys.stderr)
        return BAD_INPUT
    except Exception as error:
        print(f"qsuper: internal error, please report it: {type(error).__name__}: {error}", file=sys.stderr)
        return INTERNAL_ERROR
