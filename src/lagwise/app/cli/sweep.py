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
from lagwise.core.threads import limited_threads
from lagwise.data.columns import as_list

HYDRA_FILES = ("multirun.yaml", "optimization_results.yaml")
RECORDS, RECORD_FILES = ".jobs", "[0-9]*.json"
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
    records: Path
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
            outcome = Outcome(job=hydra.job.num, settings=settings, folder=str(folder))
            try:
                outcome.problem = _problem(cfg)
                self._record(replace(outcome, cause=f"go on with resume={folder}"))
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
            self._record(outcome)
        Terminal().say(str(outcome))
        return math.inf if outcome.error is None else outcome.error

    def _share_of_cores(self, cfg: DictConfig) -> AbstractContextManager[None]:
        if self.threads is None:
            return nullcontext()
        if cfg.trainer.jobs == -1 or cfg.trainer.jobs > self.threads:
            cfg.trainer.jobs = self.threads
        return limited_threads(self.threads)

    def _record(self, outcome: Outcome) -> None:
        write_file(self.records / f"{outcome.job:09}.json", json.dumps(vars(outcome), default=str))


def run_sweep(
    name: str, run: Callable[..., None], arguments: Sequence[str], settings: DictConfig
) -> None:
    """`settings` holds Hydra's own. The jobs are summed up however the sweep ends."""
    overrides = parsed(arguments)
    fixed = {given.key_or_group for given in overrides if not given.is_sweep_override()}
    if any(given.key_or_group == "out" and given.value() for given in overrides):
        raise LagwiseError("out is one file, and a sweep has many results: see its jobs' folders.")
    # Absolute, since workers may start in other folders.
    folder = Path(settings.hydra.sweep.dir).absolute()
    arguments = [argument for argument in arguments if not argument.startswith("hydra.sweep.dir=")]
    records, results = folder / RECORDS, RunFolder(folder, (*HYDRA_FILES, TABLE_FILE, PLOT_FILE))
    require_apart(_tables_named(overrides), results.claim(records.is_dir()))
    sweep = Sweep(run, records, Path.cwd(), fixed, _threads(settings.hydra.launcher))
    if settings.hydra.runtime.choices["hydra/sweeper"] == "optuna":
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
    for record in records.glob(RECORD_FILES):  # of an earlier sweep
        record.unlink()
    try:
        with _workers(settings) as resources:
            place = f"hydra.sweep.dir={quote(str(folder))}"
            launch(name, sweep.job, [place, *resources, *arguments, "-m"])
    except BrokenExecutor as error:
        raise LagwiseError(
            "A worker process died, most likely for lack of memory. Lower hydra.launcher.n_jobs."
        ) from error
    finally:
        files = sorted(records.glob(RECORD_FILES))
        if outcomes := [Outcome(**json.loads(file.read_bytes())) for file in files]:
            summarise(outcomes, results, name)
        for file in filter(Path.is_file, map(folder.joinpath, HYDRA_FILES)):
            results.list_as_written(file)
    if not outcomes:
        raise LagwiseError(f"No job reported to {folder}. Every worker must see that folder.")
    if lost := sum(job.status != "finished" for job in outcomes):
        raise LagwiseError(f"{lost} of {len(outcomes)} jobs failed.")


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
    with suppress(LagwiseError):
        RunFolder(folder, ()).write(TRACEBACK_FILE, traceback.format_exc())
        message += f" (see {folder / TRACEBACK_FILE})"
    return message


def _tables_named(overrides: Sequence[Override]) -> Iterator[tuple[str, str]]:
    """Every file that any job reads."""
    for override in overrides:
        if (key := override.key_or_group) in FILE_KEYS:
            choices = (
                override.sweep_iterator() if override.is_discrete_sweep() else [override.value()]
            )
            for name in chain.from_iterable(map(as_list, choices)):
                yield key, getattr(name, "text", str(name))


def _threads(launcher: DictConfig) -> int | None:
    """Each job's share of the cores, under a launcher that runs several at once."""
    if "n_jobs" in launcher:
        from joblib import cpu_count, effective_n_jobs

        if launcher.n_jobs == 0:
            raise LagwiseError("hydra.launcher.n_jobs is a count of workers, or -1 for all cores.")
        return max(cpu_count() // effective_n_jobs(launcher.n_jobs), 1)
    return max(int(launcher.ray.remote.get("num_cpus", 1)), 1) if "ray" in launcher else None


@contextmanager
def _workers(settings: DictConfig) -> Iterator[list[str]]:
    """Hydra's Ray launcher uses a connection that it finds, so it gets our defaults and errors.

    Gives the overrides that ask for a GPU for each job, if the jobs are to use one.
    """
    if settings.hydra.runtime.choices["hydra/launcher"] != "ray":
        yield []
        return
    ray = plain(settings, "hydra.launcher.ray")
    # The jobs print their own lines.
    options = {"log_to_driver": True} | ray.init
    address = options.pop("address", None) or os.environ.get("RAY_ADDRESS") or LOCAL
    with ray_session(address, **options):
        wanted = "num_gpus" not in ray.remote and gpus_for_task(settings.trainer.accelerator)
        yield ["+hydra.launcher.ray.remote.num_gpus=1"] if wanted else []
