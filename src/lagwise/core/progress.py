"""How long work is watched: what it is doing at the moment, and a caller's monitor of training."""

import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from typing import Any

from lagwise.core.deadline import check_time
from lagwise.core.errors import LagwiseError, printable, require_number
from lagwise.core.files import user_path
from lagwise.core.threads import Item


@dataclass
class Activity:
    """Work only writes here, which costs next to nothing. Whoever shows it reads it at will."""

    phase: str = ""
    stage: str = ""
    count: str = ""

    def __str__(self) -> str:
        return printable(", ".join(filter(None, astuple(self))))


ACTIVITY = Activity()


def begin_stage(name: str) -> None:
    ACTIVITY.stage = name


def counting(items: Sequence[Item], unit: str) -> Iterator[Item]:
    """The items, while the activity says how many are done. Of nested loops, the outer counts."""
    if ACTIVITY.count or len(items) == 1:
        yield from items
        return
    try:
        for done, item in enumerate(items):
            check_time()
            ACTIVITY.count = f"{done:,} of {len(items):,} {unit}"
            yield item
    finally:
        ACTIVITY.count = ""


@contextmanager
def show_progress(seconds: float = 10.0, start: float | None = None) -> Iterator[None]:
    """Within this block, say on standard error what lagwise is doing, a line at a time.

    Args:
        seconds: The time before the first line, and between two. Shorter work prints nothing.
        start: The `time.monotonic()` that the lines' clock counts from. By default it is now.

    Returns:
        A context manager.

    Example:
        >>> from lagwise import Forecaster, load_laser, show_progress
        >>> with show_progress():
        ...     forecaster = Forecaster(horizon=3, lags=12, model="linear").fit(load_laser()[:1000])
    """
    require_number("seconds", seconds)
    since, over = start or time.monotonic(), threading.Event()

    def report() -> None:
        while not over.wait(max(seconds, 0.01)):
            minutes, rest = divmod(int(time.monotonic() - since), 60)
            print(f"[{minutes}:{rest:02}] {str(ACTIVITY) or 'working'}", file=sys.stderr)

    begin_stage("")
    (thread := threading.Thread(target=report, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()


class Monitor:
    """Does nothing. Subclass it to show progress; set `checkpoints` to make a fit resumable.

    Args:
        checkpoints: A folder. A fit with the same data and settings goes on from what it finds.
        checkpoint_seconds: The time between two checkpoints of a running job.
    """

    def __init__(
        self, checkpoints: str | os.PathLike | None = None, checkpoint_seconds: float = 10.0
    ) -> None:
        self.checkpoints = None if checkpoints is None else user_path(checkpoints)
        self.checkpoint_seconds = checkpoint_seconds

    def begin(self, name: str) -> None:
        """Announce a stage by its `name`, to `on_stage` and to `show_progress`."""
        begin_stage(name)
        self.on_stage(name)

    def on_stage(self, name: str) -> None:
        """A stage begins. Its `name` is, for one, "choosing", "validating" or "training"."""

    def on_round(self, loss: float, progress: float) -> None:
        """A round ended, with this median training `loss` and this share of `progress`."""

    def for_trainer(self) -> "Monitor":
        """A Trainer is about to start. Returns the monitor that is to watch it."""
        return self


class Relay(Monitor):
    """A monitor that also carries a caller's Lightning callbacks and logger to each Trainer."""

    def __init__(self, monitor: Monitor, callbacks: Any, logger: Any) -> None:
        from lightning.pytorch import Callback
        from lightning.pytorch.loggers import Logger

        super().__init__(monitor.checkpoints, monitor.checkpoint_seconds)
        self.monitor = monitor
        self.callbacks = _listed("callbacks", callbacks, Callback)
        self.logger = _listed("logger", logger, Logger)
        self.trainings = 0
        self._untouched = [
            (callback, _copied(vars(callback)))
            for callback in self.callbacks
            if callback.state_dict()
        ]

    def on_stage(self, name: str) -> None:
        self.monitor.on_stage(name)

    def on_round(self, loss: float, progress: float) -> None:
        self.monitor.on_round(loss, progress)

    def begin_training(self) -> str:
        """Keep a further set of networks apart from the earlier ones, and name its curves.

        Callbacks that have a state get their first one back: early stopping, for one, must not hold
        these networks to the best loss of others.
        """
        self.trainings += 1
        if self.trainings == 1:
            return ""
        for callback, attributes in self._untouched:
            vars(callback).update(_copied(attributes))
        return f"/{self.trainings}"


def _listed(option: str, given: Any, kind: type) -> list[Any]:
    items = list(given) if isinstance(given, Sequence) else [given] if given else []
    for item in items:
        if not isinstance(item, kind):
            raise LagwiseError(f"{option} takes Lightning's {kind.__name__} objects; got {item!r}.")
    return items


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value.copy() if isinstance(value, list | dict | set) else value
        for name, value in attributes.items()
    }
