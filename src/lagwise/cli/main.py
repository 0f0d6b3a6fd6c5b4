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
from lagwise.cli.arguments import NoSuchKey, is_sweep, only_prints, quote_overrides, require_files
from lagwise.cli.spellings import as_overrides, no_such_option
from lagwise.core.errors import LagwiseError

COMMANDS = ("train", "forecast", "backtest")
USAGE = """\
lagwise: forecast time series far ahead, from the few past values that matter.

  lagwise train cafe.csv --target Cups --horizon 30    fit, score and forecast
  lagwise forecast outputs/RUN new.csv                 go on from new rows
  lagwise backtest cafe.csv --target Cups --refit 10   rolling validation

The table is CSV, text, JSON, a workbook, or a Parquet file or folder of any
size; - is standard input.

What to forecast (train, backtest)
  --target COLUMN    default: the only numeric column
  --horizon N        steps ahead, or 1,10,20 (default: from the frequency)
  --time COLUMN      or its parts, as [yr,mo,dy] (default: detected)
  --id COLUMN        names each of many series
  --frequency STEP   as 15min, 1h, D, W or MS (default: detected)
  --aggregate HOW    combines the rows of a step: sum, mean, last, ...
  --sheet NAME       of a workbook
  --known COLUMN     is known in advance, as a price or a weather forecast
  --past COLUMN      is known only up to the present
  --static COLUMN    has one value for each of many series
  --country CODE     whose public holidays count, as PL or DE-BY
  --extra FILE       further columns, at their own rate
  --ignore PERIODS   no guide to the future, as [[2020-03-01,2020-09-30]]
  --cumulative       the target is a running total: forecast its changes
  --hierarchy LISTS  groups to reconcile with, as [[state],[state,region]]
  --test SHARE       the tail to score on, or a row count, or 0 (default: 0.2)

What to get
  --out FILE         the forecast: .csv, .tsv, .xlsx, .parquet, .json or .jsonl
  --future FILE      the known columns' future, unless the table ends with it
  --levels 80,95     of the prediction intervals
  --quantiles P      as 0.5,0.9
  --point mean       for forecasts that can be added up (default: median)
  --over SPAN        totals over the horizon, cumulative, or by W, MS, QS, YS
  --by COLUMN        totals of groups of series; [] adds them all
  --paths N          so many joint futures
  --origin WHEN      after the last observed value, the end, or a time
  --folder FOLDER    train, backtest: for the results (default: new in outputs)
  --details          train: also the errors and inputs by step, and the members
  --report FILE      forecast: write the HTML report
  --save FILE        forecast: keep the model with the new rows in it

How to fit (train, backtest)
  --model NAME       mlp, linear, knn, mixture, experts, multi_output, lasso,
                     trees, ets, theta, arima
  --members NAME     a further model for the ensemble
  --pretrained NAME  a Chronos model for it, as amazon/chronos-2 or a folder
  --lags N           how far back candidate inputs reach (default: auto)
  --max-inputs N     the most inputs that a step may read
  --strategy NAME    direct, recursive, dirrec
  --selector NAME    sisal, sisal_bootstrap, forward, forward_backward, lasso,
                     none
  --optimizer NAME   auto, lbfgs, adam, lm
  --features NAME    generated inputs, as statistics or haar
  --jobs N           processes for separate fits and batches; -1 for all cores
  --sweep NAME       neurons, weight_decay, horizon, grid, optuna
  --resume FOLDER    go on with a run that was stopped

Repeat an option for several values: --known price --known holiday.
Each is a Hydra override too: --frequency D is data.frequency=D, and so are
data.aggregate=sum, data.sheet=May, horizon=30. `-m model.neurons=4,8` sweeps.
`lagwise train --cfg job` prints every key. With no table, it takes the laser.
"""


@contextmanager
def _any_text_printable() -> Iterator[None]:
    """Redirected output is UTF-8, like every file of a run. A terminal escapes what it lacks."""
    streams = [file for file in (sys.stdout, sys.stderr) if isinstance(file, io.TextIOWrapper)]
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
        arguments = as_overrides(command, arguments)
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
        message = no_such_option(command, error.key) if isinstance(error, NoSuchKey) else error
        print(f"Error: {message}", file=sys.stderr)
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
