"""The `lagwise` command. It imports little, so that help and refusals come at once."""

import atexit
import gc
import io
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from lagwise import __version__
from lagwise.app.cli.arguments import (
    NoSuchKey,
    is_resuming,
    only_prints,
    quote_overrides,
    require_files,
)
from lagwise.app.cli.spellings import add_retrain_hint, as_overrides, no_such_option
from lagwise.core.errors import LagwiseError

if TYPE_CHECKING:
    from omegaconf import DictConfig

# Those that have a config.
COMMANDS = ("train", "forecast", "backtest")
USAGE = """\
lagwise: forecast time series far ahead, from the few past values that matter.

  lagwise train cafe.csv --target Cups --horizon 30    fit, score and forecast
  lagwise forecast outputs/RUN new.csv                 go on from new rows
  lagwise backtest cafe.csv --target Cups --refit 10   rolling validation
  lagwise compare outputs/RUN outputs/OTHER            which run errs less

The table is CSV, text, JSON, a workbook, or a Parquet file or folder of any
size; - is standard input.

What to forecast (train, backtest)
  --target COLUMN    default: the only numeric column
  --horizon N        steps, "6 months", or 1,10,20 (default: by the frequency)
  --gap N            steps, or a duration, before the horizon begins
  --time COLUMN      or its parts, as [yr,mo,dy] (default: detected)
  --id COLUMN        names each of many series
  --frequency STEP   as 15min, 1h, D, W or MS (default: detected)
  --aggregate HOW    combines the rows of a step: sum, mean, last, ...
  --sheet NAME       of a workbook
  --known COLUMN     is known in advance, as a price or a weather forecast
  --past COLUMN      is known only up to the present
  --static COLUMN    has one value for each of many series
  --compare COLUMN   holds your own forecast, to be scored beside ours
  --country CODE     whose public holidays count, as PL or DE-BY
  --extra FILE       further columns, at their own rate
  --ignore PERIODS   no guide to the future, as [[2020-03-01,2020-09-30]]
  --cumulative       the target is a running total: forecast its changes
  --hierarchy LISTS  groups to reconcile with, as [[state],[state,region]]
  --test SHARE       the tail to score on; or rows, a date, or 0 (default: 0.2)

What to get
  --out FILE         the forecast: .csv, .tsv, .xlsx, .parquet, .json or .jsonl
  --future FILE      the known columns' future, unless the table ends with it
  --levels 80,95     of the prediction intervals
  --quantiles P      as 0.5,0.9
  --point mean       for forecasts that can be added up (default: median)
  --over SPAN        totals over the horizon, N steps, cumulative, W, MS, QS, YS
  --statistic max    peaks in their place; or min
  --by COLUMN        totals of groups of series; [] adds them all
  --paths N          so many joint futures
  --origin WHEN      after the last observed value, the end, a time, or 09:00
  --folder FOLDER    train, backtest: for the results (default: new in outputs)
  --details          train: also the errors and inputs by step, and the members
  --report FILE      forecast: write the HTML report
  --save FILE        forecast: keep the model with the new rows in it
  --totals-out FILE  forecast: write the totals there, beside the forecast
  --what-if FILE     forecast: another plan, and the change that it makes
  --status FILE      forecast: an account of the run, as JSON
  --strict           forecast: exit with 3 if anything is skipped or stale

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

How to backtest, through the tail that --test names (backtest)
  --stride N         steps from one origin to the next (default: the horizon)
  --at 09:00         the local time of day of each origin
  --refit N          fit again every so many origins (default: never)
  --window N         train on so many of the newest rows (default: on all)

Repeat an option for several values: --known price --known holiday.
Each is a Hydra override too: --frequency D is data.frequency=D, and so are
data.aggregate=sum, data.sheet=May, horizon=30. `-m model.neurons=4,8` sweeps.
`lagwise train --cfg job` prints every key. With no table, it takes the laser.
"""
# Python would search the libraries' objects for garbage many times over, at its usual 700.
ALLOCATIONS_PER_COLLECTION = 100_000


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is what schedulers send. It stops a run just as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    words = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if "-h" in words or "--help" in words:
        print(USAGE, end="")
        return 0
    if "--version" in words:
        print(f"lagwise {__version__}")
        return 0
    command, *arguments = words
    with _process_settings():
        try:
            _run(command, arguments)
        except (LagwiseError, OSError) as error:
            print(f"Error: {_explained(command, error)}", file=sys.stderr)
            return getattr(error, "exit_status", 1)
        except KeyboardInterrupt as stop:
            print("Interrupted.", file=sys.stderr)
            return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    return 0


def _run(command: str, words: Sequence[str]) -> None:
    def module() -> ModuleType:
        """Imported last, so that a mistyped option is refused at once."""
        return import_module(f"lagwise.app.cli.{command}")

    if command == "compare":
        return module().run(words)
    if command not in COMMANDS:
        raise LagwiseError(
            f"Unknown command {command!r}. Use train, forecast, backtest or compare."
        )
    require_files(arguments := as_overrides(command, words))
    arguments = quote_overrides(arguments)

    from lagwise.app.cli.config import launch, run_folder, sweep_settings

    def run_once(cfg: "DictConfig") -> None:
        with run_folder() as folder:
            module().run(cfg, folder)

    if not only_prints(arguments):
        if command == "forecast":
            return module().run(arguments)
        if command == "train" and is_resuming(arguments):
            return module().resume(arguments)
        if settings := sweep_settings(command, arguments):
            from lagwise.app.cli.sweep import run_sweep

            return run_sweep(command, module().run, arguments, settings)
    return launch(command, run_once, arguments)


def _explained(command: str, error: Exception) -> object:
    if isinstance(error, NoSuchKey):
        return no_such_option(command, error.key)
    if isinstance(error, OSError):
        # Of a folder, a cache or the output. Reads have messages of their own.
        return LagwiseError(
            f"Cannot write {error.filename or 'a file'}: {error.strerror or error}."
        )
    return add_retrain_hint(str(error)) if command == "forecast" else error


@contextmanager
def _process_settings() -> Iterator[None]:
    """Those that a command runs under. A program that calls `main` gets its own back."""
    with ExitStack() as undo:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                undo.callback(_set_encoding, stream, stream.encoding, stream.errors)
                # Redirected output is UTF-8, like a run's files. A terminal escapes what it lacks.
                _set_encoding(stream, None if stream.isatty() else "utf-8", "backslashreplace")
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
        atexit.register(gc.freeze)
        with suppress(ValueError):  # Only the main thread may handle signals.
            handler = signal.signal(signal.SIGTERM, _terminate)
            undo.callback(signal.signal, signal.SIGTERM, handler or signal.SIG_DFL)
        yield


def _set_encoding(stream: io.TextIOWrapper, encoding: str | None, errors: str | None) -> None:
    # It flushes, which fails if the reader of a pipe has gone.
    with suppress(OSError):
        stream.reconfigure(encoding=encoding, errors=errors)


def _terminate(*_: object) -> None:
    raise _Terminated
