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
from filelock import SoftFileLock
from omegaconf import DictConfig, OmegaConf

from lagwise.cli.arguments import PATH_KEYS, NoSuchKey, quote
from lagwise.cli.batch_forecast import forecast_in_batches, large_table
from lagwise.cli.config import compose, plain, reading_options, shareable
from lagwise.cli.folder import MODEL_FILE, RunFolder
from lagwise.cli.output import require_outputs, write_output
from lagwise.cli.spellings import followable
from lagwise.cli.totals import asks_for_totals
from lagwise.data.future import with_future
from lagwise.data.ingestion import conform
from lagwise.data.names import listing
from lagwise.data.panel import Panel
from lagwise.data.reading.files import load
from lagwise.data.roles import as_list
from lagwise.errors import LagwiseError, printable, require_flag, warn
from lagwise.evaluation.backtest import Backtest
from lagwise.files import STANDARD_STREAM, stamp, user_path, write_file, writing
from lagwise.forecaster import Forecaster
from lagwise.forecaster.state import ONLY_A_SAMPLE
from lagwise.forecaster.updating import reviewed
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.history import holds_all_of, stands_alone
from lagwise.forecasting.joint.sums import Summing
from lagwise.runtime.progress import show_progress

# Another command holds the lock of a model file only while it writes that file.
LOCK_SECONDS = 60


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
    before = cfg.save and stamp(_model_file(cfg.save))
    forecaster = Forecaster.load(_model_file(cfg.run), cfg.pretrained)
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
        settings = shareable(cfg)
        command = _command(arguments, DictConfig(OmegaConf.create(settings)))
        findings = replace(findings, settings=settings, command=command, origin=cfg.origin)
        if asks_for_totals(cfg):
            summing = Summing.asked(cfg.totals.over, plain(cfg, "totals.by"), data.schema)
            findings = replace(findings, summing=summing)
        write_file(cfg.report, Report.of(findings).html)
    # Last, so that a command that failed can be run again as it was.
    if cfg.save is not None:
        _save(cfg, forecaster.set_params(**trained), whole, before)
    return 0


def _table(cfg: DictConfig, forecaster: Forecaster, data: Panel) -> pd.DataFrame:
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
    if cfg.sample.paths is not None and asks_for_totals(cfg):
        raise LagwiseError("Ask for totals or for a sample: either takes the forecast's place.")
    if cfg["update"] is not None:
        require_flag("update", cfg["update"])
    if cfg.report is not None and not str(cfg.report).lower().endswith((".html", ".htm")):
        raise LagwiseError(f"report names an HTML file, as next.html; got {cfg.report!r}.")
    if cfg.save is not None and _model_file(cfg.save).suffix != ".lagwise":
        raise LagwiseError(f"save names a .lagwise file, or a run's folder; got {cfg.save!r}.")
    for key in ("data.extra", "save"):
        if plain(cfg, key) and cfg.data.path is None:
            raise LagwiseError(f"{key} goes with new rows or a newer history: give data.path too.")
    model, saved = _model_file(cfg.run), cfg.save and _model_file(cfg.save)
    outputs = {"out": cfg.out or STANDARD_STREAM, "explanation": cfg.explanation}
    # To bring the model itself up to date is what `save` is for.
    in_place = saved and saved.exists() and model.exists() and saved.samefile(model)
    outputs |= {"report": cfg.report, "save": None if in_place else saved}
    require_outputs(cfg, (pair for pair in outputs.items() if pair[1]), [("run", model)])


def _command(arguments: Sequence[str], shown: DictConfig) -> str:
    """With the paths and the address as they are `shown` to others."""
    words = ["lagwise", "forecast"]
    for argument in arguments:
        if (key := argument.partition("=")[0].lstrip("+")) in PATH_KEYS:
            words.append(f"{key}={_spelled(plain(shown, key))}")
        elif key not in ("trainer", "trainer.ray"):
            words.append(argument)
    return shlex.join(words)


def _spelled(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spelled, value))}]"
    return "null" if value is None else quote(str(value))


def _model_file(name: str) -> Path:
    path = user_path(name)
    return path / MODEL_FILE if path.is_dir() or name.endswith("/") else path


def _newer(cfg: DictConfig, forecaster: Forecaster) -> tuple[Panel, Backtest | None]:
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
            if update is False or _is_history(held, data, fitted, bool(cfg.save)):
                data = replace(data, notes=[*data.notes, "Took the table as the whole history."])
                if data.row_order or not dated:
                    return data, None
                return reviewed(fitted, held, data, forecaster.request())
    forecaster.update(table, **options)
    return forecaster.history_, forecaster.last_forecasts_


def _is_history(held: Panel, data: Panel, fitted: Fitted, saving: bool) -> bool:
    """To be saved in place of the `held` history, a table must lose nothing of it."""
    alone = stands_alone(held, data, fitted)
    if not (alone and saving) or holds_all_of(held, data):
        return alone
    if {series.id for series in held.series} & {series.id for series in data.series}:
        raise LagwiseError(
            "The table has no times, and lacks rows that the model holds. Say what is to be saved: "
            "--update true adds its rows to those, and --update false puts it in their place."
        )
    return False


def _save(cfg: DictConfig, forecaster: Forecaster, whole: Panel | None, before: object) -> None:
    """`before` is the stamp that the file had when this command began."""
    if whole is not None:
        held = forecaster.history_
        kept = {series.id for series in forecaster.adopt(forecaster.fitted_, whole).history_.series}
        if lost := [series.id for series in held.series if series.id not in kept]:
            warn([f"The table lacks series {listing(lost)}, so the saved model does too."])
    content, path = forecaster.file_content(), _model_file(cfg.save)
    real = path.resolve()
    with writing(path), SoftFileLock(real.with_name(f".{real.name}.lock"), LOCK_SECONDS):
        if stamp(path) != before:
            raise LagwiseError(
                f"Another command has changed {path} meanwhile, so these rows were not saved. "
                "Run this one again."
            )
        folder = RunFolder(path.parent, [MODEL_FILE])
        if path.name == MODEL_FILE and folder.is_own(path):
            folder.write(MODEL_FILE, content)
        else:
            write_file(path, content)
    print(printable(f"The updated model is in {path}"), file=sys.stderr)
