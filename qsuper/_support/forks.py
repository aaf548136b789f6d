"""Worker processes that start at once, as copies of this one. Starting afresh would cost each a second of imports."""

import gc
import mmap
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, contextmanager

from qsuper._support.cores import unpin
from qsuper._support.progress import stopped_by
from qsuper._support.threads import serial_blas


class _SharedFlag:
    """Unlike a multiprocessing Event it has no lock, which a killed worker could take with it."""

    def __init__(self) -> None:
        self._byte = mmap.mmap(-1, 1)

    def set(self) -> None:
        self._byte[0] = 1

    def is_set(self) -> bool:
        return bool(self._byte[0])


def _is_safe_to_fork() -> bool:
    """Another thread could hold a lock, or be inside BLAS. MPI and JAX keep native threads that do not allow it."""
    from multiprocessing import current_process

    alone = threading.active_count() == 1 and threading.current_thread() is threading.main_thread()
    objectors = {"mpi4py.MPI", "jax"} & sys.modules.keys()
    return sys.platform == "linux" and alone and not objectors and not current_process().daemon


def _serve_parent() -> None:
    """The parent hears Ctrl-C and stops the work. A worker must not outlive it, however it ends."""
    from multiprocessing import parent_process

    def leave_with_parent() -> None:
        if (parent := parent_process()) is not None:
            parent.join()
            os._exit(1)

    unpin()
    gc.freeze()  # the parent's garbage is not ours to finalise
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextmanager
def forked_workers(count: int) -> Iterator[Executor | None]:
    """A pool whose jobs stop at their next tick when the block ends; None where forking is unsafe or fails."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import active_children, get_context

    with ExitStack() as cleanup:
        pool, others = None, set(active_children())
        try:
            if _is_safe_to_fork():
                stop, pool = _SharedFlag(), ProcessPoolExecutor(count, get_context("fork"), _serve_parent)
                cleanup.callback(pool.shutdown, cancel_futures=True)
                cleanup.callback(stop.set)
                # The first job forks all the workers, which stay within these contexts for life.
                with stopped_by(stop), serial_blas(), warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)  # it counts OpenMP's idle threads
                    pool.submit(int).result()
        except (OSError, NotImplementedError, BrokenExecutor):
            pool = None
            for child in set(active_children()) - others:
                child.kill()
                child.join()
        yield pool
