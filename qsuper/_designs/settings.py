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
        """Return the rows that a mask or a list of indices selects."""
        given = self.given
        if isinstance(given, tuple):
            given = tuple(np.asarray(given)[kept].tolist())
        elif given is not None:
            given = given[kept]
        return self._replace(given=given, rows=self.rows[kept])


def _from_codes(given: tuple[str, ...], codes: Array, known: Array) -> Side:
    """Return the side of labels whose codes, (rows, qubits), choose among the same Bloch vectors on every qubit."""
    qubits = codes.shape[1]
    return Side(given, codes, np.tile(known, (qubits, 1, 1)), 2**qubits)


def _require_positive(name: str, matrices: Array) -> None:
    """Raise a ValueError unless each matrix is Hermitian and positive semidefinite."""
    defects = abs(matrices - dagger(matrices)).max(axis=(-2, -1))
    checks.require_all(f"the distance of {name} from its adjoint", defects, defects <= 1e-6, "0")
    lowest = np.linalg.eigvalsh(matrices)[..., 0]
    checks.require_all(f"the lowest eigenvalue of {name}", lowest, lowest >= -1e-6, "at least 0")


def _as_state(entry: Any) -> Array:
    """Return one preparation as an array. A label becomes its ket."""
    if isinstance(entry, str):
        return paulis.product_kets(paulis.state_codes("preparations", [entry]))[0]
    return checks.as_state("preparations", entry)


def parse_preparations(value: Any) -> Side:
    """Return the side of the preparations, which are labels, kets or density matrices, in any mixture."""
    entries = paulis.as_sequence("preparations", value)
    if all(isinstance(entry, str) for entry in entries):
        codes = paulis.state_codes("preparations", entries)
        return _from_codes(paulis.spell(codes, paulis.STATES, " "), codes, apparatus.PAULI_STATES)
    states = [_as_state(entry) for entry in entries]
    if all(state.ndim < 2 for state in states):
        return _from_kets(states)
    return _from_density_matrices(states)


def _from_kets(states: list[Array]) -> Side:
    """Return the side of pure states, with a table if they are products over qubits."""
    kets = checks.unit_kets("preparations", states)
    dim = kets.shape[1]
    found = None if paulis.qubit_count(dim) is None else apparatus.as_table(kets, apparatus.PAULI_STATES)
    if found is None:
        return Side(kets, kets, None, dim)
    codes, table = found
    return Side(kets, codes, table, dim)


def _from_density_matrices(states: list[Array]) -> Side:
    """Return the side of mixed states. Kets among them become projectors."""
    states = [np.outer(state, state.conj()) if state.ndim == 1 else state for state in states]
    matrices = checks.square_matrices("preparations", states, stacked=True)
    checks.integer("the dimension of preparations", matrices.shape[1], 2)
    _require_positive("preparations", matrices)
    traces = np.einsum("mii->m", matrices).real
    checks.require_all("the trace of preparations", traces, abs(traces - 1) <= 1e-6, "1", "Normalise the states.")
    return Side(matrices, matrices, None, matrices.shape[1])


def _as_measurement(entry: Any) -> Any:
    """Return the unitary, (N, N), of a label such as "XZ", or of a list of kets; and anything else as an array."""
    if not isinstance(entry, str):
        return checks.as_matrix("bases", entry)
    codes = paulis.letter_codes("bases", [entry], paulis.AXES)
    return apparatus.product_bases(np.tile(apparatus.PAULI_AXES, (codes.shape[1], 1, 1)), codes)[0]


def parse_bases(value: Any) -> Side:
    """Return the side of the measurements, which are labels, unitaries or POVMs."""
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
        checks.refuse_one_unitary_per_qubit("bases", array)
    return _from_povms(array) if array.ndim == 4 else _from_unitaries(array)


def _from_povms(povms: Array) -> Side:
    """Return the side of POVMs, (rows, outcomes, N, N), whose effects must be positive and sum to the identity."""
    dim = povms.shape[-1]
    _require_positive("the effects in bases", povms)
    defects = abs(povms.sum(axis=1) - np.eye(dim)).max(axis=(1, 2))
    name = "the distance from the identity of each POVM's sum in bases"
    remedy = "The effects of a POVM must sum to the identity. For lost shots, add an effect or pass shots."
    checks.require_all(name, defects, defects <= 1e-6, "0", remedy)
    return Side(povms, povms, None, dim)


def _from_unitaries(bases: Array) -> Side:
    """Return the side of unitaries, (rows, N, N), with a table if they are products over qubits."""
    dim = bases.shape[-1]
    defects = abs(dagger(bases) @ bases - np.eye(dim)).max(axis=(1, 2))
    remedy = "Each basis must be a unitary whose columns are the outcomes' kets."
    checks.require_all("the distance of bases from unitaries", defects, defects <= 1e-6, "0", remedy)
    found = None if paulis.qubit_count(dim) is None else apparatus.as_table(bases[:, :, 0], apparatus.PAULI_AXES)
    if found is not None:
        # The first outcome fixed the axes. Every other outcome must agree with them, up to its phase.
        codes, table = found
        overlaps = (apparatus.product_bases(table, codes).conj() * bases).sum(axis=1)
        if abs(abs(overlaps) - 1).max() <= 1e-12:
            return Side(bases, codes, table, dim)
    return Side(bases, bases, None, dim)


def parse_readout(readout: Any, outcomes: int) -> Array:
    """Return the assignment matrices, (qubits, 2, 2) or (outcomes, outcomes).

    A column whose sum misses 1 only by the rounding of its entries is normalised.
    """
    matrices = checks.real_array("readout", readout)
    qubits = paulis.qubit_count(outcomes)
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
    """Return how often each circuit applies the gate, (rows,). None means once."""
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
