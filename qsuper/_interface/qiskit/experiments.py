"""Live results of qiskit-experiments."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from qsuper._interface.qiskit.bases import Placed
from qsuper._interface.qiskit.records import Context, read_records
from qsuper._interface.qiskit.results import circuit_results
from qsuper._interface.qiskit.saved import job_ids_in, records_in


def _basis(experiment: Any, role: str) -> Placed | None:
    """Return an experiment's "preparation" or "measurement" basis on its qubits, or None if it has none.

    The basis of its analysis is preferred if it knows of errors, as one with a mitigator does.
    """
    prefix = "_prep" if role == "preparation" else "_meas"
    basis = getattr(experiment, f"{prefix}_circ_basis", None)
    analysis = getattr(experiment, "analysis", None)
    options = getattr(analysis, "options", None)
    fitted = getattr(options, f"{role}_basis", None)
    if basis is None or getattr(fitted, "_qubit_povms", None) or getattr(fitted, "_qubit_states", None):
        basis = fitted
    qubits = getattr(experiment, f"{prefix}_physical_qubits", None)
    if basis is None or not qubits:
        return None
    return Placed(basis, qubits)


def _context(experiment: Any, path: tuple[int, ...], preparation_basis: str | None, readout: Any) -> Context:
    """Return what is known of the experiment at `path` within a batch or parallel experiment."""
    for place in path:
        experiment = experiment.component_experiment(place) if hasattr(experiment, "component_experiment") else None
    preparation = _basis(experiment, "preparation")
    measurement = _basis(experiment, "measurement")
    if preparation is None or measurement is None:
        return Context(None, preparation_basis, readout, getattr(experiment, "physical_qubits", None))
    return Context((preparation, measurement), None, readout, measurement.qubits)


def _definition(experiment: Any) -> tuple[Any, ...]:
    """Return what runs of one experiment have in common: its class, qubits, gate and bases."""
    return (
        type(experiment),
        experiment.physical_qubits,
        getattr(experiment, "_circuit", None),
        repr(_basis(experiment, "preparation")),
        repr(_basis(experiment, "measurement")),
    )


def _records(value: Any) -> list[Any]:
    """Return a dictionary with the counts and the metadata of each circuit, from whatever `from_qiskit` takes."""
    if hasattr(value, "block_for_results"):
        return list(value.block_for_results().data())
    if isinstance(value, list | tuple):
        return [record for part in value for record in _records(part)]
    if isinstance(value, Mapping):
        return records_in("experiment_data", value)
    if callable(getattr(value, "data", None)):
        return list(value.data())
    return [{"counts": counts, "metadata": metadata} for counts, metadata in circuit_results("experiment_data", value)]


def _job_ids(value: Any) -> list[str]:
    """Return the jobs that each ExperimentData submitted, whether they finished or not."""
    if isinstance(value, list | tuple):
        return [job_id for part in value for job_id in _job_ids(part)]
    if isinstance(value, Mapping):
        return job_ids_in("experiment_data", value)
    return list(getattr(value, "job_ids", ()))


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
    definitions = [_definition(experiment) for experiment in experiments]
    if any(definition != definitions[0] for definition in definitions):
        raise ValueError(
            "experiment_data lists experiments with different gates, qubits or bases. Read each on its own."
        )
    experiment = experiments[0] if experiments else None
    records = _records(experiment_data)
    context_of = partial(_context, experiment, preparation_basis=preparation_basis, readout=readout)
    return read_records("experiment_data", records, context_of, _job_ids(experiment_data))
