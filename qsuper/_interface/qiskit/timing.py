"""Delays on a backend's clock."""

import math
from typing import Any

import numpy as np

from qsuper._support.arrays import Array
from qsuper._support.optional import require

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def kept_by(backend: Any, seconds: Array) -> Array:
    """Return the nearest durations, in seconds, that the backend's clock can keep."""
    if getattr(backend, "dt", None) is None:
        return seconds
    limits = backend.target.timing_constraints()
    step = backend.dt * math.lcm(limits.granularity, limits.pulse_alignment, limits.acquire_alignment)
    return step * np.rint(seconds / step)


def in_ticks(circuit: Any, backend: Any) -> Any:
    """Return the circuit with its delays in whole ticks. The transpiler would stretch others, or refuse them."""
    if getattr(backend, "dt", None) is None or "delay" not in circuit.count_ops():
        return circuit
    circuit = circuit.copy()
    for place, step in enumerate(circuit.data):
        if step.name == "delay" and step.operation.unit in SECONDS and not step.is_parameterized():
            seconds = np.array(step.operation.duration * SECONDS[step.operation.unit])
            ticks = round(kept_by(backend, seconds) / backend.dt)
            circuit.data[place] = step.replace(operation=require("qiskit.circuit").Delay(ticks))
    return circuit
