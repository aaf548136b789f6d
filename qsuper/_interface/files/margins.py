"""The rows around the counts: units, totals and rules. Errors say what is wrong, and the reader adds where."""

import re

from qsuper._interface.files import cells
from qsuper._interface.files.header import Header, unit_in
from qsuper._support.checks import brief

_TOTAL = r"(?:grand |sub-?)?totals?|sums?|summe|gesamt|somme|totale|totaal|\u03c3|\u2211"
_NO_UNIT = r"-*|none|n/?a|text|label|string|units?:?"
_UNIT_OF_COUNTS = rf"{_NO_UNIT}|#|n|counts?|cts|shots?|clicks?|events?"
_OTHER_UNIT_OF_TIME = r"dt|min|h|cycles?|samples?|a\.?u\.?"


def _bare(cell: str) -> str:
    """Return the cell in small letters, and without the brackets around a unit."""
    return cells.cleaned(cell).lower().strip("()[] ")


def is_rule(row: list[str]) -> bool:
    """Return whether the row is a line of dashes, as under the header of a Markdown table."""
    text = "".join(row)
    return "--" in text and not text.strip("-:+ ")


def is_total(header: Header, row: list[str]) -> bool:
    """Return whether the row starts with a word such as Total, and names no setting."""
    first = next(filter(None, map(_bare, row)), "")
    if not re.fullmatch(f"(?:{_TOTAL}):?", first):
        return False
    labels = [_bare(row[header.places[name]]) for name in ("prep", "basis")]
    return all(label == first or re.fullmatch(_NO_UNIT, label) for label in labels)


def is_units(header: Header, row: list[str]) -> bool:
    """Return whether the row names no setting and holds no number."""
    if not all(re.fullmatch(_NO_UNIT, _bare(row[header.places[name]])) for name in ("basis", "prep")):
        return False
    return not any(re.fullmatch(r"[-+0-9.,' e]*[0-9]", _bare(cell)) for cell in row)


def unit_of_time(header: Header, row: list[str] | None = None) -> str:
    """Return the unit of the delay in a row of units, or else in its heading; "" if neither has one."""
    if "time" not in header.places:
        return ""
    name = header.names[header.places["time"]]
    headed = unit_in(name)
    unit = "" if row is None else _bare(row[header.places["time"]])
    if re.fullmatch(_NO_UNIT, unit):
        return headed
    power = cells.power_of_ten(unit)
    if power is None and not re.fullmatch(_OTHER_UNIT_OF_TIME, unit):
        raise ValueError(
            f"the unit of {name!r} is {brief(unit)}, but a delay needs s, ms, us, ns or dt; "
            "if the column holds no delays, name it note"
        )
    if headed and power != cells.power_of_ten(headed):
        raise ValueError(f"the unit of {name!r} is {brief(unit)} here and {headed!r} in its heading; correct one")
    return unit


def require_whole_counts(header: Header, units: list[str]) -> None:
    """Refuse a row of units that makes the counts rates or shares, whose noise would be misjudged."""
    for place in header.outcomes or [header.places["count"]]:
        if not re.fullmatch(_UNIT_OF_COUNTS, _bare(units[place])):
            raise ValueError(
                f"the unit of the column {header.names[place]!r} is {brief(units[place])}, but it must hold plain "
                "counts; give the number of events, and leave the unit blank"
            )
