"""Fit time and peak memory of the defaults, at a usual size and at ten times that.

python scripts/benchmark_growth.py [--only rows steps series known] [--caps default lifted]

Each fit runs in a process of its own, on generated hourly data. With the cap `lifted`, training
uses every window. benchmark_retail.py measures a far larger table.
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lagwise import Forecaster, Recipe
from lagwise.features.matrix import AUTO_ROWS

USUAL = {
    "rows": {"rows": 100_000, "steps": 24, "series": 1},
    "steps": {"rows": 20_000, "steps": 48, "series": 1},
    "series": {"rows": 900, "steps": 48, "series": 414},
    "known": {"rows": 900, "steps": 24, "series": 1, "known": 5},
}
# Without the cap, the windows of 4,140 series would fill the memory.
CAPS = {"default": USUAL, "lifted": USUAL | {"series": USUAL["series"] | {"series": 50}}}


def generated(rows: int, series: int, known: int) -> pd.DataFrame:
    """Daily and weekly cycles over a wandering level, with a scale and phase for each series.

    Of the known columns, the first two have an effect, the second a step late.
    """
    random = np.random.default_rng(0)
    hours = np.arange(rows) + random.integers(168, size=(series, 1))
    cycles = (2 + np.sin(2 * np.pi * hours / 24)) * np.where(hours // 24 % 7 > 4, 0.7, 1)
    level = np.exp(lfilter([1], [1, -0.98], random.normal(0, 0.02, (series, rows))))
    values = cycles * level * random.lognormal(3, 2, (series, 1))
    drivers = lfilter([1], [1, -0.7], random.normal(size=(known, series, rows)))
    for delay, driver in enumerate(drivers[:2]):
        values *= np.exp(0.1 * np.roll(driver, delay, axis=1))
    columns = {f"x{number}": driver.ravel() for number, driver in enumerate(drivers)}
    stamps = np.tile(pd.date_range("1990-01-01", periods=rows, freq="h"), series)
    table = pd.DataFrame({"ds": stamps, "y": values.ravel(), **columns})
    return table if series == 1 else table.assign(unique_id=np.repeat(np.arange(series), rows))


def measure(
    rows: int, steps: int, series: int, cap: str, known: int = 0
) -> tuple[float, float, float]:
    """Seconds to fit, the processor's seconds, and the whole process's peak memory in GB."""
    table = generated(rows, series, known)
    Forecaster(horizon=1, lags=2).fit(table["y"].to_numpy()[:100])  # Imports are not timed.
    recipe = Recipe(max_rows=rows * series if cap == "lifted" else None)
    start, busy = time.perf_counter(), time.process_time()
    Forecaster(horizon=steps, recipe=recipe).fit(table, "y", known=list(table.filter(regex="^x")))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return time.perf_counter() - start, time.process_time() - busy, peak


def measure_apart(size: dict[str, int], cap: str) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, busy, peak = pool.apply(measure, kwds=size | {"cap": cap})
    print(f"{size}, {cap} cap: {seconds:.1f} s ({busy:.1f} s of CPU), {peak:.2f} GB", flush=True)
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=USUAL, default=list(USUAL))
    parser.add_argument("--caps", nargs="+", choices=CAPS, default=list(CAPS))
    options = parser.parse_args()
    for name in options.only:
        results: dict[tuple[int, str], tuple[float, float]] = {}
        for cap in options.caps:
            usual, pair = CAPS[cap][name], []
            for size in (usual, usual | {name: 10 * usual[name]}):
                # Where the cap does not bind, lifting it gives the same fit.
                key = size[name], cap if size["rows"] * size["series"] > AUTO_ROWS else "default"
                pair.append(results.get(key) or results.setdefault(key, measure_apart(size, cap)))
            longer, larger = np.divide(pair[1], pair[0])
            ratios = f"{longer:.1f} times the time, {larger:.1f} times the memory"
            print(
                f"Ten times the {name.replace('known', 'known columns')}, {cap} cap: {ratios}",
                flush=True,
            )


if __name__ == "__main__":
    main()
