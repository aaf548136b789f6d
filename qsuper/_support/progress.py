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
    from tqdm.auto import tqdm

    # tqdm's monitor thread would outlive the bar, and keep later batches from forking.
    bar_type: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    if not hasattr(bar_type, "_lock"):
        bar_type.set_lock(threading.RLock())  # tqdm's own lock would fix the start method of multiprocessing
    return bar_type


def bar(wanted: bool | None, description: str, unit: str, total: int | None = None) -> AbstractContextManager[Any]:
    """With wanted=None, the bar appears on a terminal or in a notebook once the work has taken a while."""
    if not (wanted or (wanted is None and _someone_is_watching())):
        return nullcontext()
    return _bar_type()(desc=description, unit=unit, total=total, leave=False, delay=0 if wanted else _QUIET_SECONDS)


@contextmanager
def showing_steps(wanted: bool | None) -> Iterator[None]:
    with bar(wanted, "recover", " steps") as shown:
        token = _bar.set(shown)
        try:
            yield
        finally:
            _bar.reset(token)


@contextmanager
def stopped_by(event: _Flag) -> Iterator[None]:
    """Ctrl-C reaches only the main thread, so work elsewhere watches an event."""
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


def tick(status: str = "") -> None:
    if (event := _stop.get()) is not None and event.is_set():
        raise CancelledError
    if (shown := _bar.get()) is not None:
        if status:
            shown.set_postfix_str(status, refresh=False)
        shown.update()
