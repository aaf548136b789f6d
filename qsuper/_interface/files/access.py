"""load and save."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from qsuper._designs.counts import CountsDesign, with_readout_matrices
from qsuper._designs.dataset import Dataset, with_changes
from qsuper._interface.files import archive, schema
from qsuper._interface.files.counts_csv import read_counts
from qsuper._interface.files.disk import as_path, read_text
from qsuper._interface.files.flatten import flatten
from qsuper._interface.files.plan_csv import blank_sheet, csv_lines, filled_sheet, write_lines
from qsuper._interface.qiskit.saved import read_json
from qsuper._maps.superoperator import Superoperator
from qsuper._support.memory import TooLargeError

_WIDEST_LONG = 256  # above eight qubits, a row for each outcome would break the limit on a text file
_START_OF_JSON = r'\s*(\[\s*[\[{]|\{\s*")'


def load(path: str | os.PathLike[str], *, readout: Any = None, preparation_basis: str | None = None) -> Any:
    """Read a counts CSV or Qiskit's saved JSON as a Dataset, or whatever `save` wrote to an .npz.

    Args:
        readout: For counts, assignment matrices as for CountsDesign.
        preparation_basis: For Qiskit's JSON, "pauli" or "pauli6" where its indices do not tell.
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    with file.open("rb") as opened:
        is_zip = opened.read(4) == b"PK\x03\x04"
    if is_zip or suffix == ".npz":
        return _read_archive(file, readout)
    if suffix == ".json" or re.match(_START_OF_JSON, read_text(file)):
        return read_json(file, preparation_basis, readout)
    return read_counts(file, readout)


def _read_archive(file: Path, readout: Any) -> Any:
    """Return the object in an .npz, with the given readout if it holds counts."""
    arrays = archive.read_arrays(file)
    try:
        loaded = schema.rebuild(arrays)
    except TooLargeError:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: its contents are not valid: {error}") from None
    if readout is None:
        return loaded
    if not (isinstance(loaded, Dataset) and isinstance(loaded.design, CountsDesign)):
        raise ValueError(f"readout applies to counts, but {file} holds {loaded!r}.")
    return with_changes(loaded, design=with_readout_matrices(loaded.design, readout))


def save(path: str | os.PathLike[str], obj: schema.Saved) -> None:
    """Write a design, Dataset, Superoperator, Fit or Survey to a versioned .npz, all at once or not at all.

    A name that ends in .csv gets the counts CSV instead: filled in for a Dataset, blank for a CountsDesign.
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    if suffix not in (".csv", ".json"):
        arrays = flatten(obj)
        if isinstance(obj, Superoperator):
            _require_readable(file, arrays)
        return archive.write_arrays(file, arrays)
    design = obj.design if isinstance(obj, Dataset) else obj
    if suffix == ".json" or not isinstance(design, CountsDesign):
        raise ValueError(f"{file}: {obj!r} cannot be saved as {suffix}. Use a name that ends in .npz.")
    sheet = filled_sheet(obj) if isinstance(obj, Dataset) else blank_sheet(design)
    layout = "wide" if design.dim > _WIDEST_LONG else "long"
    return write_lines(file, csv_lines(sheet, layout))


def _require_readable(file: Path, arrays: dict[str, Any]) -> None:
    """Refuse arrays that `load` would refuse. Arithmetic can take a map beyond the finite numbers."""
    try:
        schema.rebuild({name: np.asarray(array) for name, array in arrays.items()})
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file} was not written, since it could not be read again: {error}") from None
