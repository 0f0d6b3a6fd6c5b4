"""Shows training as it goes: a progress bar in the terminal, and curves in TensorBoard."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from lagwise.cli.terminal import Terminal
from lagwise.files import writing
from lagwise.tuning.monitor import Monitor

STEP_SCORES = ("mae", "rmse", "mse")


class RunMonitor(Monitor):
    def __init__(self, folder: Path, terminal: Terminal, checkpoint_seconds: float) -> None:
        super().__init__(folder / "checkpoints", checkpoint_seconds)
        self.folder = folder
        self.terminal = terminal
        self._phase = self._stage = ""
        self._rounds: Counter[str] = Counter()
        columns = (SpinnerColumn(), TextColumn("{task.description}"), BarColumn())
        console = terminal.console
        self._bar = Progress(
            *columns,
            TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("", total=1)

    @cached_property
    def board(self) -> Any:
        from lightning.pytorch.loggers import TensorBoardLogger

        return TensorBoardLogger(self.folder, name="", version="", default_hp_metric=False)

    @contextmanager
    def phase(self, name: str, description: str) -> Iterator[None]:
        self._phase = name
        self.terminal.say(description, style="dim")
        if self._bar.disable:
            yield
        else:
            with self._bar:
                yield

    def on_stage(self, name: str) -> None:
        self._stage = name
        self._bar.update(self._task, description=name, completed=0)

    def on_round(self, loss: float, progress: float) -> None:
        self._bar.update(self._task, completed=min(progress, 0.999))
        tag = f"loss/{self._phase}/{self._stage}"
        self._rounds[tag] += 1
        with writing(self.folder):
            self.board.log_metrics({tag: loss}, self._rounds[tag])

    def log_results(self, settings: Mapping[str, Any], scores: Mapping[str, Any]) -> None:
        """Errors by step, and the hyperparameters with the scores that they led to."""
        with writing(self.folder):
            for label, own in (("test", scores), ("naive", scores.get("naive", {}))):
                for row in own.get("by_step", ()):
                    values = {f"{label}_by_step/{name}": row[name] for name in STEP_SCORES}
                    self.board.log_metrics(_defined(values), row["step"])
            results = {f"test/{name}": value for name, value in scores.get("overall", {}).items()}
            results["validation_error"] = scores["validation_error"]
            self.board.log_hyperparams(dict(settings), _defined(results))

    def close(self) -> None:
        if "board" in vars(self):
            with writing(self.folder):
                self.board.experiment.close()


def _defined(values: Mapping[str, float | None]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}
