"""Reading text as people save it, and writing files that are never left half done."""

import codecs
import os
import re
import stat
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from qsuper._support import checks
from qsuper._support.memory import require_memory

MAX_TEXT_BYTES = 2**28
_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH

_FENCE = r"(?<![^\r\n])[ \t]*(?:`{3,}|~{3,}) ?\w*[ \t,;]*(?![^\r\n])"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name; got {checks.brief(path)}.")
    return Path(path).expanduser()


def _encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark shows, or the many zero bytes of UTF-16; otherwise None."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:256]
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _without_fences(text: str) -> str:
    """Return the text without the code fences that it was pasted with. Their lines stay, to keep the numbering."""
    return re.sub(_FENCE, "", text) if "```" in text or "~~~" in text else text


def read_text(path: Path) -> str:
    """Return the text of a file, in whichever of the usual encodings it was saved."""
    limit = f"the limit for a text file, {MAX_TEXT_BYTES // 2**20} MiB. Leave out rows of zero counts, or use .npz."
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"{path}: its {size:,} bytes exceed {limit}")
    require_memory(12 * size, f"Reading {path}", "Use a machine with more memory.")
    with path.open("rb") as file:
        raw = file.read(size + 1)
    if len(raw) > size:
        raise ValueError(f"{path}: it is still being written, or is not a regular file. Save it in full first.")
    encoding = _encoding(raw)
    try:
        return _without_fences(raw.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"{path}: byte {error.start} is not valid {encoding}. Save the file again as UTF-8."
            ) from None
    # Every field that is read is ASCII, so the code page can only affect titles and notes.
    return _without_fences(raw.decode("cp1252", "replace"))


def require_writable(path: Path) -> None:
    """Refuse a name that a new file must not take."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if not target.exists():
        return
    if not target.is_file():
        raise ValueError(f"{path}: it exists and is not a regular file. Choose another name.")
    # Replacing a file needs only the folder's permission, and os.access lets an administrator write anything.
    if not (target.stat().st_mode & _WRITE_BITS and os.access(target, os.W_OK)):
        raise PermissionError(f"{path}: the file is read-only. Choose another name, or make it writable.")


def write_whole(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Let `write` fill a draft, which takes the place of `path` only once it is whole and on disk."""
    require_writable(path)
    target = path.resolve()
    draft = target.with_name(f".qsuper-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
