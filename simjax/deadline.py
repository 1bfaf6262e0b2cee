"""The time limit of a solve. When it passes, searches stop as they do for Ctrl-C."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_end: contextvars.ContextVar[float] = contextvars.ContextVar("simjax_deadline", default=math.inf)


class TimeUp(KeyboardInterrupt):
    """Caught wherever Ctrl-C is, so a search that keeps its best decision for one keeps it for both."""


@contextlib.contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """None lifts the limit."""
    token = _end.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _end.reset(token)


def seconds_left() -> float:
    return max(_end.get() - time.monotonic(), 0.0)


def check() -> None:
    if not seconds_left():
        raise TimeUp
