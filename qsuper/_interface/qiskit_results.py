"""Process-tomography results of qiskit-experiments, live or saved as JSON. Reading them needs no Qiskit."""

import json
import numbers
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qsuper._interface.tally import Tally
from qsuper._support import checks
from qsuper._values.dataset import Dataset
from qsuper._values.paulis import AXES, STATES

PREPARATIONS = {"pauli": ("Z+", "Z-", "X+", "Y+"), "pauli6": STATES}
_CLASSES = {"PauliPreparationBasis": "pauli", "Pauli6PreparationBasis": "pauli6"}
_ENOUGH_INDICES = 12  # a full single-qubit experiment; so many from six states would hardly miss both of Y


def _is_whole(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= float(value) < 2**63 and value % 1 == 0
    )


def _indices(metadata: Mapping[str, Any], key: str, limit: int) -> list[int]:
    value = metadata.get(key)
    if value is None:
        raise ValueError(f"its metadata has no {key!r}, so it is not a circuit of a ProcessTomography experiment")
    if not isinstance(value, Sequence) or not value or not all(_is_whole(entry) and entry < limit for entry in value):
        raise ValueError(f"{key} is {checks.brief(value)}, but must list integers from 0 to {limit - 1}")
    return [int(entry) for entry in value]


def outcome_counts(counts: Any, clbits: Sequence[int]) -> list[tuple[int, int]]:
    """Qiskit's counts, with binary or hexadecimal keys, as (outcome on those bits, count)."""
    if not isinstance(counts, Mapping):
        raise ValueError(f"its counts are {checks.brief(counts)}, but must map outcomes to numbers")
    pairs = []
    for key, count in counts.items():
        text = key.replace(" ", "") if isinstance(key, str) else ""
        if re.fullmatch("0x[0-9a-fA-F]+", text):
            register = int(text, 16)
        elif re.fullmatch("[01]+", text) and len(text) > max(clbits):
            register = int(text, 2)
        else:
            raise ValueError(f"the outcome {checks.brief(key)} must be hexadecimal, or at least {max(clbits) + 1} bits")
        if not _is_whole(count):
            raise ValueError(f"the count of {key!r} is {checks.brief(count)}, but must be a whole number, not negative")
        pairs.append((sum((register >> bit & 1) << place for place, bit in enumerate(clbits)), int(count)))
    return pairs


def _circuit(record: Any) -> tuple[list[int], list[int], list[tuple[int, int]]]:
    if not isinstance(record, Mapping):
        raise ValueError(f"it is {checks.brief(record)}, but must have counts and metadata")
    header, body = record.get("header", record), record.get("data", record)
    metadata = header.get("metadata") if isinstance(header, Mapping) else None
    if not isinstance(metadata, Mapping) or not isinstance(body, Mapping):
        raise ValueError("it has no metadata, so its setting is unknown")
    if metadata.get("cond_clbits"):
        raise ValueError("conditional tomography is not supported")
    prepared, measured = _indices(metadata, "p_idx", len(STATES)), _indices(metadata, "m_idx", len(AXES))
    clbits = sorted(set(_indices(metadata, "clbits", 2**16)))
    if len(clbits) != len(measured):
        raise ValueError(f"clbits is {checks.brief(clbits)}, but must have a bit for each of {len(measured)} qubits")
    return prepared, measured, outcome_counts(body.get("counts"), clbits)


def _states(source: str, indices: list[int], stated: str | None) -> tuple[str, ...]:
    """Index 3 is Y+ in the Pauli basis and X- in Pauli6, and the records do not say which was used."""
    if stated is None:
        if max(indices) == 3 and len(indices) < _ENOUGH_INDICES:
            raise ValueError(
                f"{source}: too few settings to tell their basis. Pass preparation_basis='pauli' or 'pauli6'."
            )
        stated = "pauli6" if max(indices) > 3 else "pauli"
    states = PREPARATIONS[checks.choice("preparation_basis", stated, PREPARATIONS)]
    if max(indices) >= len(states):
        raise ValueError(f"{source}: preparation {max(indices)} is not in the basis {stated!r}. Pass 'pauli6'.")
    return states


def read_records(source: str, records: Any, preparation_basis: str | None, readout: Any) -> Dataset:
    if isinstance(records, Mapping):
        records = records.get("results", records.get("data"))
    if not isinstance(records, list | tuple) or not records:
        raise ValueError(f"{source}: found no circuit results. It must hold experiment_data.data() or a Result's dict.")
    circuits, tally, index = [], Tally(), 0
    try:
        for index in range(len(records)):
            circuits.append(_circuit(records[index]))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{source}, circuit {index}: {error}.") from None
    states = _states(source, [state for prepared, _, _ in circuits for state in prepared], preparation_basis)
    for index, (prepared, measured, counts) in enumerate(circuits):
        try:
            # Qiskit lists qubits from the last Kronecker factor.
            outcomes = tally.open(" ".join(states[i] for i in prepared[::-1]), "".join(AXES[i] for i in measured[::-1]))
            for outcome, count in counts:
                tally.add(outcomes, outcome, count)
        except ValueError as error:
            raise ValueError(f"{source}, circuit {index}: {error}.") from None
    if not tally:
        raise ValueError(f"{source}: every circuit is without counts. Wait for the job to finish.")
    return tally.dataset(source, readout)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key, value) != value:
            raise ValueError(f"the key {checks.brief(key)} appears twice in one object, with different values")
    return fields


def read_json(path: Path, text: str, preparation_basis: str | None, readout: Any) -> Dataset:
    try:
        records = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Save it again.") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: not a usable JSON file: {error}.") from None
    return read_records(str(path), records, preparation_basis, readout)


def from_qiskit(experiment_data: Any, *, preparation_basis: str | None = None, readout: Any = None) -> Dataset:
    """The counts of a finished qiskit-experiments ProcessTomography, on any subset of settings and qubits.

    Args:
        experiment_data: The ExperimentData, or the list that its data() gives.
        preparation_basis: "pauli" or "pauli6". By default the experiment's own, or else what the indices show.
        readout: Assignment matrices as for CountsDesign, so Qiskit's highest qubit first.
    """
    if hasattr(experiment_data, "block_for_results"):
        experiment_data.block_for_results()
    options = getattr(getattr(getattr(experiment_data, "experiment", None), "analysis", None), "options", None)
    for role, supported in (("preparation", _CLASSES), ("measurement", ["PauliMeasurementBasis"])):
        basis = getattr(options, f"{role}_basis", None)
        if basis is not None and type(basis).__name__ not in supported:
            raise ValueError(f"The {role} basis must be {' or '.join(supported)}; got {checks.brief(basis)}.")
    own = _CLASSES.get(type(getattr(options, "preparation_basis", None)).__name__)
    records = experiment_data.data() if callable(getattr(experiment_data, "data", None)) else experiment_data
    if not isinstance(records, list | tuple | Mapping):
        raise TypeError(f"experiment_data must be an ExperimentData; got {type(experiment_data).__name__}.")
    return read_records("experiment_data", records, preparation_basis or own, readout)
