"""How a caller watches training, and where training keeps its checkpoints."""

import copy
import os
from collections.abc import Sequence
from typing import Any

from lagwise.core.errors import LagwiseError
from lagwise.core.files import user_path
from lagwise.core.progress import begin_stage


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
    containers = (list, dict, set)
    return {k: copy.copy(v) if isinstance(v, containers) else v for k, v in attributes.items()}
