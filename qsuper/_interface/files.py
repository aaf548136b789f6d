"""load and save."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from qsuper._fitting.fit import Fit
from qsuper._interface import archive, schema
from qsuper._interface.counts_csv import plan_lines, read_counts, write_lines
from qsuper._interface.disk import as_path, read_text
from qsuper._interface.qiskit_results import read_json
from qsuper._support.memory import TooLargeError
from qsuper._values.counts import CountsDesign
from qsuper._values.dataset import Dataset
from qsuper._values.superoperator import Superoperator


def load(path: str | os.PathLike[str], *, readout: Any = None, preparation_basis: str | None = None) -> Any:
    """Read a counts CSV or Qiskit's saved JSON as a Dataset, or whatever `save` wrote to an .npz.

    Args:
        readout: For counts, assignment matrices as for CountsDesign.
        preparation_basis: For Qiskit's JSON, "pauli" or "pauli6" where its indices do not tell.
    """
    file = as_path(path)
    with file.open("rb") as opened:
        zipped = opened.read(4) == b"PK\x03\x04"
    if not (zipped or file.suffix.lower() == ".npz"):
        text = read_text(file)
        if file.suffix.lower() == ".json" or re.match(r'\s*(\[\s*\{|\{\s*")', text):
            return read_json(file, text, preparation_basis, readout)
        return read_counts(file, text, readout)
    arrays = archive.read_arrays(file)
    try:
        loaded = schema.rebuild(arrays)
    except TooLargeError:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file}: its contents are not valid: {error}") from None
    if readout is None:
        return loaded
    if not (isinstance(loaded, Dataset) and isinstance(design := loaded.design, CountsDesign)):
        raise ValueError(f"readout applies to counts, but {file} holds {loaded!r}.")
    return Dataset(CountsDesign(design.preparations, design.bases, readout=readout), loaded.values)


def save(path: str | os.PathLike[str], obj: schema.Saved) -> None:
    """Write a design, Dataset, Superoperator or Fit to a versioned .npz, all at once or not at all.

    A name that ends in .csv gets the counts CSV instead: filled in for a Dataset, blank for a CountsDesign.
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    if suffix not in (".csv", ".json"):
        arrays = schema.flatten(obj)
        if isinstance(obj, Superoperator | Fit):
            _require_readable(file, arrays)
        return archive.write_arrays(file, arrays)
    design, counts = (obj.design, obj.values) if isinstance(obj, Dataset) else (obj, None)
    if suffix == ".json" or not isinstance(design, CountsDesign):
        raise ValueError(f"{file}: {obj!r} cannot be saved as {suffix}. Use a name that ends in .npz.")
    if np.ma.is_masked(counts):
        raise ValueError(f"{file}: a CSV cannot mark counts as missing. Use a name that ends in .npz.")
    return write_lines(file, plan_lines(design, counts))


def _require_readable(file: Path, arrays: dict[str, Any]) -> None:
    """Arithmetic can take a map beyond what the constructors accept."""
    try:
        schema.rebuild({name: np.asarray(array) for name, array in arrays.items()})
    except (ValueError, TypeError) as error:
        raise ValueError(f"{file} was not written, since it could not be read again: {error}") from None
