"""Collect counts, as any reader finds them, into a table."""

from collections.abc import Hashable

import numpy as np

from qsuper._designs.dataset import MAX_COUNT
from qsuper._maps.paulis import MAX_QUBITS
from qsuper._support.arrays import Array
from qsuper._support.memory import require_memory

MAX_CELLS = 2**28
MAX_TEXT_COUNT = MAX_COUNT // 2**MAX_QUBITS


def checked_count(count: int) -> int:
    if count > MAX_TEXT_COUNT:
        raise ValueError(f"the count exceeds the limit of {MAX_TEXT_COUNT:,}")
    return count


class Tally:
    """A row for each setting. Repeated entries are summed. Its errors say what is wrong, and the reader adds where."""

    def __init__(self) -> None:
        self.qubits = 0
        self.rows: dict[Hashable, int] = {}
        self._table = np.zeros((0, 0), np.int64)

    @property
    def counts(self) -> Array:
        return self._table[: len(self.rows)]

    def row(self, setting: Hashable, prepared: int, measured: int) -> int:
        """The place of a setting that prepares and measures so many qubits."""
        if (row := self.rows.get(setting)) is not None:
            return row
        if prepared != measured:
            raise ValueError(
                f"the setting prepares {prepared} qubits and measures {measured}, "
                "and unequal input and output sizes are not supported"
            )
        if not 1 <= measured <= MAX_QUBITS:
            raise ValueError(f"the setting has {measured} qubits, and the limit is 1 to {MAX_QUBITS}")
        if self.qubits not in (0, measured):
            raise ValueError(f"the setting has {measured} qubits, but earlier settings have {self.qubits}")
        if ((row := len(self.rows)) + 1) * 2**measured > MAX_CELLS:
            raise ValueError(f"settings times outcomes exceed the limit of {MAX_CELLS:,}; use fewer settings")
        if row == len(self._table):
            require_memory(64 * row * 2**measured, "The table of counts", "Use fewer settings.")
            self._table = np.pad(self._table.reshape(row, 2**measured), ((0, 1 + row // 2), (0, 0)))
        self.qubits, self.rows[setting] = measured, row
        return row

    def add(self, rows: Array | int, outcomes: Array, counts: Array) -> None:
        np.add.at(self._table.reshape(-1), rows * self._table.shape[1] + outcomes, counts)
        checked_count(int(self._table[rows, outcomes].max(initial=0)))
