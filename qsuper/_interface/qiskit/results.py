"""From the results of a design's circuits to a dataset."""

from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from qsuper._designs.blockwise import BlockwiseDesign
from qsuper._designs.counts import CountsDesign
from qsuper._designs.dataset import Dataset, placed_on
from qsuper._designs.design import Design, parsed_observables
from qsuper._designs.hermitians import PauliStrings
from qsuper._interface.labelled import settings_of
from qsuper._interface.qiskit.circuits import measured_labels
from qsuper._interface.qiskit.records import INDEX, QUBITS, outcome_counts
from qsuper._support.arrays import Array
from qsuper._support.optional import require

Reply = tuple[Any, Any]
"""The counts of a circuit, and its metadata or None."""

SWEEP = "it is a parameter sweep, with a different gate for each value. Bind the parameters, and read each on its own"


def circuit_results(name: str, results: Any) -> Iterator[Reply]:
    """The counts and the metadata of each circuit, from jobs, results, count dictionaries or lists of those."""
    if isinstance(results, Mapping) and "results" in results:
        yield from circuit_results(name, require("qiskit.result").Result.from_dict(results))
    elif isinstance(results, Mapping):
        yield results, None
    elif hasattr(results, "join_data"):
        if results.data.shape:
            raise ValueError(f"{name}: {SWEEP}.")
        yield results.join_data().get_counts(), results.metadata.get("circuit_metadata")
    elif hasattr(results, "results") and hasattr(results, "get_counts"):
        for index, result in enumerate(results.results):
            if not result.success:
                raise ValueError(f"{name}: circuit {index} failed, with the status {result.status!r}.")
            yield results.get_counts(index), (result.header or {}).get("metadata")
    elif callable(getattr(results, "result", None)):
        yield from circuit_results(name, results.result())
    elif hasattr(results, "get_counts"):
        yield from circuit_results(name, results.get_counts())
    elif (
        isinstance(results, Iterable | list)
        and not isinstance(results, str | bytes)
        or hasattr(results, "_pub_results")
    ):
        for part in results:
            yield from circuit_results(name, part)
    else:
        raise TypeError(f"{name} must be a job's result or a list of counts; got {type(results).__name__}.")


def _own_bits(counts: Any, metadata: Any, qubits: int) -> list[int]:
    """The design's bits come last, after any that the gate uses itself."""
    if isinstance(metadata, Mapping) and len(metadata.get("clbits", ())) == qubits:
        return list(metadata["clbits"])
    first = 0
    for key in (key for key in counts if isinstance(key, str) and not key.startswith("0x")):
        first = len(key.replace(" ", "")) - qubits
        if first and len(key.split()[0] if key.strip() else "") != qubits:
            raise ValueError(f"the outcome {key!r} must have {qubits} bits")
    return list(range(first, first + qubits))


def _noted(reply: Reply, key: str) -> Any:
    return reply[1].get(key) if isinstance(reply[1], Mapping) else None


def in_order(replies: list[Reply], indices: list[int]) -> list[Reply]:
    """The reply to each of these circuits. Replies that do not tell their circuit are taken as they come."""
    if len(replies) != len(indices):
        raise ValueError(f"results must hold the counts of all {len(indices)} circuits; got {len(replies)}.")
    by_index = {_noted(reply, INDEX): reply for reply in replies}
    return [by_index[index] for index in indices] if by_index.keys() == set(indices) else replies


def count_table(replies: list[Reply], dim: int, groups: int = 1) -> Array:
    """(groups, circuits, outcomes). Each group of qubits has the next few bits."""
    table, qubits = np.zeros((groups, len(replies), dim), np.int64), dim.bit_length() - 1
    for index, (counts, metadata) in enumerate(replies):
        try:
            pairs = outcome_counts(counts, _own_bits(counts, metadata, groups * qubits))
        except ValueError as error:
            raise ValueError(f"results[{index}]: {error}.") from None
        width = groups * qubits // 8 + 1
        packed = np.frombuffer(b"".join(outcome.to_bytes(width, "little") for outcome, _ in pairs), np.uint8)
        bits = np.unpackbits(packed.reshape(-1, width), axis=1, count=groups * qubits, bitorder="little")
        cells = bits.reshape(-1, groups, qubits) @ (1 << np.arange(qubits)) + dim * np.arange(groups)
        sums = np.bincount(cells.ravel(), np.repeat([count for _, count in pairs], groups), groups * dim)
        table[:, index] = sums.reshape(groups, dim)
    return table


def blockwise_dataset(
    design: BlockwiseDesign, table: Array, readout: Array | None = None, times: Array | None = None
) -> Dataset:
    """Means with their standard errors. A circuit without counts leaves its value missing."""
    strings, qubits = parsed_observables(design), design.dim.bit_length() - 1
    assert isinstance(strings, PauliStrings)
    supports, shape = strings.x | strings.z, design.shape if times is None else (len(times), *design.shape)
    counts = table.reshape(-1, np.count_nonzero(supports), design.dim)
    signs = np.tile([1.0, -1.0], (qubits, 1))
    if readout is not None:
        signs = np.linalg.solve(readout.swapaxes(1, 2), signs[:, :, None])[:, :, 0]
    used = supports[supports > 0, None] >> np.arange(qubits)[::-1] & 1
    weights = np.array([reduce(np.kron, np.where(row[:, None], signs, 1)) for row in used])
    shots = np.maximum(counts.sum(axis=2), 1)
    means, squares = (np.einsum("smo,mo->sm", counts, weights**power) / shots for power in (1, 2))
    values, sigma = np.ones((len(counts), shape[-1])), np.full((len(counts), shape[-1]), shots.max() ** -0.5)
    values[:, supports > 0] = means
    # Two imagined shots of each sign keep a mean of +-1 from claiming to be exact.
    errors = np.sqrt((squares - (means * shots / (shots + 4)) ** 2) / shots)
    sigma[:, supports > 0] = np.where(counts.any(axis=2), errors, np.inf)
    return Dataset(design, values.reshape(shape), sigma=sigma.reshape(shape), times=times)


def _first_stranger(design: Design, replies: list[Reply], fields: tuple[int, ...]) -> int | None:
    """The first reply whose label differs from the design's in one of these fields of a Setting."""
    settings = settings_of(design) if isinstance(design, CountsDesign) else None
    for index, (reply, setting) in enumerate(zip(replies, settings or (), strict=False)):
        label = _noted(reply, "qsuper") or ()
        if any(label[field] != setting[field] for field in fields if field < len(label)):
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
    if not is_labelled or _first_stranger(design, replies, (0, 1, 4)) is not None:
        replies = ordered
    if (index := _first_stranger(design, replies, (0, 1))) is not None:
        raise ValueError(
            f"results[{index}] is of the setting {_noted(replies[index], 'qsuper')[:2]}, which is not that row of the "
            "design. Pass the design that made the circuits, and each result once; or use from_qiskit."
        )
    table = count_table(replies, design.dim)[0]
    data = blockwise_dataset(design, table) if isinstance(design, BlockwiseDesign) else Dataset(design, table)
    return placed_on(data, _noted(replies[0], QUBITS))
