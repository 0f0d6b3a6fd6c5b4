"""One training run: score on the held-out tail, fit on everything, forecast, and write it all."""

import math
import shlex
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from lagwise import __version__
from lagwise.app.batches import Batches, LargeTable, discard_batches, fingerprint
from lagwise.app.forecaster import Forecaster
from lagwise.app.run import BASELINES, BatchResults, BatchWork, Scoring, Wanted
from lagwise.cli.config import (
    OUTPUTS,
    fetch_pretrained,
    file_name,
    large_table,
    load_data,
    make_forecaster,
    plain,
    reading_options,
    shareable,
)
from lagwise.cli.folder import (
    CHECKPOINTS,
    CONFIG_FILE,
    METRICS_FILE,
    MODEL_FILE,
    REPORT_FILE,
    RunFolder,
)
from lagwise.cli.output import claim_folder, require_parquet, write_output
from lagwise.cli.screen import show_ending, show_forecast
from lagwise.cli.terminal import Terminal
from lagwise.cli.totals import asks_for_totals, scored_sums, summing_of
from lagwise.cli.watching import RunMonitor
from lagwise.core.errors import LagwiseError, printable, require_flag, require_number
from lagwise.core.files import replacing
from lagwise.core.names import require_name
from lagwise.core.parallel import Compute
from lagwise.core.progress import Monitor, begin_stage
from lagwise.data.columns import as_list
from lagwise.data.panel import Panel
from lagwise.ensemble.schedule import Schedule, beside_saved, end_of_training, hold_out
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.prediction import ending_at
from lagwise.forecasting.tables import selection_table
from lagwise.io.writing import csv_text
from lagwise.regression.model import NoDerivatives
from lagwise.report import summary
from lagwise.report.accuracy import coverage_in
from lagwise.report.findings import Findings
from lagwise.report.sentences import held, number

if TYPE_CHECKING:
    from lagwise.report import Report

TABLES = (
    *("forecast.csv", "explanation.csv", "in_sample.csv", "anomalies.csv"),
    *("totals.csv", "sample.csv", "selection.csv", "holdout_selection.csv", "sensitivity.csv"),
)
BATCH_TABLES = ("forecast", "explanation", "totals", "sample", "scores")
WARNINGS_FILE = "warnings.csv"
BATCH_FILES = (*(f"{name}.parquet" for name in BATCH_TABLES), WARNINGS_FILE)
# A longer explanation is written without its zeros, which are often most of it.
LONG_EXPLANATION = 100_000


def train(
    cfg: DictConfig, folder: Path, quiet: bool = False, resumed: bool = False
) -> float | None:
    """Returns the validation error, which never saw the held-out tail."""
    terminal, forecaster = Terminal(quiet), make_forecaster(cfg)
    for key in ("report", "explanation", "details"):
        require_flag(key, cfg[key])
    require_number("checkpoint_seconds", cfg.checkpoint_seconds)
    needs_all = {"data.hierarchy": cfg.data.hierarchy is not None, "shared=false": not cfg.shared}
    table = large_table(cfg, as_list(plain(cfg, "data.id")), needs_all)
    results = _run_folder(cfg, folder, table is not None, resumed)
    claim_folder(cfg, results, resumed)
    monitor = RunMonitor(folder, terminal, cfg.checkpoint_seconds)
    with monitor.phase("data", "Preparing the data."), training_data(cfg, folder, table) as loaded:
        (data, test, batches), compute = loaded, forecaster.trainer
        if batches:
            # It is the batches that are spread, and not the fit.
            forecaster.set_params(trainer=replace(compute, jobs=1, ray=None))
        plan, schedule = forecaster.plan(), Schedule(test)
        schedule.check()
        plan.require_rows(data)
        ending_at(data, cfg.origin, [])
        if test:
            schedule.testable(data, plan, [])
        summing = summing_of(cfg, data, plan)
    for note in data.notes:
        terminal.note(note, style="dim")
    terminal.warn(filter(None, [plan.unsavable]))
    fetch_pretrained(forecaster)

    with results.superseding(), closing(monitor), terminal.holding_warnings(data.warnings):
        if not resumed:
            results.write(CONFIG_FILE, OmegaConf.to_yaml(cfg))
        try:
            holdout = None
            if test:
                with monitor.phase("holdout", "Fitting without the held-out tail, to score it."):
                    request, sums = forecaster.request(), scored_sums(cfg, summing, data)
                    scored, holdout = hold_out(data, plan, test, request, monitor, sums)
            with monitor.phase("final", "Fitting on all the data."):
                forecaster.fit(data, monitor=monitor)
            if holdout is None:
                scored = forecaster.fitted_
            else:
                holdout = beside_saved(holdout, scored, forecaster.fitted_)
            # The model comes first, as the costliest to lose, and the scores last, to mark the end.
            if not plan.unsavable:
                results.write(MODEL_FILE, forecaster.file_content())
            findings, of_all = _findings(cfg, folder, forecaster, data), dict[str, Any]()
            findings = replace(findings, backtest=holdout, scored=scored, summing=summing)
            if batches:
                with monitor.phase("batches", "Forecasting every series."):
                    terminal.held.clear()  # The warnings of all series replace the sample's.
                    findings, of_all = through_batches(
                        cfg, results, batches, findings, test, compute, monitor
                    )
        except KeyboardInterrupt:
            terminal.say(f"To go on from here, run lagwise train resume={folder}")
            raise
        with monitor.phase("results", "Preparing the results."):
            scores = _scores(forecaster, scored, findings) | of_all
            tables = _tables(cfg, forecaster, findings)
            if holdout is not None:
                tables["holdout_selection.csv"] = selection_table(scored, data.schema)
            begin_stage("writing tables")
            for name, rows in tables.items():
                results.write(name, csv_text(rows))
            begin_stage("drawing the report")
            report = _report(findings, terminal) if cfg.report else None
            if report:
                results.write(REPORT_FILE, report.html)
                monitor.log_pictures(report.pictures)
            monitor.log_results(_settings(cfg, forecaster, data), scores)
            results.finish(scores | _notices(findings, terminal))
    discard_batches(folder / CHECKPOINTS)

    if not quiet:
        show_forecast(terminal, findings, asks_for_totals(cfg))
        if cfg.details:
            terminal.steps(scores, tables["selection.csv"])
            terminal.table(*summary.leaderboard(findings))
        show_ending(terminal, findings, results, shorten=not cfg.details)
    # Last, so that a file that cannot be written does not cost the run.
    if cfg.out is not None:
        if batches:
            copy_forecast(results, cfg.out)
        elif "forecast.csv" in tables:
            write_output(cfg.out, tables["forecast.csv"])
        else:
            raise LagwiseError(f"There is no forecast to write to {cfg.out}: see data.future.")
    return scored.validation_error


def _run_folder(cfg: DictConfig, folder: Path, batched: bool, resumed: bool) -> RunFolder:
    """Claims only the file names that this config can write: the others may be the user's."""
    every = (CONFIG_FILE, METRICS_FILE, MODEL_FILE, REPORT_FILE, *TABLES, *BATCH_FILES)
    asked = {
        "config": not resumed,
        "report": cfg.report,
        "explanation": cfg.explanation,
        "sample": cfg.sample.paths,
        "totals": cfg.totals.over or asks_for_totals(cfg),
        "holdout_selection": cfg.data.test != 0,
    }
    names = (name for name in every if batched or name not in BATCH_FILES)
    return RunFolder(folder, [name for name in names if asked.get(Path(name).stem, True)], every)


def _scores(final: Forecaster, scored: Fitted, findings: Findings) -> dict[str, Any]:
    scores: dict[str, Any] = {
        "validation_error": scored.validation_error,
        "choices": final.choices_,
    }
    if (holdout := findings.backtest) is None:
        return scores
    held_out = findings.accuracy.summary if findings.accuracy else holdout.summary()
    return scores | {"holdout_choices": scored.choices} | held_out


def _notices(findings: Findings, terminal: Terminal) -> dict[str, Any]:
    """All that the terminal shows: the warnings' texts, and each notice with all its series."""
    warnings = [
        *summary.warnings(findings),
        *([] if findings.forecast is not None else findings.prediction_warnings),
    ]
    levels = {"note": findings.data.notes, "warning": warnings}
    listed = {printable(warning) for warning in warnings}
    return {
        "warnings": warnings
        + [text for text in dict.fromkeys(terminal.held) if printable(text) not in listed],
        "notices": [
            {
                "kind": notice.kind,
                "level": level,
                "ids": [id for id in notice.series if id is not None],
                "text": notice,
            }
            for level, notices in levels.items()
            for notice in notices
        ],
    }


def _findings(cfg: DictConfig, folder: Path, forecaster: Forecaster, data: Panel) -> Findings:
    # A path below outputs/ gives nothing away.
    shown = str(folder) if folder.parts[:1] == (OUTPUTS,) else file_name(folder)
    repeat = ["lagwise", "train", "--config-dir", shown, "--config-name", CONFIG_FILE]
    return Findings(
        forecaster.fitted_,
        replace(data, warnings=forecaster.history_.warnings),
        request=forecaster.request(),
        seed=forecaster.seed,
        settings=shareable(cfg),
        command=shlex.join(repeat),
        origin=cfg.origin,
    )


def _tables(cfg: DictConfig, forecaster: Forecaster, findings: Findings) -> dict[str, pd.DataFrame]:
    data, tables = findings.data, {"selection.csv": forecaster.selection_}
    tables["in_sample.csv"] = findings.in_sample.table
    tables["anomalies.csv"] = findings.in_sample.anomalies
    with suppress(NoDerivatives):
        tables["sensitivity.csv"] = forecaster.sensitivity(data)
    if findings.forecast is None or data.is_sample:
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


def _report(findings: Findings, terminal: Terminal) -> "Report | None":
    """A fault in drawing costs the report, and never the run."""
    try:
        from lagwise.report import Report

        return Report.of(findings)
    except Exception as fault:
        terminal.held.append(
            f"The report could not be drawn ({fault!r}). All other results are saved."
        )
        return None


def _settings(cfg: DictConfig, forecaster: Forecaster, data: Panel) -> dict[str, Any]:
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


@contextmanager
def training_data(
    cfg: DictConfig, folder: Path, table: LargeTable | None
) -> Iterator[tuple[Panel, float, Batches | None]]:
    """As `load_data`. Of a large table it is the first batch, and a refusal leaves no copies."""
    if table is None:
        yield *load_data(cfg), None
        return
    # Before the split, which takes minutes.
    require_parquet(cfg.out)
    for role in () if cfg.data.extra else ("target", "known", "past", "static"):
        for name in as_list(plain(cfg, f"data.{role}")):
            require_name(name, table.files.columns, f"data.{role}")
    batches = table.split(as_list(plain(cfg, "data.extra")), cfg.data.future, folder / CHECKPOINTS)
    try:
        first = batches.each[0]
        data, test = load_data(cfg, path=first.table, extra=first.extra, future=first.future)
        if periods := batches.periods(data.schema, reading := reading_options(cfg)):
            data = replace(data, series=first.panel(data.schema, reading, periods).series)
        yield replace(data, is_sample=True), test, replace(batches, events=periods)
    except BaseException:
        if batches.fresh:
            discard_batches(folder / CHECKPOINTS)
        raise


def through_batches(
    cfg: DictConfig,
    folder: RunFolder,
    batches: Batches,
    findings: Findings,
    test: float,
    compute: Compute,
    monitor: Monitor,
) -> tuple[Findings, dict[str, Any]]:
    """Write all series' tables. Returns what to tell of the sample, and the scores of all."""
    summing, scoring = None if findings.summing == "auto" else findings.summing, None
    if findings.backtest and findings.scored:
        scoring = Scoring(findings.scored, test, end_of_training(findings.panel, test))
    tables = ["forecast", "explanation"] if cfg.explanation else ["forecast"]
    work = BatchWork(
        findings.fitted,
        findings.schema,
        reading_options(cfg),
        batches.events,
        findings.request,
        cfg.origin,
        Wanted(tables, summing, **cfg.sample),
        scoring,
    )
    name = fingerprint([], OmegaConf.to_yaml(cfg), __version__)
    results = BatchResults.of(work, batches, name, compute, monitor)
    for table in BATCH_TABLES:
        results.write(table, folder.replacing(f"{table}.parquet"))
    folder.write(WARNINGS_FILE, csv_text(results.warnings_by_batch))
    # Skip group totals: the sample is only part of each group.
    findings = replace(findings, summing=summing and replace(summing, by=None))
    topics = {warning.topic for warning in results.warnings}
    warnings = results.warnings + [
        notice for notice in findings.data.warnings if notice.topic not in topics
    ]
    scope = "The rest of this summary is of the sample that the model was fitted on."
    preface = " ".join(filter(None, [results.words, _held_out(results.scores), scope]))
    findings = replace(findings, data=replace(findings.data, warnings=warnings), preface=preface)
    return findings, {"all_series": {"forecast": results.series, "held_out": results.scores}}


def _held_out(scores: Mapping[str, float]) -> str:
    if "mase" not in scores:
        return ""
    rival = min(BASELINES, key=lambda name: scores.get(f"{name}_mase", math.inf))
    coverage = coverage_in(scores)
    return (
        f"From one held-out origin in each of {scores['series']:,} series, the scaled error (MASE) "
        f"was {number(scores['mase'])}, against {number(scores[f'{rival}_mase'])} for "
        f"{summary.BASELINES[rival]}." + (f" The {held(coverage)}." if coverage else "")
    )


def copy_forecast(folder: RunFolder, out: str) -> None:
    if not (source := folder.path / "forecast.parquet").is_file():
        raise LagwiseError(f"There is no forecast to write to {out}: see data.future.")
    with replacing(out) as temporary:
        shutil.copyfile(source, temporary)
