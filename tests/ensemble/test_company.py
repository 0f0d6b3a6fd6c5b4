"""A series' forecast and intervals are the same alone, in company, and in any batch of origins."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise import Forecaster
from planted import daily_series, quick

HORIZON = 6
COLUMNS = ["forecast", "lower_80", "upper_80"]


def monthly(id, rows, seed, growth=4.0):
    """Growth from near zero, so its trend would be negative before the start."""
    random, time = np.random.default_rng(seed), np.arange(rows + HORIZON)
    price = random.normal(10, 1, len(time)) + 0.05 * time
    y = (30 + growth * time) * (1 + 0.3 * np.sin(np.pi * time / 6)) - 6 * (price - 10)
    months = pd.date_range(end="2024-06-01", periods=len(time), freq="MS")
    y = np.where(time < rows, y + random.normal(size=len(time)), np.nan)
    return pd.DataFrame({"id": id, "time": months, "y": y, "price": price})


@cache
def fitted(model):
    table = pd.concat(monthly(n, 60 + 20 * n, n) for n in range(3))
    forecaster = quick(horizon=HORIZON, model=model, levels=[80])
    return forecaster.fit(table, "y", id="id", known="price", country="DE")


@pytest.mark.parametrize("model", ["mlp", "ets", "theta", "arima"])
@settings(max_examples=8)
@given(
    rows=st.integers(8, 70),
    others=st.lists(st.integers(8, 200), min_size=1, max_size=3),
    growth=st.sampled_from([0.0, 4.0]),
)
def test_other_series_change_nothing(model, rows, others, growth):
    own = monthly(7, rows, rows, growth)
    company = pd.concat([*(monthly(10 + n, length, n) for n, length in enumerate(others)), own])
    alone, beside = (fitted(model).predict(table).query("id == 7") for table in (own, company))
    np.testing.assert_allclose(beside[COLUMNS], alone[COLUMNS], rtol=1e-7)


@pytest.mark.parametrize("model", ["mlp", "ets"])
@settings(max_examples=8)
@given(start=st.integers(20, 70), stride=st.integers(1, 9), seed=st.integers(0, 5))
def test_other_origins_change_nothing(model, start, stride, seed):
    table = monthly(7, 150, seed)
    batch = fitted(model).evaluate(table, start, stride).forecasts[:HORIZON]
    alone = fitted(model).predict(table[:start], table[start : start + HORIZON])
    np.testing.assert_allclose(batch[COLUMNS], alone[COLUMNS], rtol=1e-7)


def test_two_lags_do_not_take_their_scale_from_one_change():
    table = daily_series(50 + np.random.default_rng(2).normal(size=(30, 120)))
    forecaster = Forecaster(3, 2, model="linear").fit(table, "y", time="day", id="item")
    assert (forecaster.predict()["forecast"] - 50).abs().max() < 3
