"""One training run: score on the held-out tail, fit on everything, forecast, and write it all."""

import shlex
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from lagwise.app.batches import discard_batches
from lagwise.cli.batch_run import (
    BATCH_FILES,
    copy_forecast,
    through_batches,
    training_data,
)
from lagwise.cli.config import (
    OUTPUTS,
    fetch_pretrained,
    file_name,
    large_table,
    make_forecaster,
    plain,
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
from lagwise.cli.output import claim_folder, write_output
from lagwise.cli.screen import show_ending, show_forecast
from lagwise.cli.terminal import Terminal
from lagwise.cli.totals import asks_for_totals, scored_sums, summing_of
from lagwise.cli.watching import RunMonitor
from lagwise.data.panel import Panel
from lagwise.data.roles import as_list
from lagwise.data.writing import csv_text
from lagwise.errors import LagwiseError, printable, require_flag, require_number
from lagwise.fitting.backtest import Schedule, beside_saved, hold_out
from lagwise.forecaster import Forecaster
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.origin import ending_at
from lagwise.forecasting.tables import selection_table
from lagwise.regression.model import NoDerivatives
from lagwise.report import summary
from lagwise.report.findings import Findings
from lagwise.runtime.progress import begin_stage

if TYPE_CHECKING:
    from lagwise.report import Report

TABLES = (
    *("forecast.csv", "explanation.csv", "in_sample.csv", "anomalies.csv"),
    *("totals.csv", "sample.csv", "selection.csv", "holdout_selection.csv", "sensitivity.csv"),
)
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
        plan, schedule, panel = forecaster.plan(), Schedule(test), data
        schedule.check()
        plan.require_rows(panel)
        ending_at(panel, cfg.origin, [])
        if test:
            schedule.testable(panel, plan, [])
        summing = summing_of(cfg, panel, plan)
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
                    request, sums = forecaster.request(), scored_sums(cfg, summing, panel)
                    scored, holdout = hold_out(panel, plan, test, request, monitor, sums)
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
                    terminal.held.clear()  # Those of the sample give way to those of all series.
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
    if cfg.out is not None and batches:
        copy_forecast(results, cfg.out)
    elif cfg.out is not None:
        if "forecast.csv" not in tables:
            raise LagwiseError(f"There is no forecast to write to {cfg.out}: see data.future.")
        write_output(cfg.out, tables["forecast.csv"])
    return scored.validation_error


def _run_folder(cfg: DictConfig, folder: Path, batched: bool, resumed: bool) -> RunFolder:
    """It claims no name that the config rules out, since the user may have a file of it."""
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
    told = {printable(warning) for warning in warnings}
    return {
        "warnings": warnings
        + [text for text in dict.fromkeys(terminal.held) if printable(text) not in told],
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
