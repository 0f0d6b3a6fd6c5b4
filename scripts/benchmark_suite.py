"""The defaults' scores on tasks with published results.

python scripts/benchmark_suite.py --data FOLDER [--tasks m3_monthly] [--alone [--every-series]]
    [--members trees] [--pretrained amazon/chronos-2]

The folder holds NAME.parquet for each task: a long table of `id`, `time`, `y` and its columns.
"""

import argparse
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from suite_tasks import FINE, PEERS, TASKS, SuiteTask, held

from lagwise import Forecaster, Recipe

ALONE_SERIES = 30
DECILES = np.arange(1, 10) / 10


def terms(
    forecaster: Forecaster, task: SuiteTask, history: pd.DataFrame, ahead: pd.DataFrame
) -> pd.DataFrame:
    """A row for each observed value of one window."""
    future = ahead[["id", "time", *task.known]] if task.known else None
    truth = ahead.set_index(["id", "time"])["y"].dropna()

    def predict(point: str) -> pd.DataFrame:
        table = forecaster.set_params(point=point).predict(history, future, origin=task.origin)
        table = table.astype({"time": ahead["time"].dtype})
        return table.set_index(["id", "time"]).loc[truth.index]

    median, mean = predict("median"), predict("mean")["forecast"]
    scale = history.groupby("id")["y"].agg(lambda y: y.diff(task.season).abs().mean())
    misses = truth.to_numpy()[:, None] - median.filter(like="quantile_").to_numpy()
    return pd.DataFrame(
        {
            "scaled": (truth - median["forecast"]).abs().div(scale[scale > 0], level="id"),
            "loss": pd.Series(2 * (misses * (DECILES - (misses < 0))).mean(axis=1), truth.index),
            "held": 100.0 * truth.between(median["quantile_0.1"], median["quantile_0.9"]),
            "mean": mean,
            "size": truth.abs(),
        }
    )


def score(task: SuiteTask, table: pd.DataFrame, options: argparse.Namespace) -> pd.Series:
    """The scores of one fit before the first window, and the seconds of that fit."""
    window = table.groupby("id").cumcount(ascending=False) // task.horizon
    start = time.perf_counter()
    recipe = Recipe(max_rows=options.max_rows)
    forecaster = Forecaster(task.horizon, quantiles=DECILES, recipe=recipe, effort=options.effort)
    forecaster.set_params(members=options.members, pretrained=options.pretrained).fit(
        table[window >= task.windows],
        "y",
        time="time",
        id="id",
        known=task.known,
        static=task.static,
        country=options.country,
    )
    fitted = time.perf_counter()
    scores = of_windows(forecaster, task, table) | {"fit s": fitted - start}
    scores["forecast s"] = time.perf_counter() - fitted
    scores["80% of totals held"] = totals_held(forecaster, task, table)
    board = forecaster.leaderboard_
    for name in [*options.members, *filter(None, [options.pretrained])]:
        scores[f"weight of {name}"] = board["weight"][board["member"].str.contains(name)].sum()
    for half, weight in {"without it": 0, "it alone": 1}.items() if options.pretrained else ():
        own = of_windows(with_costly_weight(forecaster, weight), task, table)
        scores |= {f"{name}, {half}": own[name] for name in ("MASE", "WQL", "80% held")}
    return pd.Series(scores)


def with_costly_weight(forecaster: Forecaster, weight: float) -> Forecaster:
    """The same fit, in which the pretrained model has this weight."""
    ensemble = forecaster.fitted_.ensembles[None]
    members = tuple(
        replace(member, weight=weight, spread=None) if member.costly else member
        for member in ensemble.members
    )
    return replace(forecaster).adopt(replace(ensemble, members=members), forecaster.history_)


def windows(task: SuiteTask, table: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Each test window's history, and its own rows."""
    window = table.groupby("id").cumcount(ascending=False) // task.horizon
    for number in range(task.windows):
        history = table[window > number]
        yield history, table[(window == number) & table["id"].isin(history["id"])]


def totals_held(forecaster: Forecaster, task: SuiteTask, table: pd.DataFrame) -> float:
    """Of each series' total over each window. A missing value is left out of the truth and of each
    joint future."""
    shares = []
    for history, ahead in windows(task, table):
        future = ahead[["id", "time", *task.known]] if task.known else None
        paths = forecaster.sample(history=history, future=future, origin=task.origin)
        seen = ahead.dropna(subset="y").astype({"time": paths["time"].dtype})
        paths = paths.merge(seen[["id", "time"]])
        sums = paths.groupby(["id", "path"])["value"].sum().unstack()
        quantiles = np.quantile(sums, FINE, axis=1, method="inverted_cdf").T
        forecasts = pd.DataFrame(quantiles, sums.index, FINE).add_prefix("quantile_")
        shares.append(held(forecasts, seen.groupby("id")["y"].sum()[sums.index]))
    return pd.concat(shares).mean()


def of_windows(forecaster: Forecaster, task: SuiteTask, table: pd.DataFrame) -> dict[str, float]:
    parts = [terms(forecaster, task, *window) for window in windows(task, table)]
    overall = pd.concat(parts).mean()
    means = pd.DataFrame([overall] if task.pooled else [part.mean() for part in parts])
    scores = {"MASE": means["scaled"].mean(), "WQL": (means["loss"] / means["size"]).mean()}
    return scores | {"80% held": overall["held"], "sum of means": overall["mean"] / overall["size"]}


def together(task: SuiteTask, table: pd.DataFrame, options: argparse.Namespace) -> pd.Series:
    scores = score(task, table, options)
    for name, published in (("MASE", task.mase), ("WQL", task.wql)):
        for peer, own in zip(PEERS, published, strict=True):
            scores[f"{name} over {peer}"] = scores[name] / own
        for half in scores.filter(like=f"{name}, ").index:
            scores[f"{half}, over TiRex"] = scores[half] / published[PEERS.index("TiRex")]
    return scores


def peers_alone(task: SuiteTask, series: pd.DataFrame) -> float:
    """The MASE of the average of AutoETS and AutoTheta, on one series' only window."""
    from statsforecast.models import AutoETS, AutoTheta

    past, truth = np.split(series["y"].to_numpy(float), [-task.horizon])
    models = (AutoETS(task.season), AutoTheta(task.season))
    forecast = np.mean([model.forecast(past, task.horizon)["mean"] for model in models], axis=0)
    return np.abs(truth - forecast).mean() / pd.Series(past).diff(task.season).abs().mean()


def alone(task: SuiteTask, table: pd.DataFrame, options: argparse.Namespace) -> pd.Series:
    """Evenly spaced series, each fitted with no other in sight, against the peers' known score."""
    series = [own for _, own in table.groupby("id", sort=False)]
    picks = np.linspace(0, len(series) - 1, ALONE_SERIES).astype(int)
    scores = pd.DataFrame(score(task, series[n], options) for n in picks).mean()
    scores["MASE over ETS and Theta"] = scores["MASE"] / task.alone
    return scores


def all_alone(task: SuiteTask, table: pd.DataFrame, options: argparse.Namespace) -> pd.Series:
    """Every series, with the peers fitted beside."""
    series = [own for _, own in table.groupby("id", sort=False)]
    peers = pd.Series([peers_alone(task, own) for own in series])
    each = pd.DataFrame(score(task, own, options) for own in series)
    scores = each.mean()
    scores["MASE over ETS and Theta"] = ratio = scores["MASE"] / peers.mean()
    scores["its standard error"] = (each["MASE"] - ratio * peers).sem() / peers.mean()
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--tasks", nargs="+", choices=[task.name for task in TASKS])
    parser.add_argument("--alone", action="store_true", help="fit single series")
    parser.add_argument(
        "--every-series", action="store_true", help="with --alone: all, with statsforecast beside"
    )
    parser.add_argument("--country", help="whose holidays are known inputs")
    parser.add_argument("--max-rows", type=int, help="the cap on training windows")
    parser.add_argument("--effort", default="normal", help="or quick")
    parser.add_argument("--members", nargs="+", default=[], help="further models, such as trees")
    parser.add_argument("--pretrained", help="a Chronos model; each half is scored too")
    arguments = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    singly = all_alone if arguments.every_series else alone
    run, rows = singly if arguments.alone else together, {}
    for task in TASKS:
        if task.name in (arguments.tasks or [task.name]) and (task.alone or not arguments.alone):
            table = pd.read_parquet(arguments.data / f"{task.name}.parquet")
            rows[task.name] = run(task, table, arguments)
            print(task.name, rows[task.name].round(4).to_dict(), flush=True)
    gaps = (pd.DataFrame(rows).loc["80% of totals held"] - 80).abs()
    print(f"The totals' coverage is off by {gaps.mean():.1f} points on average.")
    ratios = pd.DataFrame(rows).T.filter(like="over")
    print(f"Geometric means:\n{np.exp(np.log(ratios).mean()).round(3).to_string()}")


if __name__ == "__main__":
    main()
