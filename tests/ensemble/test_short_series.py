from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.optim import LBFGS
from planted import autoregression, quick

KINDS = {"MS": (12, 6), "7D": (52, 4), "D": (7, 7)}
LENGTHS = (20, 28, 40, 56, 80, 112, 160, 224, 300, 400)
SCORED = 100


@pytest.mark.parametrize("frequency", KINDS)
def test_more_data_never_makes_the_defaults_much_worse(frequency):
    """Each fit is scored on the same later values, with a known promotion among them."""
    (period, horizon), rows = KINDS[frequency], LENGTHS[-1] + SCORED
    random = np.random.default_rng(0)
    table = pd.DataFrame({"time": pd.date_range("1980-01-01", periods=rows, freq=frequency)})
    table["promo"] = (random.random(rows) < 0.25).astype(int)
    table["y"] = 200 + 15 * np.sin(2 * np.pi * np.arange(rows) / period) + 80 * table["promo"]
    table["y"] += autoregression({1: 0.5}, rows, noise=5)
    errors = []
    for length in LENGTHS:
        own = table[LENGTHS[-1] - length :]
        forecaster = Forecaster(horizon, optimizer=LBFGS(15)).fit(own[:length], "y", known="promo")
        errors.append(forecaster.evaluate(own, length).overall["mae"])
    assert all(later < 1.25 * earlier for earlier, later in pairwise(errors)), errors
    # Without the promotion, the error would be about 30.
    assert max(errors) < 11
    assert errors[-1] < 5.5


def test_many_short_series_train_a_model_together():
    """A sharp rule that no series is long enough to show by itself."""
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    parts = [
        pd.DataFrame({"unique_id": n, "ds": months, "y": 20 + autoregression({3: -0.9}, 24, n)})
        for n in range(150)
    ]
    table = pd.concat(parts)
    ours, smoothing = (
        own.backtest(table, test=3).overall
        for own in (quick(horizon=3), quick(horizon=3, model="ets"))
    )
    assert ours["mae"] < 0.65 * smoothing["mae"]


def test_a_yearly_peak_comes_again_on_its_dates():
    days = pd.date_range("2019-01-01", "2022-12-31")
    peak = (days.month == 12) & (days.day >= 19) & (days.day <= 24)
    sales = pd.Series((100 + 20 * (days.day_of_week > 4)) * (1 + 4 * peak), days, name="y")
    noisy = sales + autoregression({1: 0.0}, len(days), noise=5)
    forecaster = Forecaster(21).fit(noisy[:-21])
    assert np.abs(forecaster.predict()["forecast"] - sales[-21:].to_numpy()).mean() < 20
    assert forecaster.selection_["input"].str.contains("same date of earlier years").any()
    assert forecaster.warnings_ == []
    np.testing.assert_allclose(
        forecaster.predict(noisy[:-21])["forecast"], forecaster.predict()["forecast"]
    )


def test_a_short_series_gets_a_network_only_if_its_dynamics_call_for_one():
    logistic = [0.3]
    for _ in range(149):
        logistic.append(3.9 * logistic[-1] * (1 - logistic[-1]))
    chaotic = Forecaster(1).fit(np.array(logistic))
    assert "mlp" in chaotic.choices_[0]
    assert chaotic.validation_error_ < 0.03
    walk = np.random.default_rng(0).normal(size=150).cumsum()
    assert not any("mlp" in choice for choice in Forecaster(1).fit(walk).choices_)
