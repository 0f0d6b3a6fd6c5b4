"""Holidays, static attributes, gaps in the future, the origin, and bounds."""

import json
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.app.cli.main import main
from lagwise.data import gaps
from planted import autoregression, hourly, linear, many_series, quick

DAYS = pd.date_range("2021-01-01", "2023-05-07")
# Poland's fixed holidays, and Easter, Whitsun and Corpus Christi.
FIXED = ["01-01", "01-06", "05-01", "05-03", "08-15", "11-01", "11-11", "12-25", "12-26"]
EASTERS = pd.to_datetime(["2021-04-04", "2022-04-17", "2023-04-09"])
MOVING = [easter + pd.Timedelta(days=days) for easter in EASTERS for days in (0, 1, 49, 60)]
HOLIDAY = DAYS.strftime("%m-%d").isin(FIXED) | DAYS.isin(MOVING)
SALES = pd.Series(100.0 - 40 * HOLIDAY + 15 * np.roll(HOLIDAY, -1), DAYS, name="y")
NOISY = SALES + autoregression({1: 0.0}, len(DAYS))


@pytest.mark.parametrize("strategy", ["direct", "recursive", "dirrec"])
def test_holidays_and_their_eves_are_forecast_on_their_own_dates(strategy, tmp_path):
    """Easter 2023 falls on other dates than the two before it."""
    forecaster = Forecaster(7, strategy=strategy, model="linear")
    forecaster.fit(NOISY[:"2023-04-05"], country="pl").save(tmp_path / "model")
    forecast = Forecaster.load(tmp_path / "model").predict()
    np.testing.assert_allclose(forecast["forecast"], SALES["2023-04-06":"2023-04-12"], atol=3)


def test_a_short_series_reads_holidays_too():
    forecast = Forecaster(30).fit(NOISY["2023-03-20":"2023-04-20"], country="PL").predict()
    assert sorted(forecast.nsmallest(2, "forecast")["time"].dt.strftime("%m-%d")) == [
        "05-01",
        "05-03",
    ]


def test_a_holiday_lasts_through_its_local_hours_and_a_region_has_its_own():
    hours = pd.date_range("2023-01-01", "2024-01-07", freq="h", tz="Europe/Berlin")
    days = ["2023-01-01", "2023-01-06", "2023-04-07", "2023-04-10", "2023-05-01", "2023-05-18"]
    days += ["2023-05-29", "2023-06-08", "2023-10-03", "2023-11-01", "2023-12-25", "2023-12-26"]
    off = hours.strftime("%Y-%m-%d").isin([*days, "2024-01-01", "2024-01-06"])
    load = pd.Series(50.0 - 20 * off + autoregression({1: 0.0}, len(hours), noise=0.1), hours)
    forecaster = linear(horizon=4, lags="auto").fit(load[:"2024-01-05 21:00"], country="DE-BY")
    np.testing.assert_allclose(forecaster.predict()["forecast"], [50, 50, 30, 30], atol=1)


@pytest.mark.parametrize(
    ("table", "country", "message"),
    [(NOISY, "Narnia", "such as PL"), (NOISY, "DE-XX", "BY"), (np.arange(99.0), "PL", "dates")],
)
def test_a_country_that_cannot_be_used_is_refused(table, country, message):
    with pytest.raises(LagwiseError, match=message):
        linear().fit(table, country=country)


def shops(count, first=0):
    """The kind of shop alone tells a rise after the history from a fall."""
    parts = []
    for number in range(first, first + count):
        kind, size = ["kiosk", "mall"][number % 2], float(number % 5)
        y = (1 if kind == "mall" else -1) + 0.5 * size + autoregression({1: 0.0}, 40, number)
        parts.append(pd.DataFrame({"shop": number, "kind": kind, "size": size, "y": y}))
    return pd.concat(parts, ignore_index=True)


def test_static_attributes_tell_series_apart_even_unseen_ones():
    forecaster = linear(horizon=1, lags=1, selector="none")
    forecaster.fit(shops(60), "y", id="shop", static=["kind", "size"])
    assert {"kind=mall", "size"} <= set(forecaster.selection_["input"])
    unseen = shops(2, first=100)
    unseen.loc[unseen.index % 40 > 0, "size"] = np.nan
    np.testing.assert_allclose(forecaster.predict(unseen)["forecast"], [-1, 1.5], atol=0.2)


def test_a_static_column_that_changes_is_refused():
    with pytest.raises(
        LagwiseError, match="'y2' has another value than before in '0', so it is not static"
    ):
        linear().fit(shops(3).assign(y2=np.arange(120)), "y", id="shop", static="y2")


def test_gaps_in_the_future_take_the_value_before_them_and_are_named(caplog):
    table = hourly(203)
    forecaster = linear().fit(table[:200], "load", known=["temperature", "wind"])
    for row in (201, 202):
        future = table[200:].copy()
        future.loc[row, "temperature"] = np.nan
        pd.testing.assert_frame_equal(
            forecaster.predict(future=future), forecaster.predict(future=future.ffill())
        )
    assert "Some future values of 'temperature' are missing" in caplog.text
    with pytest.raises(LagwiseError, match="needs the future values of 'temperature'"):
        forecaster.predict(future=table[200:].drop(columns="temperature"))


@settings(max_examples=8)
@given(empty=st.sets(st.integers(200, 202), min_size=1, max_size=2), apart=st.booleans())
def test_rows_that_are_there_but_empty_are_gaps(empty, apart):
    table, known = hourly(203), ["temperature", "wind"]
    forecaster = linear().fit(table[:200], "load", known=known)
    table.loc[200:, "load"] = table.loc[sorted(empty), known] = np.nan
    with patch("lagwise.app.state.warn") as warn:
        forecast = forecaster.predict(*((table[:200], table[200:]) if apart else (table,)))
    assert any("Some future values of 'temperature'" in text for text in warn.call_args.args[0])
    pd.testing.assert_frame_equal(forecast, forecaster.predict(future=table.ffill()[200:]))
    with pytest.raises(LagwiseError, match="needs the future values"):
        forecaster.predict(future=table[200:202])


@pytest.mark.parametrize("plan", [[np.nan] * 3, [1, np.nan, np.nan], [np.nan, 0, 0]])
def test_a_promotion_is_not_carried_through_empty_cells(plan):
    table = hourly(203).assign(promo=np.arange(203) % 5 == 4).astype({"promo": float})
    forecaster = linear().fit(table[:200], "load", known="promo")
    table.loc[200:, "load"], table.loc[200:, "promo"] = np.nan, plan
    for tables in ((table,), (table[:200], table[200:])):
        with pytest.raises(LagwiseError, match="needs the future values of 'promo'"):
            forecaster.predict(*tables)
    forecast = forecaster.predict(future=table[200:].assign(promo=[0, np.nan, 1]))
    assert forecast.equals(forecaster.predict(future=table[200:].assign(promo=[0, 0, 1])))


def test_a_future_with_no_value_of_a_column_is_refused():
    table = hourly(203)
    forecaster = linear().fit(table[:200], "load", known=["temperature", "wind"])
    with pytest.raises(LagwiseError, match="needs the future values of 'wind' at"):
        forecaster.predict(future=table[200:].assign(wind=np.nan))


def planned_shops(observed, days):
    table = pd.MultiIndex.from_product([["a", "b"], DAYS[:days]]).to_frame(False, ["shop", "day"])
    table["price"] = np.random.default_rng(0).normal(10, 1, len(table))
    return table.assign(y=(100 - table["price"]).where(table["day"] < DAYS[observed]))


def test_a_series_that_a_new_plan_leaves_out_does_not_fall_back_on_an_old_one(caplog):
    table = planned_shops(60, 70)
    forecaster = linear().fit(table, "y", id="shop", known="price")
    plan = table[table["y"].isna()]
    of_a = plan["shop"] == "a"
    for future in (plan[of_a], plan.assign(price=plan["price"].where(of_a))):
        assert set(forecaster.predict(future=future)["id"]) == {"a"}
    assert "Skipped series 'b', for lack of the future values of 'price'" in caplog.text
    assert set(forecaster.predict()["id"]) == {"a", "b"}


@pytest.mark.parametrize("apart", [False, True])
def test_new_rows_that_plan_for_some_series_end_the_plans_of_the_others(apart):
    def tables(rows):
        sales, prices = rows.drop(columns="price"), rows.drop(columns="y")
        return {"extra": prices} if apart else {}, sales if apart else rows

    def forecast_after(rows):
        options, table = tables(planned_shops(60, 70))
        forecaster = linear().fit(table, "y", id="shop", known="price", **options)
        options, table = tables(rows)
        return set(forecaster.update(table, **options).predict()["id"])

    new = planned_shops(62, 70).query("day >= @DAYS[60]")
    observed, of_a = new["y"].notna(), new["shop"] == "a"
    assert forecast_after(new[observed | of_a]) == {"a"}
    assert forecast_after(new[observed]) == forecast_after(new[of_a]) == {"a", "b"}


def test_the_origin_is_the_last_value_the_last_row_or_a_time(caplog):
    table = many_series([60, 60])
    table.loc[57:59, "y"] = np.nan
    forecaster = linear(horizon=2).fit(table)

    def first_days(**origin):
        return forecaster.predict(**origin).groupby("id")["time"].min().dt.day_of_year.tolist()

    assert first_days() == [58, 61]
    assert first_days(origin="end") == first_days(history=table, origin="end") == [61, 61]
    assert "'s0' have no values for up to 3 days" in caplog.text
    assert first_days(origin="2023-03-05") == [65, 65]
    pd.testing.assert_frame_equal(
        forecaster.predict(table, origin=pd.Timestamp("2023-02-10 18:00")),
        forecaster.predict(table[table["ds"] <= "2023-02-10"]),
    )
    estimates = table.groupby("unique_id")["y"].transform(lambda y: gaps.filled(y.to_numpy(), [7]))
    filled = forecaster.predict(table.assign(y=estimates))
    pd.testing.assert_frame_equal(forecaster.predict(origin="end"), filled)


@pytest.mark.parametrize(("origin", "message"), [("soon", "observed, end"), ("1999", "before the")])
def test_a_bad_origin_is_named(origin, message):
    with pytest.raises(LagwiseError, match=message):
        linear().fit(hourly(), "load").predict(origin=origin)


@pytest.mark.parametrize("strategy", ["direct", "recursive"])
def test_forecasts_and_intervals_stay_within_bounds(strategy):
    rising = np.linspace(1, 99, 99) + autoregression({1: 0.0}, 99, noise=0.3)
    forecaster = quick(horizon=6, strategy=strategy, recipe=Recipe(bounds=(None, 100)))
    forecast = forecaster.fit(rising).predict(levels=[95])
    assert forecast["forecast"].max() == forecast["upper_95"].max() == pytest.approx(100)
    assert forecast["lower_95"][0] < 100
    assert (
        "outside recipe.bounds" in linear(recipe=Recipe(bounds=(5, 200))).fit(rising).warnings_[0]
    )


@pytest.mark.parametrize("bounds", [5, (1,), (3, 2), ("a", 1)], ids=str)
def test_bad_bounds_are_named(bounds):
    with pytest.raises(LagwiseError, match=r"recipe\.bounds"):
        Forecaster(recipe=Recipe(bounds=bounds)).plan()


def test_each_is_a_config_key_too(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = many_series([90, 90]).assign(kind=lambda own: own["unique_id"] + " shop")
    table.loc[88:89, "y"] = np.nan
    table.to_csv("shops.csv", index=False)
    options = ["data.path=shops.csv", "data.static=[kind]", "data.country=NO", "origin=end"]
    options += ["recipe.bounds=[0,90]", "model=linear", "hydra.run.dir=run"]
    assert main(["train", *options]) == 0
    assert "holidays of NO" in capsys.readouterr().out
    forecast = pd.read_csv("run/forecast.csv")
    assert (forecast["time"].min(), forecast["upper_95"].max()) == ("2023-04-01", 90)
    assert json.loads((tmp_path / "run/metrics.json").read_text())["overall"]["mae"] < 20
    assert main(["forecast", "run=run", "origin=2023-03-20 12:00", "out=earlier.csv"]) == 0
    assert pd.read_csv("earlier.csv")["time"].min() == "2023-03-21"


def test_a_column_that_moves_only_when_the_target_peaks_is_not_taken_for_its_cause():
    weeks = np.arange(130)
    sales = 100 + 50 * (weeks % 13 == 0) + np.random.default_rng(0).normal(size=130)
    table = pd.DataFrame({"sales": sales, "unemployment": 14 - 0.2 * (weeks // 13)})
    future = pd.DataFrame({"unemployment": np.full(4, 11.0)})
    forecaster = Forecaster(4, model="theta").fit(table[:123], "sales", known=["unemployment"])
    with_fall, without = (forecaster.predict(future=future + n)["forecast"] for n in (0, 1.2))
    np.testing.assert_allclose(with_fall, without, atol=1)
