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
from qsuper._interface.qiskit.records import Context, read_records
from qsuper._interface.qiskit.results import SWEEP
from qsuper._support import checks
from qsuper._support.arrays import Array

_PREPARATION_CLASSES = {"PauliPreparationBasis": "pauli", "Pauli6PreparationBasis": "pauli6"}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key, value) is not value and fields[key] != value:
            raise ValueError(f"the key {checks.brief(key)} appears twice in one object, with different values")
    return fields


def _unwrapped(value: Any) -> Any:
    """The contents of an encoded object."""
    while isinstance(value, Mapping) and "__type__" in value and "__value__" in value:
        value = value["__value__"]["settings"] if value["__type__"] == "object" else value["__value__"]
    return value["_container"] if isinstance(value, Mapping) and "_container" in value else value


def _array(value: Any) -> Array:
    if isinstance(value := _unwrapped(value), list):
        return np.array(value)
    text, compressed = (value, True) if isinstance(value, str) else (value["encoded"], value["compressed"])
    raw = base64.standard_b64decode(text)
    raw = zlib.decompressobj().decompress(raw, MAX_TEXT_BYTES) if compressed else raw
    try:
        return read_npy(io.BytesIO(raw), len(raw))
    except Exception as error:  # NumPy's header parser has errors of its own
        raise ValueError(f"an array is damaged: {error}") from None


def _pub_record(result: Mapping[str, Any]) -> dict[str, Any]:
    data = _unwrapped(result["data"])
    if data.get("shape"):
        raise ValueError(SWEEP)
    registers = [_unwrapped(data["fields"][name]) for name in reversed(data["field_names"])]
    bits = np.hstack(
        [np.unpackbits(_array(one["array"]).astype(np.uint8), axis=1)[:, -one["num_bits"] :] for one in registers]
    )
    counts = Counter((row + ord("0")).tobytes().decode() for row in bits)
    return {"counts": counts, "metadata": _unwrapped(result["metadata"]).get("circuit_metadata")}


def _walk(value: Any) -> Iterator[Any]:
    if isinstance(value := _unwrapped(value), list):
        for part in value:
            yield from _walk(part)
    elif not isinstance(value, Mapping) or "counts" in value or "header" in value and "results" not in value:
        yield value
    elif key := next((key for key in ("_result_data", "pub_results", "results") if key in value), None):
        yield from _walk(value[key])
    elif isinstance(data := _unwrapped(value.get("data")), list):
        yield from _walk(data)
    else:
        yield _pub_record(value) if isinstance(data, Mapping) and "fields" in data else value


def records_in(source: str, value: Any) -> list[Any]:
    """The results of all circuits, however many jobs they came from."""
    try:
        return list(_walk(value))
    except (KeyError, IndexError, TypeError, AttributeError, OverflowError, RecursionError, zlib.error) as error:
        raise ValueError(f"{source}: its results are not as Qiskit's encoders write them ({error!r}).") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}.") from None


def _objects(value: Any) -> Iterator[tuple[str, Any]]:
    """The class and the settings of every encoded object within."""
    if isinstance(value, Mapping) and value.get("__type__") == "object":
        yield value["__value__"]["class"]["__value__"]["name"], value["__value__"]["settings"]
    for part in value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ():
        yield from _objects(part)


def _measured_qubits(metadata: Any, path: tuple[int, ...]) -> list[int] | None:
    for place in path:
        metadata = metadata["component_metadata"][place]
    qubits = metadata.get("m_qubits", metadata.get("physical_qubits"))
    return None if qubits is None else [int(qubit) for qubit in _unwrapped(qubits)]


def _context(saved: Any, path: tuple[int, ...], preparation_basis: str | None, readout: Any) -> Context:
    """From the experiment that an ExperimentData was saved with."""
    if not (isinstance(saved, Mapping) and "_result_data" in saved):
        return Context(None, preparation_basis, readout)
    objects, qubits = (
        list(_objects(saved.get("_experiment"))),
        _measured_qubits(_unwrapped(saved["_db_data"])["metadata"], path),
    )
    bases = {name for name, _ in objects if name.endswith("Basis")} - {"PauliMeasurementBasis"}
    mitigators = [settings for name, settings in objects if name == "LocalReadoutMitigator"]
    if not bases <= _PREPARATION_CLASSES.keys() or len(bases) > 1 or (mitigators and path):
        raise ValueError(
            f"it names the bases {sorted(bases)}, and {len(mitigators)} mitigators, which only Qiskit can sort out. "
            "Decode it with ExperimentDecoder, and pass the result to from_qiskit"
        )
    if mitigators and readout is None and qubits is not None:
        matrices, own = _unwrapped(mitigators[0]["assignment_matrices"]), _unwrapped(mitigators[0]["qubits"])
        own = own if isinstance(own, list) else list(range(len(matrices)))
        readout = [_array(matrices[own.index(qubit)]) if qubit in own else np.eye(2) for qubit in reversed(qubits)]
    return Context(None, preparation_basis or next(map(_PREPARATION_CLASSES.get, bases), None), readout, qubits)


def _definition(run: Mapping[str, Any]) -> Any:
    config = _unwrapped(run.get("_experiment")) or {}
    options = {key: value for key, value in config.get("kwargs", {}).items() if key not in ("backend", "analysis")}
    return config.get("args"), options


def _describing(saved: Any) -> Any:
    """The one that stands for all, in a list of ExperimentData that repeat an experiment."""
    parts = [_unwrapped(part) for part in saved] if isinstance(saved, list) else [saved]
    runs = [part for part in parts if isinstance(part, Mapping) and "_result_data" in part]
    if len(runs) > 1 and any(_definition(run) != _definition(runs[0]) for run in runs):
        raise ValueError("it lists experiments with different gates, qubits or bases. Save each in a file of its own")
    return runs[0] if runs else None


def read_json(path: Path, preparation_basis: str | None, readout: Any) -> Any:
    text = read_text(path)
    try:
        saved = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Save it again.") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: not a usable JSON file: {error}.") from None

    def context_of(place: tuple[int, ...]) -> Context:
        try:
            return _context(_describing(_unwrapped(saved)), place, preparation_basis, readout)
        except (KeyError, IndexError, TypeError, AttributeError, OverflowError, RecursionError, zlib.error) as error:
            raise ValueError(f"{path}: its experiment is not as ExperimentEncoder writes it ({error!r}).") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}.") from None

    return read_records(str(path), records_in(str(path), saved), context_of)
