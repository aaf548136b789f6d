"""The preparations, measurements and readout of a counts design, checked and brought into the form that fits use."""

from typing import Any, NamedTuple

import numpy as np

from qsuper._designs import apparatus, ladder
from qsuper._maps import paulis
from qsuper._support import checks
from qsuper._support.arrays import Array, dagger


class Side(NamedTuple):
    """The preparations or the measurements. For products over the qubits, `rows` are codes into `table`."""

    given: tuple[str, ...] | Array | None
    rows: Array
    table: Array | None
    dim: int

    def take(self, kept: Array) -> "Side":
        given = None if self.given is None else np.asarray(self.given)[kept]
        labels = isinstance(self.given, tuple) and given is not None
        return self._replace(given=tuple(np.asarray(given).tolist()) if labels else given, rows=self.rows[kept])


def _from_codes(given: tuple[str, ...], codes: Array, known: Array) -> Side:
    return Side(given, codes, np.tile(known, (codes.shape[1], 1, 1)), 2 ** codes.shape[1])


def _require_positive(name: str, matrices: Array) -> None:
    defects = abs(matrices - dagger(matrices)).max(axis=(-2, -1))
    checks.require_all(f"the distance of {name} from its adjoint", defects, defects <= 1e-6, "0")
    lowest = np.linalg.eigvalsh(matrices)[..., 0]
    checks.require_all(f"the lowest eigenvalue of {name}", lowest, lowest >= -1e-6, "at least 0")


def _as_state(entry: Any) -> Array:
    if isinstance(entry, str):
        return paulis.product_kets(paulis.state_codes("preparations", [entry]))[0]
    return checks.complex_array("preparations", entry)


def parse_preparations(value: Any) -> Side:
    entries = paulis.as_sequence("preparations", value)
    if all(isinstance(entry, str) for entry in entries):
        codes = paulis.state_codes("preparations", entries)
        return _from_codes(paulis.spell(codes, paulis.STATES, " "), codes, apparatus.PAULI_STATES)
    states = [_as_state(entry) for entry in entries]
    if all(state.ndim < 2 for state in states):
        kets = checks.unit_kets("preparations", states)
        found = None if paulis.qubit_count(kets.shape[1]) is None else apparatus.as_table(kets, apparatus.PAULI_STATES)
        rows, table = (kets, None) if found is None else found
        return Side(kets, rows, table, kets.shape[1])
    states = [np.outer(state, state.conj()) if state.ndim == 1 else state for state in states]
    matrices = checks.square_matrices("preparations", states, stacked=True)
    checks.integer("the dimension of preparations", matrices.shape[1], 2)
    _require_positive("preparations", matrices)
    traces = np.einsum("mii->m", matrices).real
    checks.require_all("the trace of preparations", traces, abs(traces - 1) <= 1e-6, "1", "Normalise the states.")
    return Side(matrices, matrices, None, matrices.shape[1])


def _as_measurement(entry: Any) -> Any:
    if not isinstance(entry, str):
        return entry
    codes = paulis.letter_codes("bases", [entry], paulis.AXES)
    return apparatus.product_bases(np.tile(apparatus.PAULI_AXES, (codes.shape[1], 1, 1)), codes)[0]


def parse_bases(value: Any) -> Side:
    entries = paulis.as_sequence("bases", value)
    if all(isinstance(entry, str) for entry in entries):
        codes = paulis.letter_codes("bases", entries, paulis.AXES)
        return _from_codes(paulis.spell(codes, paulis.AXES), codes, apparatus.PAULI_AXES)
    array = checks.complex_array("bases", [_as_measurement(entry) for entry in entries])
    dim = array.shape[-1]
    if array.ndim not in (3, 4) or min(array.shape[1:]) < 2 or array.shape[-2] != dim:
        raise ValueError(
            "bases must be labels, unitaries of shape (count, N, N), or POVMs of shape (count, outcomes, N, N); "
            f"got shape {array.shape}."
        )
    if array.ndim == 4:
        _require_positive("the effects in bases", array)
        defects = abs(array.sum(axis=1) - np.eye(dim)).max(axis=(1, 2))
        remedy = "The effects of a POVM must sum to the identity. For lost shots, add an effect or pass shots."
        checks.require_all(
            "the distance from the identity of each POVM's sum in bases", defects, defects <= 1e-6, "0", remedy
        )
        return Side(array, array, None, dim)
    defects = abs(dagger(array) @ array - np.eye(dim)).max(axis=(1, 2))
    remedy = "Each basis must be a unitary whose columns are the outcomes' kets."
    checks.require_all("the distance of bases from unitaries", defects, defects <= 1e-6, "0", remedy)
    if paulis.qubit_count(dim) is not None and (found := apparatus.as_table(array[:, :, 0], apparatus.PAULI_AXES)):
        overlaps = (apparatus.product_bases(found[1], found[0]).conj() * array).sum(axis=1)
        if abs(abs(overlaps) - 1).max() <= 1e-12:
            return Side(array, *found, dim)
    return Side(array, array, None, dim)


def parse_readout(readout: Any, outcomes: int) -> Array:
    matrices, qubits = checks.real_array("readout", readout), paulis.qubit_count(outcomes)
    if matrices.shape not in ((qubits, 2, 2), (outcomes, outcomes)):
        each = "" if qubits is None else f"({qubits}, 2, 2), a matrix for each qubit, or "
        raise ValueError(
            f"readout must have shape {each}({outcomes}, {outcomes}), one joint matrix; got {matrices.shape}."
        )
    checks.require_all("readout", matrices, matrices >= 0, "probabilities")
    totals = matrices.sum(axis=-2)
    remedy = "readout[q][i, j] is P(read i | was j), so a matrix whose rows sum to 1 needs transposing."
    rounding = min(5e-4 * outcomes if matrices.ndim == 2 else 1e-3, 0.01) + 1e-9  # of entries with three decimals
    checks.require_all("the column sums of readout", totals, totals <= 1 + rounding, "at most 1", remedy)
    is_rounded = (abs(totals - 1) > 1e-6) & (abs(totals - 1) <= rounding)
    matrices = matrices / np.where(is_rounded, totals, 1)[..., None, :]
    contrast = np.linalg.svd(matrices, compute_uv=False)[..., -1]
    remedy = "Such a readout cannot tell its outcomes apart."
    checks.require_all("the least singular value of readout", contrast, contrast > 5e-7, "nonzero", remedy)
    return matrices


def parse_repeats(repeats: Any, rows: int, dim: int) -> Array:
    given = checks.real_array("repeats", 1 if repeats is None else repeats)
    if given.shape not in ((), (rows,)):
        raise ValueError(
            f"repeats must be one number, or one for each of the {rows} circuits; got shape {given.shape}."
        )
    is_whole = (given >= 0) & (given <= ladder.MOST_REPEATS) & (given == given.round())
    checks.require_all("repeats", given, is_whole, f"whole numbers from 0 to {ladder.MOST_REPEATS:,}")
    if given.max() > 1:
        ladder.require_small(dim)
    return np.broadcast_to(given, rows).astype(np.int64)
