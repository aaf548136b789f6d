"""The results of single circuits, as plain dictionaries, sorted into experiments. This needs no Qiskit."""

import numbers
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, placed_on, with_changes
from qsuper._interface.files.tally import Tally, checked_count
from qsuper._interface.labelled import Setting, labelled_dataset
from qsuper._interface.qiskit.bases import Placed, design_of
from qsuper._maps.paulis import AXES, STATES
from qsuper._support import checks

PREPARATIONS = {"pauli": ("Z+", "Z-", "X+", "Y+"), "pauli6": STATES}
_ENOUGH_INDICES = 12  # a full single-qubit experiment; so many from six states would hardly miss both of Y
INDEX, QUBITS = "qsuper_index", "qsuper_qubits"
"""In a circuit's metadata: its place among the circuits, and the physical qubits of all its groups."""
_OWN_KEYS = {"p_idx", "m_idx", "clbits", "cond_clbits", "qsuper", "state_label", INDEX}


class Context(NamedTuple):
    """What is known of one experiment beside its circuits."""

    bases: tuple[Placed, Placed] | None = None
    preparation_basis: str | None = None
    readout: Any = None
    qubits: Sequence[int] | None = None
    """The physical qubits that it measures."""


def _is_whole(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= float(value) < 2**63 and value % 1 == 0
    )


def _indices(name: str, value: Any, limit: int) -> tuple[int, ...]:
    if value is None:
        raise ValueError(f"its metadata has no {name!r}, so it is not a circuit of a ProcessTomography experiment")
    if not isinstance(value, Sequence) or not value or not all(_is_whole(entry) and entry < limit for entry in value):
        raise ValueError(f"{name} is {checks.brief(value)}, but must list integers from 0 to {limit - 1}")
    return tuple(int(entry) for entry in value)


def outcome_counts(counts: Any, clbits: Sequence[int]) -> list[tuple[int, int]]:
    """Qiskit's counts, with binary or hexadecimal keys, as (outcome on those bits, count)."""
    if not isinstance(counts, Mapping):
        raise ValueError(f"its counts are {checks.brief(counts)}, but must map outcomes to numbers")
    pairs, in_order = [], list(clbits) == list(range(clbits[0], clbits[0] + len(clbits)))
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
        if in_order:
            outcome = (register >> clbits[0]) % 2 ** len(clbits)
        else:
            outcome = sum((register >> bit & 1) << place for place, bit in enumerate(clbits))
        pairs.append((outcome, checked_count(int(count))))
    return pairs


def _parts(metadata: Any, clbits: Sequence[int], path: tuple[int, ...]) -> Iterator[tuple[Any, Any, tuple[int, ...]]]:
    """The experiments within a circuit of a batch or parallel experiment, each with its bits and its place."""
    if not isinstance(metadata, Mapping):
        raise ValueError("it has no metadata, so its setting is unknown")
    if "qsuper" in metadata and QUBITS in metadata:
        size, qubits = _setting("qsuper", metadata)[2], _indices(QUBITS, metadata[QUBITS], 2**16)
        read = _indices("clbits", metadata.get("clbits"), len(clbits))
        for first in range(0, len(qubits), size):
            group = slice(first, first + size)
            yield {**metadata, "clbits": read[group], QUBITS: qubits[group]}, clbits, (*path, first // size)
        return
    if "composite_metadata" not in metadata:
        yield metadata, clbits, path
        return
    inner, places = metadata["composite_metadata"], _indices("composite_index", metadata.get("composite_index"), 2**16)
    shares = metadata.get("composite_clbits") or [None] * len(places)
    if not (isinstance(inner, list) and isinstance(shares, list) and len(inner) == len(shares) == len(places)):
        raise ValueError("its composite metadata does not list each experiment once")
    for own, place, share in zip(inner, places, shares, strict=True):
        bits = clbits if share is None else [clbits[bit] for bit in _indices("composite_clbits", share, len(clbits))]
        yield from _parts(own, bits, (*path, place))


@dataclass
class _Experiment:
    kind: str
    """ "tomography", "qsuper" for circuits that carry their labels, "readout", or "other"."""
    tally: Tally = field(default_factory=Tally)
    remarks: dict[int, dict[str, Any]] = field(default_factory=dict)

    def add(self, metadata: Mapping[str, Any], clbits: Sequence[int], counts: Any) -> None:
        if _kind(metadata) != self.kind:
            _indices("p_idx", None, 0)
        if self.kind == "other":
            return
        if metadata.get("cond_clbits"):
            raise ValueError("conditional tomography is not supported")
        setting, prepared, measured = _setting(self.kind, metadata)
        own = (
            range(measured)
            if self.kind == "readout"
            else sorted(set(_indices("clbits", metadata.get("clbits"), len(clbits))))
        )
        if len(own) != measured or measured > len(clbits):
            raise ValueError(f"clbits is {checks.brief(own)}, but must have a bit for each of {measured} qubits")
        row = self.tally.row(setting, prepared, measured)
        remark = {key: value for key, value in metadata.items() if key not in _OWN_KEYS}
        earlier = self.remarks.setdefault(row, remark)
        if differing := [key for key in {*remark, *earlier} if repr(remark.get(key)) != repr(earlier.get(key))]:
            raise ValueError(
                f"it repeats a setting with another {differing[0]!r}, as a parameter sweep does. Read each apart"
            )
        pairs = np.array(outcome_counts(counts, [clbits[bit] for bit in own]), np.int64).reshape(-1, 2)
        self.tally.add(row, *pairs.T)


def _kind(metadata: Mapping[str, Any]) -> str:
    names = {"qsuper": "qsuper", "p_idx": "tomography", "state_label": "readout"}
    return next((kind for key, kind in names.items() if key in metadata), "other")


def _setting(kind: str, metadata: Mapping[str, Any]) -> tuple[Any, int, int]:
    """What tells a circuit from the others, and how many qubits it prepares and measures."""
    if kind == "tomography":
        prepared, measured = (_indices(name, metadata.get(name), 256) for name in ("p_idx", "m_idx"))
        return (prepared, measured), len(prepared), len(measured)
    if kind == "readout":
        if not (isinstance(label := metadata["state_label"], str) and re.fullmatch("[01]+", label)):
            raise ValueError(f"state_label is {checks.brief(label)}, but must be bits")
        return label, len(label), len(label)
    own = metadata["qsuper"]
    valid = isinstance(own, list) and len(own) >= 3 and all(isinstance(label, str) for label in own[:2])
    if not (valid and re.fullmatch("[XYZ][+-](?: [XYZ][+-])*", own[0]) and re.fullmatch("[XYZ]+", own[1])):
        raise ValueError(f"its setting is {checks.brief(own)}, but must be a preparation, a basis and a role")
    time = None if len(own) < 4 or own[3] is None else float(checks.real_array("its time", own[3:4])[0])
    if not _is_whole(repeats := own[4] if len(own) > 4 else 1):
        raise ValueError(f"its repeats are {checks.brief(repeats)}, but must be a whole number")
    return Setting(own[0], own[1], bool(own[2]), time, int(repeats)), len(own[0].split()), len(own[1])


def _experiments(source: str, records: Sequence[Any]) -> dict[tuple[int, ...], _Experiment]:
    found: dict[tuple[int, ...], _Experiment] = {}
    for index, record in enumerate(records):
        try:
            if not isinstance(record, Mapping):
                raise ValueError(f"it is {checks.brief(record)}, but must have counts and metadata")
            header, body = record.get("header", record), record.get("data", record)
            metadata = header.get("metadata") if isinstance(header, Mapping) and isinstance(body, Mapping) else None
            for own, clbits, path in _parts(metadata, range(2**16), ()):
                if not path and _kind(own) in ("other", "readout"):
                    _indices("p_idx", None, 0)
                found.setdefault(path, _Experiment(_kind(own))).add(own, clbits, body.get("counts"))
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{source}, circuit {index}: {error}.") from None
    return found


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


def _tomography(source: str, tally: Tally, context: Context) -> Dataset:
    prepared, measured = np.array(list(tally.rows)).swapaxes(0, 1)
    if context.bases is not None:
        return Dataset(design_of(*context.bases, prepared, measured, context.readout), tally.counts)
    states = _states(source, prepared.ravel().tolist(), context.preparation_basis)
    if measured.max() >= len(AXES):
        raise ValueError(
            f"{source}: measurement {measured.max()} is not a Pauli basis. Use from_qiskit on the experiment."
        )
    # Qiskit lists qubits from the last Kronecker factor.
    settings = [
        Setting(" ".join(states[index] for index in one[::-1]), "".join(AXES[index] for index in other[::-1]))
        for one, other in zip(prepared, measured, strict=True)
    ]
    return labelled_dataset(source, settings, tally.counts, context.readout)


def _calibration(tally: Tally, own: Sequence[int] | None, wanted: Sequence[int] | None, qubits: int) -> Dataset | None:
    """A readout experiment on the qubits of a tomography, if it covers them."""
    if own is None or wanted is None or len(own) != tally.qubits:
        own, wanted = range(tally.qubits), range(qubits) if tally.qubits == qubits else [-1]
    if not set(wanted) <= set(own) or len(wanted) != qubits or not tally.counts.any():
        return None
    places = [list(own).index(qubit) for qubit in wanted]
    outcomes = sum((np.arange(2**tally.qubits) >> place & 1) << bit for bit, place in enumerate(places))
    counts = np.array([np.bincount(outcomes, row, 2**qubits) for row in tally.counts])
    labels = [" ".join(STATES[int(str(label)[-1 - place])] for place in places[::-1]) for label in tally.rows]
    return Dataset(CountsDesign(labels, ["Z" * qubits] * len(labels)), counts)


def read_records(source: str, records: Sequence[Any], context_of: Any) -> Dataset | list[Dataset]:
    """A dataset for each tomography among the records. `context_of(path)` describes the experiment at a place."""
    if not records:
        raise ValueError(f"{source}: found no circuit results. It must hold experiment_data.data() or a Result's dict.")
    experiments, datasets, used = _experiments(source, records), [], set()
    for path, experiment in sorted(experiments.items()):
        if experiment.kind not in ("tomography", "qsuper"):
            continue
        if not experiment.tally.counts.any():
            raise ValueError(f"{source}: every circuit is without counts. Wait for the job to finish.")
        context, tally = context_of(() if experiment.kind == "qsuper" else path), experiment.tally
        if experiment.kind == "qsuper":
            data = labelled_dataset(source, list(tally.rows), tally.counts, context.readout)
            context = context._replace(qubits=experiment.remarks[0].get(QUBITS))
        else:
            data = _tomography(source, tally, context)
        for place, other in experiments.items():
            if other.kind == "readout" and place[:-1] == path[:-1] and data.calibration is None:
                calibration = _calibration(other.tally, context_of(place).qubits, context.qubits, tally.qubits)
                data = with_changes(data, calibration=calibration)
                used |= set() if calibration is None else {place}
        datasets.append(placed_on(data, context.qubits))
        used.add(path)
    if not datasets:
        raise ValueError(f"{source}: none of its experiments is a ProcessTomography.")
    if ignored := sorted(set(experiments) - used):
        warnings.warn(
            f"{source}: the experiments at {ignored} are no process tomography, and were left out.", stacklevel=3
        )
    return datasets[0] if len(datasets) == 1 else datasets
