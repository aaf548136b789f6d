"""The floor as a user sees it: weak noise on every qubit, which has a high rank but few parameters."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qsuper._support.arrays import Array
from qsuper._support.frozen import Frozen


class Floor(Frozen):
    """The noise on each qubit that a fit found beside its core. Indexing it gives one qubit's rates.

    Attributes:
        rates: After a channel, the rates of X, Y and Z errors, (qubits, 3); a small rate is a probability.
            In a Lindbladian, (qubits, 3, 3): the qubit adds sum_kl rates[k, l] (s_k rho s_l - {s_l s_k, rho} / 2).
        depolarisation: After a channel, the rate at which the whole state is replaced by the maximally mixed one.
    """

    rates: Array
    depolarisation: float

    def __init__(self, rates: Array, depolarisation: float = 0.0) -> None:
        self._set(rates=rates, depolarisation=depolarisation)

    @property
    def diagonal(self) -> Array:
        """The rates of X, Y and Z alone, (qubits, 3)."""
        return np.einsum("qkk->qk", self.rates).real if self.rates.ndim == 3 else self.rates

    def __len__(self) -> int:
        return len(self.rates)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, qubit: Any) -> Any:
        return self.rates[qubit]

    def __iter__(self) -> Iterator[Array]:
        return iter(self.rates)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.rates, dtype)

    def __repr__(self) -> str:
        return f"<Floor: {len(self)} qubits>"

    def __str__(self) -> str:
        lines = [f"qubit {qubit}: X {x:.2g}, Y {y:.2g}, Z {z:.2g}" for qubit, (x, y, z) in enumerate(self.diagonal)]
        if self.depolarisation:
            lines.append(f"global depolarisation {self.depolarisation:.2g}")
        return "\n".join(lines)
