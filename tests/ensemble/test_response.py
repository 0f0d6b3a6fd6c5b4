"""Planted delays, curves and elasticities of known columns."""

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, Recipe
from lagwise.core.records import records_in
from lagwise.features.response import Response

DAYS = pd.date_range("2022-03-07", periods=300)


def lifted(forecaster, plan, **changes):
    """Forecasts under the changed plan and under the plan, each as (series, steps)."""
    forecasts = (forecaster.predict(future=future) for future in (plan.assign(**changes), plan))
    return [rows["forecast"].to_numpy().reshape(-1, forecaster.horizon) for rows in forecasts]


@pytest.mark.parametrize("strategy", ["direct", "recursive"])
def test_a_delay_and_its_window_are_found(strategy, tmp_path):
    random = np.random.default_rng(1)
    mailed, kernel = random.exponential(10, 300), [0] * 6 + [2, 2, 2] + [0] * 3
    orders = 200 + np.convolve(mailed, kernel)[:300] + random.normal(0, 3, 300)
    table = pd.DataFrame({"orders": orders, "mailed": mailed}, DAYS)
    forecaster = Forecaster(12, model="linear", strategy=strategy)
    forecaster.fit(table[:-12], "orders", known="mailed").save(tmp_path / "model")
    plan = table[-12:].drop(columns="orders")
    more, usual = lifted(
        Forecaster.load(tmp_path / "model"), plan, mailed=mailed[-12:] + 10 * np.eye(12)[0]
    )
    np.testing.assert_allclose((more - usual)[0] / 10, kernel, atol=0.25)
    np.testing.assert_allclose(usual[0], forecaster.predict(table[:-12], plan)["forecast"])


def test_a_local_model_follows_a_curve_that_its_window_has_not_seen():
    random = np.random.default_rng(2)
    degrees = np.append(np.linspace(28, 2, 293), [0, 5, 12, 18, 22, 26, 30])
    degrees[:293] += random.normal(0, 3, 293)
    load = 300 + 9 * (12 - degrees).clip(0) + 14 * (degrees - 21).clip(0)
    table = pd.DataFrame({"load": load + random.normal(0, 3, 300), "degrees": degrees}, DAYS)
    forecaster = Forecaster(7, model="ets").fit(table[:-7], "load", known="degrees")
    forecast = forecaster.predict(future=table[-7:].drop(columns="load"))
    np.testing.assert_allclose(forecast["forecast"], load[-7:], atol=10)


def test_a_column_with_no_effect_gets_no_response():
    noise = np.random.default_rng(3).normal(size=(300, 2))
    table = pd.DataFrame(50 + noise, DAYS, ["y", "unrelated"])
    forecaster = Forecaster(7, model="ets").fit(table, "y", known="unrelated")
    assert not list(records_in(forecaster.fitted_, Response))


def test_series_of_any_size_and_price_share_an_elasticity_and_a_holiday_stays_in_its_week():
    random, weeks = np.random.default_rng(4), pd.date_range("2021-01-03", periods=98, freq="W")
    table = pd.MultiIndex.from_product([range(25), weeks]).to_frame(False, ["id", "week"])
    size, price = np.repeat(random.lognormal([5, 1], [1, 0.7], (25, 2)), 98, axis=0).T
    past = table["week"] < weeks[90]
    paid = np.where(past & (random.random(len(table)) < 0.1), 0.8, 1)
    holiday = table["week"].isin(weeks[[5, 20, 47, 51, 57, 72]]).astype(float)
    sold = size * paid**-2 * 1.4**holiday * random.lognormal(0, 0.1, len(table))
    table = table.assign(price=price * paid, holiday=holiday)
    forecaster = Forecaster(8, model="linear", recipe=Recipe(blend=True))
    forecaster.fit(
        table.assign(y=sold)[past], "y", time="week", id="id", known=["price", "holiday"]
    )
    plan, third = table[~past], table["week"][~past] == weeks[92]
    for change, lift in (
        ({"price": plan["price"] * 0.7**third}, 0.7**-2),
        ({"holiday": third.astype(float)}, 1.4),
    ):
        ratios = np.divide(*lifted(forecaster, plan, **change))
        np.testing.assert_allclose(ratios[:, 2], lift, rtol=0.08)
        np.testing.assert_allclose(np.delete(ratios, 2, axis=1), 1, atol=0.02)


def test_small_counts_share_one_lift():
    random = np.random.default_rng(6)
    table = pd.MultiIndex.from_product([range(40), DAYS]).to_frame(False, ["id", "day"])
    offer = (random.random(len(table)) < 0.15) * 1.0
    sold = random.poisson(np.geomspace(0.3, 6, 40)[table["id"]] * 1.7**offer)
    forecaster = Forecaster(3, model="ets")
    forecaster.fit(table.assign(offer=offer, y=sold), "y", time="day", id="id", known="offer")
    (response,) = records_in(forecaster.fitted_.members, Response)
    assert response.logarithms
    np.testing.assert_allclose(np.exp(response.weights), [1.7], rtol=0.06)


@pytest.mark.parametrize(("factor", "days", "named"), [(2, 3, 0), (2, 30, 1), (0, 3, 1)])
def test_a_rare_short_promotion_is_no_interruption(factor, days, named, caplog):
    flag = np.isin(np.arange(300), range(200, 200 + days)).astype(float)
    y = 100 * factor**flag * np.random.default_rng(5).lognormal(0, 0.03, 300)
    table = pd.DataFrame({"y": y, "flag": flag}, DAYS)
    Forecaster(3, model="ets").fit(table[:-3], "y", known="flag").predict(future=table[-3:])
    assert ("long interruption" in caplog.text) == named
