from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.forecasting.hierarchy import corrections
from planted import daily_series

# A weekly pattern that shows in the total, and hardly in any one series.
WEEK = 1 + 0.5 * np.sin(2 * np.pi * np.arange(307) / 7)
COUNTS = np.random.default_rng(0).poisson(WEEK * np.linspace(0.3, 2, 12)[:, None])
WHOLE = daily_series(COUNTS).assign(kind=lambda table: table["item"] // 4)
TABLE = WHOLE.query("day <= '2024-03-13'")
LEVELS = [["store"], ["kind"], ["store", "kind"]]


def small(**settings):
    return Forecaster(**{"horizon": 7, "model": "linear"} | settings)


@pytest.fixture(scope="module")
def forecaster():
    return small(model="ets").fit(TABLE, "y", id="item", hierarchy=LEVELS)


@given(seed=st.integers(0, 1000))
def test_the_corrections_are_those_of_generalised_least_squares(seed):
    random = np.random.default_rng(seed)
    summing = np.vstack([np.ones(7), random.random((3, 7)) < 0.5, np.eye(7)])
    forecasts, variances = random.normal(size=(11, 2)), 10 ** random.uniform(-3, 3, 11)
    weights = variances[:, None] ** -0.5
    expected = np.linalg.lstsq(weights * summing, weights * forecasts)[0]
    groups, own = csr_array(summing[:4]), forecasts[4:]
    moves = corrections(groups, forecasts[:4] - groups @ own, variances[4:], variances[:4])
    np.testing.assert_allclose(own + moves, expected, atol=1e-7)


def test_every_level_adds_up_and_nothing_is_negative(forecaster):
    series = forecaster.predict(levels=[80]).merge(
        TABLE[["item", "store", "kind"]].drop_duplicates(), left_on="id", right_on="item"
    )
    for level in [[], *LEVELS]:
        totals = forecaster.totals("step", level).set_index([*level, "step"])["forecast"]
        sums = series.groupby([*level, "step"])["forecast"].sum()
        np.testing.assert_allclose(totals.sort_index(), sums)
    assert (series[["forecast", "lower_80"]] >= 0).all(axis=None)
    assert (series[["lower_80", "upper_80"]] % 1 == 0).all(axis=None)


def test_a_pattern_that_only_the_groups_show_reaches_the_series():
    whole = daily_series(np.random.default_rng(0).normal(20 + WEEK, 2, (24, 307)))
    whole["kind"] = whole["item"] // 4
    table = whole.query("day <= '2024-03-13'")

    def missed(**columns):
        """How far the total's pattern is from the true one, over the last 15 weeks."""
        model = small(model="ets", point="mean").fit(table, "y", id="item", **columns)
        forecasts = model.evaluate(whole, start=202, stride=7).forecasts
        total = forecasts.groupby(["origin", "step"])["forecast"].sum().unstack().mean()
        return (total - 24 * WEEK[-7:]).std()

    assert missed(hierarchy=LEVELS) < 0.7 * missed()


def test_groups_whose_sums_hide_the_promotions_of_single_items_are_not_trusted():
    random = np.random.default_rng(0)
    offer = random.random((8, 307)) < 0.1
    sales = random.poisson(np.geomspace(10, 300, 8)[:, None] * (1 + 2 * offer))
    table = daily_series(sales).assign(offer=offer.ravel())
    model = small(model="ets").fit(table, "y", id="item", known="offer", hierarchy="store")
    assert model.fitted_.hierarchy.weights[0] > 0.7


@pytest.mark.parametrize("before", [np.nan, 0])
@pytest.mark.parametrize("age", [3, 12, 60])
def test_a_launch_leaves_its_siblings_as_they_were(forecaster, age, before):
    launch = TABLE.query("item == 0").assign(item=12, y=before)
    launch.loc[launch.index[-age:], "y"] = np.random.default_rng(0).poisson(40, age)
    beside = forecaster.predict(pd.concat([TABLE, launch])).query("id < 12")
    np.testing.assert_allclose(beside["forecast"], forecaster.predict()["forecast"], atol=1e-8)


def test_tiny_items_keep_their_means_beside_large_ones():
    random = np.random.default_rng(0)
    rates = np.array([900, 400, 0.1, 0.2] * 2)[:, None] * random.lognormal(0, 0.1, (8, 307))
    table = daily_series(random.poisson(rates * WEEK)).assign(kind=lambda rows: rows["item"] // 4)
    model = small().fit(table, "y", id="item", hierarchy="kind")
    plain = small(point="mean").adopt(replace(model.fitted_, hierarchy=None), model.history_)
    moved, own = (one.evaluate(table, 250, 7).forecasts["forecast"] for one in (model, plain))
    np.testing.assert_allclose(moved[own < 1], own[own < 1], rtol=0.3)


def test_the_drivers_add_up_to_the_reconciled_forecast(forecaster):
    drivers = forecaster.explain()
    assert "agreeing with the groups" in set(drivers["driver"])
    sums = drivers.groupby(["id", "step"], sort=False)["contribution"].sum()
    np.testing.assert_allclose(sums, forecaster.predict()["forecast"], atol=1e-9)


def test_a_saved_model_reconciles_as_the_whole_history_does(forecaster, tmp_path):
    forecaster.save(tmp_path / "model.lagwise")
    loaded = Forecaster.load(tmp_path / "model.lagwise")
    expected = forecaster.totals(by=LEVELS, levels=[80], history=TABLE)
    pd.testing.assert_frame_equal(loaded.totals(by=LEVELS, levels=[80]), expected)


def test_scores_are_of_forecasts_that_read_nothing_later(forecaster):
    scored = forecaster.evaluate(WHOLE, start=290, stride=5).forecasts
    for origin, rows in scored.groupby("origin"):
        alone = forecaster.predict(WHOLE[WHOLE["day"] <= origin])
        np.testing.assert_allclose(rows["forecast"], alone["forecast"], atol=1e-8)


def test_a_series_whose_last_value_is_missing_does_not_lower_its_groups(forecaster):
    ragged = forecaster.predict(TABLE.query("item != 11 or day < '2024-03-13'"))
    assert ragged.groupby("id")["time"].min().nunique() == 1
    assert ragged["forecast"].sum() == pytest.approx(
        forecaster.predict()["forecast"].sum(), rel=0.1
    )


def test_known_columns_reach_the_groups_and_each_series_may_have_its_own_model():
    offer = np.random.default_rng(1).random(307) < 0.2
    offer[-7:] = np.arange(7) == 2
    table = daily_series(10 + COUNTS[:4] + 20 * offer).assign(offer=np.tile(offer, 4))
    table.loc[table["day"] > "2024-03-13", "y"] = np.nan
    forecaster = small(shared=False).fit(table, "y", id="item", known="offer", hierarchy="store")
    totals = forecaster.totals("step", [])["forecast"]
    assert totals[2] - totals.drop(2).mean() == pytest.approx(80, abs=5)


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({}, {"id": "item", "hierarchy": [["shop"]]}, "data.hierarchy: there is no column 'shop'"),
        ({}, {"id": "item", "hierarchy": 3}, "data.hierarchy: there is no column '3'"),
        ({}, {"aggregate": "sum", "hierarchy": []}, "name their columns with data.id"),
        ({"recipe": Recipe(validate=False)}, {"id": "item", "hierarchy": []}, "validate=true"),
    ],
)
def test_a_bad_hierarchy_is_named(settings, columns, message):
    with pytest.raises(LagwiseError, match=message):
        small(**settings).fit(TABLE, "y", **columns)


def test_a_text_column_may_have_more_groups_than_an_input_may(tmp_path):
    days = pd.date_range("2024-01-01", periods=41)
    table = pd.MultiIndex.from_product([range(240), days]).to_frame(False, ["shop", "day"])
    table["town"] = (table["shop"] // 2).map("town {}".format)
    table["y"] = np.random.default_rng(0).normal(100 + table["shop"], 1)
    old = table["day"] < days[-1]
    forecaster = Forecaster(2, 3, model="linear").fit(table[old], "y", id="shop", hierarchy="town")
    assert not forecaster.selection_["input"].str.contains("town").any()
    forecaster.save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model").update(table[~old])
    totals = forecaster.totals(by="town").set_index("town")["forecast"]
    sums = forecaster.predict().groupby(lambda row: f"town {row // 4}")["forecast"].sum()
    np.testing.assert_allclose(totals[sums.index], sums)
    assert len(totals) == 120
    assert "town" not in set(forecaster.explain()["driver"])
    moved = table.replace({"town": {"town 7": "elsewhere"}})
    assert forecaster.totals(by="town", history=moved)["town"].eq("elsewhere").sum() == 1
    with pytest.raises(LagwiseError, match="120 different values"):
        forecaster.fit(table, "y", id="shop", static="town")
