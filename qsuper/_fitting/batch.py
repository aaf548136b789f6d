"""Many fits, streamed in order through local cores, an executor or a Dask cluster."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sized
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from qsuper._designs.dataset import Dataset, qubit_numbers
from qsuper._diagnostics import findings
from qsuper._fitting.fit import Fit, no_fit, numbered
from qsuper._fitting.options import Options, checked_options
from qsuper._fitting.recover import warn_unless_ok
from qsuper._fitting.runners import Runner, runner_for
from qsuper._support import checks
from qsuper._support.progress import bar


def _result_unless_lost(future: "Future[Any]") -> Fit | None:
    """Return the job's fit, or None if the job must be sent again."""
    try:
        return future.result()
    except (BrokenExecutor, CancelledError):
        return None


def _submit(runner: Runner, data: Any, again: bool = False) -> "Future[Any]":
    """Return the future of a dataset's fit. For anything but a Dataset, it holds a TypeError."""
    if isinstance(data, Dataset):
        return runner.submit(data, again)
    refused: Future[Any] = Future()
    refused.set_exception(TypeError(f"it must be a Dataset; got {type(data).__name__}."))
    return refused


def _awaited_fit(runner: Runner, options: Options, index: int, data: Any, future: "Future[Any]") -> Fit:
    """Return the fit of a job, or a failed Fit that says what went wrong. A lost job gets a second try."""
    try:
        fit = _result_unless_lost(future)
        if fit is None:
            fit = _submit(runner, data, again=True).result()
        return numbered(fit, qubit_numbers(data))
    except Exception as error:
        dim = data.design.dim if isinstance(data, Dataset) else 1
        return no_fit(dim, options.kind, options.method, findings.failed(index, error))


def _stream(datasets: Iterable[Any], executor: Any, options: Options, total: int | None) -> Generator[Fit, None, None]:
    """Yield the fit of each dataset in order, with no more jobs under way than the runner's window."""
    with ExitStack() as cleanup:
        runner = runner_for(executor, options, datasets, total, cleanup)
        pending: deque[tuple[int, Any, Future[Any]]] = deque()
        progress_bar = cleanup.enter_context(bar(options.progress, "recover_many", " fits", total))

        @cleanup.callback
        def cancel_pending() -> None:
            for _, _, future in pending:
                future.cancel()

        def next_fit() -> Fit:
            # The job stays in the queue while it is awaited, so that an interrupt cancels it too.
            fit = _awaited_fit(runner, options, *pending[0])
            pending.popleft()
            if progress_bar is not None:
                progress_bar.update()
            return fit

        try:
            for index, data in enumerate(datasets):
                pending.append((index, data, _submit(runner, data)))
                if len(pending) >= runner.window:
                    yield next_fit()
        except Exception:
            # The source or the executor broke; what was already under way is still owed.
            while pending:
                yield next_fit()
            raise
        while len(pending) > 1:
            yield next_fit()
        last = [next_fit()] if pending else []
    yield from last  # a caller that counts its fits never asks again, so the workers must be gone by now


def require_executor(executor: Any) -> None:
    if executor is not None and not (isinstance(executor, Executor) or hasattr(executor, "get_executor")):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client; got {checks.brief(executor)}."
        )
    if getattr(executor, "status", None) in ("closing", "closed"):
        raise ValueError("executor is a Dask client that has been closed. Open a new one, or leave it out.")


def require_running(executor: Any) -> None:
    """Refuse an executor that takes no more work. Only a job can tell, so it gets one that does nothing."""
    require_executor(executor)
    if isinstance(executor, Executor):
        try:
            executor.submit(int).cancel()
        except RuntimeError as error:
            raise ValueError(f"executor takes no work ({error}). Open a new one, or leave it out.") from None


def fit_many_quietly(
    datasets: Iterable[Any], executor: Any, options: Options, total: int | None
) -> Generator[Fit, None, None]:
    """Return a generator of the datasets' fits, in order. It does not warn of those that are not ok."""
    require_executor(executor)
    if not isinstance(options.seed, int):
        # A shared generator would make each fit depend on which ran before it.
        options = replace(options, seed=int(checks.generator(options.seed).integers(2**63)))
    return _stream(datasets, executor, options, total)


def recover_many(datasets: Iterable[Dataset], *, executor: Any = None, **options: Any) -> Iterator[Fit]:
    """Yield `recover(data, **options)` for each dataset, in order, holding only a few at a time.

    Datasets with the same design object share the work that depends on it alone. A dataset that cannot
    be fitted yields a Fit that is not ok, with the code "failed" and its index, and the batch goes on.

    Args:
        executor: A concurrent.futures executor or a Dask client; `threads` then counts for each fit, and
            is 1 by default. Without one, `threads` local cores each run one fit at a time.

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
