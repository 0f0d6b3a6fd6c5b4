"""Fit time and peak memory of the defaults, at a usual size and at ten times that.

python scripts/benchmark_growth.py [--only rows steps series]

Each fit runs in a process of its own, on generated hourly data.
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lagwise import Forecaster

USUAL = {
    "rows": {"rows": 100_000, "steps": 24, "series": 1},
    "steps": {"rows": 20_000, "steps": 48, "series": 1},
    "series": {"rows": 900, "steps": 48, "series": 414},
}


def generated(rows: int, series: int) -> pd.DataFrame:
    """Daily and weekly cycles over a wandering level, with a scale and phase for each series."""
    random = np.random.default_rng(0)
    hours = np.arange(rows) + random.integers(168, size=(series, 1))
    cycles = (2 + np.sin(2 * np.pi * hours / 24)) * np.where(hours // 24 % 7 > 4, 0.7, 1)
    level = np.exp(lfilter([1], [1, -0.98], random.normal(0, 0.02, (series, rows))))
    values = cycles * level * random.lognormal(3, 2, (series, 1))
    stamps = np.tile(pd.date_range("1990-01-01", periods=rows, freq="h"), series)
    table = pd.DataFrame({"ds": stamps, "y": values.ravel()})
    return table if series == 1 else table.assign(unique_id=np.repeat(np.arange(series), rows))


def measure(rows: int, steps: int, series: int) -> tuple[float, float]:
    """Seconds to fit, and the whole process's peak memory in GB."""
    table = generated(rows, series)
    Forecaster(horizon=1, lags=2).fit(table["y"].to_numpy()[:100])  # Imports are not timed.
    start = time.perf_counter()
    Forecaster(horizon=steps).fit(table)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=USUAL, default=list(USUAL))
    for name in parser.parse_args().only:
        results = []
        for size in (USUAL[name], USUAL[name] | {name: 10 * USUAL[name][name]}):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                results.append(pool.apply(measure, kwds=size))
            print(f"{size}: {results[-1][0]:.1f} s, {results[-1][1]:.2f} GB", flush=True)
        longer, larger = np.divide(results[1], results[0])
        print(f"Ten times the {name}: {longer:.1f} times the time, {larger:.1f} times the memory")


if __name__ == "__main__":
    main()
