"""Numbers by Pauli label."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from qsuper._maps import paulis
from qsuper._support.arrays import Array

SHOWN = 5
"""How many lines of one kind are printed."""


def label_of(index: int, qubits: int) -> str:
    """Return the label of the Pauli string with this number in IXYZ order."""
    digits = [(index >> (2 * place)) & 3 for place in reversed(range(qubits))]
    return "".join(paulis.LETTERS[digit] for digit in digits)


class PauliTable(Mapping[str, float]):
    """A number for each Pauli label. It lists the largest first, and is empty without qubits."""

    def __init__(self, values: Array, first: int = 0) -> None:
        self._values = values
        self._first = first  # 1 leaves the identity out of the listing
        self._qubits = (len(values).bit_length() - 1) // 2

    def __getitem__(self, label: str) -> float:
        if not (isinstance(label, str) and len(label) == self._qubits > 0 and set(label) <= set(paulis.LETTERS)):
            raise KeyError(label)
        digits = label.translate(str.maketrans(paulis.LETTERS, "0123"))
        return float(self._values[int(digits, 4)])

    def __len__(self) -> int:
        return max(len(self._values) - self._first, 0)

    def __iter__(self) -> Iterator[str]:
        sizes = abs(self._values[self._first :])
        for index in self._first + np.argsort(-sizes, kind="stable"):
            yield label_of(index, self._qubits)

    def __repr__(self) -> str:
        shown = ", ".join(f"{label!r}: {self[label]:.3g}" for label in islice(self, SHOWN))
        if len(self) > SHOWN:
            shown += ", ..."
        return "{" + shown + "}"


def values_of(table: PauliTable) -> Array:
    """Return the numbers of a table in IXYZ order, (N^2,)."""
    return table._values
