"""The cells of a table of counts, as people type them. Errors say what is wrong, and the reader adds where."""

import re
import unicodedata
from decimal import Decimal

from qsuper._designs.ladder import MOST_REPEATS
from qsuper._support.checks import brief

ROLES = {"": False, "gate": False, "calibration": True, "cal": True, "calib": True}
_PREFIXES = {
    "": 0,
    "m": -3,
    "milli": -3,
    "u": -6,
    "\u03bc": -6,
    "micro": -6,
    "n": -9,
    "nano": -9,
    "p": -12,
    "pico": -12,
}
_STATES = {"0": "Z+", "1": "Z-", "+": "X+", "-": "X-", "+I": "Y+", "-I": "Y-"}
_STATES |= {"H": "Z+", "V": "Z-", "D": "X+", "A": "X-", "R": "Y+", "L": "Y-"}
_STATE = r"[XYZ][+\-PM]|[+-]I?|[01HVDARL]"
_AXES = {"H": "Z", "D": "X", "R": "Y"}
_AXIS = r"[XYZ]|H(?:/?V)?|D(?:/?A)?|R(?:/?L)?"
_BITS = str.maketrans("+-HVDARL", "01010101")
_QUOTES = "\"'\u2018\u2019\u201c\u201d"
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | dict.fromkeys("\ufeff\u200b\x1a")
)


def cleaned(cell: str) -> str:
    """Return the cell without the spaces, quotes and look-alike characters that spreadsheets add."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    text = text.translate(_LOOKALIKES).strip()
    return text.removeprefix("=").strip(_QUOTES).strip()


def _compact(cell: str) -> str:
    """Return the cell in capitals, and without spaces or the brackets of a ket."""
    return re.sub(r"[\s|>\u27e9]", "", cleaned(cell).upper())


def preparation(cell: str, qubits: int) -> str:
    """Return the label of a product state, such as "Z+ X-", from any of its usual spellings."""
    text = _compact(cell)
    if re.fullmatch(r"[01]+[.,]0+", text):
        text = re.split("[.,]", text)[0]
    if text.isdecimal():
        text = text.zfill(qubits)  # a spreadsheet drops leading zeros
    if not re.fullmatch(f"(?:{_STATE})+", text):
        raise ValueError(
            f"prep is {brief(cell)}, but must give one of Z+ Z- X+ X- Y+ Y-, 0 1 + - +i -i, or H V D A R L "
            "for each qubit"
        )
    tokens = [token.replace("P", "+").replace("M", "-") for token in re.findall(_STATE, text)]
    return " ".join(_STATES.get(token, token) for token in tokens)


def basis(cell: str) -> str:
    """Return the label of a product basis, such as "ZX", from Pauli axes or pairs of polarisations."""
    text = _compact(cell)
    if not re.fullmatch(f"(?:{_AXIS})+", text):
        raise ValueError(f"basis is {brief(cell)}, but must give X, Y or Z, or HV, DA or RL, for each qubit")
    return "".join(_AXES.get(token[0], token) for token in re.findall(_AXIS, text))


def outcome(cell: str, qubits: int) -> int:
    """Return the index of an outcome that is written in bits, in hexadecimal, or as signs or polarisations."""
    text = _compact(cell)
    if re.fullmatch(r"0X[0-9A-F]{1,16}", text):
        text = f"{int(text, 16):b}"
    elif re.fullmatch(f"[-+HVDARL]{{{qubits}}}", text):
        text = text.translate(_BITS)
    match = re.fullmatch(r"(?:0B)?([01]+)(?:[.,]0+)?", text)
    if match is None or len(match[1]) > qubits:
        raise ValueError(f"outcome is {brief(cell)}, but must be at most {qubits} bits, such as {'0' * (qubits - 1)}1")
    return int(match[1], 2)


def is_spreadsheet_error(cell: str) -> bool:
    """Return whether the cell is an error code in any language, such as the #NAME? that +i becomes as a formula."""
    return re.fullmatch(r"#(?:\S{1,12}[?!]|N/?[ADV]|#{2,})", cleaned(cell)) is not None


def calibrates(cell: str) -> bool:
    """Return whether a role marks its row as a calibration."""
    role = cleaned(cell).lower()
    if role not in ROLES:
        raise ValueError(f"role is {brief(cell)}, but must be gate, or calibration for a row that has no gate")
    return ROLES[role]


def time(cell: str) -> float | None:
    """Return a time, which may have a decimal comma or thousands marks; None for a blank cell."""
    text = cleaned(cell)
    if not text:
        return None
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
        raise ValueError(
            f"the time is {brief(cell)}, which may hold a decimal or a thousands mark; use a decimal point"
        )
    grouped = re.fullmatch(r"[1-9][0-9]{0,2}([ ',.\u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?", text)
    if grouped and not re.fullmatch(r"[0-9]+\.[0-9]+", text):
        text = text.replace(grouped[1], "")
    if not re.fullmatch(r"\+?(?:[0-9]{1,30}[.,]?|[0-9]{0,30}[.,][0-9]{1,30})(?:[eE][+-]?[0-9]{1,3})?", text):
        raise ValueError(
            f"the time is {brief(cell)}, but must be a number that is not negative; put its unit in the header"
        )
    return float(text.replace(",", "."))


def power_of_ten(unit: str) -> int | None:
    """Return the exponent of a unit of time in seconds, such as -6 for us; None for others, such as a backend's dt."""
    match = re.fullmatch(r"(pico|nano|micro|milli|[pnum\u03bc]?)(?:s|secs?|seconds?)", unit)
    return None if match is None else _PREFIXES[match[1]]


def outcome_heading(cell: str) -> str | None:
    """Return the digits in the name of an outcome's column, such as 01, n01, count_01 or 0x1; None for other names."""
    # Names beyond the limit on qubits count too, so that such a table is refused for its size.
    match = re.fullmatch(
        r"(?:COUNTS?|N)?_?(?:(?:0B)?([0-9]{1,999})(?:[.,]0+)?|0X([0-9A-F]{1,99}))|([-+]+|[HV]+)", _compact(cell)
    )
    if match is None:
        return None
    digits, hexadecimal, symbols = match.groups()
    if digits:
        return digits
    if hexadecimal:
        return f"{int(hexadecimal, 16):b}"
    return symbols.translate(_BITS)


def count(cell: str, delimiter: str) -> int | None:
    """Return a whole number, which may have thousands marks or an exponent; None for a blank cell."""
    text = cleaned(cell)
    if not text:
        return None
    # Where commas part the fields, a comma inside a number cannot be its decimal mark.
    thousands_marks = " '\u2019," if delimiter == "," else " '\u2019"
    if re.fullmatch(rf"[1-9][0-9]{{0,2}}(?:[{thousands_marks}][0-9]{{3}})+(?:\.0+)?", text):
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


def repeats(cell: str | None, delimiter: str) -> int:
    """Return how often a row applies the gate: once if `cell` is None, as in a table without that column."""
    if cell is None:
        return 1
    try:
        found = count(cell, delimiter)
    except ValueError:
        found = None
    if found is not None and found <= MOST_REPEATS:
        return found
    raise ValueError(f"repeats is {brief(cell)}, but must be a whole number up to {MOST_REPEATS:,}; 0 means no gate")
