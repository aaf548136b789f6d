"""The limits that Slurm, Docker or systemd put on this process through its Linux control group.

A limit may stand on the process's own group or on any above it. joblib and psutil read only the top one, or none.
"""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    """Return the words of a file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, for one controller.

    Version 2 of cgroups names no controllers. Version 1 mounts each in a folder of its own.
    """
    for line in _words(_MEMBERSHIPS):
        if line.count(":") < 2:
            continue
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(group.lstrip("/"))
            for level in (own, *own.parents):
                yield _MOUNT / (controller if controllers else "") / level


def cpu_quota() -> float:
    """Return how many cores' worth of time the process may use, or infinity."""
    quota = math.inf
    for folder in _folders("cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() for word in words):
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def memory_limit() -> float:
    """Return how many bytes the process may use, or infinity."""
    limit = math.inf
    for folder in _folders("memory"):
        for word in _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes"):
            if word.isdecimal():
                limit = min(limit, int(word))
    return limit
