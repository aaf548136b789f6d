"""From a backend to a dataset in one call."""

from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign, stated_apparatus
from qsuper._designs.dataset import Dataset, checked_times, placed_on
from qsuper._designs.design import Design
from qsuper._fitting.calibrate import Run, fit_bench
from qsuper._interface.qiskit.circuits import build_circuits, qubits_of, warn_of_entangling
from qsuper._interface.qiskit.jobs import Runner, collect
from qsuper._interface.qiskit.placement import Placement, as_groups
from qsuper._interface.qiskit.results import blockwise_dataset
from qsuper._interface.qiskit.timing import SECONDS, kept_by
from qsuper._models.bench import Bench
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.optional import require


def carry_counts(error: BaseException, datasets: Any) -> None:
    """Attach what was measured to an exception, as `.dataset`."""
    if datasets and not getattr(error, "dataset", None):
        error.add_note("The counts that were measured are kept in this exception's attribute `dataset`.")
    vars(error)["dataset"] = datasets


def _counts_dataset(design: CountsDesign, table: Array, times: Array | None = None, **more: Any) -> Dataset:
    """Return the dataset of counts, (circuits, outcomes), in which a circuit that has none is marked as missing."""
    is_missing = ~table.any(axis=1, keepdims=True)
    values = np.ma.MaskedArray(table, np.broadcast_to(is_missing, table.shape))
    shape = design.shape if times is None else (-1, *design.shape)
    return Dataset(design, values.reshape(shape), times=times, **more)


def _fitted_readout(plan: CountsDesign, counts: Array) -> Array | None:
    """Return the assignment matrices, (qubits, 2, 2), that fit the counts of a calibration."""
    nominal = stated_apparatus(plan)
    if nominal is None:
        return None
    found = fit_bench(nominal, [Run(plan, counts, counts.sum(axis=1))], tilted=False, mixed=False)
    return Bench(nominal, nominal).apparatus(found.blocks["bench"]).readout


def _dataset(
    design: Design, plan: CountsDesign | None, table: Array, times: Array | None, correct: bool = True
) -> Dataset | None:
    """Return the dataset of one group of qubits, or None if none of the design's circuits has counts.

    The table, (circuits, outcomes), holds the counts of the calibration's plan, and then those of the design.
    Expectation values have their readout corrected, unless `correct` is False.
    """
    plan_rows = 0 if plan is None else plan.shape[0]
    plan_counts, counts = np.split(table, [plan_rows])
    if not counts.any():
        return None
    if isinstance(design, CountsDesign):
        calibration = _counts_dataset(plan, plan_counts) if plan is not None and plan_counts.any() else None
        return _counts_dataset(design, counts, times, calibration=calibration)
    assert isinstance(design, BlockwiseDesign)
    readout = None
    if correct and plan is not None and plan_counts.any():
        readout = _fitted_readout(plan, plan_counts)
    return blockwise_dataset(design, counts, readout, times)


def run_placed(
    design: Design,
    placement: Placement,
    runner: Runner,
    shots: int,
    progress: bool | None,
    plan: CountsDesign | None = None,
    delays: Array | None = None,
    unit: str = "s",
) -> list[Dataset]:
    """Run the design, and the calibration's `plan` if there is one, and return a dataset for each group of qubits.

    An exception carries what there is of the datasets, if anything, as `.dataset`.
    """
    circuits = [] if plan is None else build_circuits(plan, placement, calibrates=True)
    if delays is None:
        circuits += build_circuits(design, placement)
    else:
        for delay in delays.tolist():
            circuits += build_circuits(design, placement.waiting(delay * SECONDS[unit]), time=delay)
    table = np.zeros((len(placement.groups), len(circuits), design.dim), np.int64)

    def datasets(correct: bool = True) -> list[Dataset]:
        found = [_dataset(design, plan, counts, delays, correct) for counts in table]
        return [placed_on(data, group) for data, group in zip(found, placement.groups, strict=True) if data is not None]

    _dataset(design, plan, table[0] + 1, delays)  # whatever would refuse the counts must do so before they are paid for
    try:
        collect(runner, circuits, shots, table, progress)
        found = datasets()
    except BaseException as error:
        try:
            carry_counts(error, datasets() or None)
        except Exception:
            error.add_note("The readout could not be corrected, so the values are as they were read.")
            carry_counts(error, datasets(correct=False) or None)
        raise
    if not found:
        raise RuntimeError("The jobs that finished hold only circuits of the calibration. Run the design again.")
    return found


def _checked_delays(times: Any, unit: str, design: Design, backend: Any) -> Array:
    """Return the times, in their own unit, rounded to the backend's clock."""
    seconds = SECONDS[checks.choice("unit", unit, SECONDS)]
    wanted = checked_times(times, design)
    kept = kept_by(backend, wanted * seconds) / seconds
    if not kept.any():
        raise ValueError(
            f"times reach only {wanted.max():g} {unit}, which the backend's clock rounds to 0. Check unit."
        )
    return kept


def qiskit_run(
    design: Design,
    circuit: Any,
    backend: Any,
    *,
    shots: int,
    qubits: Any = None,
    calibrate: bool = True,
    times: Any = None,
    unit: str = "us",
    progress: bool | None = None,
) -> Any:
    """Run a design around a circuit, shuffled and in jobs within the backend's limits, and return the Dataset.

    If a later job fails, a warning names it, and the dataset keeps the counts of the finished jobs. After Ctrl-C
    or any other failure, the exception carries them as `.dataset`.

    Args:
        backend: A backend or a SamplerV2.
        shots: For each circuit.
        qubits: As for `qiskit_circuits`. With several groups, such as [[0, 1], [2, 3]], the design runs on all of
            them at once, and the result is a list of Datasets.
        calibrate: Whether to run `CountsDesign.for_calibration` too, unless the design has circuits of no
            repeats. For a BlockwiseDesign it corrects the readout.
        times: For a Lindbladian, the delays to wait in place of a gate; `circuit` must then be None or empty.
            They are rounded to the backend's clock, and the dataset has the rounded ones.
        unit: That of the times: "s", "ms", "us" or "ns".
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
    """
    runner = Runner(backend)
    shots = checks.integer("shots", shots, 1)
    count = qubits_of(design)
    progress = checks.optional_flag("progress", progress)
    groups = as_groups(qubits)
    if times is not None:
        if circuit is not None and getattr(circuit, "data", True):
            raise ValueError("With times, circuit must be None or empty, since the delays take its place.")
        circuit = require("qiskit").QuantumCircuit(count)
        times = _checked_delays(times, unit, design, runner.backend)
    if groups is None:
        placement = Placement(circuit, count, runner.backend, qubits)
    else:
        placement = Placement.of_groups([circuit] * len(groups), count, runner.backend, groups)
    if placement.gate.parameters:
        raise ValueError(
            f"circuit has the free parameter {placement.gate.parameters[0]}. Bind it: a sweep is no one gate."
        )
    warn_of_entangling(design)
    has_own_calibration = isinstance(design, CountsDesign) and not design.repeats.all()
    calibrates = checks.optional_flag("calibrate", calibrate) and not has_own_calibration
    plan = CountsDesign.for_calibration(design.dim) if calibrates else None
    try:
        datasets = run_placed(design, placement, runner, shots, progress, plan, times, unit)
    except BaseException as error:
        kept = getattr(error, "dataset", None)
        carry_counts(error, kept[0] if kept and groups is None else kept)
        raise
    return datasets[0] if groups is None else datasets
