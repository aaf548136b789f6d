"""Collect counts, as any reader finds them, into a table."""

from collections.abc import Hashable

import numpy as np

from qsuper._designs.dataset import MAX_COUNT
from qsuper._maps.paulis import MAX_QUBITS
from qsuper._support.arrays import Array
from qsuper._support.cached import cached_property
from qsuper._support.memory import require_memory

MAX_CELLS = 2**28
MAX_TEXT_COUNT = MAX_COUNT // 2**MAX_QUBITS


def checked_count(count: int) -> int:
    if count > MAX_TEXT_COUNT:
        raise ValueError(f"the count exceeds the limit of {MAX_TEXT_COUNT:,}")
    return count


def require_few_cells(settings: int, qubits: int) -> None:
    if settings * 2**qubits > MAX_CELLS:
        raise ValueError(
            f"{settings:,} settings of {2**qubits:,} outcomes exceed a table's limit of {MAX_CELLS:,} cells; "
            "use fewer settings, or .npz"
        )


class Tally:
    """A row for each setting. Repeated entries are summed. Its errors say what is wrong, and the reader adds where.

    The table is allocated only at the end, when its size is known to be within the limits.
    """

    def __init__(self) -> None:
        self.qubits = 0
        self.rows: dict[Hashable, int] = {}
        self._entries: list[tuple[Array | int, Array, Array]] = []

    @cached_property
    def counts(self) -> Array:
        """The table, (settings, outcomes). Whatever is added after it is first read does not count."""
        require_memory(32 * len(self.rows) * 2**self.qubits, "The table of counts", "Use fewer settings.")
        table = np.zeros((len(self.rows), 2**self.qubits), np.int64)
        while self._entries:
            rows, outcomes, counts = self._entries.pop()
            np.add.at(table.reshape(-1), rows * table.shape[1] + outcomes, counts)
        return table

    def row(self, setting: Hashable, prepared: int, measured: int) -> int:
        """Return the row of a setting that prepares and measures so many qubits. A new setting gets the next row."""
        row = self.rows.get(setting)
        if row is not None:
            return row
        if prepared != measured:
            raise ValueError(
                f"the setting prepares {prepared} qubits and measures {measured}, "
                "and unequal input and output sizes are not supported"
            )
        if not 1 <= measured <= MAX_QUBITS:
            raise ValueError(f"the setting has {measured} qubits, and the limit is 1 to {MAX_QUBITS}; use fewer qubits")
        if self.qubits not in (0, measured):
            raise ValueError(f"the setting has {measured} qubits, but earlier settings have {self.qubits}")
        row = len(self.rows)
        require_few_cells(row + 1, measured)
        self.qubits = measured
        self.rows[setting] = row
        return row

    def add(self, rows: Array | int, outcomes: Array, counts: Array) -> None:
        self._entries.append((rows, outcomes, counts))
