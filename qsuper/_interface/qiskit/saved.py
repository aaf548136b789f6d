"""JSON from Qiskit's encoders. It is read as plain data, and no class that it names is ever loaded."""

import base64
import io
import json
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsuper._interface.files.archive import read_npy
from qsuper._interface.files.disk import MAX_TEXT_BYTES, read_text
from qsuper._interface.qiskit.records import IQ_POINTS, Context, read_records
from qsuper._interface.qiskit.results import SWEEP
from qsuper._support import checks
from qsuper._support.arrays import Array

_PREPARATION_CLASSES = {"PauliPreparationBasis": "pauli", "Pauli6PreparationBasis": "pauli6"}
_MALFORMED = (KeyError, IndexError, TypeError, AttributeError, OverflowError, RecursionError, zlib.error)
"""What reading raises where the JSON has another structure than Qiskit's encoders write."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the fields of a JSON object, and refuse a key that has two different values."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        first = fields.setdefault(key, value)
        if first is not value and first != value:
            raise ValueError(f"the key {checks.brief(key)} appears twice in one object, with different values")
    return fields


def _unwrapped(value: Any) -> Any:
    """Return the contents of an encoded object, or any other value as it is."""
    while isinstance(value, Mapping) and "__type__" in value and "__value__" in value:
        value = value["__value__"]["settings"] if value["__type__"] == "object" else value["__value__"]
    return value["_container"] if isinstance(value, Mapping) and "_container" in value else value


def _array(value: Any) -> Array:
    """Return an array that is saved as a list, or as an .npy file in base 64, which may be compressed."""
    value = _unwrapped(value)
    if isinstance(value, list):
        return np.array(value)
    if isinstance(value, str):
        value = {"encoded": value, "compressed": True}
    text = value["encoded"]
    is_compressed = value["compressed"]
    raw = base64.standard_b64decode(text)
    if is_compressed:
        raw = zlib.decompressobj().decompress(raw, MAX_TEXT_BYTES)
    try:
        return read_npy(io.BytesIO(raw), len(raw))
    except Exception as error:  # NumPy's header parser has errors of its own
        raise ValueError(f"an array is damaged: {error}") from None


def _register_bits(register: Any) -> Array:
    """Return the bits, (shots, bits), of a saved BitArray, the highest first."""
    packed = _array(register["array"]).astype(np.uint8)
    return np.unpackbits(packed, axis=1)[:, -register["num_bits"] :]


def _pub_record(result: Mapping[str, Any]) -> dict[str, Any]:
    """Return the counts and the metadata of one circuit in a Sampler's result."""
    data = _unwrapped(result["data"])
    if data.get("shape"):
        raise ValueError(SWEEP)
    fields = [data["fields"][name] for name in reversed(data["field_names"])]
    if any(isinstance(field, Mapping) and field.get("__type__") == "ndarray" for field in fields):
        raise ValueError(IQ_POINTS)
    registers = [_unwrapped(field) for field in fields]
    bits = np.hstack([_register_bits(register) for register in registers])
    counts = Counter((row + ord("0")).tobytes().decode() for row in bits)
    return {"counts": counts, "metadata": _unwrapped(result["metadata"]).get("circuit_metadata")}


def _walk(value: Any) -> Iterator[Any]:
    """Yield the record of each circuit within nested results. What is not recognised is yielded as it is."""
    value = _unwrapped(value)
    if isinstance(value, list):
        for part in value:
            yield from _walk(part)
        return
    if not isinstance(value, Mapping) or "counts" in value or ("header" in value and "results" not in value):
        yield value
        return
    for key in ("_result_data", "pub_results", "results"):
        if key in value:
            yield from _walk(value[key])
            return
    data = _unwrapped(value.get("data"))
    if isinstance(data, list):
        yield from _walk(data)
    elif isinstance(data, Mapping) and "fields" in data:
        yield _pub_record(value)
    else:
        yield value


def records_in(source: str, value: Any) -> list[Any]:
    """Return the records of all circuits, however many jobs they came from."""
    try:
        return list(_walk(value))
    except _MALFORMED as error:
        raise ValueError(f"{source}: its results are not as Qiskit's encoders write them ({error!r}).") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}.") from None


def _objects(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name of the class, and the settings, of every encoded object within a value."""
    if isinstance(value, Mapping):
        if value.get("__type__") == "object":
            contents = value["__value__"]
            yield contents["class"]["__value__"]["name"], contents["settings"]
        for part in value.values():
            yield from _objects(part)
    elif isinstance(value, list):
        for part in value:
            yield from _objects(part)


def _measured_qubits(metadata: Any, path: tuple[int, ...]) -> list[int] | None:
    """Return the physical qubits that the experiment at a path measures, or None if they were not saved."""
    for place in path:
        metadata = metadata["component_metadata"][place]
    qubits = metadata.get("m_qubits", metadata.get("physical_qubits"))
    return None if qubits is None else [int(qubit) for qubit in _unwrapped(qubits)]


def _mitigator_readout(mitigator: Any, qubits: list[int]) -> list[Array]:
    """Return a saved mitigator's assignment matrices, last qubit first. One that it does not cover is ideal."""
    matrices = _unwrapped(mitigator["assignment_matrices"])
    covered = _unwrapped(mitigator["qubits"])
    if not isinstance(covered, list):
        covered = list(range(len(matrices)))
    readout = []
    for qubit in reversed(qubits):
        readout.append(_array(matrices[covered.index(qubit)]) if qubit in covered else np.eye(2))
    return readout


def _context(saved: Any, path: tuple[int, ...], preparation_basis: str | None, readout: Any) -> Context:
    """Return what a saved ExperimentData tells of the experiment at a path. The caller's arguments outrank it."""
    if not (isinstance(saved, Mapping) and "_result_data" in saved):
        return Context(None, preparation_basis, readout)
    objects = list(_objects(saved.get("_experiment")))
    qubits = _measured_qubits(_unwrapped(saved["_db_data"])["metadata"], path)
    bases = {name for name, _ in objects if name.endswith("Basis")} - {"PauliMeasurementBasis"}
    mitigators = [settings for name, settings in objects if name == "LocalReadoutMitigator"]
    if not bases <= _PREPARATION_CLASSES.keys() or len(bases) > 1 or (mitigators and path):
        raise ValueError(
            f"it names the bases {sorted(bases)}, and {len(mitigators)} mitigators, which only Qiskit can sort out. "
            "Decode it with ExperimentDecoder, and pass the result to from_qiskit"
        )
    if mitigators and readout is None and qubits is not None:
        readout = _mitigator_readout(mitigators[0], qubits)
    saved_basis = _PREPARATION_CLASSES[bases.pop()] if bases else None
    return Context(None, preparation_basis or saved_basis, readout, qubits)


def _definition(run: Mapping[str, Any]) -> Any:
    """Return what runs of one experiment have in common: its arguments, but for the backend and the analysis."""
    config = _unwrapped(run.get("_experiment")) or {}
    options = {key: value for key, value in config.get("kwargs", {}).items() if key not in ("backend", "analysis")}
    return config.get("args"), options


def _runs(saved: Any) -> list[Any]:
    """Return each saved ExperimentData."""
    parts = [_unwrapped(part) for part in saved] if isinstance(saved, list) else [saved]
    return [part for part in parts if isinstance(part, Mapping) and "_result_data" in part]


def job_ids_in(source: str, value: Any) -> list[str]:
    """Return the jobs that each saved ExperimentData submitted, whether they finished or not."""
    try:
        entries = [_unwrapped(run.get("_db_data", {})) for run in _runs(_unwrapped(value))]
        return [str(job_id) for entry in entries for job_id in _unwrapped(entry.get("job_ids", ()))]
    except _MALFORMED as error:
        raise ValueError(f"{source}: its jobs are not as ExperimentEncoder writes them ({error!r}).") from None


def _first_run(saved: Any) -> Any:
    """Return the first saved ExperimentData, or None. Any others must repeat its experiment."""
    runs = _runs(saved)
    if len(runs) > 1 and any(_definition(run) != _definition(runs[0]) for run in runs):
        raise ValueError("it lists experiments with different gates, qubits or bases. Save each in a file of its own")
    return runs[0] if runs else None


def read_json(path: Path, preparation_basis: str | None, readout: Any) -> Any:
    """Return the dataset in a file of Qiskit's JSON, or a list if it holds several tomographies."""
    text = read_text(path)
    try:
        saved = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Save it again.") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: not a usable JSON file: {error}.") from None

    def context_of(place: tuple[int, ...]) -> Context:
        try:
            return _context(_first_run(_unwrapped(saved)), place, preparation_basis, readout)
        except _MALFORMED as error:
            raise ValueError(f"{path}: its experiment is not as ExperimentEncoder writes it ({error!r}).") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}.") from None

    return read_records(str(path), records_in(str(path), saved), context_of, job_ids_in(str(path), saved))
