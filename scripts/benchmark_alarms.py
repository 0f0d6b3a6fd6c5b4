"""How often an update warns that the model has become worse, on simulated daily series.

    python scripts/benchmark_alarms.py

Each model is fitted on 300 days. Then the series goes on as it was, or it changes.
"""

import logging
from copy import copy

import numpy as np
import pandas as pd

from lagwise import Forecaster

FITTED, WEEKS, SEEDS = 300, 4, range(100, 120)
# How much of each day's departure is left on the next.
PERSISTENCE = {"noise": 0, "heavy tails": 0, "autoregression": 0.8, "random walk": 1, "counts": 0}
CHANGES = ("none", "twice the noise", "another weekend")


def series(kind: str, seed: int, change: str) -> pd.Series:
    random, days = np.random.default_rng(seed), np.arange(FITTED + 7 * WEEKS)
    after = days >= FITTED
    spread = np.where(after & (change == "twice the noise"), 2, 1)
    weekend = np.where(after & (change == "another weekend"), days % 7 < 2, days % 7 > 4)
    if kind == "counts":
        values = random.poisson((0.5 + 1.5 * weekend) * spread**2)
    else:
        noise = spread * random.standard_t(3 if kind == "heavy tails" else 1000, len(days))
        fading = float(PERSISTENCE[kind]) ** days
        values = 100 + 6 * weekend + np.convolve(noise, fading)[: len(days)]
    return pd.Series(values, pd.date_range("2023-01-01", periods=len(days)), name="y")


def alarms(fitted: Forecaster, values: pd.Series) -> list[bool]:
    """One for each weekly update."""
    model, weeks = copy(fitted), range(FITTED, len(values), 7)
    return ["clearly worse" in str(model.update(values[n : n + 7]).warnings_) for n in weeks]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = []
    for kind in PERSISTENCE:
        for seed in SEEDS:
            fitted = Forecaster(7, model="linear").fit(series(kind, seed, "none")[:FITTED])
            for change in CHANGES:
                found = alarms(fitted, series(kind, seed, change))
                rows.append((change, kind, np.mean(found), found[0], any(found)))
    table = pd.DataFrame(rows, columns=["change", "kind", "updates", "first week", "any week"])
    print(table.groupby(["change", "kind"], sort=False).mean().unstack(0).round(2).to_string())
    print(table.drop(columns="kind").groupby("change", sort=False).mean())
