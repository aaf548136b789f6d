"""Live results of qiskit-experiments."""

from collections.abc import Mapping
from typing import Any

from qsuper._interface.qiskit.bases import Placed
from qsuper._interface.qiskit.records import Context, read_records
from qsuper._interface.qiskit.results import circuit_results
from qsuper._interface.qiskit.saved import records_in


def _basis(experiment: Any, role: str) -> Placed | None:
    """The experiment's own, unless its analysis knows of errors in it, as a basis with a mitigator does."""
    own = getattr(experiment, f"_{role[:4]}_circ_basis", None)
    fitted = getattr(getattr(getattr(experiment, "analysis", None), "options", None), f"{role}_basis", None)
    if own is None or getattr(fitted, "_qubit_povms", None) or getattr(fitted, "_qubit_states", None):
        own = fitted
    qubits = getattr(experiment, f"_{role[:4]}_physical_qubits", None)
    return None if own is None or not qubits else Placed(own, qubits)


def _context(experiment: Any, path: tuple[int, ...], preparation_basis: str | None, readout: Any) -> Context:
    for place in path:
        experiment = experiment.component_experiment(place) if hasattr(experiment, "component_experiment") else None
    preparation, measurement = _basis(experiment, "preparation"), _basis(experiment, "measurement")
    if preparation is None or measurement is None:
        return Context(None, preparation_basis, readout, getattr(experiment, "physical_qubits", None))
    return Context((preparation, measurement), None, readout, measurement.qubits)


def _records(value: Any) -> list[Any]:
    if hasattr(value, "block_for_results"):
        return list(value.block_for_results().data())
    if isinstance(value, list | tuple):
        return [record for part in value for record in _records(part)]
    if isinstance(value, Mapping):
        return records_in("experiment_data", value)
    if callable(getattr(value, "data", None)):
        return list(value.data())
    return [{"counts": counts, "metadata": metadata} for counts, metadata in circuit_results("experiment_data", value)]


def from_qiskit(experiment_data: Any, *, preparation_basis: str | None = None, readout: Any = None) -> Any:
    """The counts of a finished ProcessTomography as a Dataset, in the experiment's own bases.

    A mitigator in the measurement basis becomes the readout, and the readout circuits of a MitigatedProcessTomography
    become the calibration. A batch or parallel experiment with several tomographies gives a list of datasets.

    Args:
        experiment_data: The ExperimentData, the list that its data() gives, or the results of one or several jobs.
        preparation_basis: "pauli" or "pauli6", for results that come without their experiment.
        readout: Assignment matrices as for CountsDesign, so Qiskit's highest qubit first.
    """
    parts = experiment_data if isinstance(experiment_data, list | tuple) else [experiment_data]
    experiments = [part.experiment for part in parts if getattr(part, "experiment", None) is not None]
    described = [
        (
            type(one),
            one.physical_qubits,
            getattr(one, "_circuit", None),
            repr(_basis(one, "preparation")),
            repr(_basis(one, "measurement")),
        )
        for one in experiments
    ]
    if any(description != described[0] for description in described):
        raise ValueError(
            "experiment_data lists experiments with different gates, qubits or bases. Read each on its own."
        )
    experiment = experiments[0] if experiments else None
    records = _records(experiment_data)
    return read_records("experiment_data", records, lambda path: _context(experiment, path, preparation_basis, readout))
