"""The defaults' MASE on tasks with published results.

python scripts/benchmark_suite.py --data FOLDER [--tasks m3_monthly] [--alone] [--country US]

The folder holds NAME.parquet for each task: a long table of `id`, `time`, `y` and its columns.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd
from suite_tasks import PEERS, TASKS, SuiteTask

from lagwise import Forecaster

ALONE_SERIES = 30


def scaled_errors(
    forecaster: Forecaster, task: SuiteTask, history: pd.DataFrame, ahead: pd.DataFrame
) -> pd.Series:
    future = ahead[["id", "time", *task.known]] if task.known else None
    forecast = forecaster.predict(history, future, origin=task.origin)
    forecast = forecast.astype({"time": ahead["time"].dtype}).set_index(["id", "time"])
    truth = ahead.set_index(["id", "time"])["y"].dropna()
    errors = (truth - forecast["forecast"].loc[truth.index]).abs()
    scale = history.groupby("id")["y"].agg(lambda y: y.diff(task.season).abs().mean())
    return errors.div(scale[scale > 0], level="id").dropna()


def score(task: SuiteTask, table: pd.DataFrame, country: str | None) -> tuple[float, float]:
    """The MASE of one fit before the first window, and the seconds of that fit."""
    rows_after = table.groupby("id").cumcount(ascending=False)
    window = rows_after // task.horizon
    start = time.perf_counter()
    forecaster = Forecaster(task.horizon).fit(
        table[window >= task.windows],
        "y",
        time="time",
        id="id",
        known=task.known,
        static=task.static,
        country=country,
    )
    seconds, errors = time.perf_counter() - start, []
    for number in range(task.windows):
        history = table[window > number]
        ahead = table[(window == number) & table["id"].isin(history["id"])]
        errors.append(scaled_errors(forecaster, task, history, ahead))
    means = [pd.concat(errors).mean()] if task.pooled else [own.mean() for own in errors]
    return float(np.mean(means)), seconds


def together(task: SuiteTask, table: pd.DataFrame, country: str | None) -> dict[str, float]:
    mase, seconds = score(task, table, country)
    ratios = {f"over {peer}": mase / own for peer, own in zip(PEERS, task.published, strict=True)}
    return {"MASE": mase, **ratios, "fit s": seconds}


def alone(task: SuiteTask, table: pd.DataFrame, country: str | None) -> dict[str, float]:
    """Evenly spaced series, each fitted with no other in sight."""
    series = [own for _, own in table.groupby("id", sort=False)]
    picks = np.linspace(0, len(series) - 1, ALONE_SERIES).astype(int)
    mase, seconds = np.mean([score(task, series[n], country) for n in picks], axis=0)
    return {"MASE": mase, "over ETS and Theta": mase / task.alone, "fit s": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", choices=[task.name for task in TASKS])
    parser.add_argument("--alone", action="store_true", help="fit single series")
    parser.add_argument("--country", help="whose holidays are known inputs")
    arguments = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    run, rows = alone if arguments.alone else together, {}
    for task in TASKS:
        if task.name in (arguments.tasks or [task.name]) and (task.alone or not arguments.alone):
            table = pd.read_parquet(arguments.data / f"{task.name}.parquet")
            rows[task.name] = run(task, table, arguments.country)
            print(
                task.name, {k: round(float(v), 3) for k, v in rows[task.name].items()}, flush=True
            )
    ratios = pd.DataFrame(rows).T.filter(like="over")
    print(f"Geometric means:\n{np.exp(np.log(ratios).mean()).round(3).to_string()}")


if __name__ == "__main__":
    main()
