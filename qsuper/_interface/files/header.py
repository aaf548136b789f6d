"""The header of a table of counts: where it is, and what each column means."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from qsuper._interface.files import cells

_COLUMNS = ("prep", "basis", "outcome", "count")
_DELIMITERS = ",;\t|"
_TITLE_LINES = 100

_GAP = r"[ _\-.]*"
_UNIT = r"(?:[ _/(\[]+(?:in[ _])?([pnum\u03bc]?s(?:ecs?)?|dt|[a-z]*seconds?)[)\]]?)?"
_KIND_OF_TIME = rf"(?:delays?|wait(?:ing)?|idle|(?:free{_GAP})?(?:evolution|precession)|pulse|drive|ramsey)"
_TIME = (
    rf"t|times?|delays?|wait|tau|\u03c4|(?:t|time){_GAP}{_KIND_OF_TIME}"
    rf"|{_KIND_OF_TIME}{_GAP}(?:t|tau|\u03c4|times?|delay|duration|length|width)"
)
_MEANINGS = {
    "prep": "prep|preparation",
    "basis": "basis",
    "outcome": "outcome",
    "count": "counts?",
    "shots": "shots",
    "role": "role",
    "repeats": rf"(?:(?:n|num|number of|gate){_GAP})?repeats",
    "unit": f"(?:(?:{_TIME}){_GAP})?units?",
}
_BOOKKEEPING = (
    r"|#|no\.?|nr\.?|.*(?<![a-z])(?:run|job|batch|id|idx|index|row|line|unnamed|trial|rep|repeat|repetition|round|pass"
    r"|iteration|seed|note|comment|remark|date|day|time|timestamp|clock|file|filename|user|operator|role)s?(?![a-z]).*"
)


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    places: dict[str, int]
    """The column of each meaning. That of the time is added once its cells have been seen."""
    outcomes: dict[int, str]
    """In a table with a column for each outcome, the digits of each by its place."""


def names_in(row: list[str]) -> list[str]:
    return [cells.cleaned(cell).lstrip("# ").lower() for cell in row]


def rows_of(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def is_bookkeeping(name: str) -> bool:
    """Return whether a column of this name tells runs of one experiment apart, and not different experiments."""
    return re.fullmatch(_BOOKKEEPING, name) is not None


def time_columns(names: list[str]) -> list[int]:
    """Return the places of the columns that are headed like a time."""
    return [place for place, name in enumerate(names) if re.fullmatch(f"(?:{_TIME}){_UNIT}", name)]


def unit_in(name: str) -> str:
    """Return the unit in the heading of a time, or ""."""
    match = re.fullmatch(f"(?:{_TIME}){_UNIT}", name)
    return (match[1] or "") if match else ""


def may_be_a_clock(name: str) -> bool:
    """Return whether this heading of a time is also given to the moment at which a row was measured."""
    return re.fullmatch(f"(?:t|times?){_UNIT}", name) is not None


def may_be_a_setting(name: str) -> bool:
    """Return whether this heading of a time also fits a temperature, a gate's length or a pause between shots."""
    return re.fullmatch(f"t{_UNIT}|.*(?:wait|pulse|drive).*", name) is not None


def _places(names: list[str]) -> dict[str, list[int]]:
    """Return the columns that have each meaning. A meaning that none has is left out."""
    found = {}
    for meaning, pattern in _MEANINGS.items():
        found[meaning] = [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]
    return {meaning: places for meaning, places in found.items() if places}


def _outcome_columns(names: list[str]) -> dict[int, str]:
    """Return the digits of each column that is named after an outcome, by its place."""
    headings = map(cells.outcome_heading, names)
    return {place: digits for place, digits in enumerate(headings) if digits}


def _chosen_places(path: Path, line: int, places: dict[str, list[int]]) -> dict[str, int]:
    """Return one column for each meaning. Those that the counts depend on must not appear twice."""
    for name in (*_COLUMNS, "repeats"):
        if len(places.get(name, ())) > 1:
            raise ValueError(f"{path}, line {line}: the column {name!r} appears twice. Rename one.")
    return {meaning: candidates[0] for meaning, candidates in places.items()}


def find_header(path: Path, lines: Iterator[str]) -> Header:
    """Return the first line that is a header under some delimiter. `lines` is left just after it."""
    nearest_line = 1
    nearest_columns: set[str] = set()
    for number, line in enumerate(islice(lines, _TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            try:
                names = names_in(next(rows_of([line], delimiter), []))
            except csv.Error:
                continue
            places = _places(names)
            columns = places.keys() & set(_COLUMNS)
            is_long = len(columns) == len(_COLUMNS)
            outcomes = {} if is_long else _outcome_columns(names)
            is_wide = columns >= {"prep", "basis"} and len(outcomes) > 1
            if is_long or is_wide:
                return Header(number, delimiter, names, _chosen_places(path, number, places), outcomes)
            if len(columns) > len(nearest_columns):
                nearest_line = number
                nearest_columns = columns
    missing = ", ".join(name for name in _COLUMNS if name not in nearest_columns)
    raise ValueError(
        f"{path}, line {nearest_line}: found no header with the columns {missing}. A counts file needs a line such as "
        f"{','.join(_COLUMNS)} or prep,basis,00,01,10,11, with commas, semicolons or tabs."
    )
