"""Drives a sweep. Its jobs run wherever the launcher puts them, and leave records of their fate."""

import json
import math
import os
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from lagwise.app.cli.arguments import FILE_KEYS, quote
from lagwise.app.cli.config import launch, parsed, plain, run_folder
from lagwise.app.cli.folder import METRICS_FILE, RunFolder
from lagwise.app.cli.outcomes import PLOT_FILE, TABLE_FILE, Outcome, summarise
from lagwise.app.cli.terminal import Terminal
from lagwise.core.errors import LagwiseError
from lagwise.core.files import require_apart, write_file
from lagwise.core.parallel import LOCAL, gpus_for_task, ray_session
from lagwise.core.progress import every
from lagwise.core.threads import limited_threads
from lagwise.data.columns import as_list

POLL_SECONDS = 0.3
HYDRA_FILES = ("multirun.yaml", "optimization_results.yaml")
RECORDS = ".jobs"
# A job leaves a record at each stage, since Windows cannot replace a file that is being read.
BEGUN, ENDED = "begun", "ended"
TRACEBACK_FILE = "traceback.txt"
PROBLEM_KEYS = ("horizon", "gap", "backtest.stride", "backtest.at")
# These change what a model may read, and not what it is scored on.
INPUT_KEYS = ("known", "past", "static", "country", "extra", "future", "compare")


@dataclass(frozen=True)
class Sweep:
    """What a worker needs to know of its sweep.

    The `fixed` keys are the same in all jobs. `threads` is its share of the cores, if shared.
    """

    run: Callable[..., None]
    folder: Path
    working_folder: Path
    fixed: set[str]
    threads: int | None

    def job(self, cfg: DictConfig) -> float:
        """Hydra's task. A failure is infinitely bad: an exception or a NaN would end a search."""
        hydra, start = HydraConfig.get(), time.monotonic()
        settings = {
            given.key_or_group: given.value()
            for given in parsed(hydra.overrides.task)
            if given.key_or_group not in self.fixed
        }
        with chdir(self.working_folder), run_folder() as folder:
            outcome = Outcome(job=int(hydra.job.num), settings=settings, folder=str(folder))
            try:
                outcome.problem = _problem(cfg)
                self._record(replace(outcome, cause=f"go on with resume={folder}"), BEGUN)
                with self._share_of_cores(cfg):
                    self.run(cfg, folder, quiet=True)
                scores = json.loads((folder / METRICS_FILE).read_bytes())
                held_out = scores.get("overall", {})
                # Only a backtest's scores lack the key. A training run's test is never ranked.
                outcome.error = scores.get("validation_error", held_out.get("mase"))
                outcome.status, outcome.test_mae = "finished", held_out.get("mae")
            except (Exception, SystemExit) as error:
                outcome.status, outcome.cause = "failed", _cause(error, folder)
            outcome.seconds = round(time.monotonic() - start, 1)
            self._record(outcome, ENDED)
        return math.inf if outcome.error is None else outcome.error

    def records(self, *stages: str) -> list[Path]:
        """In the order of the jobs, and then of the stages."""
        folder = self.folder / RECORDS
        return sorted(record for stage in stages for record in folder.glob(f"[0-9]*.{stage}"))

    def _share_of_cores(self, cfg: DictConfig) -> AbstractContextManager[None]:
        if self.threads is None:
            return nullcontext()
        if cfg.trainer.jobs == -1 or cfg.trainer.jobs > self.threads:
            cfg.trainer.jobs = self.threads
        return limited_threads(self.threads)

    def _record(self, outcome: Outcome, stage: str) -> None:
        path = self.folder / RECORDS / f"{outcome.job:09}.{stage}"
        write_file(path, json.dumps(vars(outcome), default=str))


def run_sweep(
    name: str, run: Callable[..., None], arguments: Sequence[str], settings: DictConfig
) -> None:
    """`settings` holds Hydra's own."""
    overrides = parsed(arguments)
    if any(override.key_or_group == "out" and override.value() for override in overrides):
        raise LagwiseError("out is one file, and a sweep has many results: see its jobs' folders.")
    # Absolute, since workers may start in other folders.
    folder = Path(settings.hydra.sweep.dir).absolute()
    arguments = [argument for argument in arguments if not argument.startswith("hydra.sweep.dir=")]
    fixed = {override.key_or_group for override in overrides if not override.is_sweep_override()}
    sweep = Sweep(run, folder, Path.cwd(), fixed, _threads(settings))
    if settings.hydra.runtime.choices["hydra/sweeper"] == "optuna":
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
    results = RunFolder(folder, (*HYDRA_FILES, TABLE_FILE, PLOT_FILE))
    require_apart(_tables_named(overrides), results.claim((folder / RECORDS).is_dir()))
    with _workers(settings) as resources:
        place = f"hydra.sweep.dir={quote(str(folder))}"
        _drive(name, sweep, results, [place, *resources, *arguments, "-m"])


def _drive(name: str, sweep: Sweep, results: RunFolder, arguments: Sequence[str]) -> None:
    """Print a line as each job ends, and sum them up however the sweep ends."""
    terminal, printed = Terminal(), set[Path]()

    def print_ended() -> None:
        """Workers cannot: their output may not reach this terminal."""
        # A file that a worker is still renaming, or a virus scanner holds, waits for the next look.
        with suppress(PermissionError):
            for record in sweep.records(ENDED):
                if record not in printed:
                    terminal.say(str(_read(record)))
                    printed.add(record)

    for record in sweep.records(BEGUN, ENDED):  # of an earlier sweep
        record.unlink()
    try:
        with every(POLL_SECONDS, print_ended):
            launch(name, sweep.job, arguments)
    except BrokenExecutor as error:
        raise LagwiseError(
            "A worker process died, most likely for lack of memory. Lower hydra.launcher.n_jobs."
        ) from error
    finally:
        print_ended()
        latest = {record.stem: record for record in sweep.records(BEGUN, ENDED)}
        if outcomes := list(map(_read, latest.values())):
            summarise(outcomes, results, name)
        for file in filter(Path.is_file, map(sweep.folder.joinpath, HYDRA_FILES)):
            results.list_as_written(file)
    if not outcomes:
        raise LagwiseError(f"No job reported to {sweep.folder}. Every worker must see that folder.")
    if lost := sum(outcome.status != "finished" for outcome in outcomes):
        raise LagwiseError(f"{lost} of {len(outcomes)} jobs failed.")


def _read(record: Path) -> Outcome:
    return Outcome(**json.loads(record.read_bytes()))


def _problem(cfg: DictConfig) -> list[str]:
    """What decides the rows that a job is scored on."""
    keys = [*PROBLEM_KEYS, *(f"data.{key}" for key in cfg.data if key not in INPUT_KEYS)]
    return [f"{key}={plain(cfg, key)}" for key in keys]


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


def _tables_named(overrides: Sequence[Override]) -> Iterator[tuple[str, str]]:
    """Every file that any job reads."""
    for override in overrides:
        if (key := override.key_or_group) in FILE_KEYS:
            swept = override.is_discrete_sweep()
            choices = override.sweep_iterator() if swept else [override.value()]
            for name in chain.from_iterable(map(as_list, choices)):
                yield key, getattr(name, "text", str(name))


def _threads(settings: DictConfig) -> int | None:
    """Each job's share of the cores, under a launcher that runs several at once."""
    launcher = settings.hydra.runtime.choices["hydra/launcher"]
    if launcher == "joblib":
        from joblib import cpu_count, effective_n_jobs

        workers = settings.hydra.launcher.n_jobs
        if workers == 0:
            raise LagwiseError("hydra.launcher.n_jobs is a count of workers, or -1 for all cores.")
        return max(cpu_count() // effective_n_jobs(workers), 1)
    if launcher == "ray":
        return max(int(settings.hydra.launcher.ray.remote.get("num_cpus", 1)), 1)
    return None


@contextmanager
def _workers(settings: DictConfig) -> Iterator[list[str]]:
    """Hydra's Ray launcher uses a connection that it finds, so it gets our defaults and errors.

    Gives the overrides that ask for a GPU for each job, if the jobs are to use one.
    """
    if settings.hydra.runtime.choices["hydra/launcher"] != "ray":
        yield []
        return
    options = plain(settings, "hydra.launcher.ray.init")
    address = options.pop("address", None) or os.environ.get("RAY_ADDRESS") or LOCAL
    with ray_session(address, **options):
        given = "num_gpus" in settings.hydra.launcher.ray.remote
        gpus = 0 if given else gpus_for_task(settings.trainer.accelerator)
        yield [f"+hydra.launcher.ray.remote.num_gpus={gpus}"] if gpus else []
