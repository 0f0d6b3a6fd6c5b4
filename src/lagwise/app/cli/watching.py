"""Shows training as it goes: a status line, or lines in a log, and curves in TensorBoard."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter

from lagwise.app.cli.folder import CHECKPOINTS, EVENTS
from lagwise.core.files import writing
from lagwise.core.progress import ACTIVITY, Monitor, Relay, show_progress

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

    from lagwise.report.page import Picture

STEP_SCORES = ("mae", "rmse", "mse")


class RunMonitor(Monitor):
    def __init__(self, folder: Path, console: Console, checkpoint_seconds: float) -> None:
        super().__init__(folder / CHECKPOINTS, checkpoint_seconds)
        self.board = Board(folder)
        self._phase = self._stage = ""
        self._start = time.monotonic()
        # For each curve, the progress that its rounds have reached.
        self._reached = defaultdict[str, list[float]](lambda: [0])
        self._status = Progress(
            SpinnerColumn(),
            TextColumn("{task.fields[activity]}", markup=False),
            TimeElapsedColumn(),
            console=console,
            transient=True,
        )
        self._status.add_task("", activity=ACTIVITY)

    @cached_property
    def _logged(self) -> Relay:
        return Relay(self, None, self.board.logger())

    def for_trainer(self) -> Monitor:
        return self._logged if self._phase == "final" else self

    @contextmanager
    def phase(self, name: str, description: str) -> Iterator[None]:
        self._phase, ACTIVITY.phase, console = name, description, self._status.console
        self.begin("")
        lines = nullcontext() if console.quiet else show_progress(start=self._start)
        with self._status if console.is_terminal else lines:
            try:
                yield
            finally:
                ACTIVITY.phase = ""

    def on_stage(self, name: str) -> None:
        self._stage = name

    def on_round(self, loss: float, progress: float) -> None:
        # A stage has many unrelated fits. Its curve is that of the first.
        tag = f"loss/{self._phase}/{self._stage}"
        if progress > (reached := self._reached[tag])[-1]:
            self.board.log_metrics({tag: loss}, len(reached))
            reached.append(progress)
        else:
            reached[-1] = math.inf


class Board:
    """A run's TensorBoard log. It is written without torch, which is slow to import."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / EVENTS.replace("*", str(time.time_ns()))

    def log_metrics(self, metrics: Mapping[str, float | None], step: int | None = None) -> None:
        for name, value in metrics.items():
            if value is not None:
                self._add(Summary(value=[Summary.Value(tag=name, simple_value=value)]), step)

    def log_results(self, settings: Mapping[str, Any], scores: Mapping[str, Any]) -> None:
        """Errors by step, and the hyperparameters with the scores that they led to."""
        for label, method_scores in (("test", scores), ("naive", scores.get("naive", {}))):
            for row in method_scores.get("by_step", ()):
                values = {f"{label}_by_step/{name}": row[name] for name in STEP_SCORES}
                self.log_metrics(values, row["step"])
        results = {f"test/{name}": value for name, value in scores.get("overall", {}).items()}
        results["validation_error"] = scores["validation_error"]
        self.log_metrics(results)
        metrics = [hparams.Metric(name) for name, value in results.items() if value is not None]
        self._add(hparams.hparams_config_pb(map(hparams.HParam, settings), metrics))
        self._add(hparams.hparams_pb(settings))

    def log_pictures(self, pictures: "Mapping[str, Picture]") -> None:
        for name, picture in pictures.items():
            width, height = picture.image.size
            image = Summary.Image(width=width, height=height, encoded_image_string=picture.png)
            self._add(Summary(value=[Summary.Value(tag=f"report/{name}", image=image)]))

    def logger(self) -> "Logger":
        """Writes a Trainer's curves here, whatever rank a cluster has given this process."""
        from lightning.pytorch.loggers import Logger

        class Curves(Logger):
            name = version = ""
            log_metrics = self.log_metrics

            def log_hyperparams(self, *_: Any, **__: Any) -> None:
                """The run's are logged at its end."""

        return Curves()

    def _add(self, summary: Summary, step: int | None = None) -> None:
        """At once, so that there is nothing to flush, and a full disk is an error of the caller."""
        with writing(self.file.parent), self.file.open("ab") as stream:
            records = RecordWriter(stream)
            if stream.tell() == 0:
                records.write(Event(file_version="brain.Event:2").SerializeToString())
            event = Event(wall_time=time.time(), step=step, summary=summary)
            records.write(event.SerializeToString())
