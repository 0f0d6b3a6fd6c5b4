"""Hydra's part: composing a command's config, and launching a task with it."""

import argparse
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache, partial, update_wrapper
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lagwise.app.cli.arguments import NoSuchKey, is_sweep, quote
from lagwise.core.errors import LagwiseError, missing_extra

OUTPUTS = "outputs"
# Here and not in train.yaml, so that they hold under a run's saved config too.
NO_HYDRA_FILES = ("hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none")
PLUGINS = ("hydra/launcher/joblib", "hydra/launcher/ray", "hydra/sweeper/optuna")
# The overrides that can change how a sweep is launched.
STEERING = ("hydra", "sweep", "experiment", "trainer.accelerator")


def config_folder() -> Path:
    """The wheel carries the configs inside the package; a clone has them at its root."""
    packaged = Path(__file__).resolve().parents[2] / "conf"
    return packaged if packaged.is_dir() else packaged.parents[2] / "conf"


def compose(name: str, overrides: Sequence[str] = (), with_hydra: bool = False) -> DictConfig:
    with hydra_errors(), hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return hydra.compose(name, list(overrides), return_hydra_config=with_hydra)


class DefaultConfig(NamedTuple):
    values: dict[str, Any]
    groups: dict[str, Any]


@cache
def default_config(name: str) -> DefaultConfig:
    """A command's keys with their values, and its config groups. Composing them is slow."""
    config: Any = OmegaConf.to_container(compose(name, with_hydra=True))
    groups = config.pop("hydra")["runtime"]["choices"]
    return DefaultConfig(config, groups)


def over_defaults(cfg: DictConfig, defaults: dict[str, Any]) -> DictConfig:
    """The config with the keys that it lacks, as one that an earlier release saved does."""

    def merged(given: Any, default: Any) -> Any:
        match given, default:
            # Another model or selector has other keys, and its class supplies their defaults.
            case dict(), dict() if given.get("_target_") == default.get("_target_"):
                return default | {key: merged(given[key], default.get(key)) for key in given}
        return given

    return DictConfig(merged(OmegaConf.to_container(cfg), defaults), flags={"struct": True})


def plain(cfg: DictConfig, key: str) -> Any:
    value = OmegaConf.select(cfg, key)
    return OmegaConf.to_object(value) if OmegaConf.is_config(value) else value


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Each value under its whole key, such as data.path."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        flat |= flattened(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return flat


def parsed(arguments: Sequence[str]) -> list[Override]:
    """The overrides, which come before Hydra's flags."""
    overrides = takewhile(lambda argument: not argument.startswith("-"), arguments)
    with hydra_errors():
        return OverridesParser.create().parse_overrides(list(overrides))


def sweep_settings(name: str, arguments: Sequence[str]) -> DictConfig | None:
    """Hydra's own settings, if the arguments or a config that they name ask for a sweep."""
    steering: list[Any] = [
        override.input_line
        for override in parsed(arguments)
        if override.key_or_group.startswith(STEERING) and not override.is_sweep_override()
    ]
    # Naming the run's folder is common, and composing is slow.
    if not is_sweep(arguments) and all(line.startswith("hydra.run.") for line in steering):
        return None
    flags = argparse.ArgumentParser(allow_abbrev=False)
    flags.add_argument("--config-dir", "-cd")
    if more := flags.parse_known_args(arguments)[0].config_dir:
        steering.append(f"hydra.searchpath=[{quote(f'file://{Path(more).resolve()}')}]")
    settings = compose(name, [*_usual_overrides(), *steering], with_hydra=True)
    return settings if is_sweep(arguments) or settings.hydra.mode == RunMode.MULTIRUN else None


def launch(name: str, task: Callable[[DictConfig], Any], arguments: Sequence[str]) -> None:
    """Run a task under Hydra, in the folder that the arguments name or in a new one."""
    # A partial, since launchers pickle the task. Hydra reads its name and its module.
    wrapped = update_wrapper(partial(_run_task, task, default_config(name).values), _run_task)
    saved, sys.argv = sys.argv, ["lagwise", *_usual_overrides(), *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with hydra_errors():
            hydra.main(str(config_folder()), name, version_base="1.3")(wrapped)()
    except _Refusal as refusal:
        raise refusal.args[0] from None
    finally:
        sys.argv = saved


def _usual_overrides() -> list[str]:
    """They go first, since of two overrides of a key the later one holds."""
    # Runs that start in the same second differ by the token.
    folder = Path(OUTPUTS, f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(3)}")
    return [f"hydra.run.dir='{folder}'", f"hydra.sweep.dir='{folder}'", *NO_HYDRA_FILES]


class _Refusal(BaseException):
    """Carries an error past Hydra, which adds lines of its own to any Exception."""


def _run_task(task: Callable[[DictConfig], Any], defaults: dict[str, Any], cfg: DictConfig) -> Any:
    """The jobs of a sweep keep their own failures: only one that cannot record it raises here."""
    try:
        return task(over_defaults(cfg, defaults))
    except (LagwiseError, OSError) as error:
        raise _Refusal(error) from error


@contextmanager
def run_folder() -> Iterator[Path]:
    """The folder that Hydra made for this job. A refused run leaves no empty one behind."""
    folder = shortened(Path(HydraConfig.get().runtime.output_dir))
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()


def shortened(path: Path) -> Path:
    """Relative to the working folder, if it lies within."""
    with suppress(ValueError):
        return path.relative_to(Path.cwd())
    return path


@contextmanager
def hydra_errors() -> Iterator[None]:
    """Hydra's complaints about overrides, as a line or two."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _reworded(error) from error


def _reworded(error: Exception) -> LagwiseError:
    text = str(error)
    if isinstance(error, MissingConfigException):
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if error.missing_cfg_file in PLUGINS:
            return missing_extra(f"{group}={name}", name)
        if error.options:
            return LagwiseError(f"{group} must be one of {', '.join(error.options)}; got {name!r}.")
    if found := re.search(r"Could not override '([^']*)'", text):
        return NoSuchKey(found[1])
    if found := re.search(r"Ambiguous value for argument '(.*)'", text):
        text = f"{found[1]} has several values. Write a list as [a,b], or add -m for a sweep."
    elif override := getattr(error, "override", None):
        text = f"Cannot read {override!r}. Write key=value, with quotes around unusual text."
    return LagwiseError(" ".join(map(str.strip, text.splitlines()[:2])).strip())
