"""How much time the work in hand may still take."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The moment at which time is up, and whether work is then given up.
_deadline = ContextVar("deadline", default=(math.inf, False))


class OutOfTime(Exception):
    pass


@contextmanager
def time_allowed(seconds: float | None, strict: bool = False) -> Iterator[None]:
    """At most so many `seconds` of those that are left. If `strict`, `check_time` enforces that."""
    left = min(seconds_left(), seconds or math.inf)
    token = _deadline.set((time.monotonic() + left, strict))
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return _deadline.get()[0] - time.monotonic()


def check_time() -> None:
    if _deadline.get()[1] and seconds_left() < 0:
        raise OutOfTime
