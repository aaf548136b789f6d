"""One thread pool: BLAS is held to a single thread, and the kernels share work out with OpenMP.

NumPy and SciPy each bring a BLAS whose idle threads spin, and overlapping threaded calls into one
have returned wrong results. Where the limit is process-wide, its users are counted. MKL and OpenMP builds of OpenBLAS
are limited thread by thread.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from qsuper._support.cores import available_cores, unpin
from qsuper._support.progress import stopped_by, tick

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_FLOPS_PER_BYTE = 25  # of a matrix product, in the time that a byte takes to move
_FLOPS_PER_THREAD = 3_000_000  # below this, waking a thread costs more than it saves

_allowed: ContextVar[int] = ContextVar("threads", default=1)


class _Process:
    """The state that all threads share: who holds BLAS to one thread, and whether this is a forked child."""

    lock = threading.RLock()  # the garbage collector may end an abandoned batch at any point
    users = 0
    limiter: Any = None
    forked = False
    has_had_teams = False


def _after_fork() -> None:
    # OpenMP's threads do not survive a fork, and a team of more than one would wait for them for ever.
    # A fork server only imports and forks, so it has none unless an import has run the kernels.
    is_from_server = "multiprocessing.forkserver import main" in " ".join(sys.orig_argv)
    _Process.forked |= _Process.has_had_teams or not is_from_server
    _Process.lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas_libraries(per_thread: bool = False) -> Any:
    """Return a controller of the BLAS libraries whose limit is set per thread, or else of the process-wide ones."""
    libraries = ThreadpoolController().select(user_api="blas")
    paths = [info["filepath"] for info in libraries.info() if _is_limited_per_thread(info) == per_thread]
    return libraries.select(filepath=paths)


def _is_limited_per_thread(info: dict[str, Any]) -> bool:
    return info["internal_api"] == "mkl" or info.get("threading_layer") == "openmp"


def _hand_over_control() -> None:
    """Let any thread change the limit on BLAS next.

    Recent threadpoolctl ignores all other threads while one is within a `with` block, as a user's may be.
    """
    for library in _blas_libraries().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold the process-wide BLAS libraries to one thread within the block. Any thread may end the block."""
    with _Process.lock:
        if _Process.users == 0:
            _hand_over_control()
            _Process.limiter = _blas_libraries().limit(limits=1)
            _hand_over_control()
        _Process.users += 1
    try:
        yield
    finally:
        with _Process.lock:
            _Process.users -= 1
            if _Process.users == 0:
                _hand_over_control()
                _Process.limiter.restore_original_limits()
                _hand_over_control()


def _serial_blas_in_this_thread() -> AbstractContextManager[Any]:
    libraries = _blas_libraries(per_thread=True)
    return libraries.limit(limits=1) if libraries.lib_controllers else nullcontext()


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Let the kernels called from this thread use `count` threads, by default all cores."""
    token = _allowed.set(count or available_cores())
    try:
        with serial_blas(), _serial_blas_in_this_thread():
            yield
    finally:
        _allowed.reset(token)


def allowed_threads() -> int:
    return 1 if _Process.forked else _allowed.get()


def threads_for(flops: float) -> int:
    """Return how many threads a kernel call of this size should get."""
    count = max(1, min(allowed_threads(), int(flops // _FLOPS_PER_THREAD)))
    _Process.has_had_teams |= count > 1
    return count


def threads_to_move(size: int) -> int:
    """Return the same for a kernel that does little but move so many bytes."""
    return threads_for(_FLOPS_PER_BYTE * size)


def map_in_threads(job: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Return job(item) for each item, in order. The jobs share the allowed threads, each with serial kernels."""
    workers = min(allowed_threads(), len(items))
    if workers <= 1:
        return [job(item) for item in items]
    stop = threading.Event()

    def run(item: _Item) -> _Result:
        with stopped_by(stop), _serial_blas_in_this_thread():
            return job(item)

    with ThreadPoolExecutor(workers, initializer=unpin) as pool:
        try:
            results = []
            for result in pool.map(run, items):
                results.append(result)
                tick()
            return results
        finally:
            stop.set()
