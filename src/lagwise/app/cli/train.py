"""`lagwise train`: score on the held-out tail, fit on everything, forecast, and write it all."""

import ctypes
import gc
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from lagwise.app.batches import Batches, BatchWork, LargeTable, Wanted, discard_batches
from lagwise.app.cli.compare import HELD_OUT_ERRORS, VALIDATION_ERRORS, write_errors
from lagwise.app.cli.config import OUTPUTS, compose, default_config, flattened, over_defaults
from lagwise.app.cli.folder import (
    CHECKPOINTS,
    CONFIG_FILE,
    METRICS_FILE,
    MODEL_FILE,
    REPORT_FILE,
    SERIES_SCORES,
    RunFolder,
)
from lagwise.app.cli.options import (
    asked_summing,
    claim_folder,
    fetch_pretrained,
    load_data,
    make_forecaster,
    peaks_of_groups,
    reading_options,
    require_parquet,
    scored_sums,
    shareable,
    summing_of,
    write_output,
)
from lagwise.app.cli.terminal import Terminal, show_ending, show_forecast, show_steps
from lagwise.app.cli.watching import Board, RunMonitor
from lagwise.app.forecaster import Forecaster
from lagwise.core.deadline import seconds_left, time_allowed
from lagwise.core.errors import LagwiseError, require_flag, require_number
from lagwise.core.files import replacing
from lagwise.core.names import require_name
from lagwise.core.parallel import Compute
from lagwise.core.progress import Monitor, begin_stage
from lagwise.data.columns import as_list
from lagwise.data.panel import Panel
from lagwise.data.schema import with_id_columns
from lagwise.ensemble.schedule import Schedule, beside_saved, end_of_training, hold_out, score_once
from lagwise.forecasting.sums import Summing
from lagwise.forecasting.tables import selection_table
from lagwise.forecasting.totals import require_joint_steps
from lagwise.io.writing import csv_text
from lagwise.regression.model import NoDerivatives
from lagwise.report import summary
from lagwise.report.accuracy import coverage_in
from lagwise.report.findings import Findings
from lagwise.report.sentences import held, number
from lagwise.report.workbook import sheets

TABLES = (
    HELD_OUT_ERRORS,
    VALIDATION_ERRORS,
    *("forecast.csv", "explanation.csv", "in_sample.csv", "anomalies.csv"),
    *("totals.csv", "sample.csv", "selection.csv", "holdout_selection.csv", "sensitivity.csv"),
    SERIES_SCORES,
)
BATCH_TABLES = ("forecast", "explanation", "totals", "sample", "scores")
WARNINGS_FILE = "warnings.csv"
BATCH_FILES = (*(f"{name}.parquet" for name in BATCH_TABLES), WARNINGS_FILE)
# A longer explanation is written without its zeros, which are often most of it.
LONG_EXPLANATION = 100_000
# Under a time limit, the two fits get these shares of the time that is left when they begin.
HOLDOUT_TIME, FINAL_TIME = 0.3, 0.5


def run(cfg: DictConfig, folder: Path, quiet: bool = False, resumed: bool = False) -> None:
    with time_allowed((forecaster := make_forecaster(cfg)).time_limit):
        _run(cfg, forecaster, folder, quiet, resumed)


def _run(cfg: DictConfig, forecaster: Forecaster, folder: Path, quiet: bool, resumed: bool) -> None:
    terminal = Terminal(quiet)
    for key in ("report", "explanation", "details"):
        require_flag(key, cfg[key])
    require_number("checkpoint_seconds", cfg.checkpoint_seconds)
    needs_all = {"data.hierarchy": cfg.data.hierarchy is not None, "shared=false": not cfg.shared}
    needs_all |= peaks_of_groups(cfg)
    table = LargeTable.of(cfg.data.path, cfg.data.batch_rows, as_list(cfg.data.id), needs_all)
    results = _run_folder(cfg, folder, table is not None, resumed)
    claim_folder(cfg, results, resumed)
    monitor = RunMonitor(folder, terminal.console, cfg.checkpoint_seconds)
    compute, request = forecaster.trainer, forecaster.request()
    if table:
        # It is the batches that are spread, and not the fit.
        forecaster.trainer = replace(compute, jobs=1, ray=None)
    plan = forecaster.plan()
    with (
        monitor.phase("data", "Preparing the data"),
        _training_data(cfg, folder / CHECKPOINTS, table) as (data, test, batches),
    ):
        schedule = Schedule.of(test)
        plan.require_rows(data)
        if summing := summing_of(cfg, data, plan):
            # The summary shows a total's interval, even where no table has one.
            require_joint_steps(plan.outputs(data.schema))
        if test:
            schedule.testable(data, plan, [])
    for note in data.notes:
        terminal.note(note, style="dim")
    terminal.warn(filter(None, [plan.unsavable]))
    fetch_pretrained(plan)

    with results.superseding(), terminal.holding_warnings(data.warnings):
        if not resumed:
            results.write(CONFIG_FILE, OmegaConf.to_yaml(cfg))
        scored = holdout = None
        of_all: dict[str, Any] = {}
        try:
            if test:
                with (
                    monitor.phase("holdout", "Fitting without the held-out tail, to score it"),
                    time_allowed(HOLDOUT_TIME * seconds_left()),
                ):
                    sums = scored_sums(cfg, summing, data)
                    scored, holdout = hold_out(data, plan, test, request, monitor, sums)
            with (
                monitor.phase("final", "Fitting on all the data"),
                time_allowed(FINAL_TIME * seconds_left()),
            ):
                fitted = forecaster.fit(data, monitor=monitor).fitted_
            scored = scored or fitted
            # The model comes first, as the costliest to lose, and the scores last, to mark the end.
            if not plan.unsavable:
                results.write(MODEL_FILE, forecaster.file_content())
            findings = Findings(
                fitted,
                replace(data, warnings=forecaster.history_.warnings),
                holdout and beside_saved(holdout, scored, fitted),
                forecaster.request(),
                cfg.seed,
                settings=OmegaConf.to_yaml(shareable(cfg)),
                command=_repeating_command(folder),
                origin=cfg.origin,
                scored=scored,
                summing=summing,
                source=shareable(cfg).data.path,
            )
            if batches:
                with monitor.phase("batches", "Forecasting every series"):
                    _release_memory()
                    terminal.held.clear()  # The warnings of all series replace the sample's.
                    findings, of_all = _through_batches(
                        cfg, results, batches, findings, summing, test, compute, monitor
                    )
        except KeyboardInterrupt:
            terminal.say(f"To go on from here, run lagwise train resume={folder}")
            raise
        with monitor.phase("results", "Preparing the results"):
            scores: dict[str, Any] = {
                "validation_error": scored.validation_error,
                "choices": fitted.choices,
            }
            tables = _tables(cfg, forecaster, findings)
            if findings.backtest:
                scores["holdout_choices"] = scored.choices
                accuracy = findings.accuracy
                scores |= accuracy.summary if accuracy else findings.backtest.summary()
                tables["holdout_selection.csv"] = selection_table(scored, data.schema)
                tables[SERIES_SCORES] = with_id_columns(findings.backtest.by_series, data.schema)
            begin_stage("writing tables")
            write_errors(results, findings.accuracy, *scored.ensembles.values())
            for name, rows in tables.items():
                results.write(name, csv_text(rows))
            if cfg.report:
                _write_report(findings, results, monitor.board, terminal)
            horizon = forecaster.horizon or len(plan.steps_for(data.schema))
            settings = _hyperparameters(cfg, horizon=horizon, lags=forecaster.lags)
            monitor.board.log_results(settings, scores)
            results.finish(scores | of_all | _notices(findings, terminal))
    discard_batches(folder / CHECKPOINTS)

    if not quiet:
        show_forecast(terminal, findings, asked_summing(cfg, data.schema) is not None)
        if cfg.details:
            show_steps(terminal, findings.accuracy, findings)
            terminal.table(*summary.leaderboard(findings))
        show_ending(terminal, findings, results, shorten=not cfg.details)
    # Last, so that a file that cannot be written does not cost the run.
    if cfg.out is not None:
        _write_out(cfg.out, results, tables, findings)


def resume(arguments: Sequence[str]) -> None:
    """The rest of a run that was stopped."""
    if len(arguments) > 1:
        raise LagwiseError("resume= takes no other option: the run keeps its own settings.")
    folder = Path(compose("train", arguments).resume or ".").expanduser()
    cfg = _saved_config(folder)
    if (folder / METRICS_FILE).is_file():
        print(f"The run in {folder} is already finished.")
    else:
        run(cfg, folder, resumed=True)


def _saved_config(folder: Path) -> DictConfig:
    path = folder / CONFIG_FILE
    if not path.is_file():
        job = min(folder.glob(f"[0-9]*/{CONFIG_FILE}"), default=None)
        hint = f" Name one run or job, such as resume={job.parent}" if job else ""
        raise LagwiseError(f"There is no run to resume in {folder}: it has no {CONFIG_FILE}.{hint}")
    try:
        cfg: Any = OmegaConf.load(path)
    except Exception as error:  # Arbitrary bytes fail in arbitrary ways.
        raise LagwiseError(f"Cannot resume: {path} is damaged or unreadable.") from error
    match cfg:
        case {"data": DictConfig(), "model": DictConfig()}:
            return over_defaults(cfg, default_config("train").values)
    raise LagwiseError(f"Cannot resume: {path} is not the whole config of a run.")


def _run_folder(cfg: DictConfig, folder: Path, batched: bool, resumed: bool) -> RunFolder:
    """Claims only the file names that this config can write: the others may be the user's."""
    every = (CONFIG_FILE, METRICS_FILE, MODEL_FILE, REPORT_FILE, *TABLES, *BATCH_FILES)
    asked = {
        "config": not resumed,
        "report": cfg.report,
        "explanation": cfg.explanation,
        "sample": cfg.sample.paths,
        "totals": cfg.totals.over or cfg.totals.by is not None,
        "holdout_selection": cfg.data.test != 0,
        "scores_by_series": cfg.data.test != 0,
    }
    names = (name for name in every if batched or name not in BATCH_FILES)
    return RunFolder(folder, [name for name in names if asked.get(Path(name).stem, True)], every)


def _notices(findings: Findings, terminal: Terminal) -> dict[str, Any]:
    """All that the terminal shows: the warnings' texts, and each notice with all its series."""
    warnings = summary.warnings(findings)
    notices = [note.plain("note") for note in findings.data.notes]
    notices += [warning.plain("warning") for warning in warnings]
    return {"warnings": list(dict.fromkeys([*warnings, *terminal.held])), "notices": notices}


def _repeating_command(folder: Path) -> str:
    # A path below outputs/ gives nothing away.
    shown = str(folder) if folder.is_relative_to(OUTPUTS) else folder.name or "."
    return f"lagwise train --config-dir {shlex.quote(shown)} --config-name {CONFIG_FILE}"


def _tables(cfg: DictConfig, forecaster: Forecaster, findings: Findings) -> dict[str, pd.DataFrame]:
    tables = {
        "selection.csv": forecaster.selection_,
        "in_sample.csv": findings.in_sample.table,
        "anomalies.csv": findings.in_sample.anomalies,
    }
    with suppress(NoDerivatives):
        tables["sensitivity.csv"] = forecaster.sensitivity(findings.data)
    if findings.forecast is None or findings.data.is_sample:
        return tables
    unasked = findings.shown.quantiles.keys() - findings.request.quantiles.keys()
    for name, table in {"forecast.csv": findings.forecast, "totals.csv": findings.totals}.items():
        if table is not None:
            tables[name] = table.drop(columns=list(unasked))
    if cfg.explanation and (explanation := findings.contributions) is not None:
        short = len(explanation) <= LONG_EXPLANATION
        tables["explanation.csv"] = explanation[short | (explanation["contribution"] != 0)]
    if cfg.sample.paths:
        tables["sample.csv"] = findings.outlook.sample(**cfg.sample)
    return tables


def _write_report(findings: Findings, results: RunFolder, board: Board, terminal: Terminal) -> None:
    """A fault in drawing costs the report, and never the run."""
    begin_stage("drawing the report")
    try:
        from lagwise.report.page import Report

        report = Report.of(findings)
    except Exception as fault:
        terminal.held.append(
            f"The report could not be drawn ({fault!r}). All other results are saved."
        )
    else:
        results.write(REPORT_FILE, report.html)
        board.log_pictures(report.pictures)


def _hyperparameters(cfg: DictConfig, **resolved: object) -> dict[str, Any]:
    """Flat and plain, under the names that the command line has for them."""
    config: Any = OmegaConf.to_object(cfg)
    settings = {}
    for key, value in flattened(config | resolved).items():
        if key.endswith("._target_"):
            key, value = key.removesuffix("._target_"), value.rpartition(".")[2]
        settings[key] = value if isinstance(value, int | float) else str(value)
    return settings


def _write_out(
    out: str, results: RunFolder, tables: Mapping[str, pd.DataFrame], findings: Findings
) -> None:
    if "forecast.csv" in tables:
        write_output(out, tables["forecast.csv"], partial(sheets, findings))
    elif "forecast.parquet" in results.written:
        with replacing(out) as temporary:
            shutil.copyfile(results.path / "forecast.parquet", temporary)
    else:
        raise LagwiseError(f"There is no forecast to write to {out}: see data.future.")


@contextmanager
def _training_data(
    cfg: DictConfig, checkpoints: Path, table: LargeTable | None
) -> Iterator[tuple[Panel, float, Batches | None]]:
    """As `load_data`. Of a large table it is the first batch, and a refusal leaves no copies."""
    if table is None:
        yield *load_data(cfg), None
        return
    # Before the split, which takes minutes.
    require_parquet(cfg.out)
    for role in () if cfg.data.extra else ("target", "known", "past", "static"):
        for name in as_list(cfg.data[role]):
            require_name(name, table.files.columns, f"data.{role}")
    batches = table.split(as_list(cfg.data.extra), cfg.data.future, checkpoints)
    try:
        first = batches.each[0]
        data, test = load_data(cfg, path=first.table, extra=first.extra, future=first.future)
        if periods := batches.periods(data.schema, reading := reading_options(cfg)):
            data = replace(data, series=first.panel(data.schema, reading, periods).series)
        yield replace(data, is_sample=True, planned=()), test, replace(batches, events=periods)
    except BaseException:
        if batches.fresh:
            discard_batches(checkpoints)
        raise


def _through_batches(
    cfg: DictConfig,
    folder: RunFolder,
    batches: Batches,
    findings: Findings,
    summing: Summing | None,
    test: float,
    compute: Compute,
    monitor: Monitor,
) -> tuple[Findings, dict[str, Any]]:
    """Write all series' tables. Returns what to tell of the sample, and the scores of all."""
    tables = ["forecast", "explanation"] if cfg.explanation else ["forecast"]
    work = BatchWork(
        findings.fitted,
        findings.schema,
        reading_options(cfg),
        batches.events,
        findings.request,
        cfg.origin,
        Wanted(tables, summing, **cfg.sample),
    )
    if findings.backtest and findings.scored:
        earliest = end_of_training(findings.data, test)
        work.score = partial(score_once, findings.scored, test=test, earliest=earliest)
    results = work.on(batches, cfg, compute, monitor)
    for table in BATCH_TABLES:
        results.write(table, folder.replacing(f"{table}.parquet"))
    folder.write(WARNINGS_FILE, csv_text(results.warnings_by_batch))
    warnings = results.warnings + summary.not_yet_said(findings.data.warnings, results.warnings)
    findings = replace(
        findings,
        data=replace(findings.data, warnings=warnings),
        # Skip group totals: the sample is only part of each group.
        summing=summing and replace(summing, by=None),
        preface=f"{results}{_held_out(results.scores)} The rest of this summary is of the sample "
        "that the model was fitted on.",
    )
    return findings, {"all_series": {"forecast": results.series, "held_out": results.scores}}


def _release_memory() -> None:
    """What the fits left in cycles, and in the C library's heap, would stay beside the workers."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError):  # Only GNU's library has it.
            ctypes.CDLL(None).malloc_trim(0)


def _held_out(scores: Mapping[str, float]) -> str:
    if "mase" not in scores:
        return ""
    rival = min((name for name in scores if name.endswith("_mase")), key=scores.__getitem__)
    coverage = coverage_in(scores)
    return (
        f" From one held-out origin in each of {scores['series']:,} series, the scaled error "
        f"(MASE) was {number(scores['mase'])}, against {number(scores[rival])} for "
        f"{summary.in_words(rival.removesuffix('_mase'))}."
        + (f" The {held(coverage)}." if coverage else "")
    )
