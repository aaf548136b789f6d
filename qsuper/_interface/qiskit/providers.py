"""What a provider does to circuits between their submission and the qubits."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

_CHANGES = {
    "twirling.enable_gates": "twirls the gates, which turns their coherent errors and decay into Pauli errors",
    "twirling.enable_measure": "twirls the measurements, which averages the two misreadings of each qubit",
    "dynamical_decoupling.enable": "adds dynamical decoupling, whose pulses hide detuning and change T1 and T2",
}
"""The options of IBM's Sampler that change what is measured, and how."""


def _option(sampler: Any, path: str) -> Any:
    """Return the Sampler's option at a dotted path, or None if it has no such option."""
    value = getattr(sampler, "options", None)
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value


def check_options(sampler: Any) -> None:
    """Refuse a Sampler that would give no counts, and warn of each option that changes the circuits."""
    meas_type = _option(sampler, "execution.meas_type")
    if meas_type in ("kerneled", "avg_kerneled"):
        raise ValueError(
            f"backend has options.execution.meas_type={meas_type!r}, which gives IQ points and no counts. "
            "Set it to 'classified'."
        )
    for path, change in _CHANGES.items():
        if _option(sampler, path) is True:  # one that is unset has a placeholder
            warnings.warn(f"The Sampler {change}. Unless that is meant, set options.{path} = False.", stacklevel=4)


def warn_of_seed(sampler: Any, backend: Any) -> None:
    """Warn if a Sampler has a seed, with which it starts every job afresh; or without a backend, every circuit."""
    paths = ("seed_simulator", "simulator.seed_simulator", "run_options.seed_simulator")
    seeds = [getattr(sampler, "seed", None), *(_option(sampler, path) for path in paths)]
    if any(isinstance(seed, numbers.Integral) for seed in seeds):
        warnings.warn(
            f"The Sampler has a seed, so it gives every {'circuit' if backend is None else 'job'} the same random "
            "numbers, and the error bars do not hold. Leave the seed out, or pass a seeded backend in its place.",
            stacklevel=6,
        )


def _is_a(backend: Any, name: str) -> bool:
    """Return whether the backend derives from a class of this name, without importing its provider."""
    return any(base.__name__ == name for base in type(backend).__mro__)


def _against_recompiling(backend: Any) -> str | None:
    """Return the remedy if the backend's service compiles circuits again without their barriers."""
    if _is_a(backend, "IonQBackend") and backend.gateset() != "native":
        return "Get the backend with gateset='native'."
    if _is_a(backend, "BraketAwsBackend"):
        device_type = getattr(getattr(backend, "_device", None), "type", None)
        if getattr(device_type, "name", None) != "SIMULATOR":
            return "Run the circuits of qiskit_circuits with verbatim=True, and read them with qiskit_dataset."
    return None


def warn_of_recompiling(backend: Any, stacklevel: int) -> None:
    remedy = _against_recompiling(backend)
    if remedy is not None:
        warnings.warn(
            f"The provider of the backend {backend.name!r} drops barriers and compiles the circuits again. It may "
            f"cancel repeats, or merge the gate with its preparation, and the gate then looks too good. {remedy}",
            stacklevel=stacklevel + 1,
        )


def transpiler_options(backend: Any, optimise: bool) -> dict[str, Any]:
    """Return the options with which a piece of a circuit keeps its unitary."""
    options = {"optimization_level": int(optimise), "layout_method": "trivial", "seed_transpiler": 0}
    if _is_a(backend, "IQMBackendBase"):
        # IQM's default stage may drop a last RZ, as if a measurement came next. Here another piece does.
        options["scheduling_method"] = "move_routing_exact_global_phase" if optimise else "only_move_routing"
    return options
