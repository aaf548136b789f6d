"""A budget as a short table: only what stands out, and rounded to its error bar."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from qsuper._budget.table import label_of
from qsuper._support.arrays import Array

FALSE_LINES = 0.02
"""How often noise may add a line to one part of a table."""
RESOLVED = 2.0
"""Standard errors. A total that is smaller gets an upper limit, which lies as far above it."""


class Term(NamedTuple):
    """What a line is about: an attribute of the budget, and the label or qubit within it."""

    field: str
    key: str | int | None = None

    @property
    def is_time(self) -> bool:
        return self.field in ("t1", "t2", "lifetimes")


class Line(NamedTuple):
    """One line of a budget's table.

    `value` leaves out what other lines hold. For a time, `value` and `error` are those of the rate.
    """

    term: Term
    caption: str
    value: float
    error: float | None
    infidelity: float = 1.0
    """What a value of 1 adds to a gate's infidelity, for a cause other than a rotation."""

    @property
    def is_resolved(self) -> bool:
        return self.error is None or abs(self.value) > RESOLVED * self.error

    @property
    def limit(self) -> float:
        """The upper limit on the size of the value."""
        return abs(self.value) + RESOLVED * (self.error or 0.0)

    @property
    def share(self) -> tuple[float, float]:
        """What a cause adds to a gate's infidelity, and its error. A rotation adds sin(h)^2."""
        value = abs(self.value)
        error = self.error or 0.0
        if self.term.field == "hamiltonian":
            return math.sin(value) ** 2, abs(math.sin(2 * value)) * error
        return self.infidelity * value, self.infidelity * error

    def __str__(self) -> str:
        """Return the value with its error, or a limit if the data do not resolve it."""
        if self.error is not None and not math.isfinite(self.error):
            return "not seen by the data"
        if not self.is_resolved and self.limit and self.term.field != "hamiltonian":
            if self.term.is_time:
                shortest_time = float(f"{1 / self.limit:.2g}")
                return f"above {shortest_time:g}"
            return f"below {self.limit:.2g}"
        if not self.term.is_time:
            return with_error(self.value, self.error)
        time = 1 / self.value if self.value > 0 else math.inf
        time_error = self.error / self.value**2 if self.error and self.value > 0 else None
        return with_error(time, time_error)


def with_error(value: float, error: float | None) -> str:
    """Return "value ± error", rounded to the first digit of the error, or to the second if the first is 1 or 2."""
    if not error:
        return f"{value:.4g}"
    digits = -math.floor(math.log10(error / 2.95))
    if not -4 <= digits <= 7:
        exponent = math.floor(math.log10(abs(value) or error))
        mantissa_digits = max(exponent + digits, 0)
        return f"{value:.{mantissa_digits}e} ± {error:.1e}"
    decimals = max(digits, 0)
    return f"{round(value, digits):.{decimals}f} ± {round(error, digits):.{decimals}f}"


def outstanding(values: Array, errors: Array | None, least: float, most: int, signed: bool = False) -> list[int]:
    """Return the places of the values that noise would hardly give among so many, largest first.

    There are up to `most`, each above `least`. With `signed`, negative values count too.
    """
    sizes = abs(values) if signed else values
    tails = 2 if signed else 1
    false_alarm_rate = FALSE_LINES / max(len(values), 1) / tails
    threshold = 0.0 if errors is None else errors * ndtri(1 - false_alarm_rate)
    places = np.flatnonzero(sizes > np.maximum(threshold, least))
    order = np.argsort(-sizes[places], kind="stable")
    return places[order][:most].tolist()


def labelled_lines(field: str, caption: str, values: Array, errors: Array | None, places: list[int]) -> list[Line]:
    """Return a line for each of these places among values by Pauli string, (N^2,). The label fills the caption."""
    qubits = (len(values).bit_length() - 1) // 2
    lines = []
    for place in places:
        label = label_of(place, qubits)
        lines.append(Line(Term(field, label), caption.format(label), float(values[place]), entry(errors, place)))
    return lines


def entry(errors: Array | None, place: int) -> float | None:
    return None if errors is None else float(errors[place])


class Budget(ABC):
    _qubits: tuple[int, ...]
    _notes: tuple[str, ...]
    """What a reader must know beside the figures. It is printed below them."""

    @abstractmethod
    def lines(self) -> list[Line]: ...

    def numbered(self, numbers: tuple[int, ...]) -> Self:
        """Return the budget whose lines call the qubits by these numbers, if there is one for each."""
        return replace(self, _qubits=numbers) if len(numbers) == len(self._qubits) else self  # type: ignore[type-var]

    def with_notes(self, notes: list[str]) -> Self:
        return replace(self, _notes=(*notes, *self._notes))  # type: ignore[type-var]

    def terms(self) -> list[Term]:
        return [line.term for line in self.lines()]

    def value(self, term: Term) -> float:
        field = getattr(self, term.field)
        return float(field if term.key is None else field[term.key])

    def smooth_values(self, terms: list[Term]) -> list[float]:
        """Return the value of each term, with rates in place of times, since a time may be infinite."""
        return [1 / self.value(term) if term.is_time else self.value(term) for term in terms]

    def table(self, remarks: Mapping[Term, str] | None = None) -> str:
        """Return the lines as text, each followed by any remark on its term."""
        remarks = remarks or {}
        lines = self.lines()
        width = max([26, *(len(line.caption) + 2 for line in lines)])
        rows = [f"{line.caption:<{width}}{line}  {remarks.get(line.term, '')}" for line in lines]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes]
        return "\n".join(row.rstrip() for row in rows + notes)

    def __str__(self) -> str:
        return self.table()
