"""Memory: refuse work that cannot fit before it is allocated, and keep workspaces mapped."""

from functools import cache

import numpy as np

from qsuper._support import cgroups

KEPT_BYTES = 2**28
"""The most that is kept of what can be computed again."""

ENTRIES_IN_A_BATCH = 2**23
"""Work that is cut into parts for memory takes about so many."""

ENTRIES_IN_CACHE = 2**19
"""Work that is cut into parts for speed takes about so many numbers at once."""

_ALWAYS_FITS = 2**26


class TooLargeError(MemoryError, ValueError):
    """A MemoryError that the arguments caused, so handlers of bad input catch it too."""


def available_bytes() -> int:
    """Return how much more this process may allocate, given the machine, its control group and its rlimit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available, cgroups.memory_limit() - used.rss]
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space > 0:
            limits.append(address_space - used.vms)
    return int(max(0, min(limits)))


def has_room_to_keep(size: int) -> bool:
    """Return whether to keep so many bytes of what takes very long to compute again. A few such may be held at once."""
    return size <= KEPT_BYTES or 16 * size <= available_bytes()


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise a TooLargeError if `size` bytes are not free."""
    if size <= _ALWAYS_FITS:
        return
    available = available_bytes()
    if size > available:
        raise TooLargeError(
            f"{what} needs about {size / 2**30:,.2f} GiB of memory, but {available / 2**30:,.2f} GiB is free. {remedy}"
        )


@cache
def keep_workspaces() -> None:
    """Have the allocator reuse freed arrays of up to 31 MiB, as it does once any that large has been freed.

    Until then glibc returns each to the system, and faulting the pages back in costs a third of a small fit.
    """
    np.empty(31 * 2**20, np.uint8)
