"""The peers of the panel benchmark, untuned. They need the `peers` extra.

Each takes a task, and returns its forecasts as (origins, steps) and the seconds that fitting took.
"""

import logging
import time
from functools import partial

import numpy as np
import pandas as pd
from panel_tasks import PanelTask

# What a user would tell each peer about the task: its seasons, and how many lags to read.
SET_UP = {
    "laser": ((1,), 20),
    "poland_daily": ((7,), 28),
    "victoria": ((48, 336), 672),
    "bike": ((24, 168), 336),
    "h2o": ((12,), 24),
    "etth1": ((24,), 96),
    "poland_hourly": ((24, 168), 336),
}
SMOOTHING_ROWS = 5000

Result = tuple[np.ndarray, float]


def long_table(task: PanelTask) -> pd.DataFrame:
    """Nixtla's layout, with the known columns and the hour and weekday as numbers."""
    table = pd.DataFrame({"unique_id": 0, "ds": np.arange(len(task.table))})
    table["y"] = task.table[task.target].to_numpy()
    if task.known:
        table = table.join(pd.get_dummies(task.table[task.known]).astype(float))
    stamps = pd.DatetimeIndex(task.table[task.time]) if task.time else None
    if stamps is not None and stamps[1] - stamps[0] < pd.Timedelta(days=1):
        hours = (stamps.hour + stamps.minute / 60) / 24
        for name, turns in (("hour", hours), ("weekday", stamps.day_of_week / 7)):
            table[f"{name}_sin"] = np.sin(2 * np.pi * np.asarray(turns))
            table[f"{name}_cos"] = np.cos(2 * np.pi * np.asarray(turns))
    return table


def windows(table: pd.DataFrame, task: PanelTask, rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each origin's history and future as a series of its own, to be forecast in one call."""

    def stacked(before: int, after: int) -> pd.DataFrame:
        parts = (table.iloc[max(cut - before, 0) : cut + after] for cut in task.cuts)
        return pd.concat(
            [part.assign(unique_id=n) for n, part in enumerate(parts)], ignore_index=True
        )

    return stacked(rows, 0), stacked(0, task.horizon).drop(columns="y")


def seasonal_naive(task: PanelTask) -> Result:
    season, values = SET_UP[task.name][0][-1], task.table[task.target].to_numpy()
    return np.array([np.resize(values[c - season : c], task.horizon) for c in task.cuts]), 0.0


def ets_or_mstl(task: PanelTask) -> Result:
    from statsforecast.models import MSTL, AutoETS

    seasons, values = SET_UP[task.name][0], task.table[task.target].to_numpy()
    model = MSTL(list(seasons)) if len(seasons) > 1 else AutoETS(seasons[0])
    start = time.perf_counter()
    model.fit(values[: task.train])
    seconds = time.perf_counter() - start
    histories = (values[max(cut - SMOOTHING_ROWS, 0) : cut] for cut in task.cuts)
    return np.array([model.forward(y, task.horizon)["mean"] for y in histories]), seconds


def fit_mlforecast(task: PanelTask, model: str, direct: bool):
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    ridge = make_pipeline(StandardScaler(), Ridge(1))
    regressor = ridge if model == "ridge" else LGBMRegressor(verbose=-1)
    peer = MLForecast({"model": regressor}, freq=1, lags=list(range(1, SET_UP[task.name][1] + 1)))
    training = long_table(task).iloc[: task.train]
    return peer.fit(training, static_features=[], max_horizon=task.horizon if direct else None)


def mlforecast(task: PanelTask, model: str, direct: bool) -> Result:
    import mlforecast  # noqa: F401  (Imports are not timed.)

    start = time.perf_counter()
    peer = fit_mlforecast(task, model, direct)
    seconds = time.perf_counter() - start
    history, future = windows(long_table(task), task, SET_UP[task.name][1] + 1)
    forecast = peer.predict(
        task.horizon, new_df=history, X_df=future if future.shape[1] > 2 else None
    )
    return forecast["model"].to_numpy().reshape(-1, task.horizon), seconds


def nhits(task: PanelTask) -> Result:
    from neuralforecast import NeuralForecast
    from neuralforecast.models import NHITS

    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    table, window = long_table(task), max(SET_UP[task.name][1], 2 * task.horizon)
    known = list(table.columns[3:])
    model = NHITS(
        task.horizon,
        window,
        futr_exog_list=known or None,
        max_steps=1000,
        windows_batch_size=256,
        scaler_type="standard",
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    peer, start = NeuralForecast([model], freq=1), time.perf_counter()
    peer.fit(table.iloc[: task.train])
    seconds = time.perf_counter() - start
    history, future = windows(table, task, window)
    forecast = peer.predict(history, futr_df=future if known else None)
    return forecast["NHITS"].to_numpy().reshape(-1, task.horizon), seconds


PEERS = {
    "seasonal_naive": seasonal_naive,
    "ets_or_mstl": ets_or_mstl,
    "ridge_direct": partial(mlforecast, model="ridge", direct=True),
    "lightgbm_recursive": partial(mlforecast, model="lightgbm", direct=False),
    "lightgbm_direct": partial(mlforecast, model="lightgbm", direct=True),
    "nhits": nhits,
}
