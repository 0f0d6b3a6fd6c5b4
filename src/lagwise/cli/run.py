"""One training run: score on the held-out tail, fit on everything, forecast, and write it all."""

import json
import shutil
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from lagwise.cli.config import load_data, make_forecaster
from lagwise.cli.folder import CONFIG_FILE, METRICS_FILE, MODEL_FILE
from lagwise.cli.terminal import Terminal
from lagwise.cli.watching import RunMonitor
from lagwise.data.dataset import Dataset
from lagwise.data.panel import Panel
from lagwise.data.writing import csv_text
from lagwise.errors import require_flag, require_number
from lagwise.evaluation.backtest import Backtest, Schedule, evaluate
from lagwise.evaluation.intervals import check_levels
from lagwise.files import write_file, writing
from lagwise.forecaster import Forecaster
from lagwise.history import MissingFuture
from lagwise.models.base import NoDerivatives
from lagwise.tuning.fitting import require_rows
from lagwise.tuning.rolling import testable

# Beyond this many held-out forecasts, origins are drawn at random.
MOST_SCORED = 500_000
TABLES = ("forecast.csv", "selection.csv", "holdout_selection.csv", "sensitivity.csv")


def train(cfg: DictConfig, folder: Path, quiet: bool = False) -> float | None:
    """Returns the validation error, which never saw the held-out tail."""
    terminal, forecaster = Terminal(quiet), make_forecaster(cfg)
    require_flag("report", cfg.report)
    require_number("checkpoint_seconds", cfg.checkpoint_seconds)
    data, test = load_data(cfg)
    schedule, panel = Schedule(test), Panel(data.schema, data.series)
    schedule.check()
    require_rows(panel, forecaster.plan())
    tested = testable(panel, forecaster.plan(), schedule) if test else None
    terminal.say(*data.notes)
    terminal.warn(data.warnings)

    write_file(folder / CONFIG_FILE, OmegaConf.to_yaml(cfg))
    with closing(RunMonitor(folder, terminal, cfg.checkpoint_seconds)) as monitor:
        try:
            holdout, scored = None, forecaster
            if tested is not None:
                with monitor.phase("holdout", "Fitting without the held-out tail, to score it."):
                    scored, holdout = _hold_out(forecaster, tested, schedule, monitor)
            with monitor.phase("final", "Fitting on all the data."):
                forecaster.fit(data, monitor=monitor)
        except KeyboardInterrupt:
            terminal.say(f"To go on from here, run again with resume={folder}")
            raise
        terminal.warn(forecaster.warnings_)
        scores = _scores(forecaster, scored, holdout)
        tables = _tables(forecaster, data, terminal)
        if holdout is not None:
            tables["holdout_selection.csv"] = scored.selection_
        _write(folder, forecaster, tables, scores)
        monitor.log_results(_settings(cfg, forecaster, data), scores)
    shutil.rmtree(folder / "checkpoints", ignore_errors=True)

    terminal.steps(scores, tables["selection.csv"])
    terminal.say(*(f"Model: {choice}" for choice in forecaster.choices_))
    terminal.say(f"Results are in {folder}", style="bold")
    return scored.validation_error_


def _hold_out(
    forecaster: Forecaster, panel: Panel, schedule: Schedule, monitor: RunMonitor
) -> tuple[Forecaster, Backtest]:
    steps = forecaster.plan().steps_for(panel.schema)
    ((training, origins),) = schedule.rounds(panel, steps[-1])
    scored = replace(forecaster).fit(Dataset(panel.schema, list(training.series)), monitor=monitor)
    origins = origins.sample(max(MOST_SCORED // len(steps), len(panel.series)))
    levels = check_levels(forecaster.levels)
    return scored, evaluate(scored.state_.trained, training, panel, origins, levels)


def _scores(final: Forecaster, scored: Forecaster, holdout: Backtest | None) -> dict[str, Any]:
    scores = {"validation_error": scored.validation_error_, "choices": final.choices_}
    return scores | ({} if holdout is None else holdout.summary()) | {"warnings": final.warnings_}


def _tables(forecaster: Forecaster, data: Dataset, terminal: Terminal) -> dict[str, pd.DataFrame]:
    tables = {"selection.csv": forecaster.selection_}
    try:
        tables["forecast.csv"] = forecaster.predict()
    except MissingFuture as missing:
        terminal.warn([f"{missing} The model is saved: `lagwise forecast` will then use it."])
    with suppress(NoDerivatives):
        tables["sensitivity.csv"] = forecaster.sensitivity(data)
    return tables


def _write(
    folder: Path, forecaster: Forecaster, tables: dict[str, pd.DataFrame], scores: dict[str, Any]
) -> None:
    """The model comes first, as the costliest to lose, and the scores last, to mark the end."""
    forecaster.save(folder / MODEL_FILE)
    for name in TABLES:
        if name in tables:
            write_file(folder / name, csv_text(tables[name]))
        else:
            with writing(folder / name):
                (folder / name).unlink(missing_ok=True)
    write_file(folder / METRICS_FILE, json.dumps(scores, indent=2, allow_nan=False) + "\n")


def _settings(cfg: DictConfig, forecaster: Forecaster, data: Dataset) -> dict[str, Any]:
    """The hyperparameters, flat and plain, under the names that the command line has for them."""

    def flat(prefix: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            return {prefix: value if isinstance(value, int | float | str) else str(value)}
        named = {prefix: value.pop("_target_").rpartition(".")[2]} if "_target_" in value else {}
        for key, item in value.items():
            named |= flat(f"{prefix}.{key}".lstrip("."), item)
        return named

    steps = forecaster.plan().steps_for(data.schema)
    resolved = {"horizon": forecaster.horizon or len(steps), "lags": forecaster.lags}
    return flat("", OmegaConf.to_object(cfg)) | flat("", resolved)
