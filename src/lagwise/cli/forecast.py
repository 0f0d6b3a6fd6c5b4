"""`lagwise forecast`: from a saved model, with no training and no torch."""

import logging
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from lagwise.cli.arguments import NoSuchKey
from lagwise.cli.batch_forecast import forecast_in_batches, large_table
from lagwise.cli.config import compose, plain, reading_options
from lagwise.cli.folder import MODEL_FILE
from lagwise.cli.output import require_formats, write_output
from lagwise.cli.spellings import followable
from lagwise.cli.totals import asks_for_totals
from lagwise.data.dataset import Dataset
from lagwise.data.later_tables import conform, with_future
from lagwise.data.reading.files import load
from lagwise.data.roles import as_list
from lagwise.errors import LagwiseError, printable, require_flag, warn
from lagwise.evaluation.backtest import Backtest
from lagwise.files import STANDARD_STREAM, user_path, write_file
from lagwise.forecaster import Forecaster
from lagwise.forecaster.state import ONLY_A_SAMPLE
from lagwise.forecaster.updating import reviewed
from lagwise.forecasting.history import stands_alone
from lagwise.forecasting.joint.sums import Summing
from lagwise.runtime.progress import show_progress


@contextmanager
def _followable_advice() -> Iterator[None]:
    """Reading and repairs give the advice that they give in training."""

    def reworded(record: logging.LogRecord) -> bool:
        record.msg = followable(record.msg)
        return True

    (log := logging.getLogger("lagwise")).addFilter(reworded)
    try:
        yield
    except NoSuchKey:
        raise
    except LagwiseError as error:
        raise LagwiseError(followable(str(error))) from error
    finally:
        log.removeFilter(reworded)


@show_progress()
@_followable_advice()
def main(arguments: Sequence[str]) -> int:
    cfg = compose("forecast", arguments)
    _check(cfg)
    forecaster = Forecaster.load(_model_file(cfg.run))
    wanted = {name: plain(cfg, name) for name in ("levels", "quantiles", "point")}
    wanted = {name: value for name, value in wanted.items() if value is not None}
    trained = {name: getattr(forecaster, name) for name in wanted}
    request = forecaster.set_params(**wanted).request()
    if table := large_table(cfg, forecaster):
        forecast_in_batches(cfg, forecaster, _model_file(cfg.run), table)
        return 0
    data, scores = forecaster.history_, None
    if cfg.data.path is None:
        warn([ONLY_A_SAMPLE] * data.is_sample)
    else:
        data, scores = _newer(cfg, forecaster)
        print(*map(printable, data.notes), sep="\n", file=sys.stderr)
    whole = None if data is forecaster.history_ else data
    if cfg.data.future is not None:
        data = with_future(data, cfg.data.future, reading=reading_options(cfg))
    forecast = _table(cfg, forecaster, data)
    if cfg.explanation is not None:
        write_output(cfg.explanation, forecaster.explain(data, origin=cfg.origin))
    write_output(cfg.out or STANDARD_STREAM, forecast)
    if cfg.report is not None:
        from lagwise.report import Findings, Report

        findings = Findings(forecaster.fitted_, data, scores, request, forecaster.seed)
        command = shlex.join(["lagwise", "forecast", *arguments])
        findings = replace(
            findings, settings=OmegaConf.to_yaml(cfg), command=command, origin=cfg.origin
        )
        if asks_for_totals(cfg):
            summing = Summing.asked(cfg.totals.over, plain(cfg, "totals.by"), data.schema)
            findings = replace(findings, summing=summing)
        write_file(Path(cfg.report), Report.of(findings).html)
    # Last, so that a command that failed can be run again as it was.
    if cfg.save is not None:
        _save(cfg, forecaster.set_params(**trained), whole)
    return 0


def _table(cfg: DictConfig, forecaster: Forecaster, data: Dataset) -> pd.DataFrame:
    if cfg.sample.paths is not None:
        return forecaster.sample(**cfg.sample, history=data, origin=cfg.origin)
    if asks_for_totals(cfg):
        over, by = cfg.totals.over or "horizon", plain(cfg, "totals.by")
        return forecaster.totals(over, by, history=data, origin=cfg.origin)
    return forecaster.predict(data, origin=cfg.origin)


def _check(cfg: DictConfig) -> None:
    if cfg.run is None:
        raise LagwiseError("Name the model: `lagwise forecast outputs/RUN`, or run=model.lagwise.")
    if isinstance(cfg.explanation, bool):
        raise LagwiseError("explanation names a file here, as drivers.csv.")
    require_formats(cfg.out, cfg.explanation)
    if cfg.sample.paths is not None and asks_for_totals(cfg):
        raise LagwiseError("Ask for totals or for a sample: either takes the forecast's place.")
    if cfg["update"] is not None:
        require_flag("update", cfg["update"])
    # These guard the table that `--report new.csv` would overwrite.
    if cfg.report is not None and not str(cfg.report).lower().endswith((".html", ".htm")):
        raise LagwiseError(f"report names an HTML file, as next.html; got {cfg.report!r}.")
    if cfg.save is not None and _model_file(cfg.save).suffix != ".lagwise":
        raise LagwiseError(f"save names a .lagwise file, or a run's folder; got {cfg.save!r}.")
    for key in ("data.extra", "save"):
        if plain(cfg, key) and cfg.data.path is None:
            raise LagwiseError(f"{key} goes with new rows or a newer history: give data.path too.")


def _model_file(name: str) -> Path:
    path = user_path(name)
    return path / MODEL_FILE if path.is_dir() else path


def _newer(cfg: DictConfig, forecaster: Forecaster) -> tuple[Dataset, Backtest | None]:
    """The history to forecast from, and how the last forecasts did. New rows update the model."""
    held, fitted, update = forecaster.history_, forecaster.fitted_, cfg["update"]
    # The tables may be read twice, and standard input can be read only once.
    table, *extra = (load(one) for one in (cfg.data.path, *as_list(plain(cfg, "data.extra"))))
    options: dict[str, Any] = {"extra": extra, "reading": reading_options(cfg)}
    dated = held.schema.time is not None
    if update is False or (update is None and not (dated and cfg.save)):
        try:
            data = conform(held.schema, table, **options)
        except LagwiseError:
            # New rows need less: they may have no target, or lack what the model holds.
            if update is False:
                raise
        else:
            if update is False or stands_alone(held.panel(), data.panel(), fitted):
                data = replace(data, notes=[*data.notes, "Took the table as the whole history."])
                if data.row_order or not dated:
                    return data, None
                return reviewed(fitted, held.panel(), data, forecaster.request())
    forecaster.update(table, **options)
    return forecaster.history_, forecaster.last_forecasts_


def _save(cfg: DictConfig, forecaster: Forecaster, whole: Dataset | None) -> None:
    if whole is not None:
        forecaster.adopt(forecaster.fitted_, whole)
    forecaster.save(path := _model_file(cfg.save))
    print(printable(f"The updated model is in {path}"), file=sys.stderr)
