"""A budget as a short table: only what stands out, and rounded to its error bar."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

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
    """`value` leaves out what other lines hold. For a time, it and `error` are those of the rate."""

    term: Term
    caption: str
    value: float
    error: float | None

    @property
    def is_resolved(self) -> bool:
        return self.error is None or abs(self.value) > RESOLVED * self.error

    @property
    def limit(self) -> float:
        return abs(self.value) + RESOLVED * (self.error or 0.0)

    @property
    def share(self) -> tuple[float, float]:
        """What a cause adds to a gate's infidelity, and its error: sin(h)^2 for a rotation, and half of a decay."""
        value, error = abs(self.value), self.error or 0.0
        if self.term.field == "hamiltonian":
            return math.sin(value) ** 2, abs(math.sin(2 * value)) * error
        return (value / 2, error / 2) if self.term.field == "decay" else (value, error)

    def __str__(self) -> str:
        if self.error is not None and not math.isfinite(self.error):
            return "not seen by the data"
        if not self.is_resolved and self.limit and self.term.field != "hamiltonian":
            return f"above {float(f'{1 / self.limit:.2g}'):g}" if self.term.is_time else f"below {self.limit:.2g}"
        value, error = self.value, self.error
        if self.term.is_time:
            value, error = 1 / value if value > 0 else math.inf, error and error / value**2
        return with_error(value, error)


def with_error(value: float, error: float | None) -> str:
    """To the first digit of the error, or the second if the first is 1 or 2."""
    if not error:
        return f"{value:.4g}"
    digits = -math.floor(math.log10(error / 2.95))
    if not -4 <= digits <= 7:
        return f"{value:.{max(math.floor(math.log10(abs(value) or error)) + digits, 0)}e} ± {error:.1e}"
    return " ± ".join(f"{round(number, digits):.{max(digits, 0)}f}" for number in (value, error))


def outstanding(values: Array, errors: Array | None, least: float, most: int, signed: bool = False) -> list[int]:
    """The places of the largest values that noise would hardly give among so many."""
    sizes = abs(values) if signed else values
    bar = 0.0 if errors is None else errors * ndtri(1 - FALSE_LINES / max(len(values), 1) / (1 + signed))
    places = np.flatnonzero(sizes > np.maximum(bar, least))
    return places[np.argsort(-sizes[places], kind="stable")][:most].tolist()


def labelled_lines(field: str, caption: str, values: Array, errors: Array | None, places: list[int]) -> list[Line]:
    labels = [label_of(place, (len(values).bit_length() - 1) // 2) for place in places]
    return [
        Line(Term(field, label), caption.format(label), float(values[place]), entry(errors, place))
        for label, place in zip(labels, places, strict=True)
    ]


def entry(errors: Array | None, place: int) -> float | None:
    return None if errors is None else float(errors[place])


class Budget(ABC):
    @abstractmethod
    def lines(self) -> list[Line]: ...

    def terms(self) -> list[Term]:
        return [line.term for line in self.lines()]

    def value(self, term: Term) -> float:
        field = getattr(self, term.field)
        return float(field if term.key is None else field[term.key])

    def smooth_values(self, terms: list[Term]) -> list[float]:
        """With rates in place of times, which may be infinite."""
        return [1 / self.value(term) if term.is_time else self.value(term) for term in terms]

    def table(self, remarks: Mapping[Term, str] | None = None) -> str:
        lines = self.lines()
        width = max([26, *(len(line.caption) + 2 for line in lines)])
        rows = [f"{line.caption:<{width}}{line}  {(remarks or {}).get(line.term, '')}" for line in lines]
        return "\n".join(row.rstrip() for row in rows)

    def __str__(self) -> str:
        return self.table()
