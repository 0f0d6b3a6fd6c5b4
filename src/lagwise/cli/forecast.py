"""`lagwise forecast`: from a saved model, with no training and no torch."""

import logging
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import SoftFileLock
from omegaconf import DictConfig, OmegaConf

from lagwise import __version__
from lagwise.app.batches import discard_batches, fingerprint
from lagwise.app.forecaster import Forecaster
from lagwise.app.prediction import reviewed
from lagwise.app.run import BatchResults, BatchWork, Wanted
from lagwise.app.state import ONLY_A_SAMPLE
from lagwise.cli.arguments import PATH_KEYS, NoSuchKey, quote
from lagwise.cli.config import compose, large_table, plain, reading_options, shareable
from lagwise.cli.folder import MODEL_FILE, RunFolder
from lagwise.cli.output import require_outputs, require_parquet, write_output
from lagwise.cli.spellings import followable
from lagwise.cli.totals import asks_for_totals
from lagwise.core.compute import Compute
from lagwise.core.errors import LagwiseError, printable, require_flag, require_integer, warn
from lagwise.core.files import STANDARD_STREAM, replacing, stamp, user_path, write_file, writing
from lagwise.core.monitor import Monitor
from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.core.progress import show_progress
from lagwise.data.columns import as_list
from lagwise.data.ingestion import conform
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Panel
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.outlook import Outlook
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.history import holds_all_of, stands_alone
from lagwise.forecasting.sums import Summing
from lagwise.io.files import load

# Another command holds the lock of a model file only while it writes that file.
LOCK_SECONDS = 60


@contextmanager
def _followable_advice() -> Iterator[None]:
    """Add "train again" to warnings and errors that name an option which only training takes."""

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
    asked = {name: plain(cfg, name) for name in ("levels", "quantiles", "point")}
    asked = {name: value for name, value in asked.items() if value is not None}
    trained = {name: getattr(forecaster, name) for name in asked}
    request = forecaster.set_params(**asked).request()
    schema, files = forecaster.schema_, {"explanation": cfg.explanation} if cfg.explanation else {}
    summing = (
        Summing.asked(cfg.totals.over, plain(cfg, "totals.by"), schema)
        if asks_for_totals(cfg)
        else None
    )
    table = "sample" if cfg.sample.paths is not None else "totals" if summing else "forecast"
    files[table] = cfg.out or STANDARD_STREAM
    wanted = Wanted(
        [name for name in ("forecast", "explanation") if name in files], summing, **cfg.sample
    )
    if _in_batches(cfg, forecaster, wanted, files):
        return 0

    data, scores = forecaster.history_, None
    if cfg.data.path is not None:
        data, scores = _newer(cfg, forecaster)
        print(*map(printable, data.notes), sep="\n", file=sys.stderr)
    elif data.is_sample:
        warn([ONLY_A_SAMPLE])
    whole = None if data is forecaster.history_ else data
    data = with_future(data, cfg.data.future, reading=reading_options(cfg))
    outlook = Outlook(forecaster.fitted_, data, request, cfg.origin)
    tables = dict(wanted.of(outlook))
    of_fit = forecaster.history_.warnings
    warn(
        warning
        for warning in dict.fromkeys(data.warnings + outlook.warnings)
        if warning not in of_fit
    )
    for name, path in files.items():
        write_output(path, tables[name])
    if cfg.report is not None:
        from lagwise.report import Findings, Report

        settings = shareable(cfg)
        command = _command(arguments, DictConfig(OmegaConf.create(settings)))
        findings = Findings(
            forecaster.fitted_,
            data,
            scores,
            request,
            forecaster.seed,
            settings=settings,
            command=command,
            origin=cfg.origin,
            summing=summing or "auto",
        )
        write_file(cfg.report, Report.of(findings).html)
    # Last, so that a command that failed can be run again as it was.
    if cfg.save is not None:
        _save(cfg, forecaster.set_params(**trained), whole, before)
    return 0


def _in_batches(
    cfg: DictConfig, forecaster: Forecaster, wanted: Wanted, files: dict[str, str]
) -> bool:
    """Write the `files`, if the table is a large one that is a whole history.

    New rows join series that are in memory already, so they are read whole. The same command goes
    on from what a stopped one left beside `out`.
    """
    fitted, schema, reading = forecaster.fitted_, forecaster.schema_, reading_options(cfg)
    needs_all = {
        "A hierarchy": fitted.hierarchy,
        "A model for each series": None not in fitted.ensembles,
    }
    needs_all |= {key: cfg[key] for key in ("report", "save", "update")}
    if (table := large_table(cfg, schema.ids, needs_all)) is None:
        return False
    require_parquet(*files.values())
    (compute := Compute(**cfg.trainer)).check()
    checkpoints = user_path(f"{cfg.out}.checkpoints")
    batches = table.split(as_list(plain(cfg, "data.extra")), cfg.data.future, checkpoints)
    if cfg["update"] is None and _are_new_rows(forecaster, batches.panels(schema, reading)):
        discard_batches(checkpoints)
        return False
    periods, request = batches.periods(schema, reading), forecaster.request()
    work = BatchWork(fitted, schema, reading, periods, request, cfg.origin, wanted)
    settings = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "trainer"])
    name = fingerprint([_model_file(cfg.run)], OmegaConf.to_yaml(settings), __version__)
    results = BatchResults.of(work, batches, name, compute, Monitor())
    warn(results.warnings)
    written = [results.write(table, replacing(path)) for table, path in files.items()]
    discard_batches(checkpoints)
    if not all(written):
        raise LagwiseError(f"There is nothing to write to {cfg.out}, for the reason above.")
    print(results.words, file=sys.stderr)
    return True


def _are_new_rows(forecaster: Forecaster, batches: Iterator[Panel]) -> bool:
    try:
        return not stands_alone(forecaster.history_, batches, forecaster.fitted_)
    except LagwiseError:
        # New rows need less: they may have no target, or lack what the model holds.
        if forecaster.history_.is_sample:
            raise
        return True


def _check(cfg: DictConfig) -> None:
    if cfg.run is None:
        raise LagwiseError("Name the model: `lagwise forecast outputs/RUN`, or run=model.lagwise.")
    if isinstance(cfg.explanation, bool):
        raise LagwiseError("explanation names a file here, as drivers.csv.")
    if cfg.sample.paths is not None:
        if asks_for_totals(cfg):
            raise LagwiseError("Ask for totals or for a sample: either takes the forecast's place.")
        require_integer("sample.paths", cfg.sample.paths)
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
    """The command line for the report: with the paths of `shown`, and no cluster's address."""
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
    table, *extra = (load(path) for path in (cfg.data.path, *as_list(plain(cfg, "data.extra"))))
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
                note = Notice("whole_history", "Took the table as the whole history.")
                data = replace(data, notes=[*data.notes, note])
                if data.row_order or not dated:
                    return data, None
                return reviewed(fitted, held, data, forecaster.request())
    forecaster.update(table, **options)
    return forecaster.history_, forecaster.last_forecasts_


def _is_history(held: Panel, data: Panel, fitted: Fitted, saving: bool) -> bool:
    """To be saved in place of the `held` history, a table must lose nothing of it."""
    alone = stands_alone(held, [data], fitted)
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
