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
    """A flag that forked processes share. Unlike an Event it has no lock, which a killed worker could keep."""

    def __init__(self) -> None:
        self._byte = mmap.mmap(-1, 1)

    def set(self) -> None:
        self._byte[0] = 1

    def is_set(self) -> bool:
        return bool(self._byte[0])


def _is_safe_to_fork() -> bool:
    """Return whether this process may fork workers.

    Another thread could hold a lock, or be inside BLAS. MPI and JAX keep native threads that do not allow it.
    """
    from multiprocessing import current_process

    alone = threading.active_count() == 1 and threading.current_thread() is threading.main_thread()
    unsafe_modules = {"mpi4py.MPI", "jax"} & sys.modules.keys()
    return sys.platform == "linux" and alone and not unsafe_modules and not current_process().daemon


def _serve_parent() -> None:
    """Set up a new worker to ignore Ctrl-C, and to exit when its parent does, however that ends.

    The parent hears Ctrl-C and stops the work.
    """
    from multiprocessing import parent_process

    def leave_with_parent() -> None:
        parent = parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    unpin()
    gc.freeze()  # the parent's garbage is not ours to finalise
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextmanager
def forked_workers(count: int) -> Iterator[Executor | None]:
    """Yield a pool whose jobs stop at their next tick when the block ends; None where forking is unsafe or fails."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import active_children, get_context

    with ExitStack() as cleanup:
        pool = None
        earlier_children = set(active_children())
        try:
            if _is_safe_to_fork():
                stop = _SharedFlag()
                pool = ProcessPoolExecutor(count, get_context("fork"), _serve_parent)
                cleanup.callback(pool.shutdown, cancel_futures=True)
                cleanup.callback(stop.set)
                # The first job forks all the workers, which stay within these contexts for life.
                with stopped_by(stop), serial_blas(), warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)  # it counts OpenMP's idle threads
                    pool.submit(int).result()
        except (OSError, NotImplementedError, BrokenExecutor):
            pool = None
            for child in set(active_children()) - earlier_children:
                child.kill()
                child.join()
        yield pool
