"""From a backend to a dataset in one call."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, checked_times
from qsuper._designs.design import Design
from qsuper._fitting.calibrate import Run, fit_bench
from qsuper._interface.qiskit.circuits import build_circuits, qubits_of, warn_of_entangling
from qsuper._interface.qiskit.placement import Placement
from qsuper._interface.qiskit.results import blockwise_dataset, count_table
from qsuper._models.bench import Bench
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.optional import require
from qsuper._support.progress import bar

_CIRCUITS_IN_A_JOB = 300  # where the backend states no limit; a failure then costs little
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SHOTS_IN_A_JOB = 10**7  # over all its circuits, as IBM's service allows


class _Runner:
    """A backend or a Sampler, behind one call."""

    def __init__(self, given: Any) -> None:
        if not callable(getattr(given, "run", None)):
            raise TypeError(f"backend must be a Qiskit backend or a Sampler; got {type(given).__name__}.")
        self._given = self.backend = given
        if not hasattr(given, "target"):
            found = getattr(given, "backend", None) or getattr(given, "_backend", None)
            self.backend = found() if callable(found) else found
        elif type(given).__name__ == "IBMBackend":  # it runs nothing itself
            self._given = require("qiskit_ibm_runtime").SamplerV2(given)

    def jobs(self, circuits: int, shots: int) -> Iterator[tuple[slice, int]]:
        configuration = self.backend.configuration() if hasattr(self.backend, "configuration") else None
        most_shots = getattr(self.backend, "max_shots", None) or getattr(configuration, "max_shots", None) or shots
        most = getattr(self.backend, "max_circuits", None) or _CIRCUITS_IN_A_JOB
        size = max(1, min(most, _SHOTS_IN_A_JOB // min(shots, most_shots)))
        for first in range(0, circuits, size):
            for done in range(0, shots, most_shots):
                yield slice(first, first + size), min(most_shots, shots - done)

    def run(self, circuits: list[Any], shots: int) -> Any:
        return self._given.run(circuits, shots=shots).result()


def _collect(runner: _Runner, circuits: list[Any], dim: int, shots: int, needed: int, progress: bool | None) -> Array:
    """The counts of all circuits. Once more than `needed` have some, a failed job only ends the run early."""
    table = np.zeros((len(circuits), dim), np.int64)
    with bar(progress, "qiskit_run", " shots", len(circuits) * shots) as shown:
        for rows, count in runner.jobs(len(circuits), shots):
            try:
                table[rows] += count_table(runner.run(circuits[rows], count), dim)
            except Exception as error:
                if not table[needed:].any():
                    raise
                warnings.warn(
                    f"A job failed ({type(error).__name__}: {error}). The counts of the earlier jobs are kept, and "
                    f"{np.count_nonzero(~table.any(axis=1))} of {len(circuits)} circuits are marked as missing.",
                    stacklevel=3,
                )
                break
            if shown is not None:
                shown.update(len(circuits[rows]) * count)
    return table


def _delays(times: Array, seconds: float, backend: Any) -> tuple[Array, list[tuple[float, str]]]:
    """The times that the backend can keep, and each as a duration with its unit."""
    if (tick := getattr(backend, "dt", None)) is None:
        return times, [(time * seconds, "s") for time in times.tolist()]
    limits = backend.target.timing_constraints()
    step = math.lcm(limits.granularity, limits.pulse_alignment, limits.acquire_alignment)
    ticks = step * np.rint(times * seconds / tick / step).astype(np.int64)
    return ticks * tick / seconds, [(count, "dt") for count in ticks.tolist()]


def _masked(table: Array) -> Array:
    return np.ma.MaskedArray(table, np.broadcast_to(~table.any(axis=1, keepdims=True), table.shape))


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
) -> Dataset:
    """Run a design around a circuit, in jobs within the backend's limits, and return the Dataset.

    If a later job fails, a warning says so, and the dataset keeps the counts of the finished jobs.

    Args:
        backend: A backend or a SamplerV2.
        shots: For each circuit.
        qubits: As for `qiskit_circuits`.
        calibrate: Whether to run `CountsDesign.for_calibration` too, unless the design has circuits of no
            repeats. For a BlockwiseDesign it corrects the readout.
        times: For a Lindbladian, the delays to wait in place of a gate; `circuit` must then be None or empty.
            They are rounded to the backend's clock, and the dataset has the rounded ones.
        unit: That of the times: "s", "ms", "us" or "ns".
        progress: Whether to show a bar; by default, on a terminal or in a notebook.
    """
    runner, shots = _Runner(backend), checks.integer("shots", shots, 1)
    if times is not None:
        if circuit is not None and getattr(circuit, "data", True):
            raise ValueError("With times, circuit must be None or empty, since the delays take its place.")
        circuit = require("qiskit").QuantumCircuit(qubits_of(design))
    placement = Placement(circuit, qubits_of(design), runner.backend, qubits)
    if placement.gate.parameters:
        raise ValueError(
            f"circuit has the free parameter {placement.gate.parameters[0]}. Bind it: a sweep is no one gate."
        )
    warn_of_entangling(design)
    plan = CountsDesign.for_calibration(design.dim)
    has_own = isinstance(design, CountsDesign) and not design.repeats.all()
    calibrates = checks.optional_flag("calibrate", calibrate) and not has_own
    first = build_circuits(plan, placement, calibrates=True) if calibrates else []
    circuits = first.copy()
    if times is None:
        circuits += build_circuits(design, placement)
    else:
        times, delays = _delays(
            checked_times(times, design), _SECONDS[checks.choice("unit", unit, _SECONDS)], runner.backend
        )
        for time, delay in zip(times.tolist(), delays, strict=True):
            circuits += build_circuits(design, placement.waiting(*delay), time=time)
    table = _collect(runner, circuits, design.dim, shots, len(first), checks.optional_flag("progress", progress))
    known, counts = np.split(table, [len(first)])
    if not isinstance(design, BlockwiseDesign):
        values = _masked(counts).reshape(design.shape if times is None else (len(times), *design.shape))
        return Dataset(design, values, times=times, calibration=Dataset(plan, known) if first else None)
    readout, nominal = None, plan._apparatus
    if first and nominal is not None:
        found = fit_bench(nominal, [Run(plan, known, known.sum(axis=1))], tilted=False, mixed=False)
        readout = Bench(nominal, nominal).apparatus(found.blocks["bench"]).readout
    return blockwise_dataset(design, counts, readout, times)
