"""`lagwise backtest`: rolling validation."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from lagwise.cli.config import fetch_pretrained, load_data, make_forecaster, plain
from lagwise.cli.folder import CONFIG_FILE, METRICS_FILE, RunFolder
from lagwise.cli.sweep import run_or_sweep
from lagwise.core.errors import LagwiseError

TABLES = ("backtest.csv", "scores_by_step.csv", "scores_by_origin.csv", "totals.csv")


def main(arguments: Sequence[str]) -> int:
    run_or_sweep("backtest", backtest, arguments)
    return 0


def backtest(cfg: DictConfig, folder: Path, quiet: bool = False) -> None:
    """It returns no validation error: all its scores come from the test tail."""
    # Only now, so that a mistyped option is refused at once.
    from lagwise.cli.output import claim_folder, write_output
    from lagwise.cli.terminal import Terminal
    from lagwise.cli.totals import scored_sums, summing_of
    from lagwise.cli.watching import RunMonitor
    from lagwise.io.writing import csv_text
    from lagwise.report import summary
    from lagwise.report.accuracy import Accuracy
    from lagwise.report.summary import held_out_totals

    if cfg.resume is not None:
        raise LagwiseError("A backtest keeps no checkpoints, so it cannot be resumed.")
    if cfg.data.batch_rows is not None:
        raise LagwiseError("A backtest reads its table whole. `lagwise train` scores in batches.")
    results = RunFolder(folder, (CONFIG_FILE, METRICS_FILE, *TABLES))
    claim_folder(cfg, results)
    terminal, forecaster = Terminal(quiet), make_forecaster(cfg)
    monitor = RunMonitor(folder, terminal, cfg.checkpoint_seconds)
    monitor.checkpoints = None
    with monitor.phase("data", "Preparing the data."):
        data, test = load_data(cfg)
        sums = scored_sums(cfg, summing_of(cfg, data, forecaster.plan()), data)
    options = plain(cfg, "backtest") | ({"over": sums.over, "by": sums.by} if sums else {})
    for note in data.notes:
        terminal.note(note)
    fetch_pretrained(forecaster)
    with results.superseding(), terminal.holding_warnings(data.warnings):
        with closing(monitor), monitor.phase("backtest", "Backtesting."):
            result = forecaster.backtest(data, test=test, monitor=monitor, **options)
        accuracy = Accuracy(result, data.schema.targets[0], len(data.series) > 1)
        scores = accuracy.summary
        results.write(CONFIG_FILE, OmegaConf.to_yaml(cfg))
        tables = (result.forecasts, result.by_step, result.by_origin, result.totals)
        for name, table in zip(TABLES, tables, strict=True):
            if table is not None:
                results.write(name, csv_text(table))
        results.finish(scores)
    if accuracy.error("forecast") is not None:
        terminal.wrap(summary.verdict(accuracy))
        terminal.wrap(summary.doubts(accuracy, forecaster.point))
        terminal.wrap(held_out_totals(accuracy))
    terminal.steps(scores)
    terminal.warn(terminal.held)
    terminal.say(f"{len(result.by_origin):,} origins. Results are in {folder}", style="bold")
    if cfg.out is not None:
        write_output(cfg.out, result.forecasts)
