"""`lagwise backtest`: rolling validation."""

import json
from collections.abc import Sequence
from contextlib import closing

from omegaconf import DictConfig, OmegaConf

from lagwise.cli.config import launch, load_data, make_forecaster, plain, run_folder
from lagwise.cli.folder import CONFIG_FILE, METRICS_FILE
from lagwise.cli.terminal import Terminal
from lagwise.cli.watching import RunMonitor
from lagwise.data.writing import csv_text
from lagwise.files import write_file


def main(arguments: Sequence[str]) -> int:
    launch("backtest", job, arguments)
    return 0


def job(cfg: DictConfig) -> None:
    with run_folder() as folder:
        terminal, forecaster = Terminal(), make_forecaster(cfg)
        data, test = load_data(cfg)
        terminal.say(*data.notes)
        terminal.warn(data.warnings)
        with closing(RunMonitor(folder, terminal, cfg.checkpoint_seconds)) as monitor:
            monitor.checkpoints = None
            with monitor.phase("backtest", "Backtesting."):
                result = forecaster.backtest(
                    data, test=test, monitor=monitor, **plain(cfg, "backtest")
                )
        scores = result.summary()
        write_file(folder / CONFIG_FILE, OmegaConf.to_yaml(cfg))
        write_file(folder / "backtest.csv", csv_text(result.forecasts))
        write_file(folder / "scores_by_step.csv", csv_text(result.by_step))
        write_file(folder / "scores_by_origin.csv", csv_text(result.by_origin))
        write_file(folder / METRICS_FILE, json.dumps(scores, indent=2, allow_nan=False) + "\n")
        terminal.steps(scores)
        terminal.say(f"{len(result.by_origin):,} origins. Results are in {folder}", style="bold")
