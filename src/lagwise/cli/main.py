"""The `lagwise` command. It imports little, so that help and refusals come at once."""

import atexit
import gc
import io
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from lagwise import __version__
from lagwise.cli.arguments import is_sweep, only_prints, quote_overrides, require_files
from lagwise.errors import LagwiseError

COMMANDS = ("train", "forecast", "backtest")
USAGE = """\
lagwise: forecast time series far ahead, from the few past values that matter.

  lagwise train                                     the built-in laser series
  lagwise train data.path=load.csv data.target=load horizon=24
  lagwise train -m model.neurons=4,8,16             a sweep
  lagwise train sweep=neurons                       or weight_decay, horizon, grid, optuna
  lagwise train resume=outputs/RUN                  go on with a run that was stopped
  lagwise forecast run=outputs/RUN [data.path=newer.csv] [data.future=FILE] [out=FILE]
  lagwise backtest data.path=load.csv horizon=24 [backtest.refit=10]

In a clone, `python train.py ...` is `lagwise train ...`. Runs go to ./outputs.

  data.path     the table to read: CSV, text, JSON, a workbook or Parquet; - for standard input
  data.target   what to forecast (default: the only numeric column)
  data.time     the time column (default: detected, or else row order)
  data.known    columns known in advance, as [holiday,temperature]
  data.past     columns known only up to the present
  data.static   columns with one value for each of many series
  data.country  whose public holidays are known inputs, as PL or DE-BY
  data.extra    further files, each at its own rate
  data.id       the column or columns that name each of many series
  data.ignore   periods that are no guide to the future, as [[2020-03-01,2020-09-30]]
  data.cumulative  true forecasts the change in each step of a running total
  data.test     the tail held out for scoring: a share, a row count, or 0 (default: 0.2)
  horizon       24 for steps 1 to 24, or [1,10,20] (default: from the frequency)
  lags          how far back candidate inputs reach (default: auto)
  strategy      direct, recursive, dirrec
  selector      sisal, sisal_bootstrap, forward, forward_backward, lasso, none
  model         mlp, linear, knn, mixture, experts, multi_output, lasso, trees, ets, theta, arima
  members       further models for the ensemble, as [trees,knn]
  pretrained    a Chronos model for it, as amazon/chronos-2 or a folder
  optimizer     auto, lbfgs, adam, lm
  features      generated inputs, as [statistics,haar]
  origin        forecast after the last observed value, the end of the rows, or a time
  levels        of the prediction intervals (default: [80,95])
  quantiles     of the forecast, as [0.5,0.9]
  point         median, or mean for forecasts that can be added up
  max_inputs    the most inputs that a step may read
  recipe.prune  false keeps every input that the selector chose
  details       true also prints the errors and the kept inputs by step, and the leaderboard
  out           a file for the forecast: .csv, .tsv, .xlsx, .parquet, .json or .jsonl
  seed          default: 0
  trainer.jobs  processes for per-series fits and backtest refits (default: 1; -1 for all cores)
  trainer.ray   the address of a Ray cluster for them instead

`lagwise train --cfg job` prints every setting.
"""


@contextmanager
def _any_text_printable() -> Iterator[None]:
    """Redirected output is UTF-8, like every file of a run. A terminal escapes what it lacks."""
    streams = [one for one in (sys.stdout, sys.stderr) if isinstance(one, io.TextIOWrapper)]
    usual = [(stream.encoding, stream.errors) for stream in streams]
    for stream in streams:
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        yield
    finally:
        for stream, (encoding, errors) in zip(streams, usual, strict=True):
            # It flushes, which fails if the reader of a pipe has gone.
            with suppress(OSError):
                stream.reconfigure(encoding=encoding, errors=errors)


@_any_text_printable()
def main(argv: Sequence[str] | None = None) -> int:
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if {"-h", "--help"} & {command, *arguments}:
        print(USAGE, end="")
        return 0
    if command == "--version":
        print(f"lagwise {__version__}")
        return 0
    try:
        if command not in COMMANDS:
            raise LagwiseError(f"Unknown command {command!r}. Use one of {', '.join(COMMANDS)}.")
        if _implies_sweep(arguments):
            arguments = ["-m", *arguments]
        require_files(arguments)
        if only_prints(arguments):
            from lagwise.cli.config import launch

            launch(command, lambda cfg: None, quote_overrides(arguments))
            return 0
        with _terminable(), _few_collections():
            return import_module(f"lagwise.cli.{command}").main(quote_overrides(arguments))
    except LagwiseError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print("Interrupted.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)


def _implies_sweep(arguments: Sequence[str]) -> bool:
    """Commas in paths and column names are read differently in a sweep, so it must be known now."""
    if is_sweep(arguments) or any(argument.startswith("-") for argument in arguments):
        return False
    values = dict(argument.partition("=")[::2] for argument in arguments)
    return values.get("hydra.mode") == "MULTIRUN" or values.get("sweep", "null") != "null"


@contextmanager
def _few_collections() -> Iterator[None]:
    """Python would search the libraries' objects for garbage many times over, and again at exit."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is what schedulers send. It stops a run just as Ctrl-C does."""


@contextmanager
def _terminable() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual or signal.SIG_DFL)
