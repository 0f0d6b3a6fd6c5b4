"""What a command's options stand for: its forecaster, its data, its totals and its files."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import hydra
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from lagwise.app.cli.arguments import PATH_KEYS, escape_interpolation, exists
from lagwise.app.cli.config import config_folder, hydra_errors, plain
from lagwise.app.cli.folder import RunFolder, holds_a_finished_run
from lagwise.app.forecaster import DEFAULT_TEST, Forecaster
from lagwise.core.errors import LagwiseError, printable
from lagwise.core.files import STANDARD_STREAM, AnyPath, NamedPaths, require_apart
from lagwise.data import builtin
from lagwise.data.columns import as_list
from lagwise.data.dataset import TABLE_OPTIONS, build_dataset
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Panel
from lagwise.data.schema import Schema
from lagwise.forecasting.plan import Plan
from lagwise.forecasting.prediction import ending_at, ending_together
from lagwise.forecasting.request import NO_DISTRIBUTION
from lagwise.forecasting.sums import Summing, usual_groupings, usual_summing
from lagwise.forecasting.totals import planned_sums, require_sample
from lagwise.io.writing import Sheets, csv_text, require_format, write_table

INPUTS = ("data.path", "data.extra", "data.future", "what_if", "pretrained")
READING = (
    "sheet",
    "encoding",
    "separator",
    "decimal",
    "dayfirst",
    "date_format",
    "header",
    "layout",
)


def make_forecaster(cfg: DictConfig) -> Forecaster:
    with hydra_errors():
        chosen = OmegaConf.masked_copy(cfg, list(Forecaster().get_params()))
        chosen.model = _without_network_settings(plain(cfg, "model"))
        forecaster = Forecaster(**hydra.utils.instantiate(chosen, _convert_="all"))
    laser = cfg.data.path is None
    if laser and cfg.horizon is None:
        forecaster.horizon = builtin.LASER_HORIZON
    if cfg.lags is None:
        forecaster.lags = builtin.LASER_LAGS if laser else "auto"
    forecaster.plan()
    return forecaster


def _without_network_settings(model: Any) -> Any:
    """A regressor that `model._target_` names does without those of the default network."""
    try:
        kind = resolve_name(str(model["_target_"]))
    except (TypeError, KeyError):  # It names no class.
        return model
    except (ImportError, AttributeError, ValueError) as error:
        raise LagwiseError(f"model._target_: cannot import {model['_target_']}.") from error
    if not hasattr(kind, "predict"):
        return model
    network: Any = OmegaConf.load(config_folder() / "model" / "mlp.yaml")
    return dict(setting for setting in model.items() if setting not in network.items())


def fetch_pretrained(plan: Plan) -> None:
    """Before a run holds its warnings back, so that a download is announced as it begins."""
    from lagwise.models.chronos import Weights

    if plan.pretrained is not None:
        Weights.of(plan.pretrained)


def reading_options(cfg: DictConfig) -> dict[str, Any]:
    return {name: cfg.data[name] for name in READING if cfg.data[name] is not None}


def load_data(cfg: DictConfig, **instead: Any) -> tuple[Panel, float]:
    """The data, and how much of its tail is for testing. `instead` replaces keys of `data`."""
    reading, test = reading_options(cfg), DEFAULT_TEST
    given = plain(cfg, "data") | instead | {"reading": reading}
    if (table := given["path"]) is None:
        table = builtin.load_laser()
        test = len(table) - builtin.LASER_TRAINING_ROWS
    data = build_dataset(table, **{name: given[name] for name in ("target", *TABLE_OPTIONS)})
    data = with_future(data, given["future"], reading=reading)
    return data, test if cfg.data.test is None else cfg.data.test


def asked_summing(cfg: DictConfig, schema: Schema) -> Summing | None:
    over = None if cfg.totals.over == "auto" else cfg.totals.over
    return Summing.asked(over, plain(cfg, "totals.by"), cfg.totals.statistic, schema)


def peaks_of_groups(cfg: DictConfig) -> dict[str, bool]:
    """Whether they are asked for, under their name. Batches add up only sums."""
    return {"A group's peak": cfg.totals.statistic != "sum" and cfg.totals.by is not None}


def summing_of(cfg: DictConfig, panel: Panel, plan: Plan) -> Summing | None:
    """What a run adds up. All that would be refused is refused now, before the fit."""
    if cfg.sample.paths is not None:
        require_sample(panel, plan.outputs(panel.schema), **cfg.sample)
    summing = asked_summing(cfg, panel.schema)
    if not plan.recipe.validate and (summing or cfg.sample.paths):
        raise LagwiseError(NO_DISTRIBUTION)
    steps, panel = list(plan.steps_for(panel.schema)), ending_at(panel, cfg.origin, [])
    if summing is None:
        return usual_summing(panel, steps) if cfg.totals.over and plan.recipe.validate else None
    if not summing.by and summing.statistic == "sum":
        summing = replace(summing, by=usual_groupings(panel))
    # A backtest adds up from other origins, and checks those.
    if "backtest" not in cfg:
        panel = ending_together(panel, steps[-1], []) if summing.by else panel
        planned_sums(summing, panel, plan.outputs(panel.schema), [])
    return summing


def scored_sums(cfg: DictConfig, summing: Summing | None, panel: Panel) -> Summing | None:
    """Groups are scored only if they were named, as that cuts all series at one time."""
    named = cfg.totals.by is not None or panel.schema.hierarchy
    return summing if summing is None or named else replace(summing, by=None)


def require_outputs(
    cfg: DictConfig, outputs: Sequence[tuple[str, AnyPath]], inputs: NamedPaths = ()
) -> None:
    """Refuse, before any work is done, an output that cannot be written or that costs a file."""
    named = [(key, str(path)) for key in INPUTS for path in as_list(plain(cfg, key))]
    require_apart([*named, *inputs], outputs)
    for option, path in outputs:
        if option in ("out", "explanation", "totals.out"):
            require_format(Path(path))


def claim_folder(cfg: DictConfig, folder: RunFolder, resumed: bool = False) -> None:
    """As `require_outputs`, for the files of a run's folder and for `out`."""
    if cfg.out == STANDARD_STREAM:
        raise LagwiseError("out must name a file here, since the run prints its own summary.")
    results = folder.claim(resumed or holds_a_finished_run(folder.path))
    out = [] if cfg.out is None else [("out", cfg.out)]
    require_outputs(cfg, [*results, *out])
    if HydraConfig.initialized():
        settings = HydraConfig.get()
        name = Path(str(settings.job.config_name)).with_suffix(".yaml")
        sources = settings.runtime.config_sources
        require_apart((("its config", source.path / name) for source in sources), out)


def require_parquet(*paths: str | None) -> None:
    for path in filter(None, paths):
        if not path.lower().endswith(".parquet"):
            raise LagwiseError(
                "A table that is taken in batches is written as Parquet: name a file such as "
                f"out=forecast.parquet, and not {path!r}."
            )


def write_output(path: str, table: pd.DataFrame, further: Callable[[], Sheets] = dict) -> None:
    if path == STANDARD_STREAM:
        text = csv_text(table)
        # A pipe or a file gets the ids exactly.
        sys.stdout.write(printable(text) if sys.stdout.isatty() else text)
    else:
        write_table(Path(path), table, further)


def shareable(cfg: DictConfig) -> DictConfig:
    """The config for others to read: with files' names for their paths, and no address."""
    shown = cfg.copy()
    for key in PATH_KEYS:
        # Any other name of a pretrained model is the hub's.
        if (value := plain(cfg, key)) and (key != "pretrained" or exists(value)):
            OmegaConf.update(shown, key, file_names(value), merge=False)
    shown.trainer.ray = None
    return shown


def file_names(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(file_names, value))
    return escape_interpolation(Path(value).name or ".") if isinstance(value, str) else value
