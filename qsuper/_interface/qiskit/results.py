"""From the results of a design's circuits to a dataset."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, placed_on
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._interface.labelled import Setting, settings_of
from qsuper._interface.qiskit.circuits import measured_labels
from qsuper._interface.qiskit.records import INDEX, IQ_POINTS, QUBITS, outcome_counts
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.optional import require

Reply = tuple[Any, Any]
"""The counts of a circuit, and its metadata or None."""

SWEEP = "it is a parameter sweep, with a different gate for each value. Bind the parameters, and read each on its own"


def _is_collection(results: Any) -> bool:
    """Return whether this holds several results, as a list or a Sampler's result does."""
    is_iterable = isinstance(results, Iterable) and not isinstance(results, str | bytes)
    return is_iterable or hasattr(results, "_pub_results")


def _backend_reply(name: str, results: Any, index: int) -> Reply:
    """Return the reply to one circuit of a backend's Result."""
    result = results.results[index]
    if result is None or not result.success:  # Braket gives None for a task that failed
        status = getattr(result, "status", None)
        raise ValueError(f"{name}: circuit {index} failed, with the status {status!r}. Run it again.")
    data = results.data(index)
    if "counts" not in data and result.meas_level < 2:
        raise ValueError(f"{name}, circuit {index}: {IQ_POINTS}.")
    header = getattr(result, "header", None) or {}  # Braket's has none
    if "counts" in data and not header.get("memory_slots"):
        # Without the number of bits, get_counts would drop the leading zeros of hexadecimal outcomes.
        return data["counts"], header.get("metadata")
    return results.get_counts(index), header.get("metadata")


def circuit_results(name: str, results: Any) -> Iterator[Reply]:
    """Yield the counts and the metadata of each circuit, from jobs, results, count dictionaries or lists of those."""
    if isinstance(results, Mapping) and "results" in results:
        yield from circuit_results(name, require("qiskit.result").Result.from_dict(results))
    elif isinstance(results, Mapping):
        yield results, None
    elif hasattr(results, "join_data"):
        if results.data.shape:
            raise ValueError(f"{name}: {SWEEP}.")
        if not all(hasattr(register, "get_counts") for register in results.data.values()):
            raise ValueError(f"{name}: {IQ_POINTS}.")
        yield results.join_data().get_counts(), results.metadata.get("circuit_metadata")
    elif hasattr(results, "results") and hasattr(results, "get_counts"):
        for index in range(len(results.results)):
            yield _backend_reply(name, results, index)
    elif callable(getattr(results, "result", None)):
        yield from circuit_results(name, results.result())
    elif hasattr(results, "get_counts"):
        yield from circuit_results(name, results.get_counts())
    elif _is_collection(results):
        for part in results:
            yield from circuit_results(name, part)
    else:
        raise TypeError(f"{name} must be a job's result or a list of counts; got {type(results).__name__}.")


def _own_bits(counts: Any, metadata: Any, qubits: int) -> list[int]:
    """Return the classical bits that hold the design's outcome. They come after any that the gate uses itself."""
    if isinstance(metadata, Mapping) and len(metadata.get("clbits", ())) == qubits:
        return list(metadata["clbits"])
    firsts = set()
    for key in counts:
        if not isinstance(key, str):
            continue
        if re.fullmatch("0x[0-9a-fA-F]+", key):
            if int(key, 16) >> qubits:
                raise ValueError(
                    f"the outcome {key!r} has more than the design's {qubits} bits, and hexadecimal does not show "
                    "which of them are the gate's own. Pass the job's result itself, or its get_counts()"
                )
            firsts.add(0)
            continue
        first = len(key.replace(" ", "")) - qubits
        firsts.add(first)
        last_register = key.split()[0] if key.strip() else ""  # Qiskit writes it leftmost
        if first and len(last_register) != qubits:
            raise ValueError(f"the outcome {key!r} must have {qubits} bits")
    if len(firsts) > 1:
        raise ValueError(f"the outcomes {checks.brief(list(counts))} differ in length. Write each with all its bits")
    first = max(firsts, default=0)
    return list(range(first, first + qubits))


def _noted(reply: Reply, key: str) -> Any:
    """Return an entry of a reply's metadata, or None."""
    _, metadata = reply
    return metadata.get(key) if isinstance(metadata, Mapping) else None


def in_order(replies: list[Reply], indices: list[int]) -> list[Reply]:
    """Return the reply to each of these circuits. Replies that do not tell their circuit are taken as they come."""
    if len(replies) != len(indices):
        raise ValueError(f"results must hold the counts of all {len(indices)} circuits; got {len(replies)}.")
    by_index = {_noted(reply, INDEX): reply for reply in replies}
    return [by_index[index] for index in indices] if by_index.keys() == set(indices) else replies


def _group_counts(pairs: list[tuple[int, int]], groups: int, dim: int) -> Array:
    """Return each group's marginal counts, (groups, outcomes), from (outcome on all groups, count) pairs."""
    qubits = dim.bit_length() - 1
    # The outcomes of a whole chip exceed 64 bits, so they pass through bytes.
    width = groups * qubits // 8 + 1
    raw = b"".join(outcome.to_bytes(width, "little") for outcome, _ in pairs)
    packed = np.frombuffer(raw, np.uint8).reshape(-1, width)
    bits = np.unpackbits(packed, axis=1, count=groups * qubits, bitorder="little")
    outcomes = bits.reshape(-1, groups, qubits) @ (1 << np.arange(qubits))
    cells = outcomes + dim * np.arange(groups)
    amounts = np.repeat([count for _, count in pairs], groups)
    return np.bincount(cells.ravel(), amounts, groups * dim).reshape(groups, dim)


def count_table(replies: list[Reply], dim: int, groups: int = 1) -> Array:
    """Return the counts, (groups, circuits, outcomes). Each group of qubits has the next few bits."""
    qubits = dim.bit_length() - 1
    table = np.zeros((groups, len(replies), dim), np.int64)
    for index, (counts, metadata) in enumerate(replies):
        try:
            pairs = outcome_counts(counts, _own_bits(counts, metadata, groups * qubits))
        except ValueError as error:
            raise ValueError(f"results[{index}]: {error}.") from None
        table[:, index] = _group_counts(pairs, groups, dim)
    return table


def _outcome_values(supports: Array, qubits: int, readout: Array | None) -> Array:
    """Return what each outcome counts, (strings, outcomes), towards the mean of each Pauli string.

    That is its parity on the string's support, a bit mask, corrected for any readout errors, (qubits, 2, 2).
    """
    signs = np.tile([1.0, -1.0], (qubits, 1))
    if readout is not None:
        signs = np.linalg.solve(readout.swapaxes(1, 2), signs[:, :, None])[:, :, 0]
    in_support = supports[:, None] >> np.arange(qubits)[::-1] & 1
    factors = np.where(in_support[:, :, None], signs, 1)
    return np.array([reduce(np.kron, row) for row in factors])


def blockwise_dataset(
    design: BlockwiseDesign, table: Array, readout: Array | None = None, times: Array | None = None
) -> Dataset:
    """Return the means and their standard errors, from counts, (circuits, outcomes).

    A circuit without counts leaves its value missing.
    """
    strings = parsed_observables(design)
    assert isinstance(strings, PauliStrings)
    qubits = design.dim.bit_length() - 1
    supports = strings.x | strings.z
    is_measured = supports > 0  # the identity has no circuit
    counts = table.reshape(-1, np.count_nonzero(is_measured), design.dim)
    weights = _outcome_values(supports[is_measured], qubits, readout)

    shots = np.maximum(counts.sum(axis=2), 1)
    means = np.einsum("smo,mo->sm", counts, weights) / shots
    mean_squares = np.einsum("smo,mo->sm", counts, weights**2) / shots
    # Two imagined shots of each sign keep a mean of +-1 from claiming to be exact.
    shrunk_means = means * shots / (shots + 4)
    errors = np.sqrt((mean_squares - shrunk_means**2) / shots)

    shape = design.shape if times is None else (len(times), *design.shape)
    values = np.ones((len(counts), shape[-1]))
    values[:, is_measured] = means
    sigma = np.full(values.shape, shots.max() ** -0.5)
    sigma[:, is_measured] = np.where(counts.any(axis=2), errors, np.inf)
    return Dataset(design, values.reshape(shape), sigma=sigma.reshape(shape), times=times)


def _first_mismatch(design: Design, replies: list[Reply], fields: tuple[str, ...]) -> int | None:
    """Return the index of the first reply whose label differs from the design's in these fields of a Setting."""
    settings = settings_of(design) if isinstance(design, CountsDesign) else None
    places = [Setting._fields.index(field) for field in fields]
    for index, (reply, setting) in enumerate(zip(replies, settings or (), strict=False)):
        label = _noted(reply, "qsuper") or ()
        if any(label[place] != setting[place] for place in places if place < len(label)):
            return index
    return None


def qiskit_dataset(design: Design, results: Any) -> Dataset:
    """The dataset from running `qiskit_circuits(design, ...)`; for a BlockwiseDesign, with its standard errors.

    `results` is a backend's Result or its dictionary, a Sampler's result, or count dictionaries; for several jobs, a
    list of those. Only count dictionaries, which have no metadata, must be in the circuits' order.
    """
    circuits = design.shape[0] if isinstance(design, CountsDesign) else len(measured_labels(design)) * design.shape[0]
    replies = list(circuit_results("results", results))
    ordered = in_order(replies, list(range(circuits)))
    # The design may itself have been shuffled along with the circuits.
    is_labelled = isinstance(design, CountsDesign) and _noted(replies[0], "qsuper") is not None
    if not is_labelled or _first_mismatch(design, replies, ("preparation", "basis", "repeats")) is not None:
        replies = ordered
    index = _first_mismatch(design, replies, ("preparation", "basis"))
    if index is not None:
        raise ValueError(
            f"results[{index}] is of the setting {_noted(replies[index], 'qsuper')[:2]}, which is not that row of the "
            "design. Pass the design that made the circuits, and each result once; or use from_qiskit."
        )
    table = count_table(replies, design.dim)[0]
    data = blockwise_dataset(design, table) if isinstance(design, BlockwiseDesign) else Dataset(design, table)
    return placed_on(data, _noted(replies[0], QUBITS))
