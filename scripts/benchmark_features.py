"""Time every feature family on 26,000 synthetic hourly rows with a window of 168.

Run as `python scripts/benchmark_features.py`. Exits non-zero if the total passes 20 seconds.
"""

import sys
from time import perf_counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lagwise.features.base import Window
from lagwise.settings import FAMILIES

ROWS = 26_000
FITTED_ROWS = 20_000
WINDOW = 168
LIMIT_SECONDS = 20


def hourly_load(length: int) -> np.ndarray:
    hours = np.arange(length)
    daily, weekly = np.sin(2 * np.pi * hours / 24), np.sin(2 * np.pi * hours / 168)
    return 100 + 20 * daily + 8 * weekly + np.random.default_rng(0).normal(0, 3, length)


def main() -> None:
    table = sliding_window_view(hourly_load(ROWS + WINDOW), WINDOW + 1)[:, ::-1]
    target, past = table[:, 0], np.ascontiguousarray(table[:, 1:])
    windows = [Window("load", 1, WINDOW)]
    print(f"{'family':<16}{'columns':>8}{'fit, s':>9}{'compute, s':>12}{'one row, ms':>13}")
    total = 0.0
    for name, family in FAMILIES.items():
        started = perf_counter()
        block = family().fit(windows, {"load": past[:FITTED_ROWS]}, target[:FITTED_ROWS], seed=0)
        fitted = perf_counter()
        keep = np.arange(len(block.columns))
        block.compute({"load": past}, keep)
        computed = perf_counter()
        block.compute({"load": past[:1]}, keep)
        one_row = 1000 * (perf_counter() - computed)
        print(
            f"{name:<16}{len(keep):>8}{fitted - started:>9.2f}"
            f"{computed - fitted:>12.2f}{one_row:>13.2f}"
        )
        total += computed - started
    print(f"total {total:.1f} s, with the imports of scipy and scikit-learn")
    if total > LIMIT_SECONDS:
        sys.exit(f"That is over the limit of {LIMIT_SECONDS} s.")


if __name__ == "__main__":
    main()
