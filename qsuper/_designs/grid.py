"""The grid: every observable on every state, whatever both are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsuper._designs.design import Design
from qsuper._designs.hermitians import parse_hermitians
from qsuper._maps import operators, paulis
from qsuper._maps.superoperator import checked_dims
from qsuper._support import checks
from qsuper._support.arrays import Array, hermitian_part
from qsuper._support.memory import require_memory


class GridDesign(Design):
    """Measure every observable on every state. Values are (S, M), or (T, S, M) with times.

    Args:
        states: Kets, density matrices, or product labels such as "Z+ X-".
        observables: Hermitian operators: Pauli labels, arrays, sparse matrices, or those of QuTiP or Qiskit.
        dims: The sizes of the subsystems. By default the objects' own; other matrices of size 2^n count as qubits.

    `states` holds kets, (S, N), or density matrices, (S, N, N), if any state was given as one.

    >>> GridDesign(["Z+ Z+", "X+ Z-", "Y+ Y+"], ["XI", "ZZ"]).shape
    (3, 2)
    """

    states: Array

    def __init__(self, states: Any, observables: Any, *, dims: Sequence[int] | None = None) -> None:
        given = paulis.as_sequence("states", states)
        prepared = _parsed_states(given)
        listed = paulis.as_sequence("observables", observables)
        measured = parse_hermitians("observables", _alike(listed))
        if prepared.shape[1] != measured.dim:
            raise ValueError(
                f"states and observables must have one dimension; got {prepared.shape[1]} and {measured.dim}."
            )
        dims = checked_dims(dims, [given, listed], measured.dim) or measured.dims
        self._set(states=prepared, _observables=measured, dim=measured.dim, dims=dims)
        self._set(shape=(len(prepared), len(measured.given)))

    @property
    def observables(self) -> tuple[str, ...] | Array:
        return self._observables.given


def _alike(observables: Sequence[Any]) -> Sequence[Any]:
    """Return the observables with any labels among matrices turned into matrices."""
    if isinstance(observables, np.ndarray) or all(isinstance(entry, str) for entry in observables):
        return observables
    return [
        operators.sparse_operator(f"observables[{place}]", entry) if isinstance(entry, str) else entry
        for place, entry in enumerate(observables)
    ]


def _parsed_states(states: Sequence[Any]) -> Array:
    """Return kets, (S, N), or density matrices, (S, N, N), if there is one among the states."""
    if all(isinstance(state, str) for state in states):
        codes = paulis.state_codes("states", states)
        require_memory(32 * len(codes) * 2 ** codes.shape[1], f"An array of {len(codes)} kets", "Use fewer states.")
        return paulis.product_kets(codes)
    arrays = [_parsed_state(f"states[{place}]", state) for place, state in enumerate(states)]
    for place, array in enumerate(arrays):
        if len(array) != len(arrays[0]):
            raise ValueError(f"states must have one dimension, {len(arrays[0])}; states[{place}] has {len(array)}.")
    if all(array.ndim == 1 for array in arrays):
        return checks.unit_kets("states", arrays)
    return np.array([array if array.ndim == 2 else np.outer(array, array.conj()) for array in arrays])


def _parsed_state(name: str, state: Any) -> Array:
    """Return a checked ket, (N,), or density matrix, (N, N)."""
    if isinstance(state, str):
        return paulis.product_kets(paulis.state_codes(name, [state]))[0]
    array = checks.as_state(name, state)
    if array.ndim == 1:
        size = float(np.linalg.norm(array))
        if abs(size - 1) > 1e-6:
            raise ValueError(f"{name} must be a ket of norm 1; got {size:.6g}. Normalise it.")
        return array
    matrix = checks.square_matrices(name, array, stacked=False)
    checks.require_hermitian(name, matrix)
    populations = np.linalg.eigvalsh(matrix)
    if abs(populations.sum() - 1) > 1e-6 or populations[0] < -1e-6:
        raise ValueError(
            f"{name} must be a density matrix, positive and of trace 1; its trace is {populations.sum():.6g} and its "
            f"lowest eigenvalue {populations[0]:.2g}."
        )
    return hermitian_part(matrix)
