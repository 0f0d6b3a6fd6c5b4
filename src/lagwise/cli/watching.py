"""Shows training as it goes: a progress bar, or lines in a log, and curves in TensorBoard."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from lagwise.cli.folder import CHECKPOINTS
from lagwise.cli.terminal import Terminal
from lagwise.core.files import writing
from lagwise.core.progress import ACTIVITY, Monitor, Relay, show_progress

if TYPE_CHECKING:
    from lagwise.cli.board import Board
    from lagwise.report.page import Picture

STEP_SCORES = ("mae", "rmse", "mse")


class RunMonitor(Monitor):
    def __init__(self, folder: Path, terminal: Terminal, checkpoint_seconds: float) -> None:
        super().__init__(folder / CHECKPOINTS, checkpoint_seconds)
        self.folder = folder
        self.terminal = terminal
        self._phase = self._stage = ""
        self._rounds: Counter[str] = Counter()
        self._progress: dict[str, float] = {}
        columns = (
            SpinnerColumn(),
            TextColumn("{task.fields[activity]}", markup=False),
            BarColumn(),
        )
        console = terminal.console
        self._bar = Progress(
            *columns,
            TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("", total=1, activity=ACTIVITY)

    @cached_property
    def board(self) -> "Board":
        from lagwise.cli.board import Board

        return Board(self.folder)

    @cached_property
    def _logged(self) -> Relay:
        return Relay(self, None, self.board.logger())

    def for_trainer(self) -> Monitor:
        return self._logged if self._phase == "final" else self

    @contextmanager
    def phase(self, name: str, description: str) -> Iterator[None]:
        self._phase, ACTIVITY.phase, ACTIVITY.stage = name, description.removesuffix("."), ""
        self._bar.update(self._task, completed=0)
        lines = nullcontext() if self.terminal.console.quiet else show_progress()
        # Under a Trainer, the logger writes to the folder too.
        with lines if self._bar.disable else self._bar, writing(self.folder):
            try:
                yield
            finally:
                ACTIVITY.phase = ""

    def on_stage(self, name: str) -> None:
        self._stage = name
        self._bar.update(self._task, completed=0)

    def on_round(self, loss: float, progress: float) -> None:
        self._bar.update(self._task, completed=min(progress, 0.999))
        # A stage has many unrelated fits. Its curve is that of the first.
        tag = f"loss/{self._phase}/{self._stage}"
        if self._progress.get(tag, 0) >= progress:
            self._progress[tag] = math.inf
            return
        self._progress[tag] = progress
        self._rounds[tag] += 1
        with writing(self.folder):
            self.board.log_metrics({tag: loss}, self._rounds[tag])

    def log_results(self, settings: Mapping[str, Any], scores: Mapping[str, Any]) -> None:
        """Errors by step, and the hyperparameters with the scores that they led to."""
        with writing(self.folder):
            for label, method_scores in (("test", scores), ("naive", scores.get("naive", {}))):
                for row in method_scores.get("by_step", ()):
                    values = {f"{label}_by_step/{name}": row[name] for name in STEP_SCORES}
                    self.board.log_metrics(values, row["step"])
            results = {f"test/{name}": value for name, value in scores.get("overall", {}).items()}
            results["validation_error"] = scores["validation_error"]
            self.board.log_hyperparams(settings, results)

    def log_pictures(self, pictures: "Mapping[str, Picture]") -> None:
        with writing(self.folder):
            for name, picture in pictures.items():
                self.board.log_picture(f"report/{name}", picture)

    def close(self) -> None:
        if "board" in vars(self):
            with writing(self.folder):
                self.board.writer.close()
