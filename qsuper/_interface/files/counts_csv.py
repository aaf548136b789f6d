"""Reading a CSV of counts: one row for each outcome, or one column for each."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from itertools import compress, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from qsuper._designs.dataset import Dataset
from qsuper._interface.files import cells
from qsuper._interface.files.disk import read_text
from qsuper._interface.files.header import Header, find_header, is_bookkeeping, names_in, rows_of
from qsuper._interface.files.tally import Tally, checked_count
from qsuper._interface.labelled import Setting, labelled_dataset
from qsuper._support.arrays import Array
from qsuper._support.checks import brief

_CELLS_AT_ONCE = 2000  # more would keep the garbage collector busy
_BLANK = -1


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

    def __init__(self, header: Header) -> None:
        self.header, self.tally, self._places = header, Tally(), dict(header.places)
        optional = [header.places.get(name) for name in ("role", "shots", "unit")]
        self._last_needed = max({*header.places.values(), *header.outcomes}.difference(optional))
        self._settings, self._counts = _Parsed(self._setting), _Parsed(self._count)
        self._outcomes = _Parsed(lambda cell: cells.outcome(cell, self.tally.qubits))
        self._remarks: dict[tuple[str, ...], int] = {}
        self._entries: list[Array] = []
        self.unknown_roles: dict[str, None] = {}
        self.blanks: dict[int, int] = {}
        """For each setting with a blank count, the first such line."""

    @property
    def _others(self) -> list[int]:
        used = {*self._places.values(), *self.header.outcomes}
        return [place for place in range(len(self.header.names)) if place not in used]

    def _setting(self, key: tuple[str, str, str, str, str, str | None]) -> int:
        prepared, measured, role, time, unit, repeats = key
        basis = cells.basis(measured)
        preparation = cells.preparation(prepared, len(basis))
        if cells.calibrates(role):
            setting = Setting(preparation, basis, True)
        else:
            setting = Setting(
                preparation, basis, False, cells.time(time), cells.repeats(repeats, self.header.delimiter)
            )
        unit = cells.cleaned(unit).lower() if setting.time else ""
        return self.tally.row((setting, unit), len(preparation.split()), len(basis))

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
        if "role" in self._places and cells.cleaned(first[self._places["role"]]).lower() not in cells.ROLES:
            del self._places["role"]
        if "time" in self._places and re.search(r"\d[:/]\d|\d-\d\d?-\d", first[self._places["time"]]):
            del self._places["time"]  # a date, or the time of day
            self._places.pop("unit", None)

    def parse(self, rows: list[list[str]]) -> tuple[Array, Array, Array, Array]:
        """The settings (rows, 1), the outcomes and the counts, and what else tells each row from its repeats."""
        columns = list(zip(*rows, strict=True))
        named = {name: columns[place] for name, place in self._places.items()}
        keys = (named.get(name, repeat("")) for name in ("prep", "basis", "role", "time", "unit"))
        settings = self._settings.all(zip(*keys, named.get("repeats", repeat(None)), strict=False))
        if self.header.outcomes:
            outcomes = self._outcome_columns()[None]
            counts = np.transpose([self._counts.all(columns[place]) for place in self.header.outcomes])
        else:
            outcomes, counts = self._outcomes.all(named["outcome"])[:, None], self._counts.all(named["count"])[:, None]
        shots = self._counts.all(named["shots"]) if "shots" in named else np.full(len(rows), _BLANK)
        remarks = np.zeros(len(rows), np.int64)
        if others := [columns[place] for place in self._others]:
            if "role" in self.header.places and "role" not in named:
                self._note_roles(columns[self.header.places["role"]])
            remarks[:] = [self._remarks.setdefault(remark, len(self._remarks)) for remark in zip(*others, strict=True)]
        return settings[:, None], outcomes, counts, np.column_stack([shots, remarks])

    def _note_roles(self, column: tuple[str, ...]) -> None:
        """The first row's role was unknown. That is a mistake if any other row has a known one."""
        for role in dict.fromkeys(column):
            self.unknown_roles.setdefault(role)
            if cells.cleaned(role) and cells.cleaned(role).lower() in cells.ROLES:
                first = next(iter(self.unknown_roles))
                raise ValueError(f"role is {role!r} here and {brief(first)} above, but must be gate or calibration")

    def add(self, rows: list[list[str]], lines: Sequence[int]) -> None:
        settings, outcomes, counts, extras = self.parse(rows)
        for row in np.flatnonzero((counts == _BLANK).any(axis=1)).tolist():
            self.blanks.setdefault(int(settings[row, 0]), lines[row])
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

    def mixed_columns(self) -> dict[str, str]:
        """The columns in which rows of one setting differ, each with two such cells."""
        if not self._others or not self._entries:
            return {}
        cell, _, remark = np.concatenate(self._entries).T
        cell, remark = np.divmod(np.unique(cell * len(self._remarks) + remark), len(self._remarks))
        remarks, others, found = list(self._remarks), self._others, dict[str, str]()
        for row in np.flatnonzero(cell[1:] == cell[:-1]):
            for place, one, other in zip(others, remarks[remark[row]], remarks[remark[row + 1]], strict=True):
                if (name := self.header.names[place]) not in found and cells.cleaned(one) != cells.cleaned(other):
                    found[name] = f"{brief(one)} and {brief(other)}"
        return found

    def regular(self, row: list[str]) -> list[str] | None:
        """A row with as many cells as the header; None for one that holds no counts."""
        names, places = self.header.names, self.header.places
        if not any(map(cells.cleaned, row)) or self._is_comment(row):
            return None
        if len(row) <= self._last_needed or any(map(cells.cleaned, row[len(names) :])):
            raise ValueError(f"the row has {len(row)} fields where the header has {len(names)}; check its delimiters")
        if "\n" in "".join(row) and any(cell.count(self.header.delimiter) >= 3 for cell in row):
            raise ValueError("a quoted field runs on over other rows; close its quotation mark")
        if "basis" in row[places["basis"]].lower() and names_in(row)[: len(names)] == names:
            return None  # two files joined end to end
        return (row + [""] * len(names))[: len(names)]

    def _is_comment(self, row: list[str]) -> bool:
        if not row[0].lstrip().startswith("#") or 0 in self._others:
            return False
        if cells.is_spreadsheet_error(row[0]) and any(row[1:]):
            raise ValueError(
                f"{self.header.names[0]} is {brief(row[0])}, which a spreadsheet put in place of what was typed; "
                "format the column as text, and type it again"
            )
        return True


def _add_with_care(path: Path, table: _Table, rows: list[list[str]], first_line: int) -> None:
    """Skip the rows that hold no counts, and name the line of an error."""
    kept, lines, line = list[list[str]](), list[int](), first_line
    try:
        for row in rows:
            line += 1 + (0 if (text := "".join(row)).isprintable() else len(re.findall(r"\r\n|\r|\n", text)))
            if (regular := table.regular(row)) is not None:
                if not (table.tally.rows or kept):
                    table.forget_notes(regular)
                kept.append(regular)
                lines.append(line)
        if kept and not _add_if_valid(table, kept, lines):
            for regular, line in zip(kept, lines, strict=True):
                table.add([regular], [line])
    except ValueError as error:
        raise ValueError(f"{path}, line {line}: {error}.") from None


def _add_if_valid(table: _Table, rows: list[list[str]], lines: Sequence[int]) -> bool:
    """Nothing is added if a row is not valid."""
    try:
        table.add(rows, lines)
    except ValueError:
        return False
    return True


def _add_quickly(table: _Table, rows: list[list[str]], first_line: int, last_line: int) -> bool:
    """Whether each row was a plain or an empty line."""
    is_filled = list(map(any, rows))
    filled, lines = list(compress(rows, is_filled)), list(compress(range(first_line + 1, last_line + 1), is_filled))
    is_plain = set(map(len, filled)) == {len(table.header.names)} and last_line - first_line == len(rows)
    return bool(table.tally.rows) and is_plain and _add_if_valid(table, filled, lines)


def _in_one_unit(path: Path, rows: list[Any]) -> list[Setting]:
    """From settings that each have a unit of time. Different units are converted to the longest."""
    powers = {unit: cells.power_of_ten(unit) for setting, unit in rows if setting.time}
    known = {unit: power for unit, power in powers.items() if power is not None}
    if len(powers) > 1 and len(known) < len(powers):
        raise ValueError(f"{path}: the units {sorted(powers)} cannot be converted. Give each time in s, ms, us or ns.")
    if len(set(known.values())) < 2:
        return [setting for setting, _ in rows]
    longest = max(known, key=known.__getitem__)
    warnings.warn(f"{path}: its times have several units, and were all converted to {longest}.", stacklevel=4)
    return [
        setting._replace(time=float(Decimal(repr(setting.time)).scaleb(known[unit] - known[longest])))
        if unit
        else setting
        for setting, unit in rows
    ]


def _check_whole(path: Path, table: _Table) -> None:
    counts = table.tally.counts
    for row, line in table.blanks.items():
        if counts[row].any():
            raise ValueError(
                f"{path}, line {line}: count is empty, though its setting has counts. Write 0 if it was not seen."
            )
    if not counts.any():
        raise ValueError(
            f"{path}, line {table.header.line + 1}: no counts follow the header. Fill in the count column."
        )
    mixed = table.mixed_columns()
    if name := next((name for name in mixed if not is_bookkeeping(name)), None):
        raise ValueError(
            f"{path}: rows of one setting differ in the column {name!r} ({mixed[name]}), which qsuper does not know. "
            "Name it time for a delay, repeats for a number of gates, or run to sum the rows; or split the file."
        )
    if table.unknown_roles:
        warnings.warn(
            f"{path}: the roles {brief(list(table.unknown_roles))} are neither gate nor calibration, so they were "
            "taken as notes, and every row as one with the gate.",
            stacklevel=4,
        )
    for name, examples in islice(mixed.items(), 1):
        warnings.warn(
            f"{path}: rows of one setting were summed, though they differ in the column {name!r} ({examples}). "
            "If they are different experiments, split the file.",
            stacklevel=4,
        )


def read_counts(path: Path, readout: Any) -> Dataset:
    lines = io.TextIOWrapper(io.BytesIO(read_text(path).encode(errors="replace")), "utf-8", newline="")
    header = find_header(path, lines)
    table, reader, done = _Table(header), rows_of(lines, header.delimiter), header.line
    try:
        while rows := list(islice(reader, max(_CELLS_AT_ONCE // len(header.names), 64))):
            if not _add_quickly(table, rows, done, header.line + reader.line_num):
                _add_with_care(path, table, rows, done)
            done = header.line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {header.line + reader.line_num}: {error}.") from None
    _check_whole(path, table)
    settings = _in_one_unit(path, list(table.tally.rows))
    return labelled_dataset(str(path), settings, table.tally.counts, readout, table.attempts())
