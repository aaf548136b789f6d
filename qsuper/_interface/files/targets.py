"""The target gate of the command line: a name, or a file."""

import re
from pathlib import Path

import numpy as np
import scipy.linalg

from qsuper._interface.files.access import load
from qsuper._interface.files.archive import read_npy
from qsuper._interface.files.cells import cleaned
from qsuper._interface.files.disk import read_text
from qsuper._maps.paulis import MATRICES
from qsuper._maps.superoperator import Superoperator
from qsuper._support import checks
from qsuper._support.arrays import Array
from qsuper._support.checks import ROUNDED

_X, _Y, _Z = MATRICES[1:]
GATES = {
    "x": _X,
    "y": _Y,
    "z": _Z,
    "h": (_X + _Z) / 2**0.5,
    "s": np.diag([1, 1j]),
    "t": np.diag([1, 1j**0.5]),
    "sx": (np.eye(2) - 1j * _X) / 2**0.5,
    "cx": scipy.linalg.block_diag(np.eye(2), _X),
    "cz": np.diag([1, 1, 1, -1]),
    "swap": np.eye(4)[[0, 2, 1, 3]],
    "iswap": scipy.linalg.block_diag(1, 1j * _X, 1),
    "ccx": scipy.linalg.block_diag(np.eye(6), _X),
}
_SYNONYMS = {"cnot": "cx", "toffoli": "ccx"}


def _complex_number(cell: str) -> complex:
    """Return the number in a cell, which may have spaces, a decimal comma, and i for j."""
    text = "".join(cleaned(cell).split())
    text = text.replace(",", ".")
    return complex(re.sub("[iI]", "j", text))


def _read_table(path: Path) -> list[list[complex]]:
    """Return the rows of a matrix that is typed as text. Blank lines and comments are skipped."""
    rows: list[list[complex]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not cleaned(line).strip(",; \t") or line.lstrip().startswith("#"):
            continue
        delimiter = next((mark for mark in ";\t,|" if mark in line), None)
        cells = line.strip().rstrip(",;").split(delimiter)
        try:
            rows.append([_complex_number(cell) for cell in cells])
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: {checks.brief(line)} must list numbers such as 0.5-0.5j."
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(f"{path}, line {number}: the row has {len(rows[-1])} entries, the first {len(rows[0])}.")
    return rows


def _read_array(path: Path) -> Array:
    with path.open("rb") as file:
        try:
            return read_npy(file, path.stat().st_size)
        except Exception as error:
            raise ValueError(f"{path}: not a readable .npy file ({error}). Save it again with numpy.save.") from None


def _nearest_unitary(path: Path) -> Array:
    """Return the unitary, (N, N), nearest to the matrix in a file. The two may differ only by rounding."""
    name = f"the matrix in {path}"
    entries = _read_array(path) if path.suffix == ".npy" else _read_table(path)
    matrix = checks.square_matrices(name, entries, stacked=False)
    unitary, _ = scipy.linalg.polar(matrix)
    defect = abs(unitary - matrix).max()
    if defect > ROUNDED:
        raise ValueError(f"{name} must be unitary; an entry is {defect:.2g} from the nearest matrix that is.")
    return unitary


def read_target(given: str, dim: int) -> Superoperator:
    """Return the map that `--target` gives: a named gate, a saved map, or a unitary in a file."""
    name = _SYNONYMS.get(given.lower(), given.lower())
    path = Path(given)
    if name in ("identity", "id", "i"):
        target = Superoperator([np.eye(dim)])
    elif name in GATES:
        target = Superoperator([GATES[name]])
    elif not path.exists():
        raise ValueError(f"--target must be a file or one of identity, {', '.join(GATES)}; got {given!r}.")
    elif path.suffix == ".npz":
        target = load(path)
        checks.instance(f"the contents of {path}", target, Superoperator)
    else:
        target = Superoperator([_nearest_unitary(path)])
    if target.dim != dim:
        raise ValueError(f"--target must have the data's dimension, {dim}; {given!r} has {target.dim}.")
    return target
