"""What long work is doing at the moment, and a way to show it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from lagwise.core.errors import printable, require_number

Item = TypeVar("Item")


@dataclass(eq=False)
class _Count:
    unit: str
    total: int
    done: int = 0

    def __str__(self) -> str:
        return f"{self.done:,} of {self.total:,} {self.unit}"


@dataclass
class Activity:
    """Work only writes here, which costs next to nothing. Whoever shows it reads it at will."""

    phase: str = ""
    stage: str = ""
    counts: list[_Count] = field(default_factory=list)

    def __str__(self) -> str:
        counts = [str(count) for count in self.counts if count.total > 1]
        detail = ", ".join(filter(None, [self.stage, *counts[:1]]))
        return printable(": ".join(filter(None, [self.phase, detail])))


ACTIVITY = Activity()


def begin_stage(name: str) -> None:
    ACTIVITY.stage = name


def counting(items: Sequence[Item], unit: str) -> Iterator[Item]:
    """The items, while the activity says how many of them are done."""
    count = _Count(unit, len(items))
    ACTIVITY.counts.append(count)
    try:
        for item in items:
            yield item
            count.done += 1
    finally:
        ACTIVITY.counts.remove(count)


@contextmanager
def every(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Within this block, another thread calls `action` at that interval."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


@contextmanager
def show_progress(seconds: float = 10.0) -> Iterator[None]:
    """Within this block, say on standard error what lagwise is doing, a line at a time.

    Args:
        seconds: The time before the first line, and between two. Shorter work prints nothing.

    Returns:
        A context manager.

    Example:
        >>> from lagwise import Forecaster, load_laser, show_progress
        >>> with show_progress():
        ...     forecaster = Forecaster(horizon=3, lags=12, model="linear").fit(load_laser()[:1000])
    """
    require_number("seconds", seconds)
    start = time.monotonic()

    def report() -> None:
        minutes, rest = divmod(int(time.monotonic() - start), 60)
        print(f"[{minutes}:{rest:02}] {str(ACTIVITY) or 'working'}", file=sys.stderr, flush=True)

    begin_stage("")
    with every(max(seconds, 0.01), report):
        yield
