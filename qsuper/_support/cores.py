"""How many cores this process may use, and which."""

import ctypes
import math
import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from qsuper._ext import matmul
from qsuper._support import cgroups


@cache
def _openmp_runtimes() -> list[Any]:
    return ThreadpoolController().select(user_api="openmp").lib_controllers


@cache
def _places() -> frozenset[int]:
    """Return the cores among which OMP_PROC_BIND spreads threads.

    It pins the calling thread to just one of them, so that thread's affinity does not show the rest.
    """
    cores: set[int] = set()
    for runtime in _openmp_runtimes():
        library = runtime.dynlib
        if not hasattr(library, "omp_get_num_places"):
            continue
        for place in range(library.omp_get_num_places()):
            numbers = (ctypes.c_int * library.omp_get_place_num_procs(place))()
            library.omp_get_place_proc_ids(place, numbers)
            cores.update(numbers)
    return frozenset(cores)


def _limit_in(variable: str) -> float:
    """Return the outermost count of threads that an OpenMP environment variable gives, or infinity."""
    outermost = os.environ.get(variable, "").split(",")[0]
    return int(outermost) if outermost.isdecimal() else math.inf


_cpu_quota = cache(cgroups.cpu_quota)
# Read once, as OpenMP does. A local Dask cluster later sets these in the user's process, though they are meant for its
# workers.
_LIMIT_AT_IMPORT = min(_limit_in("OMP_NUM_THREADS"), _limit_in("OMP_THREAD_LIMIT"))


def _cores_by_affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0) | _places())
    return os.cpu_count() or 1


def available_cores() -> int:
    """Return how many cores the calling thread may use, given its affinity, its CPU quota and OpenMP's limits."""
    # OpenMP's count for the calling thread follows threadpool_limits.
    openmp_limits = [runtime.num_threads for runtime in _openmp_runtimes()]
    limit = min(_cores_by_affinity(), _cpu_quota(), _LIMIT_AT_IMPORT, *openmp_limits)
    return max(1, math.ceil(limit))


def unpin() -> None:
    """Let a new worker use every core. Under OMP_PROC_BIND all workers would otherwise share their parent's."""
    if hasattr(os, "sched_setaffinity") and _places():
        matmul.meet_openmp()
        os.sched_setaffinity(0, _places())
