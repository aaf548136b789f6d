"""Progress bars and cancellation. Solvers call `tick` once a step and need know no more."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol

_QUIET_SECONDS = 1.0


class _Flag(Protocol):
    def is_set(self) -> bool: ...


_bar: ContextVar[Any] = ContextVar("bar", default=None)
_stop: ContextVar[_Flag | None] = ContextVar("stop", default=None)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@cache
def _bar_type() -> Any:
    """Return a subclass of tqdm that leaves the process free to fork."""
    from tqdm.auto import tqdm

    # tqdm's monitor thread would outlive the bar, and keep later batches from forking.
    bar_type: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    if not hasattr(bar_type, "_lock"):
        bar_type.set_lock(threading.RLock())  # tqdm's own lock would fix the start method of multiprocessing
    return bar_type


def bar(wanted: bool | None, description: str, unit: str, total: int | None = None) -> AbstractContextManager[Any]:
    """Return a context that gives a progress bar, or None if none is to be shown.

    With wanted=None, the bar appears on a terminal or in a notebook once the work has taken a while.
    """
    is_shown = _someone_is_watching() if wanted is None else wanted
    if not is_shown:
        return nullcontext()
    delay = 0 if wanted else _QUIET_SECONDS
    return _bar_type()(desc=description, unit=unit, total=total, leave=False, delay=delay)


@contextmanager
def showing_steps(wanted: bool | None) -> Iterator[None]:
    """Count each `tick` within the block on a progress bar."""
    with bar(wanted, "recover", " steps") as shown:
        token = _bar.set(shown)
        try:
            yield
        finally:
            _bar.reset(token)


@contextmanager
def stopped_by(event: _Flag) -> Iterator[None]:
    """Make `tick` cancel the work within the block once the event is set.

    Ctrl-C reaches only the main thread, so work elsewhere watches an event.
    """
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


def tick(status: str = "") -> None:
    """Advance the progress bar by one step, or raise CancelledError if the work was stopped."""
    event = _stop.get()
    if event is not None and event.is_set():
        raise CancelledError
    shown = _bar.get()
    if shown is not None:
        if status:
            shown.set_postfix_str(status, refresh=False)
        shown.update()
