"""`lagwise forecast`: from a saved model, with no training and no torch."""

import math
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from filelock import SoftFileLock
from omegaconf import DictConfig, OmegaConf

from lagwise.app.batches import BatchWork, LargeTable, Wanted, discard_batches
from lagwise.app.cli.arguments import PATH_KEYS
from lagwise.app.cli.config import compose, plain
from lagwise.app.cli.folder import MODEL_FILE, RunFolder
from lagwise.app.cli.options import (
    asked_summing,
    peaks_of_groups,
    reading_options,
    require_outputs,
    require_parquet,
    shareable,
    write_output,
)
from lagwise.app.cli.spellings import add_retrain_hint
from lagwise.app.cli.status import accounted
from lagwise.app.forecaster import Forecaster, reviewed
from lagwise.app.state import ONLY_A_SAMPLE
from lagwise.core.errors import (
    LagwiseError,
    on_warning,
    printable,
    require_flag,
    require_integer,
    warn,
)
from lagwise.core.files import STANDARD_STREAM, replacing, stamp, user_path, write_file, writing
from lagwise.core.notices import Notice, SeriesId
from lagwise.core.parallel import Compute
from lagwise.core.progress import Monitor, show_progress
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
from lagwise.report.findings import Findings
from lagwise.report.workbook import sheets

# Another command holds the lock of a model file only while it writes that file.
LOCK_SECONDS = 60


@show_progress()
def run(arguments: Sequence[str]) -> None:
    cfg = compose("forecast", arguments)
    if cfg.run is None:
        raise LagwiseError("Name the model: `lagwise forecast outputs/RUN`, or run=model.lagwise.")
    model, saved = _model_file(cfg.run), None if cfg.save is None else _model_file(cfg.save)
    _check(cfg, model, saved)
    with on_warning(_print_warning), accounted(cfg.status, cfg.strict) as account:
        account["series"] = _forecast(cfg, arguments, model, saved)


def _print_warning(text: str) -> None:
    print(printable(add_retrain_hint(text)), file=sys.stderr)


def _forecast(cfg: DictConfig, arguments: Sequence[str], model: Path, saved: Path | None) -> int:
    """Returns how many series were forecast."""
    before = saved and stamp(saved)
    forecaster = Forecaster.load(model, cfg.pretrained)
    trained = forecaster.get_params()
    asked = {
        key: plain(cfg, key) for key in ("levels", "quantiles", "point") if cfg[key] is not None
    }
    request = forecaster.set_params(**asked).request()
    summing = asked_summing(cfg, forecaster.schema_)
    if cfg.totals.out:
        summing = summing or Summing()
    files = _files(cfg, summing)
    wanted = Wanted(files, summing, **cfg.sample)
    if series := _in_batches(cfg, forecaster, model, wanted, files):
        return series

    data, scores = forecaster.history_, None
    if cfg.data.path is not None:
        data, scores = _newer(cfg, forecaster)
        print(*map(printable, data.notes), sep="\n", file=sys.stderr)
    elif data.is_sample:
        warn([ONLY_A_SAMPLE])
    panel = with_future(data, cfg.data.future, reading=reading_options(cfg))
    outlook = Outlook(forecaster.fitted_, panel, request, cfg.origin)
    tables = dict(wanted.of(outlook))
    plans = {Path(file).stem: file for file in cfg.what_if}
    if len(plans) < len(cfg.what_if):
        raise LagwiseError("Each what_if file names its scenario, so they need different names.")
    for name, sums in {"forecast": None, "totals": summing}.items():
        if plans and name in tables:
            tables[name] = outlook.what_if(plans, sums, reading_options(cfg))
    # A fit or an update has given those of its own history.
    told = data.warnings if data is forecaster.history_ else []
    warn(
        notice for notice in dict.fromkeys(panel.warnings + outlook.warnings) if notice not in told
    )
    shown = shareable(cfg)
    findings = Findings(
        forecaster.fitted_,
        panel,
        scores,
        request,
        forecaster.seed,
        settings=OmegaConf.to_yaml(shown),
        command=_command(arguments, shown),
        origin=cfg.origin,
        summing=summing or "auto",
        source=shown.data.path or shown.run,
    )
    for name, path in files.items():
        write_output(path, tables[name], partial(sheets, findings) if path == cfg.out else dict)
    if cfg.report is not None:
        from lagwise.report.page import Report

        write_file(cfg.report, Report.of(findings).html)
    # Last, so that a command that failed can be run again as it was.
    if saved:
        _save(forecaster.set_params(**trained), data, saved, before)
    return len(outlook.prepared.series)


def _files(cfg: DictConfig, summing: Summing | None) -> dict[str, str]:
    """By table, where it is written."""
    main = "totals" if summing and not cfg.totals.out else "forecast"
    if cfg.sample.paths:
        if main == "totals" or cfg.what_if:
            raise LagwiseError("A sample takes the forecast's place, as totals and what_if do.")
        main = "sample"
    named = {"explanation": cfg.explanation, "totals": cfg.totals.out}
    return {name: path for name, path in named.items() if path} | {main: cfg.out or STANDARD_STREAM}


def _in_batches(
    cfg: DictConfig, forecaster: Forecaster, model: Path, wanted: Wanted, files: dict[str, str]
) -> int:
    """Write the `files`, if the table is a large one that is a whole history. Returns its series.

    New rows join series that are in memory already, so they are read whole. The same command goes
    on from what a stopped one left beside `out`.
    """
    fitted, schema, reading = forecaster.fitted_, forecaster.schema_, reading_options(cfg)
    needs_all = {
        "A hierarchy": fitted.hierarchy,
        "A model for each series": None not in fitted.ensembles,
        "report": cfg.report,
        "save": cfg.save,
        "update": cfg["update"],
        "what_if": cfg.what_if,
        **peaks_of_groups(cfg),
    }
    if not (table := LargeTable.of(cfg.data.path, cfg.data.batch_rows, schema.ids, needs_all)):
        return 0
    require_parquet(*files.values())
    (compute := Compute(**cfg.trainer)).check()
    checkpoints = user_path(f"{cfg.out}.checkpoints")
    batches = table.split(as_list(cfg.data.extra), cfg.data.future, checkpoints)
    panels = (batch.panel(schema, reading) for batch in batches.each)
    if cfg["update"] is None and _are_new_rows(forecaster, panels):
        discard_batches(checkpoints)
        return 0
    periods, request = batches.periods(schema, reading), forecaster.request()
    work = BatchWork(fitted, schema, reading, periods, request, cfg.origin, wanted)
    # Where the work runs changes nothing in it.
    settings = model.resolve(), stamp(model), {**cfg, "trainer": None}
    results = work.on(batches, settings, compute, Monitor())
    held = forecaster.history_
    if schema.time and max(results.ends, default=math.inf) <= held.ticks(held.ends).max():
        warn([Notice("no_new_rows", "The table ends no later than the model's history.")])
    warn(results.warnings)
    written = [results.write(table, replacing(path)) for table, path in files.items()]
    discard_batches(checkpoints)
    if not all(written):
        raise LagwiseError(f"There is nothing to write to {cfg.out}, for the reason above.")
    print(results, file=sys.stderr)
    return results.series


def _are_new_rows(forecaster: Forecaster, batches: Iterator[Panel]) -> bool:
    try:
        return not stands_alone(forecaster.history_, batches, forecaster.fitted_)
    except LagwiseError:
        # New rows need less: they may have no target, or lack what the model holds.
        if forecaster.history_.is_sample:
            raise
        return True


def _check(cfg: DictConfig, model: Path, saved: Path | None) -> None:
    if isinstance(cfg.explanation, bool):
        raise LagwiseError("explanation names a file here, as drivers.csv.")
    if cfg.sample.paths is not None:
        require_integer("sample.paths", cfg.sample.paths)
    require_flag("strict", cfg.strict)
    if cfg["update"] is not None:
        require_flag("update", cfg["update"])
    if cfg.report is not None and not str(cfg.report).lower().endswith((".html", ".htm")):
        raise LagwiseError(f"report names an HTML file, as next.html; got {cfg.report!r}.")
    if saved and (not cfg.save or saved.suffix != ".lagwise"):
        raise LagwiseError(f"save names a .lagwise file, or a run's folder; got {cfg.save!r}.")
    for key in ("data.extra", "save"):
        if plain(cfg, key) and cfg.data.path is None:
            raise LagwiseError(f"{key} goes with new rows or a newer history: give data.path too.")
    outputs = {
        "out": cfg.out or STANDARD_STREAM,
        "explanation": cfg.explanation,
        "report": cfg.report,
        "totals.out": cfg.totals.out,
        "status": cfg.status,
    }
    # To bring the model itself up to date is what `save` is for.
    if saved and not (saved.exists() and model.exists() and saved.samefile(model)):
        outputs["save"] = saved
    require_outputs(cfg, [pair for pair in outputs.items() if pair[1]], [("run", model)])


def _command(arguments: Sequence[str], shown: DictConfig) -> str:
    """The command line for the report: with the paths of `shown`, and no cluster's address."""
    words = ["lagwise", "forecast"]
    for argument in arguments:
        if (key := argument.partition("=")[0].lstrip("+")) in PATH_KEYS:
            words.append(f"{key}={plain(shown, key) or 'null'}")
        elif key not in ("trainer", "trainer.ray"):
            words.append(argument)
    return shlex.join(words)


def _model_file(name: str) -> Path:
    path = user_path(name)
    return path / MODEL_FILE if path.is_dir() or name.endswith("/") else path


def _newer(cfg: DictConfig, forecaster: Forecaster) -> tuple[Panel, Backtest | None]:
    """The history to forecast from, and how the last forecasts did. New rows update the model."""
    held, fitted, update = forecaster.history_, forecaster.fitted_, cfg["update"]
    # The tables may be read twice, and standard input can be read only once.
    table, *extra = map(load, [cfg.data.path, *as_list(cfg.data.extra)])
    read = partial(conform, held.schema, table, extra=extra, reading=reading_options(cfg))
    if update is None:
        data = _if_whole_history(read, held, fitted, saving=cfg.save is not None)
    else:
        data = None if update else read()
    if data is None:
        forecaster.update(table, **read.keywords)
        return forecaster.history_, forecaster.last_forecasts_
    note = Notice("whole_history", "Took the table as the whole history.")
    if absent := sorted(_ids(held) - _ids(data) - {None}, key=str):
        template = "Skipped series {series}: the table lacks them, and so would a saved model."
        data.warnings.append(Notice("skipped", template, absent))
    data = replace(data, notes=[*data.notes, note])
    if data.row_order or held.schema.time is None:
        return data, None
    return reviewed(fitted, held, data, forecaster.request())


def _if_whole_history(
    read: Callable[[], Panel], held: Panel, fitted: Fitted, saving: bool
) -> Panel | None:
    """None for new rows. To be saved in place of the `held` history, it must lose nothing of it."""
    if saving and held.schema.time is not None:
        return None
    try:
        data = read()
    except LagwiseError:
        # New rows need less: they may have no target, or lack what the model holds.
        return None
    if not stands_alone(held, [data], fitted):
        return None
    if not saving or holds_all_of(held, data):
        return data
    if _ids(held) & _ids(data):
        raise LagwiseError(
            "The table has no times, and lacks rows that the model holds. Say what is to be saved: "
            "--update true adds its rows to those, and --update false puts it in their place."
        )
    return None


def _ids(panel: Panel) -> set[SeriesId]:
    return {series.id for series in panel.series}


def _save(forecaster: Forecaster, history: Panel, path: Path, before: object) -> None:
    """`before` is the stamp that the file had when this command began."""
    if history is not forecaster.history_:
        forecaster.adopt(forecaster.fitted_, history)
    content = forecaster.file_content()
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
