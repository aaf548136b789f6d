"""Where the fits of a batch run: on threads, in other processes, or on whichever suits this machine.

A local batch forks on Linux if it has more than six datasets, the first of under 200,000 values. The workers need no
`__main__` guard, and end with the batch. It uses threads if other threads are running, MPI or JAX is imported, or the
process is a daemon; and for the rest of a batch whose worker died. Each worker has three datasets read ahead. On Dask,
large data go straight to the workers, and workers that join later are used too.
"""

import math
import sys
import threading
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakValueDictionary

from qsuper._designs.dataset import Dataset, contents_of
from qsuper._designs.design import Design
from qsuper._fitting.fit import Fit
from qsuper._fitting.options import Options
from qsuper._fitting.recover import fit_quietly
from qsuper._support.cores import available_cores, unpin
from qsuper._support.forks import forked_workers
from qsuper._support.progress import stopped_by
from qsuper._support.threads import serial_blas

_JOBS_PER_WORKER = 3
_DESIGNS_KEPT = 2
_FEW_FITS = 6
_RECOUNT_SECONDS = 0.2
_WORTH_SCATTERING = 20_000  # values
_MOSTLY_KERNELS = 200_000  # values; a larger fit seldom holds the GIL, and costs more to copy to a process

_designs: dict[str, Design] = {}  # in a worker process: the latest designs, which carry their shared work
_inherited: WeakValueDictionary[int, Dataset] = WeakValueDictionary()  # by id; a forked worker has them already


class Runner(Protocol):
    @property
    def window(self) -> int:
        """How many jobs to keep under way."""

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        """Return a future that gives the Fit, or None to ask for the job again."""


@dataclass(frozen=True)
class _RemoteJob:
    """A dataset whose design travels only until the workers have it."""

    token: str
    design: Design | None
    contents: dict[str, Any]
    options: Options

    def __call__(self) -> Fit | None:
        """Return the fit, or None if this worker lacks the design."""
        design = _designs.get(self.token, self.design)
        if design is None:
            return None
        _designs[self.token] = design
        for stale in list(_designs)[:-_DESIGNS_KEPT]:
            _designs.pop(stale, None)
        return fit_quietly(Dataset(design, **self.contents), self.options)


def _fit_inherited(key: int, options: Options) -> Fit:
    return fit_quietly(_inherited[key], options)


class _Threads:
    """Threads of this process. Their fits stop when the batch is closed."""

    def __init__(self, pool: Executor, options: Options, window: int, cleanup: ExitStack) -> None:
        self._pool = pool
        self._options = options
        self.window = window
        self._stop = threading.Event()
        cleanup.callback(self._stop.set)

    def _run(self, data: Dataset) -> Fit:
        with stopped_by(self._stop):
            return fit_quietly(data, self._options)

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        return self._pool.submit(self._run, data)


class _Processes:
    """Other processes. Datasets that they inherited by a fork are not sent to them."""

    def __init__(self, pool: Executor, options: Options, window: int, inherited: Sequence[Dataset] = ()) -> None:
        self._pool = pool
        self._options = options
        self.window = window
        self._inherited = {id(data): data for data in inherited}
        self._sent: WeakKeyDictionary[Design, tuple[str, int]] = WeakKeyDictionary()

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        """Return the future of a fit. A design travels only with its first few jobs, and with a second try."""
        if id(data) in self._inherited:
            return self._pool.submit(_fit_inherited, id(data), self._options)
        token, count = self._sent.get(data.design) or (uuid.uuid4().hex, 0)
        self._sent[data.design] = (token, count + 1)
        design = data.design if again or count < self.window else None
        return self._pool.submit(_RemoteJob(token, design, contents_of(data), self._options))


class _LocalCores:
    """This machine's cores: forked workers for many small fits, and threads otherwise or if a worker dies.

    Small fits spend their time in Python, so threads would queue for the GIL.
    """

    def __init__(self, workers: int, options: Options, source: Any, total: int | None, cleanup: ExitStack) -> None:
        self._workers = workers
        self._options = options
        self._cleanup = cleanup
        listed = source if type(source) in (list, tuple) else []
        self._at_hand = [data for data in listed if isinstance(data, Dataset)]
        _inherited.update({id(data): data for data in self._at_hand})
        self.window = _JOBS_PER_WORKER * workers
        pool = cleanup.enter_context(ThreadPoolExecutor(workers, "qsuper", unpin))
        self._threads = _Threads(pool, options, self.window, cleanup)
        self._may_fork = workers > 1 and (total is None or total > _FEW_FITS)
        self._processes: _Processes | None = None

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        """Return the future of a fit. BLAS is limited to one thread until it is done."""
        # Lifting the limit after a fork restarts OpenBLAS's threads, which spin. So it waits for idle cores.
        with ExitStack() as limit:
            limit.enter_context(serial_blas())
            future = self._start(data, again)
            lift = limit.pop_all()
        future.add_done_callback(lambda _: lift.close())
        return future

    def _start(self, data: Dataset, again: bool) -> "Future[Any]":
        """Return the future of a fit. The first dataset decides whether workers are forked."""
        should_fork = self._may_fork and data.values.size < _MOSTLY_KERNELS
        self._may_fork = False
        if should_fork:
            pool = self._cleanup.enter_context(forked_workers(self._workers))
            if pool is not None:
                self._processes = _Processes(pool, self._options, self.window, self._at_hand)
        if self._processes is not None:
            with suppress(BrokenExecutor):
                return self._processes.submit(data, again)
        return self._threads.submit(data, again)


class _Parcel:
    """A wrapper that keeps a dict whole, since Dask would take it apart."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields


def _fit_of_parts(design: Design, contents: _Parcel, options: Options) -> Fit:
    return fit_quietly(Dataset(design, **contents.fields), options)


class _Dask:
    """A Dask cluster.

    Designs and large values go straight to the workers, since the scheduler would keep them in its graph.
    """

    def __init__(self, client: Any, options: Options) -> None:
        self._client = client
        self._options = options
        self._pool = client.get_executor(pure=False)
        self._designs: WeakKeyDictionary[Design, Any] = WeakKeyDictionary()
        self._in_use: WeakKeyDictionary[Future[Any], object] = WeakKeyDictionary()
        self._threads = 0
        self._counted_at = -math.inf

    def _cluster_threads(self) -> int:
        """Return how many threads the cluster has. They are counted again and again, as workers may arrive late."""
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._threads

    @property
    def window(self) -> int:
        return _JOBS_PER_WORKER * max(1, self._cluster_threads())

    def _scattered(self, value: object) -> Any:
        return self._client.scatter([value], hash=False)[0]

    def submit(self, data: Dataset, again: bool) -> "Future[Any]":
        """Return the future of a fit, whose design is scattered to the workers once."""
        design = data.design
        contents = _Parcel(contents_of(data))
        # Scattered data die with their worker, so a second try carries its own. So does a job with no worker yet.
        if again or not self._cluster_threads():
            return self._pool.submit(_fit_of_parts, design, contents, self._options)
        if design not in self._designs or self._designs[design].status != "finished":
            self._designs[design] = self._scattered(design)
        parcel = self._scattered(contents) if data.values.size > _WORTH_SCATTERING else contents
        future = self._pool.submit(_fit_of_parts, self._designs[design], parcel, self._options)
        # Dask frees scattered data once nothing here refers to them.
        self._in_use[future] = self._designs[design], parcel
        return future


def runner_for(executor: Any, options: Options, source: Any, total: int | None, cleanup: ExitStack) -> Runner:
    """Return the runner that suits the executor, or that of the local cores if there is none."""
    if executor is None:
        workers = min(options.threads or available_cores(), total or sys.maxsize)
        return _LocalCores(workers, replace(options, progress=False, threads=1), source, total, cleanup)
    each = replace(options, progress=False, threads=options.threads or 1)
    if hasattr(executor, "scatter"):
        return _Dask(executor, each)
    if hasattr(executor, "get_executor"):
        window = _JOBS_PER_WORKER * max(1, sum(executor.nthreads().values()))
        return _Processes(executor.get_executor(pure=False), each, window)
    window = _JOBS_PER_WORKER * (getattr(executor, "_max_workers", None) or available_cores())
    if isinstance(executor, ThreadPoolExecutor):
        return _Threads(executor, each, window, cleanup)
    return _Processes(executor, each, window)
