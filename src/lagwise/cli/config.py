"""From Hydra's configs to the objects that a Python user would pass."""

import os
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lagwise.cli.arguments import (
    PATH_KEYS,
    NoSuchKey,
    escape_interpolation,
    exists,
    is_override,
    is_sweep,
    quote,
)
from lagwise.core.errors import LagwiseError, missing_extra
from lagwise.core.files import AnyPath

if TYPE_CHECKING:
    from lagwise.app.batches import LargeTable
    from lagwise.app.forecaster import Forecaster
    from lagwise.data.panel import Panel

READING = (
    *("sheet", "encoding", "separator", "decimal", "dayfirst", "date_format", "header"),
    "layout",
)
DEFAULT_TEST = 0.2
OUTPUTS = "outputs"
# Here and not in train.yaml, so that they hold under a run's saved config too.
NO_HYDRA_FILES = {
    "hydra.output_subdir": "null",
    "hydra/job_logging": "none",
    "hydra/hydra_logging": "none",
}
PLUGINS = ("hydra/launcher/joblib", "hydra/launcher/ray", "hydra/sweeper/optuna")


def config_folder() -> Path:
    """The wheel carries the configs inside the package; a clone has them at its root."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def compose(name: str, overrides: Sequence[str] = (), with_hydra: bool = False) -> DictConfig:
    with hydra_errors(), hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return hydra.compose(name, list(overrides), return_hydra_config=with_hydra)


class DefaultConfig(NamedTuple):
    values: dict[str, Any]
    groups: list[str]


@cache
def default_config(name: str) -> DefaultConfig:
    """A command's keys with their values, and its config groups. Composing them is slow."""
    config: Any = OmegaConf.to_container(compose(name, with_hydra=True))
    groups = config.pop("hydra")["runtime"]["choices"]
    return DefaultConfig(config, list(groups))


def over_defaults(cfg: DictConfig, defaults: dict[str, Any]) -> DictConfig:
    """The config with the keys that it lacks, as one that an earlier release saved does."""

    def merged(given: Any, default: Any) -> Any:
        nested = isinstance(given, dict) and isinstance(default, dict)
        # Another model or selector has other keys, and its class supplies their defaults.
        if not nested or given.get("_target_") != default.get("_target_"):
            return given
        return default | {key: merged(value, default.get(key)) for key, value in given.items()}

    whole = merged(OmegaConf.to_container(cfg), defaults)
    return DictConfig(whole, flags={"struct": True})


def new_folder() -> Path:
    # Runs that start in the same second differ by the token.
    return Path(OUTPUTS, f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(3)}")


def launch(
    name: str,
    task: Callable[[DictConfig], Any],
    arguments: Sequence[str],
    folder: Path | None = None,
) -> None:
    """Run a task under Hydra: in the folder that the arguments name, in `folder`, or a new one."""
    place = quote(str(folder or new_folder()))
    given = {argument.partition("=")[0].lstrip("+") for argument in arguments}
    usual = {"hydra.run.dir": place, "hydra.sweep.dir": place} | NO_HYDRA_FILES
    places = [f"{key}={value}" for key, value in usual.items() if key not in given]
    # Hydra wants its overrides in one run, so -m goes first wherever it was typed.
    arguments = sorted(arguments, key=lambda argument: not is_sweep([argument]))
    first = next((n for n, text in enumerate(arguments) if is_override(text)), None)
    first = len(arguments) if first is None and is_sweep(arguments) else first or 0
    # A partial, since launchers pickle the task. Hydra reads its name and its module.
    wrapped = update_wrapper(partial(_unannounced, task, default_config(name).values), _unannounced)
    saved, sys.argv = sys.argv, ["lagwise", *arguments[:first], *places, *arguments[first:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with hydra_errors():
            hydra.main(str(config_folder()), name, version_base="1.3")(wrapped)()
    except _Refusal as refusal:
        raise LagwiseError(str(refusal)) from None
    except OSError as error:
        raise LagwiseError(_unwritable(error)) from error
    except BrokenExecutor as error:
        raise LagwiseError(
            "A worker process died, most likely for lack of memory. Lower hydra.launcher.n_jobs."
        ) from error
    finally:
        sys.argv = saved


@contextmanager
def hydra_errors() -> Iterator[None]:
    """Hydra's complaints about overrides, as a line or two."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if error.missing_cfg_file in PLUGINS:
            raise missing_extra(f"{group}={name}", name) from error
        choices = ", ".join(error.options or ())
        plain = str(error).splitlines()[0]
        message = f"{group} must be one of {choices}; got {name!r}." if choices else plain
        raise LagwiseError(message) from error
    except (HydraException, OmegaConfBaseException) as error:
        if found := re.search(r"Could not override '([^']*)'", str(error)):
            raise NoSuchKey(found[1]) from error
        raise LagwiseError(_reworded(error)) from error


def plain(cfg: DictConfig, key: str) -> Any:
    value = OmegaConf.select(cfg, key)
    return OmegaConf.to_object(value) if OmegaConf.is_config(value) else value


def shareable(cfg: DictConfig) -> str:
    """The config as YAML for others to read: with files' names for their paths, and no address."""
    shown = cfg.copy()
    for key in PATH_KEYS:
        # Any other name of a pretrained model is the hub's.
        if (value := plain(cfg, key)) and (key != "pretrained" or exists(value)):
            OmegaConf.update(shown, key, _file_names(value), merge=False)
    shown.trainer.ray = None
    return OmegaConf.to_yaml(shown)


def file_name(path: AnyPath) -> str:
    return Path(path).name or "."


def _file_names(value: Any) -> Any:
    if isinstance(value, list):
        return [_file_names(item) for item in value]
    return escape_interpolation(file_name(value)) if isinstance(value, str) else value


def reading_options(cfg: DictConfig) -> dict[str, Any]:
    return {name: cfg.data[name] for name in READING if cfg.data[name] is not None}


def large_table(
    cfg: DictConfig, ids: Sequence[str], needs_all: Mapping[str, object]
) -> "LargeTable | None":
    """None if it is read whole. `needs_all` says of some options whether they rule batches out."""
    from lagwise.app.batches import LargeTable

    obstacle = next((name for name, needs in needs_all.items() if needs), "")
    return LargeTable.of(cfg.data.path, cfg.data.batch_rows, ids, obstacle)


def make_forecaster(cfg: DictConfig) -> "Forecaster":
    from lagwise.app.forecaster import Forecaster
    from lagwise.data import builtin

    names = [name for name in Forecaster().get_params() if name in cfg]
    with hydra_errors():
        chosen = OmegaConf.masked_copy(cfg, names)
        chosen.model = _own_settings(plain(cfg, "model"))
        settings = hydra.utils.instantiate(chosen, _convert_="all")
    laser = {"horizon": builtin.LASER_HORIZON, "lags": builtin.LASER_LAGS}
    for name, default in (laser if cfg.data.path is None else {"lags": "auto"}).items():
        if settings[name] is None:
            settings[name] = default
    forecaster = Forecaster(**settings)
    forecaster.plan()
    return forecaster


def fetch_pretrained(forecaster: "Forecaster") -> None:
    """Before a run holds its warnings back, so that a download is announced as it begins."""
    from lagwise.models.chronos import Weights

    if (source := forecaster.plan().pretrained) is not None:
        Weights.of(source)


def load_data(cfg: DictConfig, **instead: Any) -> tuple["Panel", float]:
    """The data, and how much of its tail is for testing. `instead` replaces keys of `data`."""
    from lagwise.data import builtin
    from lagwise.data.dataset import TABLE_OPTIONS, build_dataset
    from lagwise.data.future import with_future

    columns = {
        name: plain(cfg, f"data.{name}") for name in ("path", "future", "target", *TABLE_OPTIONS)
    }
    columns |= {"reading": reading_options(cfg), **instead}
    table, future, test = columns.pop("path"), columns.pop("future"), DEFAULT_TEST
    if table is None:
        table = builtin.load_laser()
        test = len(table) - builtin.LASER_TRAINING_ROWS
    data = with_future(build_dataset(table, **columns), future, reading=columns["reading"])
    return data, test if cfg.data.test is None else cfg.data.test


@contextmanager
def run_folder() -> Iterator[Path]:
    """The folder that Hydra made for this job. A refused run leaves no empty one behind."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    with suppress(ValueError):
        folder = folder.relative_to(Path.cwd())
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()


def _own_settings(model: Any) -> Any:
    """A regressor that `model._target_` names does without the default network's settings."""
    if not isinstance(model, dict) or str(model.get("_target_", "lagwise.")).startswith("lagwise."):
        return model
    try:
        regressor = hasattr(hydra.utils.get_object(model["_target_"]), "predict")
    except (ImportError, ValueError) as error:
        raise LagwiseError(f"model._target_: cannot import {model['_target_']}.") from error
    network: Any = OmegaConf.to_container(OmegaConf.load(config_folder() / "model" / "mlp.yaml"))
    unchanged = [key for key, value in network.items() if model.get(key, ...) == value]
    return {key: value for key, value in model.items() if not (regressor and key in unchanged)}


class _Refusal(BaseException):
    """Carries a LagwiseError past Hydra, which adds lines of its own to any Exception."""


def _unannounced(
    task: Callable[[DictConfig], Any], defaults: dict[str, Any], cfg: DictConfig
) -> Any:
    """The jobs of a sweep keep their own failures: only one that cannot record it ends up here."""
    try:
        return task(over_defaults(cfg, defaults))
    except LagwiseError as error:
        raise _Refusal(str(error)) from error
    except OSError as error:
        raise _Refusal(_unwritable(error)) from error


def _unwritable(error: OSError) -> str:
    """The message for a failed write to a folder, a cache or the output. Reads have their own."""
    return f"Cannot write {error.filename or 'a file'}: {error.strerror or error}."


def _reworded(error: Exception) -> str:
    text = str(error)
    if found := re.search(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]} has several values. Write a list as [a,b], or add -m for a sweep."
    if override := getattr(error, "override", None):
        return f"Cannot read {override!r}. Write key=value, with quotes around unusual text."
    return " ".join(line.strip() for line in text.splitlines()[:2])
