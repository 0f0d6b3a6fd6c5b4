"""Hido and Morimura: the artificial data, and Table 1 on the Santa Fe patient."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lagwise import Forecaster, read_table
from lagwise.features import CumulativeSums, MovingAverages
from reproduction.common import Options, experiment, show

SIZES = (50, 100, 200, 500, 2000, 10_000)
TEST_ROWS = 2000
REPEATS = 10
PLANTED = {"a": (6, 7, 1.3), "b": (3, 10, -0.7)}
PAPER = {"naive": (0.09243, 0.02), "brute force": (0.08966, 7.16), "cumulative": (0.08853, 0.86)}


def approaches(sources: list[str]) -> dict[str, Forecaster]:
    """As in the paper, the target's own past is no input."""
    families = {
        "naive": MovingAverages(sources=sources, max_delay=14, max_width=1),
        "brute force": MovingAverages(sources=sources, max_delay=5, max_width=10),
        "cumulative": CumulativeSums(sources=sources, window=15),
    }
    base = experiment("hido2012")
    return {name: replace(base, features=[family]) for name, family in families.items()}


def artificial(rows: int, seed: int) -> pd.DataFrame:
    noise = np.random.default_rng(seed).normal(0, 0.5, (3, rows + 10))
    t = np.arange(rows + 10)
    table = pd.DataFrame({"a": np.sin(2 * t) + noise[0], "b": np.cos(t) + noise[1], "y": noise[2]})
    for name, (first, last, weight) in PLANTED.items():
        table["y"] += weight * table[name].rolling(last - first + 1).mean().shift(first)
    return table.dropna().reset_index(drop=True)


def trial(forecaster: Forecaster, table: pd.DataFrame, train: int) -> tuple[float, float]:
    """Test RMSE, and the seconds that the whole fit took."""
    start = time.perf_counter()
    forecaster.fit(table[:train], "y", past=list(table.columns.drop("y")), time=False)
    seconds = time.perf_counter() - start
    return forecaster.evaluate(table, train).overall["rmse"], seconds


def effects(forecaster: Forecaster, source: str) -> np.ndarray:
    """The weight on each of lags 1 to 15."""
    weights = np.zeros(15)
    for own in forecaster.statements():
        if own.source == source:
            weights[own.first_lag - 1 : own.last_lag] = own.weight / (
                own.last_lag - own.first_lag + 1
            )
    return weights


def recovered(forecaster: Forecaster, source: str) -> bool:
    """Whether the lags with over half the planted effect are exactly the planted window."""
    first, last, weight = PLANTED[source]
    strong = effects(forecaster, source) / (weight / (last - first + 1)) > 0.5
    return (np.flatnonzero(strong) + 1).tolist() == list(range(first, last + 1))


def on_artificial(options: Options) -> None:
    forecasters, records = approaches(list(PLANTED)), []
    trial(forecasters["naive"], artificial(100, 0), 50)  # Imports are not timed.
    for size in SIZES:
        for seed in range(REPEATS):
            table = artificial(size + 15 + TEST_ROWS, seed)
            for name, forecaster in forecasters.items():
                error, seconds = trial(forecaster, table, size + 15)
                found = {f"{source} found": recovered(forecaster, source) for source in PLANTED}
                records.append(
                    {"rows": size, "approach": name, "RMSE": error, "s": seconds} | found
                )
    means = pd.DataFrame(records).groupby(["rows", "approach"], as_index=False).mean()
    show(f"Artificial data, the mean of {REPEATS} draws (noise: 0.5)", means.to_dict("records"))
    print("The last fit's main statements:")
    print(
        *(own for own in forecasters["cumulative"].statements() if abs(own.weight) > 0.05), sep="\n"
    )

    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    for axes, column in zip(top, ("RMSE", "s"), strict=True):
        for name, own in means.groupby("approach"):
            axes.semilogx(own["rows"], own[column], "o-", label=name)
        axes.set(xlabel="training rows", ylabel=column)
        axes.legend()
    for axes, (source, (first, last, weight)) in zip(bottom, PLANTED.items(), strict=True):
        axes.bar(range(1, 16), effects(forecasters["cumulative"], source), label="found")
        axes.hlines(weight / (last - first + 1), first - 0.5, last + 0.5, "k", label="planted")
        axes.set(xlabel=f"lag of {source}", ylabel="weight")
        axes.legend()
    options.save(figure, "hido2012_artificial")


def on_patient(options: Options) -> None:
    table = read_table(options.data / "santafe_b.csv").astype(float)
    rate = table.pop("heart_rate")
    table = table.join(table.rolling(5, min_periods=1).std(ddof=0), rsuffix=" deviation")
    forecasters = approaches(list(table))
    table["y"] = (rate - rate.min()) / (rate.max() - rate.min())
    rows = []
    for name, forecaster in forecasters.items():
        error, seconds = np.median([trial(forecaster, table, 16_900) for _ in range(3)], axis=0)
        paper = dict(zip(("paper's RMSE", "paper's s"), PAPER[name], strict=True))
        rows.append({"approach": name, "RMSE": error, "s": seconds} | paper)
    show("Heart rate, scaled to 0..1, on the last 100 rows", rows)


def main(options: Options) -> None:
    on_artificial(options)
    if options.data is not None:
        on_patient(options)
