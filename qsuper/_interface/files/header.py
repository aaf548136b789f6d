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
_UNIT = r"(?:[ _/(\[]+(?:in[ _])?(?:[pnum\u03bc]?s(?:ecs?)?|dt|\w*seconds?)[)\]]?)?"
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
    "time": f"(?:{_TIME}){_UNIT}",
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
    """The column of each meaning."""
    outcomes: dict[int, str]
    """In a table with a column for each outcome, the digits of each by its place."""


def names_in(row: list[str]) -> list[str]:
    return [cells.cleaned(cell).lstrip("# ").lower() for cell in row]


def rows_of(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def is_bookkeeping(name: str) -> bool:
    """Whether a column of this name tells runs of one experiment apart, and not different experiments."""
    return re.fullmatch(_BOOKKEEPING, name) is not None


def _places(names: list[str]) -> dict[str, list[int]]:
    found = {
        meaning: [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]
        for meaning, pattern in _MEANINGS.items()
    }
    found["time"].sort(key=lambda place: names[place].startswith("time"))  # beside a delay, that is a clock
    return {meaning: places for meaning, places in found.items() if places}


def find_header(path: Path, lines: Iterator[str]) -> Header:
    nearest: tuple[int, set[str]] = (1, set())
    for number, line in enumerate(islice(lines, _TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            try:
                names = names_in(next(rows_of([line], delimiter), []))
            except csv.Error:
                continue
            found = (places := _places(names)).keys() & set(_COLUMNS)
            nearest = max(nearest, (number, found), key=lambda header: len(header[1]))
            headings = enumerate(map(cells.outcome_heading, names)) if len(found) < len(_COLUMNS) else ()
            outcomes = {place: digits for place, digits in headings if digits}
            if len(found) == len(_COLUMNS) or (found >= {"prep", "basis"} and len(outcomes) > 1):
                if repeated := [name for name in (*_COLUMNS, "repeats") if len(places.get(name, ())) > 1]:
                    raise ValueError(f"{path}, line {number}: the column {repeated[0]!r} appears twice. Rename one.")
                first = {name: own[0] for name, own in places.items() if name != "unit" or "time" in places}
                return Header(number, delimiter, names, first, outcomes)
    missing = ", ".join(name for name in _COLUMNS if name not in nearest[1])
    raise ValueError(
        f"{path}, line {nearest[0]}: found no header with the columns {missing}. A counts file needs a line such as "
        f"{','.join(_COLUMNS)} or prep,basis,00,01,10,11, with commas, semicolons or tabs."
    )
