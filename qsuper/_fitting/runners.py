"""Where the fits of a batch run: on threads, in other processes, or on whichever suits this machine."""

import os
import sys
import threading
import uuid
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from qsuper._fitting.fit import Fit
from qsuper._fitting.options import Options
from qsuper._fitting.recover import fit_quietly
from qsuper._support.forks import forked_workers
from qsuper._support.progress import stopped_by
from qsuper._support.threads import available_cores, serial_blas
from qsuper._values.dataset import Dataset
from qsuper._values.design import Design

_JOBS_PER_WORKER = 3
_DESIGNS_KEPT = 2
_FEW_FITS = 6
_MOSTLY_KERNELS = 200_000  # values; a larger fit seldom holds the GIL, and costs more to copy to a process

_designs: dict[str, Design] = {}  # in a worker process: the latest designs, which carry their shared work


class Runner(Protocol):
    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        """The future gives a Fit, or None to ask for the job again."""


@dataclass(frozen=True)
class _RemoteJob:
    """A dataset whose design travels only until the workers have it."""

    token: str
    design: Design | None
    contents: dict[str, Any]
    options: Options

    def __call__(self) -> Fit | None:
        if (design := _designs.get(self.token, self.design)) is None:
            return None
        _designs[self.token] = design
        for stale in list(_designs)[:-_DESIGNS_KEPT]:
            _designs.pop(stale, None)
        return fit_quietly(Dataset(design, **self.contents), self.options)


class _Threads:
    def __init__(self, pool: Executor, options: Options, cleanup: ExitStack) -> None:
        self._pool, self._options, self._stop = pool, options, threading.Event()
        cleanup.callback(self._stop.set)

    def _run(self, data: Dataset) -> Fit:
        with stopped_by(self._stop):
            return fit_quietly(data, self._options)

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        return self._pool.submit(self._run, data)


class _Processes:
    def __init__(self, pool: Executor, options: Options, window: int) -> None:
        self._pool, self._options, self._window = pool, options, window
        self._sent: WeakKeyDictionary[Design, tuple[str, int]] = WeakKeyDictionary()

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        token, count = self._sent.get(data.design) or (uuid.uuid4().hex, 0)
        self._sent[data.design] = (token, count + 1)
        design = data.design if again or count < self._window else None
        return self._pool.submit(_RemoteJob(token, design, data._contents(), self._options))


class _LocalCores:
    """Forked workers for many small fits, whose Python would make threads queue; else, or if one dies, threads."""

    def __init__(self, workers: int, options: Options, total: int | None, cleanup: ExitStack) -> None:
        self._workers, self._options, self._cleanup = workers, options, cleanup
        self._threads = _Threads(cleanup.enter_context(ThreadPoolExecutor(workers, "qsuper")), options, cleanup)
        self._may_fork = workers > 1 and (total is None or total > _FEW_FITS)
        self._processes: _Processes | None = None

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        # Lifting the limit after a fork restarts OpenBLAS's threads, which spin. So it waits for idle cores.
        with ExitStack() as limit:
            limit.enter_context(serial_blas())
            future, lift = self._start(data, again), limit.pop_all()
        future.add_done_callback(lambda _: lift.close())
        return future

    def _start(self, data: Dataset, again: bool) -> "Future[Any]":
        fork, self._may_fork = self._may_fork and data.values.size < _MOSTLY_KERNELS, False
        if fork and (pool := self._cleanup.enter_context(forked_workers(self._workers))):
            self._processes = _Processes(pool, self._options, _JOBS_PER_WORKER * self._workers)
        if self._processes is not None:
            with suppress(BrokenExecutor):
                return self._processes.submit(data, again)
        return self._threads.submit(data, again)


def runner_and_window(executor: Any, options: Options, total: int | None, cleanup: ExitStack) -> tuple[Runner, int]:
    """The window is how many jobs to keep under way."""
    each = replace(options, progress=False, threads=1 if executor is None else options.threads or 1)
    if executor is None:
        workers = min(options.threads or available_cores(), total or sys.maxsize)
        return _LocalCores(workers, each, total, cleanup), _JOBS_PER_WORKER * workers
    if hasattr(executor, "get_executor"):
        pool, workers = executor.get_executor(pure=False), max(1, sum(executor.nthreads().values()))
    else:
        pool, workers = executor, getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    window = _JOBS_PER_WORKER * workers
    if isinstance(pool, ThreadPoolExecutor):
        return _Threads(pool, each, cleanup), window
    return _Processes(pool, each, window), window
