"""Collect counts, as any reader finds them, into a dataset."""

from typing import Any

import numpy as np

from qsuper._support.memory import require_memory
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import MAX_COUNT, Dataset
from qsuper._values.paulis import MAX_QUBITS

MAX_CELLS = 2**28


class Tally:
    """Repeated entries are summed. Its errors say what is wrong, and the reader adds where."""

    def __init__(self) -> None:
        self.qubits = 0
        self._settings: dict[tuple[str, str], dict[int, int]] = {}

    def __bool__(self) -> bool:
        return any(any(outcomes.values()) for outcomes in self._settings.values())

    def open(self, preparation: str, basis: str) -> dict[int, int]:
        """The counts of a setting so far, by outcome."""
        if (outcomes := self._settings.get((preparation, basis))) is not None:
            return outcomes
        prepared, measured = len(preparation.split()), len(basis)
        if prepared != measured:
            raise ValueError(
                f"the preparation {preparation!r} and the basis {basis!r} differ in their number of qubits, "
                "and unequal input and output sizes are not supported"
            )
        if not 1 <= measured <= MAX_QUBITS:
            raise ValueError(f"the setting has {measured} qubits, and the limit is 1 to {MAX_QUBITS}")
        if self.qubits not in (0, measured):
            raise ValueError(f"the basis {basis!r} has {measured} qubits, but earlier settings have {self.qubits}")
        if (len(self._settings) + 1) * 2**measured > MAX_CELLS:
            raise ValueError(f"settings times outcomes exceed the limit of {MAX_CELLS:,}; use fewer settings")
        self.qubits = measured
        return self._settings.setdefault((preparation, basis), {})

    @staticmethod
    def add(outcomes: dict[int, int], outcome: int, count: int) -> None:
        outcomes[outcome] = outcomes.get(outcome, 0) + count
        if outcomes[outcome] > MAX_COUNT // 2**MAX_QUBITS:
            raise ValueError(f"the count exceeds the limit of {MAX_COUNT // 2**MAX_QUBITS:,}")

    def dataset(self, source: str, readout: Any) -> Dataset:
        shape = (len(self._settings), 2**self.qubits)
        require_memory(48 * shape[0] * shape[1], f"The table of counts of {source}", "Use fewer settings.")
        counts = np.zeros(shape, np.int64)
        for row, outcomes in zip(counts, self._settings.values(), strict=True):
            row[list(outcomes)] = list(outcomes.values())
        preparations, bases = zip(*self._settings, strict=True)
        return Dataset(CountsDesign(preparations, bases, readout=readout), counts)
