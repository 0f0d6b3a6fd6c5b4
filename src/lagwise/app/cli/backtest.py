"""`lagwise backtest`: rolling validation."""

from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from lagwise.app.cli.compare import HELD_OUT_ERRORS, write_errors
from lagwise.app.cli.folder import CONFIG_FILE, METRICS_FILE, SERIES_SCORES, RunFolder
from lagwise.app.cli.options import (
    claim_folder,
    fetch_pretrained,
    load_data,
    make_forecaster,
    scored_sums,
    summing_of,
    write_output,
)
from lagwise.app.cli.terminal import Terminal, show_steps
from lagwise.app.cli.watching import RunMonitor
from lagwise.core.errors import LagwiseError
from lagwise.data.schema import with_id_columns
from lagwise.io.writing import csv_text
from lagwise.report import summary
from lagwise.report.accuracy import Accuracy

TABLES = ("backtest.csv", "scores_by_step.csv", "scores_by_origin.csv", SERIES_SCORES, "totals.csv")


def run(cfg: DictConfig, folder: Path, quiet: bool = False) -> None:
    """It has no validation error: all its scores come from the test tail."""
    if cfg.resume is not None:
        raise LagwiseError("A backtest keeps no checkpoints, so it cannot be resumed.")
    if cfg.data.batch_rows is not None:
        raise LagwiseError("A backtest reads its table whole. `lagwise train` scores in batches.")
    results = RunFolder(folder, (CONFIG_FILE, METRICS_FILE, *TABLES, HELD_OUT_ERRORS))
    claim_folder(cfg, results)
    terminal, forecaster = Terminal(quiet), make_forecaster(cfg)
    monitor = RunMonitor(folder, terminal.console, cfg.checkpoint_seconds)
    monitor.checkpoints = None
    with monitor.phase("data", "Preparing the data"):
        data, test = load_data(cfg)
        sums = scored_sums(cfg, summing_of(cfg, data, forecaster.plan()), data)
    totals = vars(sums) if sums else {}
    for note in data.notes:
        terminal.note(note)
    fetch_pretrained(forecaster.plan())
    with results.superseding(), terminal.holding_warnings(data.warnings):
        with monitor.phase("backtest", "Backtesting"):
            result = forecaster.backtest(data, test=test, monitor=monitor, **cfg.backtest, **totals)
        accuracy = Accuracy.of(result, data)
        results.write(CONFIG_FILE, OmegaConf.to_yaml(cfg))
        by_series = with_id_columns(result.by_series, data.schema)
        tables = (result.forecasts, result.by_step, result.by_origin, by_series, result.totals)
        for name, table in zip(TABLES, tables, strict=True):
            if table is not None:
                results.write(name, csv_text(table))
        write_errors(results, accuracy)
        results.finish(accuracy.summary if accuracy else result.summary())
    terminal.wrap(*summary.judgement(accuracy, cfg.point))
    show_steps(terminal, accuracy)
    terminal.warn(terminal.held)
    terminal.say(f"{len(result.by_origin):,} origins. Results are in {folder}", style="bold")
    if cfg.out is not None:
        write_output(cfg.out, result.forecasts)
