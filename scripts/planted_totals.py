"""How often the 80% intervals of totals hold, on simulated series whose dependence is known.

python scripts/planted_totals.py [--seeds 5] [--model linear] [--only shared_shock]

Each figure is for the sums of an item, a group or all series, over so many steps.
"""

import argparse
import logging

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from suite_tasks import FINE, held

from lagwise import Forecaster

SERIES, GROUPS, TRAINING_ROWS, TEST_ROWS, HORIZON = 12, 3, 600, 1000, 10
SHAPE = SERIES, TRAINING_ROWS + TEST_ROWS


def lasting(noise: np.ndarray, memory: float) -> np.ndarray:
    return lfilter([1], [1, -memory], noise)


def of_groups(random: np.random.Generator) -> np.ndarray:
    return random.normal(size=(GROUPS, SHAPE[1]))[np.arange(SERIES) % GROUPS]


PROCESSES = {
    "independent": lambda r: 100 + r.normal(size=SHAPE),
    "autocorrelated": lambda r: 100 + lasting(r.normal(size=SHAPE), 0.9),
    "random_walk": lambda r: 500 + lasting(r.normal(size=SHAPE), 1),
    "sparse_counts": lambda r: r.poisson(0.4, SHAPE),
    "shared_shock": lambda r: 100 + r.normal(size=SHAPE) + r.normal(size=SHAPE[1]),
    "shared_walk": lambda r: 500 + r.normal(size=SHAPE) + lasting(r.normal(0, 0.4, SHAPE[1]), 1),
    "shocks_by_group": lambda r: 100 + r.normal(size=SHAPE) + of_groups(r),
    "counts_with_shared_rate": lambda r: r.poisson(
        0.5 * np.exp(lasting(r.normal(0, 0.35, SHAPE[1]), 0.8)), SHAPE
    ),
    "noise_and_walks": lambda r: (
        500 + np.vstack([lasting(r.normal(size=SHAPE[1]), n % 2) for n in range(SERIES)])
    ),
    "rivals": lambda r: (
        100 + r.normal(0, 0.5, SHAPE) + r.normal(size=SHAPE[1]) * (-1) ** np.arange(SERIES)[:, None]
    ),
}


def coverage(values: np.ndarray, model: str) -> dict[str, float]:
    series, time = np.indices(SHAPE).reshape(2, -1)
    table = pd.DataFrame({"group": series % GROUPS, "item": series, "y": values.ravel()})
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(time, "D")
    forecaster, by = Forecaster(HORIZON, model=model, quantiles=FINE), [["item"], ["group"], []]
    totals = forecaster.backtest(
        table, "y", id=["group", "item"], test=TEST_ROWS, over="cumulative", by=by
    ).totals
    shares = held(totals, totals["truth"]).groupby([totals["by"], totals["step"]]).mean()
    return {f"{by}, {n}": shares[by, n] for by in ("item", "group", "all") for n in (1, HORIZON)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--model", default="mlp")
    parser.add_argument("--only", nargs="+", choices=PROCESSES, default=list(PROCESSES))
    options = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name in options.only:
        drawn = (PROCESSES[name](np.random.default_rng(seed)) for seed in seeds)
        shares = pd.DataFrame(coverage(values, options.model) for values in drawn)
        print(name, shares.mean().round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
