"""What the reproductions share: the series, the experiment configs, and printing."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from lagwise import Forecaster, Monitor, load_laser, read_table
from lagwise.app.cli.config import compose
from lagwise.app.cli.options import make_forecaster
from lagwise.evaluation.backtest import Backtest


@dataclass(frozen=True)
class Options:
    data: Path | None
    full: bool
    out: Path
    jobs: int
    # The cells to run. Nothing chosen means all.
    series: Sequence[str] = ()
    models: Sequence[str] = ()
    steps: Sequence[int] = ()
    checkpoints: Path | None = None

    def map(self, function: Callable, cases: Iterable[tuple]) -> list:
        return Parallel(self.jobs)(delayed(function)(*case) for case in cases)

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=130, bbox_inches="tight")
        print(f"Drew {self.out / name}.png")


@dataclass(frozen=True, eq=False)
class Split:
    """The test targets are `test` from row `start` on; None starts after the first window."""

    train: np.ndarray
    test: np.ndarray
    start: int | None


@dataclass(frozen=True, eq=False)
class Outcome:
    forecaster: Forecaster
    result: Backtest
    seconds: float

    def kept(self, step: int) -> list[int]:
        selection = self.forecaster.selection_
        return selection.loc[selection["step"] == step, "lag"].tolist()


def laser_split(train: int = 1000) -> Split:
    values = load_laser().to_numpy()
    return Split(values[:train], values, train)


def splits(options: Options) -> dict[str, Split]:
    found = {"laser": laser_split()}
    if options.data is not None:
        found["poland"] = poland_split(options.data)
    return {name: found[name] for name in options.series or found}


def poland_split(folder: Path) -> Split:
    # The two parts are not consecutive, so no window may span the join.
    table = read_table(folder / "poland_daily.csv")
    train, test = (
        table.loc[table["split"] == part, "load"].to_numpy() for part in ("train", "test")
    )
    return Split(train, test, None)


def experiment(name: str, overrides: Sequence[str] = ()) -> Forecaster:
    """The very forecaster that `python train.py experiment=NAME ...` builds."""
    return make_forecaster(compose("train", [f"experiment={name}", *overrides]))


def run(
    name: str, overrides: Sequence[str], split: Split, checkpoints: Path | None = None
) -> Outcome:
    start = time.perf_counter()
    forecaster = experiment(name, overrides).fit(split.train, monitor=Monitor(checkpoints))
    result = forecaster.evaluate(split.test, split.start)
    return Outcome(forecaster, result, time.perf_counter() - start)


def show(title: str, rows: Sequence[dict]) -> None:
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format)}")


def listed(values: Iterable[object]) -> str:
    return f"[{','.join(map(str, values))}]"
