"""Which column of a table of counts holds the delay. A heading alone does not tell, so the cells are looked at too."""

import csv
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from qsuper._interface.files import cells
from qsuper._interface.files.header import Header, may_be_a_clock, may_be_a_setting, rows_of, time_columns, unit_in
from qsuper._support.checks import brief

_UNIX_SECONDS = (1e9, 4e9)  # from 2001 to 2096
_CLOCK_SPAN = 0.02  # about a year, as a share of the time since 1970
_NARROWEST_SCAN = 1.5  # the longest delay over the shortest; a drifting reading varies less
_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)


class _Column(NamedTuple):
    """What a column holds in the rows that were measured with the gate."""

    place: int
    name: str
    lines: dict[str, int]
    """The first line of each distinct cell that is not blank."""
    values: set[float | str]
    is_scanned: bool
    """Whether some state and basis were measured at two values."""

    @property
    def numbers(self) -> list[float]:
        return [value for value in self.values if isinstance(value, float)]

    def quoted(self, path: Path) -> str:
        """Return the start of a message about the column."""
        cell, line = next(iter(self.lines.items()))
        return f"{path}, line {line}: the column {self.name!r} holds {brief(cell)}"


def _value(cell: str) -> float | str:
    """Return the number in a cell, so that 35 equals 35.0; or else its text."""
    try:
        return cells.time(cell) or 0.0
    except ValueError:
        return cell


def _distinct_rows(header: Header, lines: Iterator[str], places: list[int]) -> dict[tuple[str, ...], int]:
    """Return the first line of each distinct combination of the cells at these places."""
    found: dict[tuple[str, ...], int] = {}
    pick = itemgetter(*places)
    width = max(places) + 1
    reader = rows_of(lines, header.delimiter)
    with suppress(csv.Error):  # reading the counts meets the same error, and reports it
        for row in reader:
            padded = row + [""] * (width - len(row))
            found.setdefault(pick(padded), header.line + reader.line_num)
    return found


def _columns(header: Header, lines: Iterator[str]) -> list[_Column]:
    """Return the columns that are headed like a time."""
    candidates = time_columns(header.names)
    if not candidates:
        return []
    labels = [header.places[name] for name in ("prep", "basis", "role") if name in header.places]
    rows = []
    for row, line in _distinct_rows(header, lines, [*labels, *candidates]).items():
        prepared, measured, *role = row[: len(labels)]
        if any(cells.ROLES.get(cells.cleaned(cell).lower()) for cell in role):
            continue
        with suppress(ValueError):  # comments, units and totals name no setting
            basis = cells.basis(measured)
            setting = (cells.preparation(prepared, len(basis)), basis)
            rows.append((setting, line, row[len(labels) :]))

    columns = []
    for index, place in enumerate(candidates):
        first_lines: dict[str, int] = {}
        pairs = set()
        for setting, line, times in rows:
            cell = cells.cleaned(times[index])
            if cell:
                first_lines.setdefault(cell, line)
                pairs.add((setting, _value(cell)))
        values = {value for _, value in pairs}
        is_scanned = len(pairs) > len({setting for setting, _ in pairs})
        columns.append(_Column(place, header.names[place], first_lines, values, is_scanned))
    return columns


def _is_date(column: _Column) -> bool:
    """Return whether the column holds dates, or the time of day."""
    return re.search(r"\d[:/]\d|\d-\d\d?-\d", next(iter(column.lines), "")) is not None


def _is_unix_clock(column: _Column) -> bool:
    """Return whether a column holds times since 1970, in seconds or finer ticks."""
    numbers = column.numbers
    if not (numbers and may_be_a_clock(column.name)):
        return False
    first = min(numbers)
    if max(numbers) - first > _CLOCK_SPAN * first:
        return False
    power = cells.power_of_ten(unit_in(column.name))
    ticks = _TICKS_PER_SECOND if power is None else [10.0**-power]
    return any(_UNIX_SECONDS[0] < first / per_second < _UNIX_SECONDS[1] for per_second in ticks)


def _chosen(path: Path, columns: list[_Column]) -> _Column | None:
    """Return the column of the delay, if there is one, among columns that are no clocks."""
    plain = [column for column in columns if not may_be_a_setting(column.name)]
    plain.sort(key=lambda column: (not column.lines, may_be_a_clock(column.name)))
    if plain and plain[0].lines and not may_be_a_clock(plain[0].name):
        return plain[0]
    varying = [column for column in columns if len(column.values) > 1]
    doubtful = next((column for column in varying if may_be_a_setting(column.name)), None)
    if doubtful is None:
        return plain[0] if plain else None
    numbers = doubtful.numbers
    is_narrow = len(numbers) > 1 and max(numbers) < _NARROWEST_SCAN * min(numbers)
    if doubtful.is_scanned and not is_narrow and len(varying) == 1:
        return doubtful
    raise ValueError(
        f"{doubtful.quoted(path)} and other values, which may be delays or a reading such as a temperature. "
        "Name the column of the delays delay, or this one note."
    )


def _require_clear_points(path: Path, column: _Column, delimiter: str) -> None:
    """Refuse a time such as 1.500, unless the table shows that its point is a decimal one."""
    unclear = [cell for cell in column.lines if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", cell)]
    if delimiter == "," or not unclear:
        return
    others = column.lines.keys() - set(unclear)
    has_decimal_point = any(re.fullmatch(r"[0-9]*\.[0-9]+(?:[eE].*)?", cell) for cell in others)
    # Semicolons come from the countries that write 1.500 for 1500. Elsewhere, equal decimals are a fixed format.
    is_fixed_format = delimiter != ";" and not any(map(_value, others))
    if any("," in cell for cell in others) or not (has_decimal_point or is_fixed_format):
        cell = unclear[0]
        raise ValueError(
            f"{path}, line {column.lines[cell]}: the time is {brief(cell)}, which may hold a decimal or a thousands "
            f"mark. Write {cell.replace('.', '')} or {cell}0, and likewise in the other rows."
        )


def with_delay(path: Path, header: Header, lines: Iterator[str]) -> Header:
    """Return the header with the place of the delay, or with none. `lines` are those after the header."""
    columns = [column for column in _columns(header, lines) if not _is_date(column)]
    clocks = [column for column in columns if _is_unix_clock(column)]
    delay = _chosen(path, [column for column in columns if column not in clocks])
    if delay is None or not delay.lines:
        for column in columns:
            if any(column.values):
                cause = ", which looks like a Unix clock" if column in clocks else " in every row"
                warnings.warn(
                    f"{column.quoted(path)}{cause}, so it was taken as a note. If it is a delay, name it delay.",
                    stacklevel=4,
                )
    if delay is None:
        return header._replace(places={name: place for name, place in header.places.items() if name != "unit"})
    _require_clear_points(path, delay, header.delimiter)
    return header._replace(places=header.places | {"time": delay.place})
