"""The floor as a user sees it: weak noise on every qubit, which has a high rank but few parameters."""

from collections.abc import Iterator, Mapping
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
        correlated: After a channel, Pauli label -> rate, for the errors on several qubits. The largest comes first.
        before: Pauli label -> the chance of that error before the core.
        decay: For each qubit after a channel, its chance of falling from 1 to 0. Its X and Y errors are in `rates`.
    """

    rates: Array
    depolarisation: float
    correlated: Mapping[str, float]
    before: Mapping[str, float]
    decay: Array
    _further: tuple[str, ...] = ()

    def __init__(
        self,
        rates: Array,
        depolarisation: float = 0.0,
        correlated: Mapping[str, float] | None = None,
        before: Mapping[str, float] | None = None,
        decay: Array | None = None,
        **further: Array,
    ) -> None:
        """`further` has each qubit's rate for any other kind of noise, which becomes an attribute of its name."""
        self._set(rates=rates, depolarisation=depolarisation, correlated=correlated or {}, before=before or {})
        self._set(decay=np.zeros(len(rates)) if decay is None else decay)
        self._set(_further=tuple(further), **further)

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
        for name, rates in (("on several qubits", self.correlated), ("before the core", self.before)):
            if rates:
                largest = ", ".join(f"{label} {rate:.2g}" for label, rate in list(rates.items())[:3])
                lines.append(f"{name} {sum(rates.values()):.2g} in all, led by {largest}")
        for name in self._further:
            lines += [f"{name} of qubit {qubit}: {rate:.2g}" for qubit, rate in enumerate(getattr(self, name)) if rate]
        return "\n".join(lines)
