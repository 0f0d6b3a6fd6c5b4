"""Rolling day-ahead error on Poland's hourly load with Warsaw's daily weather.

python scripts/benchmark_multiscale.py --data FOLDER

It compares feature families, models, and damaged data, after Motrenko and others (2016). All fit
once on 2002 and 2003, with fixed settings, and forecast each day of 2004 from the midnight before.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from lagwise import Forecaster, Recipe, read_table
from lagwise.models import MLP, Experts, Linear, MultiOutputMLP
from lagwise.selection import Sisal
from lagwise.settings import FAMILIES

TRAINING_ROWS = 17_520
WEATHER = ["Max Temperature", "Min Temperature"]
RECIPE = Recipe(level="subtract", transform="none", validate=False, windows={"load": 168})
BOTH = {"linear": Linear(1.0), "mlp": MLP(weight_decay=1.0, huber="by_rows")}
OTHER_MODELS = {
    "multi_output": MultiOutputMLP(weight_decay=1.0, huber="by_rows"),
    "knn": "knn",
    "lasso": "lasso",
    "mixture": "mixture",
    "experts (linear)": "experts",
    "experts (mlp)": Experts(expert="mlp"),
}


def damaged(load: pd.DataFrame, damage: float | str | None) -> pd.DataFrame:
    """The training rows, less a random share, or with the middle half at every third hour only."""
    rows = np.arange(TRAINING_ROWS)
    if damage == "rate":
        middle = np.abs(rows - TRAINING_ROWS / 2) < TRAINING_ROWS / 4
        return load[:TRAINING_ROWS][~middle | (rows % 3 == 0)]
    kept = np.random.default_rng(0).random(TRAINING_ROWS) >= (damage or 0)
    return load[:TRAINING_ROWS][kept]


def score(folder: Path, model: object, damage: float | str | None = None, **settings) -> str:
    load, weather = (read_table(folder / f"{n}.csv") for n in ("poland_hourly", "warsaw_weather"))
    forecaster = Forecaster(24, selector=Sisal(keep="best"), model=model, recipe=RECIPE, **settings)
    forecaster.fit(damaged(load, damage), "load", past=WEATHER, extra=weather)
    scores = forecaster.evaluate(load, TRAINING_ROWS, stride=24, extra=weather).overall
    return f"{scores['mae']:.1f} ({scores['mape']:.2f}%)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    folder, start = parser.parse_args().data, time.perf_counter()
    rows: dict[str, dict] = {"no features": {}}
    rows |= {name: {"features": [name]} for name in FAMILIES}
    rows |= {"all families": {"features": list(FAMILIES)}}
    rows |= {"all families, pca=30": {"features": list(FAMILIES), "pca": 30}}
    rows |= {f"{share:.0%} missing": {"damage": share} for share in (0.01, 0.03, 0.05, 0.1)}
    rows |= {"varying rate": {"damage": "rate"}}
    cases = {(row, n): (model, rows[row]) for row in rows for n, model in BOTH.items()}
    cases |= {(name, "other"): (model, {}) for name, model in OTHER_MODELS.items()}
    scores = Parallel(-1)(delayed(score)(folder, model, **own) for model, own in cases.values())
    print("MAE (MAPE)")
    print(pd.Series(dict(zip(cases, scores, strict=True))).unstack(sort=False).to_string(na_rep=""))
    print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
