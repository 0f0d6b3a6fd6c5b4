"""A run's TensorBoard log. It is written without torch and Lightning, which are slow to import."""

import threading
import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from lagwise.cli.folder import EVENTS_SUFFIX

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

    from lagwise.report.page import Picture

Scalars = Mapping[str, float | None]


class Board:
    """One events file for the whole run, however many Trainers come and go."""

    def __init__(self, folder: Path) -> None:
        _report_write_errors_once()
        self.writer = EventFileWriter(str(folder), filename_suffix=EVENTS_SUFFIX)

    def log_metrics(self, metrics: Scalars, step: int | None = None) -> None:
        for name, value in metrics.items():
            if value is not None:
                self._add(Summary(value=[Summary.Value(tag=name, simple_value=value)]), step)

    def log_hyperparams(self, settings: Mapping[str, Any], scores: Scalars) -> None:
        self.log_metrics(scores)
        metrics = [hparams.Metric(name) for name, value in scores.items() if value is not None]
        self._add(hparams.hparams_config_pb(map(hparams.HParam, settings), metrics))
        self._add(hparams.hparams_pb(settings))

    def log_picture(self, name: str, picture: "Picture") -> None:
        image = Summary.Image(
            width=picture.width, height=picture.height, encoded_image_string=picture.png
        )
        self._add(Summary(value=[Summary.Value(tag=name, image=image)]))

    def logger(self) -> "Logger":
        """Writes a Trainer's curves here, whatever rank a cluster has given this process."""
        from lightning.pytorch.loggers import Logger

        board = self

        class Curves(Logger):
            name = version = ""

            def log_metrics(self, metrics: Scalars, step: int | None = None) -> None:
                board.log_metrics(metrics, step)

            def log_hyperparams(self, *_: Any, **__: Any) -> None:
                """The run's own are logged at its end."""

            def finalize(self, status: str) -> None:
                board.writer.flush()

        return Curves()

    def _add(self, summary: Summary, step: int | None = None) -> None:
        self.writer.add_event(Event(wall_time=time.time(), step=step, summary=summary))


@cache
def _report_write_errors_once() -> None:
    """The writer's thread hands its error to the next write, so its own traceback is only noise."""
    usual = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        writer = type(failure.thread).__module__.startswith("tensorboard.")
        if not (writer and isinstance(failure.exc_value, OSError)):
            usual(failure)

    threading.excepthook = hook
