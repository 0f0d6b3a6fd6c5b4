"""Drives a sweep: prepares its launcher, follows its jobs, and sums them up however it ends."""

import argparse
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig

from lagwise.cli.arguments import FILE_KEYS, is_override, is_sweep, quote
from lagwise.cli.config import compose, hydra_errors, launch, new_folder, plain, run_folder
from lagwise.cli.folder import RunFolder
from lagwise.cli.sweep_jobs import PLOT_FILE, RECORDS, TABLE_FILE, Run, Sweep
from lagwise.core.errors import LagwiseError
from lagwise.core.files import require_apart
from lagwise.core.parallel import LOCAL, gpus_for_task, ray_session
from lagwise.core.progress import every

# The overrides that can change how a sweep is launched.
STEERING = ("hydra", "sweep", "experiment", "trainer.accelerator")
POLL_SECONDS = 0.3
HYDRA_FILES = ("multirun.yaml", "optimization_results.yaml")


def run_or_sweep(name: str, run: Run, arguments: Sequence[str]) -> None:
    def single(cfg: DictConfig) -> None:
        with run_folder() as folder:
            run(cfg, folder, False)

    overrides = _overrides(arguments)
    settings = _sweep_settings(name, arguments, overrides)
    if settings is None:
        launch(name, single, arguments)
        return
    if any(override.key_or_group == "out" and override.value() for override in overrides):
        raise LagwiseError("out is one file, and a sweep has many results: see its jobs' folders.")
    given = any(override.key_or_group == "hydra.sweep.dir" for override in overrides)
    # Absolute, since workers may start in other folders.
    folder = Path(settings.hydra.sweep.dir if given else new_folder()).absolute()
    swept = [key.lstrip("+") for key in settings.hydra.sweeper.get("params") or ()]
    swept += [override.key_or_group for override in overrides if override.is_sweep_override()]
    sweep = Sweep(run, folder, Path.cwd(), tuple(dict.fromkeys(swept)), _threads(settings))
    arguments = [argument for argument in arguments if not argument.startswith("hydra.sweep.dir=")]
    if settings.hydra.runtime.choices["hydra/sweeper"] == "optuna":
        import optuna

        optuna.logging.set_verbosity(optuna.logging.WARNING)
    results = RunFolder(folder, (*HYDRA_FILES, TABLE_FILE, PLOT_FILE))
    require_apart(_tables_named(overrides), results.claim((folder / RECORDS).is_dir()))
    with _workers(settings) as resources:
        # Hydra wants its overrides in one run, with no flag among them.
        last = max((n for n, text in enumerate(arguments) if is_override(text)), default=-1) + 1
        _drive(name, sweep, results, [*arguments[:last], *resources, *arguments[last:]])


def _drive(name: str, sweep: Sweep, results: RunFolder, arguments: Sequence[str]) -> None:
    from lagwise.cli.sweep_summary import summarise

    sweep.forget_jobs()
    try:
        with _following(sweep):
            launch(name, sweep.job, arguments, folder=sweep.folder)
    finally:
        if outcomes := sweep.outcomes():
            summarise(outcomes, results)
        for file in filter(Path.is_file, map(sweep.folder.joinpath, HYDRA_FILES)):
            results.list_as_written(file)
    if not outcomes:
        raise LagwiseError(f"No job reported to {sweep.folder}. Every worker must see that folder.")
    if lost := sum(outcome.status != "finished" for outcome in outcomes):
        raise LagwiseError(f"{lost} of {len(outcomes)} jobs failed.")


@contextmanager
def _following(sweep: Sweep) -> Iterator[None]:
    """Print a line as each job ends. Workers cannot: their output may not reach this terminal."""
    from lagwise.cli.sweep_summary import job_line
    from lagwise.cli.terminal import Terminal

    terminal = Terminal()
    printed: set[int] = set()

    def tell() -> None:
        for outcome in sweep.ended(but=printed):
            printed.add(outcome.number)
            terminal.say(job_line(outcome))

    try:
        with every(POLL_SECONDS, tell):
            yield
    finally:
        tell()


def _overrides(arguments: Sequence[str]) -> list[Override]:
    with hydra_errors():
        return OverridesParser.create().parse_overrides(list(filter(is_override, arguments)))


def _tables_named(overrides: Sequence[Override]) -> Iterator[tuple[str, str]]:
    """Every file that any job reads."""
    for override in overrides:
        if (key := override.key_or_group) in FILE_KEYS:
            choices = (
                override.sweep_iterator() if override.is_discrete_sweep() else [override.value()]
            )
            for choice in choices:
                for name in choice if isinstance(choice, list) else [choice]:
                    yield key, getattr(name, "text", str(name))


def _sweep_settings(
    name: str, arguments: Sequence[str], overrides: Sequence[Override]
) -> DictConfig | None:
    """Hydra's own settings, if the arguments or a config that they name ask for a sweep."""
    steering = [
        str(override.input_line)
        for override in overrides
        if override.key_or_group.startswith(STEERING) and not override.is_sweep_override()
    ]
    # Naming the run's folder is common, and composing is slow.
    if not is_sweep(arguments) and all(line.startswith("hydra.run.") for line in steering):
        return None
    flags = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    flags.add_argument("--config-dir", "-cd")
    if more := flags.parse_known_args(arguments)[0].config_dir:
        steering.append(f"hydra.searchpath=[{quote(f'file://{Path(more).resolve()}')}]")
    settings = compose(name, steering, with_hydra=True)
    return settings if is_sweep(arguments) or settings.hydra.mode == RunMode.MULTIRUN else None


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
    options: dict[str, Any] = plain(settings, "hydra.launcher.ray.init")
    address = options.pop("address", None) or os.environ.get("RAY_ADDRESS") or LOCAL
    with ray_session(address, **options):
        given = "num_gpus" in settings.hydra.launcher.ray.remote
        gpus = 0 if given else gpus_for_task(settings.trainer.accelerator)
        yield [f"+hydra.launcher.ray.remote.num_gpus={gpus}"] if gpus else []
