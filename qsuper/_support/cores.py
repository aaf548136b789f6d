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
    """The cores among which OMP_PROC_BIND spreads threads. It pins the calling thread to just one of them."""
    cores: set[int] = set()
    for runtime in _openmp_runtimes():
        library = runtime.dynlib
        for place in range(library.omp_get_num_places() if hasattr(library, "omp_get_num_places") else 0):
            numbers = (ctypes.c_int * library.omp_get_place_num_procs(place))()
            library.omp_get_place_proc_ids(place, numbers)
            cores.update(numbers)
    return frozenset(cores)


def _limit_in(variable: str) -> float:
    outermost = os.environ.get(variable, "").split(",")[0]
    return int(outermost) if outermost.isdecimal() else math.inf


_cpu_quota = cache(cgroups.cpu_quota)
# Read once, as OpenMP does. A local Dask cluster later sets these in the user's process, though they are meant for its
# workers.
_LIMIT_AT_IMPORT = min(_limit_in("OMP_NUM_THREADS"), _limit_in("OMP_THREAD_LIMIT"))


def available_cores() -> int:
    """OpenMP's count for the calling thread follows threadpool_limits."""
    cores = len(os.sched_getaffinity(0) | _places()) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores, _cpu_quota(), _LIMIT_AT_IMPORT, *(runtime.num_threads for runtime in _openmp_runtimes())]
    return max(1, math.ceil(min(limits)))


def unpin() -> None:
    """Let a new worker use every core. Under OMP_PROC_BIND all workers would otherwise share their parent's."""
    if hasattr(os, "sched_setaffinity") and _places():
        matmul.meet_openmp()
        os.sched_setaffinity(0, _places())
