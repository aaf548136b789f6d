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
INDEX = "qsuper_index"
"""The key, in a circuit's metadata, of its place among the circuits."""
QUBITS = "qsuper_qubits"
"""The key, in a circuit's metadata, of the physical qubits of all its groups."""
IQ_POINTS = (
    "it holds IQ points and no counts. Classify them with a discriminator, or run with meas_level=2 "
    "(for a Sampler, meas_type='classified')"
)
_MITIGATED = "qsuper_mitigated"
"""The key that marks the metadata of both parts of a MitigatedProcessTomography."""
_KINDS = {"qsuper": "qsuper", "p_idx": "tomography", "state_label": "readout"}
"""The kind of experiment that each key in a circuit's metadata shows."""
_OWN_KEYS = {"p_idx", "m_idx", "clbits", "cond_clbits", "qsuper", "state_label", INDEX}


class Context(NamedTuple):
    """What is known of one experiment beside its circuits."""

    bases: tuple[Placed, Placed] | None = None
    preparation_basis: str | None = None
    readout: Any = None
    qubits: Sequence[int] | None = None
    """The physical qubits that it measures."""


def _is_whole(value: Any) -> bool:
    """Return whether a value is a whole number that is not negative and fits 64 bits. A bool is none."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return False
    return 0 <= float(value) < 2**63 and value % 1 == 0


def _missing_key(name: str) -> ValueError:
    return ValueError(f"its metadata has no {name!r}, so it is not a circuit of a ProcessTomography experiment")


def _indices(name: str, value: Any, limit: int) -> tuple[int, ...]:
    """Return the entry `name` of a circuit's metadata as integers below `limit`."""
    if value is None:
        raise _missing_key(name)
    if not isinstance(value, Sequence) or not value or not all(_is_whole(entry) and entry < limit for entry in value):
        raise ValueError(f"{name} is {checks.brief(value)}, but must list integers from 0 to {limit - 1}")
    return tuple(int(entry) for entry in value)


def outcome_counts(counts: Any, clbits: Sequence[int]) -> list[tuple[int, int]]:
    """Return (outcome on `clbits`, count) for each entry of Qiskit's counts, whose keys are binary or hexadecimal."""
    if not isinstance(counts, Mapping):
        raise ValueError(f"its counts are {checks.brief(counts)}, but must map outcomes to numbers")
    are_consecutive = list(clbits) == list(range(clbits[0], clbits[0] + len(clbits)))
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
        if are_consecutive:
            outcome = (register >> clbits[0]) % 2 ** len(clbits)
        else:
            outcome = sum((register >> bit & 1) << place for place, bit in enumerate(clbits))
        pairs.append((outcome, checked_count(int(count))))
    return pairs


def _parts(metadata: Any, clbits: Sequence[int], path: tuple[int, ...]) -> Iterator[tuple[Any, Any, tuple[int, ...]]]:
    """Yield the metadata, the bits and the path of each experiment within one circuit.

    A circuit holds several if it is of a batch or parallel experiment, or if it ran on several groups of qubits.
    """
    if not isinstance(metadata, Mapping):
        raise ValueError("it has no metadata, so its setting is unknown")
    if "qsuper" in metadata and QUBITS in metadata:
        _, _, size = _setting("qsuper", metadata)
        qubits = _indices(QUBITS, metadata[QUBITS], 2**16)
        read = _indices("clbits", metadata.get("clbits"), len(clbits))
        for first in range(0, len(qubits), size):
            group = slice(first, first + size)
            group_metadata = {**metadata, "clbits": read[group], QUBITS: qubits[group]}
            yield group_metadata, clbits, (*path, first // size)
        return
    if "composite_metadata" not in metadata:
        yield metadata, clbits, path
        return
    inner = metadata["composite_metadata"]
    places = _indices("composite_index", metadata.get("composite_index"), 2**16)
    shares = metadata.get("composite_clbits") or [None] * len(places)
    if not (isinstance(inner, list) and isinstance(shares, list) and len(inner) == len(shares) == len(places)):
        raise ValueError("its composite metadata does not list each experiment once")
    for own, place, share in zip(inner, places, shares, strict=True):
        bits = clbits
        if share is not None:
            bits = [clbits[bit] for bit in _indices("composite_clbits", share, len(clbits))]
        if metadata.get("experiment_type") == "MitigatedProcessTomography" and isinstance(own, Mapping):
            own = {**own, _MITIGATED: True}
        yield from _parts(own, bits, (*path, place))


@dataclass
class _Experiment:
    """The counts of one experiment, gathered circuit by circuit."""

    kind: str
    """One of "tomography", "qsuper" for circuits that carry their labels, "readout" and "other"."""
    tally: Tally = field(default_factory=Tally)
    remarks: dict[int, dict[str, Any]] = field(default_factory=dict)
    """For each row of the tally, the rest of its first circuit's metadata."""

    def add(self, metadata: Mapping[str, Any], clbits: Sequence[int], counts: Any) -> None:
        """Add the counts of one circuit, in which this experiment has the bits `clbits`."""
        if _kind(metadata) != self.kind:
            raise _missing_key("p_idx")
        if self.kind == "other":
            return
        if metadata.get("cond_clbits"):
            raise ValueError("conditional tomography is not supported")
        setting, prepared, measured = _setting(self.kind, metadata)
        own_bits: Sequence[int] = range(measured)
        if self.kind != "readout":
            own_bits = sorted(set(_indices("clbits", metadata.get("clbits"), len(clbits))))
        if len(own_bits) != measured or measured > len(clbits):
            raise ValueError(f"clbits is {checks.brief(own_bits)}, but must have a bit for each of {measured} qubits")
        row = self.tally.row(setting, prepared, measured)
        self._require_same_remarks(row, metadata)
        pairs = outcome_counts(counts, [clbits[bit] for bit in own_bits])
        outcomes, amounts = np.array(pairs, np.int64).reshape(-1, 2).T
        self.tally.add(row, outcomes, amounts)

    def _require_same_remarks(self, row: int, metadata: Mapping[str, Any]) -> None:
        """Refuse a circuit whose other metadata differ from those of the first circuit with its setting."""
        remark = {key: value for key, value in metadata.items() if key not in _OWN_KEYS}
        earlier = self.remarks.setdefault(row, remark)
        for key in {*remark, *earlier}:
            if repr(remark.get(key)) != repr(earlier.get(key)):
                raise ValueError(
                    f"it repeats a setting with another {key!r}, as a parameter sweep does. Read each apart"
                )


def _kind(metadata: Mapping[str, Any]) -> str:
    for key, kind in _KINDS.items():
        if key in metadata:
            return kind
    return "other"


def _labelled_setting(label: Any) -> Setting:
    """Return the setting in the list that qsuper's circuits carry. Its time and its repeats may be absent."""
    is_list = isinstance(label, list) and len(label) >= 3 and all(isinstance(text, str) for text in label[:2])
    if not (is_list and re.fullmatch("[XYZ][+-](?: [XYZ][+-])*", label[0]) and re.fullmatch("[XYZ]+", label[1])):
        raise ValueError(f"its setting is {checks.brief(label)}, but must be a preparation, a basis and a role")
    preparation, basis, calibrates = label[:3]
    time = None
    if len(label) > 3 and label[3] is not None:
        time = float(checks.real_array("its time", label[3:4])[0])
    repeats = label[4] if len(label) > 4 else 1
    if not _is_whole(repeats):
        raise ValueError(f"its repeats are {checks.brief(repeats)}, but must be a whole number")
    return Setting(preparation, basis, bool(calibrates), time, int(repeats))


def _setting(kind: str, metadata: Mapping[str, Any]) -> tuple[Any, int, int]:
    """Return what tells a circuit from the others, and how many qubits it prepares and measures."""
    if kind == "tomography":
        prepared = _indices("p_idx", metadata.get("p_idx"), 256)
        measured = _indices("m_idx", metadata.get("m_idx"), 256)
        return (prepared, measured), len(prepared), len(measured)
    if kind == "readout":
        label = metadata["state_label"]
        if not (isinstance(label, str) and re.fullmatch("[01]+", label)):
            raise ValueError(f"state_label is {checks.brief(label)}, but must be bits")
        return label, len(label), len(label)
    setting = _labelled_setting(metadata["qsuper"])
    return setting, len(setting.preparation.split()), len(setting.basis)


def _counts_in(record: Mapping[str, Any]) -> Any:
    """Return the counts of a circuit's record, and refuse by its cause one that cannot have any."""
    if record.get("success") is False:
        raise ValueError(f"it failed, with the status {checks.brief(record.get('status'))}. Run it again")
    counts = record.get("data", record).get("counts")
    if counts is None and record.get("meas_level") in (0, 1):
        raise ValueError(IQ_POINTS)
    return counts


def _experiments(source: str, records: Sequence[Any]) -> dict[tuple[int, ...], _Experiment]:
    """Return the experiments among the records, each by its path within a batch or parallel experiment."""
    found: dict[tuple[int, ...], _Experiment] = {}
    for index, record in enumerate(records):
        try:
            if not isinstance(record, Mapping):
                raise ValueError(f"it is {checks.brief(record)}, but must have counts and metadata")
            header = record.get("header", record)
            body = record.get("data", record)
            metadata = header.get("metadata") if isinstance(header, Mapping) and isinstance(body, Mapping) else None
            for own, clbits, path in _parts(metadata, range(2**16), ()):
                kind = _kind(own)
                if not path and kind in ("other", "readout"):
                    raise _missing_key("p_idx")
                experiment = found.setdefault(path, _Experiment(kind))
                experiment.add(own, clbits, None if kind == "other" else _counts_in(record))
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{source}, circuit {index}: {error}.") from None
    return found


def _states(source: str, indices: list[int], stated: str | None) -> tuple[str, ...]:
    """Return the labels of the states in the preparation basis: the stated one, or that which the indices show.

    Index 3 is Y+ in the Pauli basis and X- in Pauli6, and the records do not say which was used.
    """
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
    """Return the dataset of a ProcessTomography, in its own bases if those are known and otherwise in Pauli ones."""
    prepared, measured = np.array(list(tally.rows)).swapaxes(0, 1)
    if context.bases is not None:
        return Dataset(design_of(*context.bases, prepared, measured, context.readout), tally.counts)
    states = _states(source, prepared.ravel().tolist(), context.preparation_basis)
    if measured.max() >= len(AXES):
        raise ValueError(
            f"{source}: measurement {measured.max()} is not a Pauli basis. Use from_qiskit on the experiment."
        )
    settings = []
    # Qiskit lists qubits from the last Kronecker factor.
    for state_indices, axis_indices in zip(prepared[:, ::-1], measured[:, ::-1], strict=True):
        preparation = " ".join(states[index] for index in state_indices)
        basis = "".join(AXES[index] for index in axis_indices)
        settings.append(Setting(preparation, basis))
    return labelled_dataset(source, settings, tally.counts, context.readout)


def _calibration(tally: Tally, own: Sequence[int], wanted: Sequence[int], qubits: int) -> Dataset | None:
    """Return a readout experiment's counts on the `wanted` qubits of a tomography, or None unless it covers them.

    `own` are the readout experiment's qubits.
    """
    if not set(wanted) <= set(own) or len(wanted) != qubits or not tally.counts.any():
        return None
    places = [list(own).index(qubit) for qubit in wanted]
    all_outcomes = np.arange(2**tally.qubits)
    outcomes = sum((all_outcomes >> place & 1) << bit for bit, place in enumerate(places))
    counts = np.array([np.bincount(outcomes, row, 2**qubits) for row in tally.counts])
    labels = []
    for state_label in tally.rows:
        bits = [int(str(state_label)[-1 - place]) for place in reversed(places)]
        labels.append(" ".join(STATES[bit] for bit in bits))
    return Dataset(CountsDesign(labels, ["Z" * qubits] * len(labels)), counts)


def _warn_of_lost_jobs(source: str, records: Sequence[Any], job_ids: Sequence[str]) -> None:
    """Warn of the jobs that left no record. An ExperimentData only logs their failure."""
    delivered = {str(record["job_id"]) for record in records if "job_id" in record}
    lost = [job_id for job_id in job_ids if job_id not in delivered]
    if delivered and lost:
        warnings.warn(
            f"{source}: the jobs {checks.brief(lost)} failed or were cancelled, so only the {len(records)} circuits "
            "of the other jobs were read. Run the experiment again for all its settings.",
            stacklevel=4,
        )


def read_records(
    source: str, records: Sequence[Any], context_of: Any, job_ids: Sequence[str]
) -> Dataset | list[Dataset]:
    """Return the dataset of the tomography among the records, or a list if there are several.

    `context_of(path)` gives the Context of the experiment at a path. `job_ids` are the jobs known to be submitted.
    """
    if not records and job_ids:
        raise ValueError(f"{source}: found no circuit results, as the jobs {checks.brief(job_ids)} failed. Run again.")
    if not records:
        raise ValueError(f"{source}: found no circuit results. It must hold experiment_data.data() or a Result's dict.")
    experiments = _experiments(source, records)
    _warn_of_lost_jobs(source, records, job_ids)
    datasets = []
    used = set()
    unplaced = set()
    for path, experiment in sorted(experiments.items()):
        if experiment.kind not in ("tomography", "qsuper"):
            continue
        tally = experiment.tally
        if not tally.counts.any():
            raise ValueError(f"{source}: every circuit is without counts. Wait for the job to finish.")
        if experiment.kind == "qsuper":
            data = labelled_dataset(source, list(tally.rows), tally.counts, context_of(()).readout)
            qubits = experiment.remarks[0].get(QUBITS)
        else:
            context = context_of(path)
            data = _tomography(source, tally, context)
            qubits = context.qubits
        for other_path, other in experiments.items():
            is_sibling = other_path[:-1] == path[:-1]
            if other.kind != "readout" or not is_sibling or data.calibration is not None:
                continue
            own = context_of(other_path).qubits
            if own is not None and qubits is not None and len(own) == other.tally.qubits:
                calibration = _calibration(other.tally, own, qubits, tally.qubits)
            elif other.tally.qubits == 1 and _MITIGATED in other.remarks[0]:
                calibration = _calibration(other.tally, [0], [0], tally.qubits)  # both parts have the same one qubit
            else:
                unplaced.add(other_path)
                continue
            data = with_changes(data, calibration=calibration)
            if calibration is not None:
                used.add(other_path)
        datasets.append(placed_on(data, qubits))
        used.add(path)
    if not datasets:
        raise ValueError(f"{source}: none of its experiments is a ProcessTomography.")
    if unplaced:
        warnings.warn(
            f"{source}: bare records do not tell which qubits the readout circuits measured, or in what order, so "
            "they were left out of the calibration. Pass or save the whole ExperimentData, or give readout=; "
            "otherwise readout errors count against the gate.",
            stacklevel=3,
        )
    ignored = sorted(set(experiments) - used - unplaced)
    if ignored:
        warnings.warn(
            f"{source}: the experiments at {ignored} are no process tomography, and were left out.", stacklevel=3
        )
    return datasets[0] if len(datasets) == 1 else datasets
