"""Reading a CSV of counts: one row for each outcome, or one column for each."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qsuper._designs.dataset import Dataset
from qsuper._interface.files import cells
from qsuper._interface.files.disk import read_text
from qsuper._interface.files.tally import Tally, checked_count
from qsuper._interface.labelled import Setting, labelled_dataset
from qsuper._support.arrays import Array
from qsuper._support.checks import brief

COLUMNS = ("prep", "basis", "outcome", "count")
ROLES = {"": False, "gate": False, "calibration": True}
_SYNONYMS = {"preparation": "prep", "counts": "count"}
_DELIMITERS = ",;\t|"
_TITLE_LINES = 100
_CELLS_AT_ONCE = 2000  # more would keep the garbage collector busy
_BLANK = -1


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    outcomes: dict[int, str]
    """In a table with a column for each outcome, the digits of each by its place."""


def _names(row: list[str]) -> list[str]:
    lowered = (cells.cleaned(cell).lstrip("# ").lower() for cell in row)
    return [_SYNONYMS.get(name, name) for name in lowered]


def _rows(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _find_header(path: Path, lines: Iterator[str]) -> _Header:
    nearest: tuple[int, set[str]] = (1, set())
    for number, line in enumerate(islice(lines, _TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            try:
                names = _names(next(_rows([line], delimiter), []))
            except csv.Error:
                continue
            found = set(names) & set(COLUMNS)
            nearest = max(nearest, (number, found), key=lambda header: len(header[1]))
            headings = enumerate(map(cells.outcome_heading, names)) if len(found) < len(COLUMNS) else ()
            outcomes = {place: digits for place, digits in headings if digits}
            if len(found) == len(COLUMNS) or (found >= {"prep", "basis"} and len(outcomes) > 1):
                if repeated := [name for name in COLUMNS if names.count(name) > 1]:
                    raise ValueError(f"{path}, line {number}: the column {repeated[0]!r} appears twice. Rename one.")
                return _Header(number, delimiter, names, outcomes)
    missing = ", ".join(name for name in COLUMNS if name not in nearest[1])
    raise ValueError(
        f"{path}, line {nearest[0]}: found no header with the columns {missing}. A counts file needs a line such as "
        f"{','.join(COLUMNS)} or prep,basis,00,01,10,11, with commas, semicolons or tabs."
    )


class _Parsed(dict[Any, int]):
    """Each distinct cell is read once."""

    def __init__(self, parse: Callable[[Any], int]) -> None:
        self._parse = parse

    def __missing__(self, key: Any) -> int:
        return self.setdefault(key, self._parse(key))

    def all(self, keys: Any) -> Array:
        return np.fromiter(map(self.__getitem__, keys), np.int64)


class _Table:
    """Reads many rows at a time, column by column."""

    def __init__(self, header: _Header) -> None:
        self.header, self.tally = header, Tally()
        self._places = {
            name: header.names.index(name) for name in (*COLUMNS, "shots", "role", "repeats") if name in header.names
        }
        if timed := [place for place, name in enumerate(header.names) if cells.is_time_heading(name)]:
            # Beside a delay, a column called time is a clock.
            self._places["time"] = min(timed, key=lambda place: header.names[place].startswith("time"))
        self._settings, self._counts = _Parsed(self._setting), _Parsed(self._count)
        self._outcomes = _Parsed(lambda cell: cells.outcome(cell, self.tally.qubits))
        self._remarks: dict[tuple[str, ...], int] = {}
        self._entries: list[Array] = []
        self.blanks: dict[int, int] = {}
        """For each setting with a blank count, the first such line."""

    @property
    def _others(self) -> list[int]:
        used = {*self._places.values(), *self.header.outcomes}
        return [place for place in range(len(self.header.names)) if place not in used]

    def _setting(self, key: tuple[str, str, str, str, str | None]) -> int:
        basis = cells.basis(key[1])
        preparation = cells.preparation(key[0], len(basis))
        if (role := cells.cleaned(key[2]).lower()) not in ROLES:
            raise ValueError(f"role is {brief(key[2])}, but must be gate or calibration")
        setting = Setting(preparation, basis, True)
        if not ROLES[role]:
            setting = Setting(
                preparation, basis, False, cells.time(key[3]), cells.repeats(key[4], self.header.delimiter)
            )
        return self.tally.row(setting, len(preparation.split()), len(basis))

    def _count(self, cell: str) -> int:
        return _BLANK if (count := cells.count(cell, self.header.delimiter)) is None else checked_count(count)

    def _outcome_columns(self) -> Array:
        digits, dim = list(self.header.outcomes.values()), 2**self.tally.qubits
        for base in (2, 10) if set("".join(digits)) <= set("01") else (10,):
            if sorted(outcomes := [int(number, base) for number in digits]) == list(range(dim)):
                return np.array(outcomes)
        raise ValueError(f"the header must name each of this setting's {dim} outcomes once; it has {brief(digits)}")

    def forget_notes(self, first: list[str]) -> None:
        """A column may bear one of the optional names and yet hold notes."""
        if "role" in self._places and cells.cleaned(first[self._places["role"]]).lower() not in ROLES:
            del self._places["role"]
        if "time" in self._places and re.search(r"\d[:/]\d|\d-\d\d?-\d", first[self._places["time"]]):
            del self._places["time"]  # a date, or the time of day

    def parse(self, rows: list[list[str]]) -> tuple[Array, Array, Array, Array]:
        """The settings (rows, 1), the outcomes and the counts, and what else tells each row from its repeats."""
        columns = list(zip(*rows, strict=True))
        named = {name: columns[place] for name, place in self._places.items()}
        keys = (named.get(name, repeat("")) for name in ("prep", "basis", "role", "time"))
        settings = self._settings.all(zip(*keys, named.get("repeats", repeat(None)), strict=False))
        if self.header.outcomes:
            outcomes = self._outcome_columns()[None]
            counts = np.transpose([self._counts.all(columns[place]) for place in self.header.outcomes])
        else:
            outcomes, counts = self._outcomes.all(named["outcome"])[:, None], self._counts.all(named["count"])[:, None]
        shots = self._counts.all(named["shots"]) if "shots" in named else np.full(len(rows), _BLANK)
        remarks = np.zeros(len(rows), np.int64)
        if others := [columns[place] for place in self._others]:
            if (
                "role" in self.header.names
                and "role" not in named
                and "calibration" in map(str.lower, columns[self.header.names.index("role")])
            ):
                raise ValueError("role is 'calibration' here, so it must be gate or calibration in the first row too")
            remarks[:] = [self._remarks.setdefault(remark, len(self._remarks)) for remark in zip(*others, strict=True)]
        return settings[:, None], outcomes, counts, np.column_stack([shots, remarks])

    def add(self, rows: list[list[str]], lines: Array) -> None:
        settings, outcomes, counts, extras = self.parse(rows)
        for row in np.flatnonzero((counts == _BLANK).any(axis=1)):
            self.blanks.setdefault(int(settings[row, 0]), int(lines[row]))
        self.tally.add(settings, outcomes, np.maximum(counts, 0))
        if self._others or "shots" in self._places:
            cell = settings[:, 0] * 2**self.tally.qubits + outcomes[:, 0]
            self._entries.append(np.column_stack([cell, extras]))

    def attempts(self) -> Array | None:
        """Each run of a setting names its shots once for every outcome that it lists."""
        if "shots" not in self._places:
            return None
        cell, shots, _ = np.concatenate(self._entries).T
        sums = (
            np.bincount(cell, np.maximum(shots, 0), self.tally.counts.size).reshape(self.tally.counts.shape).max(axis=1)
        )
        totals = self.tally.counts.sum(axis=1)
        return np.where((sums > 0) & ~np.isin(np.arange(len(sums)), list(self.blanks)), sums, totals)

    def mixed_column(self) -> str | None:
        """A column in which rows that were summed differ."""
        if not self._others or not self._entries:
            return None
        cell, _, remark = np.unique(np.concatenate(self._entries) * [1, 0, 1], axis=0).T
        remarks = list(self._remarks)
        for row in np.flatnonzero(cell[1:] == cell[:-1]):
            for place, one, other in zip(self._others, remarks[remark[row]], remarks[remark[row + 1]], strict=True):
                if cells.cleaned(one) != cells.cleaned(other):
                    return f"{self.header.names[place]!r} ({brief(one)} and {brief(other)})"
        return None

    def regular(self, row: list[str]) -> list[str] | None:
        """A row with as many cells as the header; None for one that holds no counts."""
        names, places = self.header.names, [*self._places.values(), *self.header.outcomes]
        if not any(map(cells.cleaned, row)) or (row[0].lstrip().startswith("#") and 0 in places):
            return None
        needed = max(place for place in places if names[place] not in ("role", "shots"))
        if len(row) <= needed or any(map(cells.cleaned, row[len(names) :])):
            raise ValueError(f"the row has {len(row)} fields where the header has {len(names)}; check its delimiters")
        if any("\n" in cell for cell in row) and any(cell.count(self.header.delimiter) >= 3 for cell in row):
            raise ValueError("a quoted field runs on over other rows; close its quotation mark")
        if _names(row)[: len(names)] == names:
            return None  # two files joined end to end
        return (row + [""] * len(names))[: len(names)]


def _add_with_care(path: Path, table: _Table, rows: list[list[str]], first_line: int) -> None:
    """Row by row, so as to skip what holds no counts and to name the line of an error."""
    kept, lines, line = [], [], first_line
    try:
        for row in rows:
            line += 1 + sum(len(re.findall(r"\r\n|\r|\n", cell)) for cell in row if not cell.isprintable())
            if (regular := table.regular(row)) is not None:
                if not table.tally.rows:
                    table.forget_notes(regular)
                table.parse([regular])
                kept.append(regular)
                lines.append(line)
        if kept:
            table.add(kept, np.array(lines))
    except ValueError as error:
        raise ValueError(f"{path}, line {line}: {error}.") from None


def _add_quickly(table: _Table, rows: list[list[str]], first_line: int, last_line: int) -> bool:
    """Whether the rows were all plain. Nothing is added if not."""
    if not table.tally.rows or set(map(len, rows)) != {len(table.header.names)} or last_line - first_line != len(rows):
        return False
    try:
        table.add(rows, np.arange(first_line + 1, last_line + 1))
    except ValueError:
        return False
    return True


def read_counts(path: Path, readout: Any) -> Dataset:
    lines = io.TextIOWrapper(io.BytesIO(read_text(path).encode(errors="replace")), "utf-8", newline="")
    header = _find_header(path, lines)
    table, reader, done = _Table(header), _rows(lines, header.delimiter), header.line
    try:
        while rows := list(islice(reader, max(_CELLS_AT_ONCE // len(header.names), 64))):
            if not _add_quickly(table, rows, done, header.line + reader.line_num):
                _add_with_care(path, table, rows, done)
            done = header.line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {header.line + reader.line_num}: {error}.") from None
    counts = table.tally.counts
    for row, line in table.blanks.items():
        if counts[row].any():
            raise ValueError(
                f"{path}, line {line}: count is empty, though its setting has counts. Write 0 if it was not seen."
            )
    if not counts.any():
        raise ValueError(f"{path}, line {header.line + 1}: no counts follow the header. Fill in the count column.")
    if (column := table.mixed_column()) is not None:
        warnings.warn(
            f"{path}: rows of one setting were summed, though they differ in the column {column}. "
            "If they are different experiments, split the file.",
            stacklevel=3,
        )
    return labelled_dataset(str(path), list(table.tally.rows), counts, readout, table.attempts())
