"""Pauli labels and product-state labels. The leftmost entry is the first Kronecker factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsuper._support import checks
from qsuper._support.arrays import Array, Seed, products
from qsuper._support.objects import is_qobj

MAX_QUBITS = 14
LETTERS = "IXYZ"
AXES = "ZXY"
STATES = ("Z+", "Z-", "X+", "X-", "Y+", "Y-")
KETS = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5
MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def qubit_count(dim: int) -> int | None:
    """Return the number of qubits that have this dimension, or None if it is no power of two."""
    return dim.bit_length() - 1 if dim >= 2 and dim & (dim - 1) == 0 else None


def planned_size(dim: Any, rank: Any) -> tuple[int, int]:
    """Return the dimension and the rank as checked integers."""
    dim = checks.integer("dim", dim, 2, 2**MAX_QUBITS)
    return dim, checks.integer("rank", rank, 1, dim**2)


def require_qubits(dim: int, what: str) -> int:
    """Return the number of qubits, or raise a ValueError which says that `what` needs qubits."""
    qubits = qubit_count(dim)
    if qubits is None:
        raise ValueError(f"{what} needs qubits, so the dimension must be a power of two; got {dim}.")
    return qubits


def as_sequence(name: str, value: Any) -> Sequence[Any]:
    """Return the entries as a list or an array. A string, a collection without order and an empty one are refused."""
    if isinstance(value, str | bytes):
        raise TypeError(f"{name} must be a list, not one string; got {checks.brief(value)}. Put it in brackets.")
    if isinstance(value, set | frozenset | dict) or is_qobj(value):
        raise TypeError(f"{name} must be a list, in the order of the values; got a {type(value).__name__}.")
    try:
        entries = value if isinstance(value, np.ndarray) else list(value)
        count = len(entries)
    except TypeError:
        raise TypeError(f"{name} must be a list; got {checks.brief(value)}.") from None
    if count == 0:
        raise ValueError(f"{name} must not be empty.")
    return entries  # type: ignore[return-value]


def _require_strings(name: str, labels: Sequence[Any]) -> None:
    for index, label in enumerate(labels):
        if not isinstance(label, str):
            raise TypeError(f"{name} must be all labels or all arrays; {name}[{index}] is {checks.brief(label)}.")


def _require_one_length(name: str, labels: Sequence[str], lengths: Array) -> None:
    if not 1 <= lengths[0] <= MAX_QUBITS:
        raise ValueError(f"{name} must be on 1 to {MAX_QUBITS} qubits; {name}[0] is {checks.brief(labels[0])}.")
    index = int(np.argmax(lengths != lengths[0]))
    if index > 0:
        raise ValueError(
            f"{name} must all have the length of the first, {lengths[0]} qubits; "
            f"{name}[{index}] is {checks.brief(labels[index])}."
        )


def letter_codes(name: str, labels: Sequence[str], alphabet: str) -> Array:
    """Return the place in the alphabet of each letter, (labels, qubits)."""
    _require_strings(name, labels)
    _require_one_length(name, labels, np.fromiter(map(len, labels), int))
    unknown = 255
    table = np.full(128, unknown, np.uint8)
    table[list(alphabet.encode())] = range(len(alphabet))
    characters = np.frombuffer("".join(labels).encode("ascii", "replace"), np.uint8)
    codes = table[characters].reshape(len(labels), -1)
    if (codes == unknown).any():
        index = checks.first_index(codes == unknown)[0]
        raise ValueError(
            f"{name} must be Pauli labels of the capitals {', '.join(sorted(alphabet))}; "
            f"{name}[{index}] is {checks.brief(labels[index])}."
        )
    return codes


def state_codes(name: str, labels: Sequence[str]) -> Array:
    """Return the place in STATES of each qubit's state, (labels, qubits)."""
    _require_strings(name, labels)
    places = {state: place for place, state in enumerate(STATES)}
    rows = []
    for index, label in enumerate(labels):
        try:
            rows.append([places[state] for state in label.split()])
        except KeyError:
            raise ValueError(
                f"{name} must give one of {' '.join(STATES)} for each qubit, with spaces between; "
                f"{name}[{index}] is {checks.brief(label)}."
            ) from None
    _require_one_length(name, labels, np.fromiter(map(len, rows), int))
    return np.array(rows, np.uint8)


def spell(codes: Array, alphabet: Sequence[str], separator: str = "") -> tuple[str, ...]:
    """Return a label for each row of places in the alphabet, (labels, qubits)."""
    return tuple(separator.join(alphabet[code] for code in row) for row in codes.tolist())


def digits(numbers: Array, base: int, width: int) -> Array:
    """Return the digits of each number in this base, (numbers, width), the most significant first."""
    return numbers[:, None] // base ** np.arange(width - 1, -1, -1) % base


def product_kets(codes: Array) -> Array:
    """Return the kets, (labels, N), of product states given by their places in STATES, (labels, qubits)."""
    return products(KETS[codes][:, :, None])[:, 0]


def pauli_eigenstates(label: str, *, count: int | None = None, seed: Seed = None) -> tuple[tuple[str, ...], Array]:
    """Return the product states to prepare in place of a Pauli "state", and the weights that give its value.

    P = sum_j weights[j] |j><j|, so tr(O K(P)) = weights @ values, where values[j] is the expectation
    of O after preparation j. With `count`, that many of the N eigenstates are drawn, and the same
    sum is an unbiased estimate.

    >>> pauli_eigenstates("XI")
    (('X+ Z+', 'X+ Z-', 'X- Z+', 'X- Z-'), array([ 1.,  1., -1., -1.]))
    """
    letters = letter_codes("label", [label], "I" + AXES)[0]
    dim = 2 ** len(letters)
    chosen = np.arange(dim)
    if count is not None:
        chosen = checks.generator(seed).choice(dim, checks.integer("count", count, 1, dim), replace=False)
    bits = digits(chosen, 2, len(letters))
    signs = (-1.0) ** bits[:, letters > 0].sum(axis=1)
    axes = np.maximum(letters, 1) - 1  # the identity takes the eigenstates of Z
    return spell(2 * axes + bits, STATES, " "), signs * dim / len(chosen)
