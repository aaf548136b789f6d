"""Many fits, streamed in order through threads, an executor or a Dask cluster."""

import os
import threading
import uuid
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from qsuper._fitting import findings
from qsuper._fitting.fit import Fit
from qsuper._fitting.options import Options, checked_options
from qsuper._fitting.recover import fit_quietly, warn_unless_ok
from qsuper._support import checks
from qsuper._support.progress import bar, stopped_by
from qsuper._support.threads import available_cores
from qsuper._values.dataset import Dataset
from qsuper._values.design import Design
from qsuper._values.factors import zero_map
from qsuper._values.superoperator import Superoperator

_JOBS_PER_WORKER = 3
_DESIGNS_KEPT = 2

_designs: dict[str, Design] = {}  # in a worker process: the latest designs, which carry their shared work


@dataclass(frozen=True)
class _RemoteJob:
    """A dataset whose design travels only until the workers have it."""

    token: str
    design: Design | None
    contents: dict[str, Any]
    options: Options

    def __call__(self) -> Fit | None:
        """None asks for the job again, with its design."""
        if (design := _designs.get(self.token, self.design)) is None:
            return None
        _designs[self.token] = design
        for stale in list(_designs)[:-_DESIGNS_KEPT]:
            _designs.pop(stale, None)
        return fit_quietly(Dataset(design, **self.contents), self.options)


class _Threads:
    """The kernels release the GIL, so threads scale, and they share a design without copying it."""

    def __init__(self, pool: Executor, options: Options) -> None:
        self._pool, self._options, self.stop = pool, options, threading.Event()

    def _run(self, data: Dataset) -> Fit:
        with stopped_by(self.stop):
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
        contents = {"values": data.values, "sigma": data.sigma, "times": data.times}
        design = data.design if again or count < self._window else None
        return self._pool.submit(_RemoteJob(token, design, contents, self._options))


def _failed(index: int, data: Any, options: Options, error: BaseException) -> Fit:
    nothing = Superoperator._from_factors(zero_map(data.design.dim if isinstance(data, Dataset) else 1))
    return Fit(
        nothing, (findings.failed(index, error),), options.kind, options.method, "failed", np.empty(0), np.nan, (), 0.0
    )


def _pool_and_workers(executor: Any, threads: int | None, cleanup: ExitStack) -> tuple[Executor, int]:
    if executor is None:
        workers = threads or available_cores()
        return cleanup.enter_context(ThreadPoolExecutor(workers, "qsuper")), workers
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False), max(1, sum(executor.nthreads().values()))
    return executor, getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _stream(datasets: Iterator[Any], executor: Any, options: Options, total: int | None) -> Generator[Fit, None, None]:
    with ExitStack() as cleanup:
        pool, workers = _pool_and_workers(executor, options.threads, cleanup)
        window = _JOBS_PER_WORKER * workers
        each = replace(options, progress=False, threads=1 if executor is None else options.threads or 1)
        runner = _Threads(pool, each) if isinstance(pool, ThreadPoolExecutor) else _Processes(pool, each, window)
        pending: deque[tuple[int, Any, Future[Any]]] = deque()
        shown = cleanup.enter_context(bar(options.progress, "recover_many", " fits", total))
        if isinstance(runner, _Threads):
            cleanup.callback(runner.stop.set)
        cleanup.callback(lambda: [future.cancel() for _, _, future in pending])

        def submit(data: Any, again: bool = False) -> "Future[Any]":
            if isinstance(data, Dataset):
                return runner.submit(data, again)
            refused: Future[Any] = Future()
            refused.set_exception(TypeError(f"it must be a Dataset; got {type(data).__name__}."))
            return refused

        def next_fit() -> Fit:
            index, data, future = pending[0]
            try:
                fit = future.result() or submit(data, again=True).result()
            except Exception as error:
                fit = _failed(index, data, options, error)
            pending.popleft()
            if shown is not None:
                shown.update()
            return fit

        try:
            for index, data in enumerate(datasets):
                pending.append((index, data, submit(data)))
                if len(pending) >= window:
                    yield next_fit()
        except Exception:
            # The source or the executor broke; what was already under way is still owed.
            while pending:
                yield next_fit()
            raise
        while pending:
            yield next_fit()


def fit_many_quietly(
    datasets: Iterable[Any], executor: Any, options: Options, total: int | None
) -> Generator[Fit, None, None]:
    if executor is not None and not (isinstance(executor, Executor) or hasattr(executor, "get_executor")):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client; got {checks.brief(executor)}."
        )
    if not isinstance(options.seed, int):
        # A shared generator would make each fit depend on which ran before it.
        options = replace(options, seed=int(checks.generator(options.seed).integers(2**63)))
    return _stream(iter(datasets), executor, options, total)


def recover_many(datasets: Iterable[Dataset], *, executor: Any = None, **options: Any) -> Iterator[Fit]:
    """Yield `recover(data, **options)` for each dataset, in order, holding only a few at a time.

    Datasets with the same design object share the work that depends on it alone. A dataset that cannot
    be fitted yields a Fit that is not ok, with the code "failed" and its index, and the batch goes on.

    Args:
        executor: A concurrent.futures executor or a Dask client; `threads` then counts for each fit, and
            is 1 by default. Without one, `threads` local threads each run one fit at a time.

    >>> import qsuper as qs
    >>> design = qs.BlockwiseDesign.random(4, rank=1, seed=0)
    >>> datasets = (qs.simulate(qs.random_channel(4, rank=1, seed=seed), design) for seed in range(3))
    >>> [fit.ok for fit in recover_many(datasets, rank=1)]
    [True, True, True]
    """
    if not isinstance(datasets, Iterable):
        raise TypeError(
            f"datasets must be an iterable of Dataset; got {type(datasets).__name__}. For one, call recover."
        )
    total = len(datasets) if isinstance(datasets, Sized) else None
    fits = fit_many_quietly(datasets, executor, checked_options(**options), total)

    def with_warnings() -> Iterator[Fit]:
        with closing(fits):
            for index, fit in enumerate(fits):
                warn_unless_ok(fit, f"The fit of dataset {index}")
                yield fit

    return with_warnings()
