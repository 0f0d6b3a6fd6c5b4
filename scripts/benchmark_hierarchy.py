"""Reconciled forecasts of Australian tourism, scored over all 425 series of its hierarchy.

python scripts/benchmark_hierarchy.py --data FOLDER [--earlier QUARTERS] [--oracle]

`--earlier 8` leaves out the test quarters, and scores the eight before them. `--oracle` compares
the mathematics with hierarchicalforecast's, which must be installed.
"""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from lagwise import Forecaster
from lagwise.forecasting.hierarchy import corrections

IDS = ["State", "Region", "Purpose"]
HIERARCHY = [["State"], ["Purpose"], ["State", "Region"], ["State", "Purpose"]]
HORIZON, SEASON = 8, 4


def by_level(table: pd.DataFrame, time: str, value: str) -> pd.DataFrame:
    """A row for each of the 425 series, the 304 last, and a column for each quarter."""
    table = table.assign(all="all")
    levels = (["all"], *HIERARCHY, IDS)
    sums = (table.pivot_table(value, level, time, "sum") for level in levels)
    return pd.concat([own.reset_index(drop=True) for own in sums], keys=map(", ".join, levels))


def scores(forecaster: Forecaster, actual: pd.DataFrame) -> pd.DataFrame:
    past, truth = actual.iloc[:, :-HORIZON], actual.iloc[:, -HORIZON:]
    errors = truth - by_level(forecaster.predict(), "time", "forecast").to_numpy()
    scale = past.diff(SEASON, axis=1).abs().mean(axis=1)
    each = {"MASE": errors.abs().mean(axis=1) / scale, "RMSE": (errors**2).mean(axis=1) ** 0.5}
    table = pd.DataFrame(each).groupby(level=0, sort=False).mean()
    table.loc["all 425"] = pd.DataFrame(each).mean()
    return table


def against_hierarchicalforecast(table: pd.DataFrame) -> None:
    """Random forecasts of this hierarchy, reconciled under three diagonal covariances."""
    from hierarchicalforecast.methods import MinTrace

    series = table[IDS].drop_duplicates().sort_values(IDS).assign(one=1.0, number=np.arange(304))
    summing = by_level(series, "number", "one").fillna(0).to_numpy()
    random = np.random.default_rng(0)
    forecasts = summing @ random.uniform(50, 100, (304, HORIZON)) * random.normal(1, 0.1, (425, 1))
    errors = random.normal(size=(425, 40)) * summing.sum(axis=1, keepdims=True) ** 0.7
    variances = {"ols": np.ones(425), "wls_struct": summing.sum(axis=1)}
    variances["wls_var"] = np.square(errors).mean(axis=1)
    groups, own = csr_array(summing[:-304]), forecasts[-304:]
    for method, variance in variances.items():
        moves = corrections(
            groups, forecasts[:-304] - groups @ own, variance[-304:], variance[:-304]
        )
        theirs = MinTrace(method).fit_predict(
            S=summing, y_hat=forecasts, y_insample=errors, y_hat_insample=0 * errors
        )["mean"]
        print(f"{method}: off by at most {np.abs(summing @ (own + moves) / theirs - 1).max():.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--earlier", type=int, default=0, help="the newest quarters to leave out")
    parser.add_argument("--oracle", action="store_true")
    options = parser.parse_args()
    logging.getLogger("lagwise").setLevel(logging.ERROR)
    table = pd.read_csv(options.data / "australia_tourism.csv")
    if options.oracle:
        return against_hierarchicalforecast(table)
    age = table["date_time"].rank(method="dense", ascending=False) - options.earlier
    actual = by_level(table[age > 0], "date_time", "Trips")
    forecaster = Forecaster(HORIZON, point="mean")
    forecaster.fit(table[age > HORIZON], "Trips", id=IDS, hierarchy=HIERARCHY)
    plain = replace(forecaster).adopt(
        replace(forecaster.fitted_, hierarchy=None), forecaster.history_
    )
    both = {"reconciled": scores(forecaster, actual), "added up": scores(plain, actual)}
    print(pd.concat(both, axis=1).round(3).to_string())


if __name__ == "__main__":
    main()
