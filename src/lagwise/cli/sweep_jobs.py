"""One job of a sweep: it runs wherever the launcher puts it, and leaves a record of its fate."""

import json
import math
import traceback
from collections.abc import Callable, Collection
from contextlib import chdir, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from lagwise.cli.config import plain, run_folder
from lagwise.cli.folder import METRICS_FILE, RunFolder
from lagwise.core.errors import LagwiseError
from lagwise.core.files import write_file, writing

# Takes a config, a folder and whether to be quiet, and returns the validation error.
Run = Callable[[DictConfig, Path, bool], float | None]

TABLE_FILE = "sweep.csv"
PLOT_FILE = "sweep.png"
RECORDS = ".jobs"
# A job leaves a record at each stage, since Windows cannot replace a file that is being read.
BEGUN, ENDED = "begun", "ended"
TRACEBACK_FILE = "traceback.txt"
# These change what a model may read, and not what it is scored on.
INPUT_KEYS = ("known", "past", "static", "country", "extra", "future")


@dataclass(frozen=True)
class Outcome:
    """`settings` are those swept. Errors compare only between jobs of the same `problem`."""

    number: int
    folder: str
    settings: dict[str, Any]
    problem: dict[str, Any]
    status: str = "unfinished"
    validation_error: float | None = None
    test_mae: float | None = None
    cause: str | None = None


@dataclass(frozen=True)
class Sweep:
    """What a worker needs to know of its sweep. `threads` is its share of the cores, if shared."""

    run: Run
    folder: Path
    working_folder: Path
    swept: tuple[str, ...]
    threads: int | None

    def job(self, cfg: DictConfig) -> float:
        """Hydra's task. A failure is infinitely bad: an exception or a NaN would end a search."""
        with chdir(self.working_folder), run_folder() as folder:
            outcome = Outcome(int(HydraConfig.get().job.num), str(folder), self._settings(), {})
            try:
                outcome = replace(outcome, problem=_problem(cfg))
                self._record(outcome, BEGUN)
                outcome = self._finished(outcome, cfg, folder)
            except (Exception, SystemExit) as error:
                outcome = replace(outcome, status="failed", cause=_cause(error, folder))
            self._record(outcome, ENDED)
        return math.inf if outcome.validation_error is None else outcome.validation_error

    def forget_jobs(self) -> None:
        """Delete the job records that an earlier sweep left in the folder."""
        for stage in (BEGUN, ENDED):
            for record in (self.folder / RECORDS).glob(f"[0-9]*.{stage}"):
                with writing(record):
                    record.unlink()

    def outcomes(self) -> list[Outcome]:
        """The outcome of every job that began. Ask only once the workers have stopped."""
        latest = {job.number: job for stage in (BEGUN, ENDED) for job in self._read(stage, ())}
        return [latest[number] for number in sorted(latest)]

    def ended(self, but: Collection[int]) -> list[Outcome]:
        """The jobs that have ended, `but` for those numbers. Safe to ask while others run."""
        # A file that a worker is still renaming, or a virus scanner holds, waits for the next look.
        with suppress(PermissionError):
            return self._read(ENDED, but)
        return []

    def _read(self, stage: str, but: Collection[int]) -> list[Outcome]:
        paths = {int(path.stem): path for path in (self.folder / RECORDS).glob(f"[0-9]*.{stage}")}
        wanted = sorted(paths.keys() - set(but))
        return [Outcome(**json.loads(paths[number].read_bytes())) for number in wanted]

    def _finished(self, outcome: Outcome, cfg: DictConfig, folder: Path) -> Outcome:
        from lagwise.core.threads import limited_threads

        if self.threads is not None and (cfg.trainer.jobs == -1 or cfg.trainer.jobs > self.threads):
            cfg.trainer.jobs = self.threads
        with nullcontext() if self.threads is None else limited_threads(self.threads):
            error = self.run(cfg, folder, True)
        test = json.loads((folder / METRICS_FILE).read_bytes()).get("overall", {}).get("mae")
        return replace(outcome, status="finished", validation_error=error, test_mae=test)

    def _settings(self) -> dict[str, Any]:
        overrides = OverridesParser.create().parse_overrides(list(HydraConfig.get().overrides.task))
        values = {override.key_or_group: override.value() for override in overrides}
        return {key: values[key] for key in self.swept if key in values}

    def _record(self, outcome: Outcome, stage: str) -> None:
        path = self.folder / RECORDS / f"{outcome.number}.{stage}"
        write_file(path, json.dumps(asdict(outcome), default=str))


def _problem(cfg: DictConfig) -> dict[str, Any]:
    horizon = plain(cfg, "horizon")
    if isinstance(horizon, list) and horizon == list(range(1, len(horizon) + 1)):
        horizon = len(horizon)
    data = {
        f"data.{key}": value for key, value in plain(cfg, "data").items() if key not in INPUT_KEYS
    }
    return {"horizon": horizon, **data}


def _cause(error: BaseException, folder: Path) -> str:
    """One line. What is not a user's mistake also leaves its traceback in the job's folder."""
    message = " ".join(str(error).split())
    if isinstance(error, LagwiseError):
        return message
    message = f"{type(error).__name__}: {message}"
    try:
        text = "".join(traceback.format_exception(error))
        RunFolder(folder, [TRACEBACK_FILE]).write(TRACEBACK_FILE, text)
    except LagwiseError:
        return message
    return f"{message} (see {folder / TRACEBACK_FILE})"
