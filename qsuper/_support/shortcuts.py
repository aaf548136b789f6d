"""The one switch for all that is done only to save time, and the one rule for single precision.

A shortcut may change the time, never the answer. So each asks `are_allowed`, and a test fits the same data both ways.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SINGLE_FROM = 64  # the order of a matrix; below it, single precision saves less than the conversions cost
_ABOVE_ROUNDING = 1e-4  # so much relative noise is hundreds of times the rounding of single precision
_allowed = ContextVar("qsuper_shortcuts", default=True)


def are_allowed() -> bool:
    return _allowed.get()


@contextmanager
def switched_off() -> Iterator[None]:
    """Make the fits of this thread take the long way."""
    token = _allowed.set(False)
    try:
        yield
    finally:
        _allowed.reset(token)


def single_pays(order: float) -> bool:
    """Return whether single precision saves time on matrices of this order."""
    return order >= _SINGLE_FROM and are_allowed()


def single_suffices(noise: float, signal: float = 1.0) -> bool:
    """Return whether noise dwarfs the rounding of the signal in single precision. Both are sums of squares."""
    return noise > _ABOVE_ROUNDING**2 * signal and are_allowed()
