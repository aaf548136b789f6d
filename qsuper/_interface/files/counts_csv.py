"""Reading a CSV of counts: one row for each outcome, or one column for each."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cache
from itertools import compress, islice, repeat
from pathlib import Path
from typing import Any

import numpy as np

from qsuper._designs.dataset import Dataset
from qsuper._interface.files import cells, margins
from qsuper._interface.files.delays import with_delay
from qsuper._interface.files.disk import read_text
from qsuper._interface.files.header import Header, find_header, is_bookkeeping, names_in, rows_of
from qsuper._interface.files.tally import Tally, checked_count
from qsuper._interface.labelled import Setting, labelled_dataset
from qsuper._support.arrays import Array
from qsuper._support.checks import brief

_CELLS_AT_ONCE = 2000  # more would keep the garbage collector busy
_BLANK = -1


def _parsed(parse: Callable[..., int], *columns: Iterable[str | None]) -> Array:
    """Return the integers, (rows,), that `parse` gives for the cells of each row."""
    return np.fromiter(map(parse, *columns), np.int64)


class _Table:
    """Reads many rows at a time, column by column."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.tally = Tally()
        self._places = dict(header.places)
        optional = [header.places.get(name) for name in ("role", "shots", "unit")]
        needed = {*header.places.values(), *header.outcomes}.difference(optional)
        self._last_needed = max(needed)
        # Each distinct cell is read once.
        self._setting = cache(self._read_setting)
        self._outcome = cache(self._read_outcome)
        self._count = cache(self._read_count)
        self._remarks: dict[tuple[str, ...], int] = {}
        """A number for each distinct combination of cells in the other columns."""
        self._entries: list[Array] = []
        """For each row, its place in the flattened table of counts, its shots, and the number of its remarks."""
        self.unit = margins.unit_of_time(header)
        """The unit of the times from here on, in rows that name none."""
        self.unknown_roles: dict[str, None] = {}
        self.blanks: dict[int, int] = {}
        """For each setting with a blank count, the first such line."""

    @property
    def _others(self) -> list[int]:
        """The places of the columns that have no known meaning."""
        used = {*self._places.values(), *self.header.outcomes}
        return [place for place in range(len(self.header.names)) if place not in used]

    def _read_setting(self, prepared: str, measured: str, role: str, time: str, unit: str, repeats: str | None) -> int:
        """Return the row of the tally for the setting that these cells describe."""
        basis = cells.basis(measured)
        preparation = cells.preparation(prepared, len(basis))
        if cells.calibrates(role):
            setting = Setting(preparation, basis, calibrates=True)
        else:
            delimiter = self.header.delimiter
            setting = Setting(preparation, basis, time=cells.time(time), repeats=cells.repeats(repeats, delimiter))
        unit = cells.cleaned(unit).lower() if setting.time else ""
        return self.tally.row((setting, unit), len(preparation.split()), len(basis))

    def _read_outcome(self, cell: str) -> int:
        return cells.outcome(cell, self.tally.qubits)

    def _read_count(self, cell: str) -> int:
        count = cells.count(cell, self.header.delimiter)
        return _BLANK if count is None else checked_count(count)

    def _outcome_columns(self) -> Array:
        """Return the outcome, (N,), of each column of a wide table. The headings may be binary or decimal."""
        digits = list(self.header.outcomes.values())
        dim = 2**self.tally.qubits
        bases = (2, 10) if set("".join(digits)) <= set("01") else (10,)
        for base in bases:
            outcomes = [int(number, base) for number in digits]
            if sorted(outcomes) == list(range(dim)):
                return np.array(outcomes)
        raise ValueError(f"the header must name each of this setting's {dim} outcomes once; it has {brief(digits)}")

    def forget_notes(self, first: list[str]) -> None:
        """Stop reading a column named role if the first row shows that it holds only notes."""
        if "role" in self._places and cells.cleaned(first[self._places["role"]]).lower() not in cells.ROLES:
            del self._places["role"]

    def parse(self, rows: list[list[str]]) -> tuple[Array, Array, Array, Array]:
        """Return the settings, the outcomes, the counts, and the shots with the remarks, of some rows.

        The settings are (rows, 1), and the shots with the remarks (rows, 2). Outcomes and counts are (rows, 1) in a
        long table; in a wide one they are (1, N) and (rows, N).
        """
        columns = list(zip(*rows, strict=True))
        named = {name: columns[place] for name, place in self._places.items()}
        labels = [named.get(name, repeat("")) for name in ("prep", "basis", "role", "time")]
        units = (cell.strip() or self.unit for cell in named["unit"]) if "unit" in named else repeat(self.unit)
        settings = _parsed(self._setting, *labels, units, named.get("repeats", repeat(None)))
        if self.header.outcomes:
            outcomes = self._outcome_columns()[None]
            counts = np.transpose([_parsed(self._count, columns[place]) for place in self.header.outcomes])
        else:
            outcomes = _parsed(self._outcome, named["outcome"])[:, None]
            counts = _parsed(self._count, named["count"])[:, None]
        shots = _parsed(self._count, named["shots"]) if "shots" in named else np.full(len(rows), _BLANK)
        remarks = np.zeros(len(rows), np.int64)
        others = [columns[place] for place in self._others]
        if others:
            if "role" in self.header.places and "role" not in named:
                self._note_roles(columns[self.header.places["role"]])
            remarks[:] = [self._remarks.setdefault(remark, len(self._remarks)) for remark in zip(*others, strict=True)]
        return settings[:, None], outcomes, counts, np.column_stack([shots, remarks])

    def _note_roles(self, column: tuple[str, ...]) -> None:
        """Record the roles of a table whose first role is unknown. That is a mistake if any row has a known one."""
        for role in dict.fromkeys(column):
            self.unknown_roles.setdefault(role)
            if cells.cleaned(role) and cells.cleaned(role).lower() in cells.ROLES:
                first = next(iter(self.unknown_roles))
                raise ValueError(f"role is {role!r} here and {brief(first)} above, but must be gate or calibration")

    def add(self, rows: list[list[str]], lines: Sequence[int]) -> None:
        """Add the counts of rows that are as long as the header. `lines` gives the line of each in the file."""
        settings, outcomes, counts, extras = self.parse(rows)
        for row in np.flatnonzero((counts == _BLANK).any(axis=1)).tolist():
            self.blanks.setdefault(int(settings[row, 0]), lines[row])
        self.tally.add(settings, outcomes, np.maximum(counts, 0))
        if self._others or self._places.keys() & {"shots", "time"}:
            cell = settings[:, 0] * 2**self.tally.qubits + outcomes[:, 0]
            self._entries.append(np.column_stack([cell, extras]))

    def attempts(self) -> Array | None:
        """Return the shots, (settings,), including lost ones; None for a table without that column.

        Each run of a setting names its shots once for every outcome that it lists. So they are summed for each
        outcome, and the largest sum is taken.
        """
        if "shots" not in self._places:
            return None
        counts = self.tally.counts
        cell, shots, _ = np.concatenate(self._entries).T
        sums = np.bincount(cell, np.maximum(shots, 0), counts.size)
        stated = sums.reshape(counts.shape).max(axis=1)
        is_blank = np.isin(np.arange(len(stated)), list(self.blanks))
        return np.where((stated > 0) & ~is_blank, stated, counts.sum(axis=1))

    def lacks_its_times(self) -> bool:
        """Return whether the column of the delay is blank, though only it could tell some rows apart."""
        settings: list[Any] = list(self.tally.rows)
        if "time" not in self._places or any(setting.time is not None for setting, _ in settings):
            return False
        entries = np.concatenate(self._entries)
        return len(np.unique(entries, axis=0)) < len(entries)

    def mixed_columns(self) -> dict[str, str]:
        """Return the names of the columns in which rows of one setting differ, each with two such cells as text."""
        others = self._others
        if not others or not self._entries:
            return {}
        remarks = list(self._remarks)
        cell, _, remark = np.concatenate(self._entries).T
        distinct_pairs = np.unique(cell * len(remarks) + remark)
        cell, remark = np.divmod(distinct_pairs, len(remarks))
        found: dict[str, str] = {}
        for row in np.flatnonzero(cell[1:] == cell[:-1]):
            for place, one, other in zip(others, remarks[remark[row]], remarks[remark[row + 1]], strict=True):
                name = self.header.names[place]
                if name not in found and cells.cleaned(one) != cells.cleaned(other):
                    found[name] = f"{brief(one)} and {brief(other)}"
        return found

    def regular(self, row: list[str]) -> list[str] | None:
        """Return the row with as many cells as the header, or None if it is to be skipped."""
        names = self.header.names
        if not any(map(cells.cleaned, row)) or self._is_comment(row) or margins.is_rule(row):
            return None
        padded = (row + [""] * len(names))[: len(names)]
        if margins.is_total(self.header, padded):
            return None
        if len(row) <= self._last_needed or any(map(cells.cleaned, row[len(names) :])):
            raise ValueError(f"the row has {len(row)} fields where the header has {len(names)}; check its delimiters")
        if "\n" in "".join(row) and any(cell.count(self.header.delimiter) >= 3 for cell in row):
            raise ValueError("a quoted field runs on over other rows; close its quotation mark")
        return padded

    def unit_below(self, row: list[str]) -> str | None:
        """Return the unit of the times below a row of units or a repeated header; None for any other row."""
        header = self.header
        if "basis" in row[header.places["basis"]].lower() and names_in(row) == header.names:
            return margins.unit_of_time(header)  # two files joined end to end
        if not margins.is_units(header, row):
            return None
        margins.require_whole_counts(header, row)
        return margins.unit_of_time(header, row)

    def _is_comment(self, row: list[str]) -> bool:
        """Return whether the row is a comment. A spreadsheet's error code also starts with #, and is refused."""
        if not row[0].lstrip().startswith("#") or 0 in self._others:
            return False
        if cells.is_spreadsheet_error(row[0]) and any(row[1:]):
            raise ValueError(
                f"{self.header.names[0]} is {brief(row[0])}, which a spreadsheet put in place of what was typed; "
                "format the column as text, and type it again"
            )
        return True


def _lines_spanned(row: list[str]) -> int:
    """Return how many lines of the file a row takes, since a quoted field may hold line breaks."""
    text = "".join(row)
    if text.isprintable():
        return 1
    return 1 + len(re.findall(r"\r\n|\r|\n", text))


def _add_with_care(path: Path, table: _Table, rows: list[list[str]], first_line: int) -> None:
    """Add the rows that hold counts and skip the others. An error names its line."""
    kept: list[list[str]] = []
    lines: list[int] = []
    line = first_line
    for row in rows:
        line += _lines_spanned(row)
        try:
            regular = table.regular(row)
            unit = None if regular is None else table.unit_below(regular)
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}.") from None
        if unit is not None:
            _add_or_refuse(path, table, kept, lines)  # the rows above keep their unit
            kept, lines = [], []
            table.unit = unit
        elif regular is not None:
            if not (table.tally.rows or kept):
                table.forget_notes(regular)
            kept.append(regular)
            lines.append(line)
    _add_or_refuse(path, table, kept, lines)


def _add_or_refuse(path: Path, table: _Table, rows: list[list[str]], lines: Sequence[int]) -> None:
    """Add rows that hold counts. An error names its line."""
    if not rows or _add_if_valid(table, rows, lines):
        return
    for row, line in zip(rows, lines, strict=True):
        try:
            table.add([row], [line])
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}.") from None


def _add_if_valid(table: _Table, rows: list[list[str]], lines: Sequence[int]) -> bool:
    """Add all the rows, or none if one is not valid, and return whether they were added."""
    try:
        table.add(rows, lines)
    except ValueError:
        return False
    return True


def _add_quickly(table: _Table, rows: list[list[str]], first_line: int, last_line: int) -> bool:
    """Add the rows at once if each is a plain or an empty line, and return whether they were added."""
    is_filled = list(map(any, rows))
    filled = list(compress(rows, is_filled))
    lines = list(compress(range(first_line + 1, last_line + 1), is_filled))
    is_plain = set(map(len, filled)) == {len(table.header.names)} and last_line - first_line == len(rows)
    return bool(table.tally.rows) and is_plain and _add_if_valid(table, filled, lines)


def _in_one_unit(path: Path, rows: list[Any]) -> list[Setting]:
    """Return the settings of (setting, unit of time) pairs. Different units are converted to the longest."""
    powers = {unit: cells.power_of_ten(unit) for setting, unit in rows if setting.time}
    known = {unit: power for unit, power in powers.items() if power is not None}
    if len(powers) > 1 and len(known) < len(powers):
        raise ValueError(f"{path}: the units {sorted(powers)} cannot be converted. Give each time in s, ms, us or ns.")
    if len(set(known.values())) < 2:
        return [setting for setting, _ in rows]
    longest = max(known, key=known.__getitem__)
    warnings.warn(f"{path}: its times have several units, and were all converted to {longest}.", stacklevel=4)
    settings = []
    for setting, unit in rows:
        if unit:
            time = Decimal(repr(setting.time)).scaleb(known[unit] - known[longest])  # in decimal, to avoid rounding
            setting = setting._replace(time=float(time))
        settings.append(setting)
    return settings


def _check_whole(path: Path, table: _Table) -> None:
    """Refuse, or warn of, what shows only once every row is read."""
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
    if table.lacks_its_times():
        heading = table.header.names[table.header.places["time"]]
        raise ValueError(
            f"{path}, line {table.header.line}: the column {heading!r} is empty, and some settings have several rows. "
            "Fill in the delays, or remove the column to sum those rows."
        )
    mixed = table.mixed_columns()
    name = next((name for name in mixed if not is_bookkeeping(name)), None)
    if name:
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
    if mixed:
        name, examples = next(iter(mixed.items()))
        warnings.warn(
            f"{path}: rows of one setting were summed, though they differ in the column {name!r} ({examples}). "
            "If they are different experiments, split the file.",
            stacklevel=4,
        )


def read_counts(path: Path, readout: Any) -> Dataset:
    """Return the dataset in a CSV of counts."""
    # A StringIO would take four bytes for each character.
    encoded = io.BytesIO(read_text(path).encode(errors="replace"))
    lines = io.TextIOWrapper(encoded, "utf-8", newline="")
    header = with_delay(path, find_header(path, lines), lines)
    lines.seek(0)
    below_header = islice(lines, header.line, None)
    table = _Table(header)
    reader = rows_of(below_header, header.delimiter)
    rows_at_once = max(_CELLS_AT_ONCE // len(header.names), 64)
    lines_done = header.line
    try:
        while True:
            rows = list(islice(reader, rows_at_once))
            if not rows:
                break
            last_line = header.line + reader.line_num
            if not _add_quickly(table, rows, lines_done, last_line):
                _add_with_care(path, table, rows, lines_done)
            lines_done = last_line
    except csv.Error as error:
        raise ValueError(f"{path}, line {header.line + reader.line_num}: {error}.") from None
    _check_whole(path, table)
    settings = _in_one_unit(path, list(table.tally.rows))
    return labelled_dataset(str(path), settings, table.tally.counts, readout, table.attempts())
