"""How much time the work in hand may still take."""

import math
import time
from contextlib import AbstractContextManager
from contextvars import ContextVar

from lagwise.core import assigned

# The moment at which time is up, and whether work is then given up.
_deadline = ContextVar("deadline", default=(math.inf, False))


class OutOfTime(Exception):
    pass


def time_allowed(seconds: float | None, strict: bool = False) -> AbstractContextManager[None]:
    """At most so many `seconds` of those that are left. If `strict`, `check_time` enforces that."""
    left = min(seconds_left(), seconds or math.inf)
    return assigned(_deadline, (time.monotonic() + left, strict))


def seconds_left() -> float:
    return _deadline.get()[0] - time.monotonic()


def check_time() -> None:
    if _deadline.get()[1] and seconds_left() < 0:
        raise OutOfTime
