"""The .npz container: plain arrays under a version number, read without pickle and without trusting any size."""

import math
import sys
import zipfile
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qsuper._interface.files.disk import write_whole
from qsuper._support.arrays import Array
from qsuper._support.memory import TooLargeError, require_memory

VERSION = 5
MAX_BYTES = 2**34
_MAX_MEMBERS = 200_000  # a survey has about fifty for each gate


def _require_within_limits(path: Path, arrays: int, size: int) -> None:
    if arrays > _MAX_MEMBERS or size > MAX_BYTES:
        raise TooLargeError(
            f"{path}: its {size:,} bytes in {arrays:,} arrays exceed the limit of {MAX_BYTES // 2**30} GiB in "
            f"{_MAX_MEMBERS:,}. Save the contents in several files."
        )


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write the arrays and the format's version to an .npz, all at once or not at all."""
    versioned = {"qsuper_format": VERSION, **arrays}
    converted = {name: np.asarray(value) for name, value in versioned.items()}
    size = sum(array.nbytes + 256 for array in converted.values())  # with room for each header
    _require_within_limits(path, len(converted), size)
    write_whole(path, partial(_write_members, converted))


def _write_members(arrays: dict[str, Array], file: BinaryIO) -> None:
    archive = zipfile.ZipFile(file, "w")
    try:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        archive.close()
    finally:
        # After Ctrl-C inside a member, closing the archive would raise an error of its own and hide the interrupt.
        archive.fp = None


def read_npy(file: Any, size: int, most_entries: int = 0) -> Array:
    """Return one .npy array from a seekable file of this size.

    An empty array takes no bytes whatever its shape. So its other axes may span no more than `most_entries`, or `size`.
    """
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufcU" or dtype.itemsize == 0:
        raise ValueError(f"an array has the type {dtype}, where only numbers and text are read, and never a pickle")
    fills_its_bytes = math.prod(shape) * dtype.itemsize == size - file.tell()
    span = math.prod(max(length, 1) for length in shape)
    if not fills_its_bytes or span > max(size, most_entries):
        raise ValueError(f"an array of shape {shape} does not match its {size:,} bytes")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    if dtype.kind == "U":
        code_points = np.frombuffer(array.tobytes(), dtype.byteorder + "u4")
        if code_points.max(initial=0) > sys.maxunicode:
            raise ValueError("a text holds a code that is no character")
    return array


def _members(path: Path, archive: zipfile.ZipFile) -> dict[str, Array]:
    """Return the archive's arrays by name, once their stated sizes are known to fit."""
    members = archive.infolist()
    size = sum(member.file_size for member in members)
    _require_within_limits(path, len(members), size)
    require_memory(4 * size, f"Reading {path}", "Use a machine with more memory.")
    arrays = {}
    for member in members:
        with archive.open(member) as file:
            arrays[member.filename.removesuffix(".npy")] = read_npy(file, member.file_size, most_entries=size)
    return arrays


def read_arrays(path: Path) -> dict[str, Array]:
    """Return the arrays, by name, of an .npz that this release or an earlier one wrote."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                ours = "qsuper_format.npy" in archive.namelist()
                arrays = _members(path, archive) if ours else {}
        except TooLargeError:
            raise
        except Exception as error:  # zipfile, its decompressors and NumPy's header parser each have their own
            raise ValueError(f"{path}: the file is truncated or damaged ({error}). Restore it from a copy.") from None
    if not ours:
        raise ValueError(f"{path}: this archive was not written by qsuper.save. Export a spreadsheet as CSV.")
    version = arrays["qsuper_format"]
    if version.shape != () or version.dtype.kind != "i" or version < 1:
        raise ValueError(f"{path}: the file is damaged (its format version is not a number). Restore it from a copy.")
    if version > VERSION:
        raise ValueError(
            f"{path}: it has format version {version}, newer than this release's {VERSION}. Upgrade qsuper."
        )
    return arrays
