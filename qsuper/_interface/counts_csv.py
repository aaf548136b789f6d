"""The counts CSV: columns prep, basis, outcome and count."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from qsuper._interface.disk import MAX_TEXT_BYTES, replacing
from qsuper._interface.tally import Tally
from qsuper._support.arrays import Array
from qsuper._support.checks import brief
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset

COLUMNS = ("prep", "basis", "outcome", "count")
_SYNONYMS = {"preparation": "prep", "counts": "count"}
_DELIMITERS = ",;\t|"
_TITLE_LINES = 100
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | dict.fromkeys("\ufeff\u200b\x1a")
)


def cleaned(cell: str) -> str:
    """Without the spaces, quotes and look-alike characters that spreadsheets add."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    return text.translate(_LOOKALIKES).strip().removeprefix("=").strip("\"'\u2018\u2019\u201c\u201d").strip()


def _names(cells: list[str]) -> list[str]:
    lowered = (cleaned(cell).lstrip("# ").lower() for cell in cells)
    return [_SYNONYMS.get(name, name) for name in lowered]


def _rows(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _find_header(path: Path, lines: Iterator[str]) -> tuple[int, str, list[str]]:
    nearest: tuple[int, set[str]] = (1, set())
    for number, line in enumerate(islice(lines, _TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            try:
                names = _names(next(_rows([line], delimiter), []))
            except csv.Error:
                continue
            found = set(names) & set(COLUMNS)
            if len(found) == len(COLUMNS):
                if repeated := [name for name in COLUMNS if names.count(name) > 1]:
                    raise ValueError(f"{path}, line {number}: the column {repeated[0]!r} appears twice. Rename one.")
                return number, delimiter, names
            nearest = max(nearest, (number, found), key=lambda header: len(header[1]))
    missing = ", ".join(name for name in COLUMNS if name not in nearest[1])
    raise ValueError(
        f"{path}, line {nearest[0]}: found no header with the columns {missing}. "
        f"A counts file needs a line such as {','.join(COLUMNS)}, with commas, semicolons or tabs."
    )


def _preparation(cell: str) -> str:
    text = "".join(cleaned(cell).upper().split()).replace("P", "+").replace("M", "-")
    if not re.fullmatch(r"(?:[XYZ][+-])+", text):
        raise ValueError(f"prep is {brief(cell)}, but must give Z+, Z-, X+, X-, Y+ or Y- for each qubit")
    return " ".join(re.findall("..", text))


def _basis(cell: str) -> str:
    text = "".join(cleaned(cell).upper().split())
    if not re.fullmatch("[XYZ]+", text):
        raise ValueError(f"basis is {brief(cell)}, but must give X, Y or Z for each qubit")
    return text


def _outcome(cell: str, qubits: int) -> int:
    match = re.fullmatch(r"([01]+)(?:[.,]0+)?", "".join(cleaned(cell).split()))
    if match is None or len(match[1]) > qubits:
        raise ValueError(f"outcome is {brief(cell)}, but must be at most {qubits} bits, such as {'0' * (qubits - 1)}1")
    return int(match[1], 2)


def _count(cell: str, delimiter: str) -> int | None:
    if not (text := cleaned(cell)):
        return None
    # Where commas part the fields, a comma inside a number cannot be its decimal mark.
    if re.fullmatch(rf"[1-9][0-9]{{0,2}}(?:[ '\u2019{',' * (delimiter == ',')}][0-9]{{3}})+(?:\.0+)?", text):
        text = re.sub("[ ',\u2019]", "", text)
    elif re.fullmatch(r"[1-9][0-9]{0,2}(?:[.,][0-9]{3})+", text):
        raise ValueError(f"count is {brief(cell)}, which may hold a decimal or a thousands mark; write digits only")
    if re.fullmatch(r"\+?[0-9]{1,20}(?:[.,][0-9]{0,30})?(?:[eE][+-]?[0-9]{1,2})?", text):
        value = Decimal(text.replace(",", "."))
        if int(value.as_tuple().exponent) > 0 and re.search("[.,]", text):
            raise ValueError(f"count is {brief(cell)}, whose last digits were rounded away; save it in full")
        if value == int(value):
            return int(value)
    raise ValueError(f"count is {brief(cell)}, but must be a whole number that is not negative")


def read_counts(path: Path, text: str, readout: Any) -> Dataset:
    lines = io.StringIO(text, newline="")
    offset, delimiter, names = _find_header(path, lines)
    places = [names.index(name) for name in COLUMNS]
    preparation, basis, outcome, count = cache(_preparation), cache(_basis), cache(_outcome), cache(_count)
    tally, rows = Tally(), _rows(lines, delimiter)
    blanks: dict[int, tuple[int, dict[int, int]]] = {}
    try:
        for cells in rows:
            if not any(map(cleaned, cells)) or (cells[0].lstrip().startswith("#") and places.count(0)):
                continue
            if len(cells) <= max(places) or any(map(cleaned, cells[len(names) :])):
                raise ValueError(
                    f"the row has {len(cells)} fields where the header has {len(names)}; check its delimiters"
                )
            if any("\n" in cell for cell in cells) and any(cell.count(delimiter) >= 3 for cell in cells):
                raise ValueError("a quoted field runs on over other rows; close its quotation mark")
            fields = [cells[place] for place in places]
            if fields[1].strip().lower() == "basis" and _names(cells) == names:
                continue  # two files joined end to end
            outcomes = tally.open(preparation(fields[0]), basis(fields[1]))
            index, amount = outcome(fields[2], tally.qubits), count(fields[3], delimiter)
            if amount is None:
                blanks.setdefault(id(outcomes), (offset + rows.line_num, outcomes))
            else:
                tally.add(outcomes, index, amount)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}, line {offset + rows.line_num}: {error}.") from None
    for line, outcomes in blanks.values():
        if outcomes:
            raise ValueError(
                f"{path}, line {line}: count is empty, though its setting has counts. Write 0 if it was not seen."
            )
    if not tally:
        raise ValueError(f"{path}, line {offset + 1}: no counts follow the header. Fill in the count column.")
    return tally.dataset(str(path), readout)


def plan_lines(design: CountsDesign, counts: Array | None, compact: bool = False) -> Iterator[str]:
    """A row for every outcome, or if compact for the first of each setting. Without counts, that column is blank."""
    if not isinstance(design.preparations, tuple) or design.readout is not None:
        raise ValueError("A CSV holds neither kets nor readout matrices. Save this design as .npz.")
    qubits = len(design.bases[0])
    outcomes = [f"{index:0{qubits}b}" for index in range(1 if compact else design.dim)]
    if (size := len(design.bases) * len(outcomes) * (5 * qubits + 8)) > MAX_TEXT_BYTES:
        raise ValueError(
            f"The CSV would take {size / 2**20:,.0f} MiB, above the limit of {MAX_TEXT_BYTES // 2**20} MiB. "
            "Save it as .npz, or plan with --compact."
        )
    yield ",".join(COLUMNS) + "\n"
    for row, setting in enumerate(map(",".join, zip(design.preparations, design.bases, strict=True))):
        amounts = [""] * len(outcomes) if counts is None else counts[row].tolist()
        yield "".join(f"{setting},{bits},{amount}\n" for bits, amount in zip(outcomes, amounts, strict=True))


def write_lines(path: Path, lines: Iterator[str]) -> None:
    with replacing(path) as file:
        file.writelines(line.encode() for line in lines)
