"""What repeated rows mean, and steps that have no row or too few."""

import holidays
import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.data.grid import working_days
from lagwise.data.ingestion import conform
from planted import linear

DAYS = pd.date_range("2023-01-02", periods=420)
HOURS = pd.date_range("2024-03-04", periods=24 * 42, freq="h")
DAILY_SUMS = {"frequency": "D", "aggregate": "sum"}
MONTHLY_SUMS = {"frequency": "MS", "aggregate": "sum"}
CHANGES = {"events": True, "aggregate": "last"}


def readings(times):
    return pd.Series(np.random.default_rng(0).normal(50, 2, len(times)), times, name="y")


def rates(seed=0):
    """A row for each change, by a quarter of a point."""
    random = np.random.default_rng(seed)
    days = DAYS[np.sort(random.choice(len(DAYS), 30, replace=False))]
    return pd.Series(9 + random.choice([-0.25, 0.25], 30).cumsum(), days, name="y")


def on_grid(dataset, number=0, column="y"):
    series = dataset.series[number]
    return pd.Series(series.channels[column].values, series.grid.stamps(range(series.length)))


def assert_same(dataset, expected, number=0, column="y"):
    found = on_grid(dataset, number, column)
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected)


def test_a_sum_adds_up_equal_rows():
    lines = readings(DAYS).repeat(3)
    dataset = build_dataset(lines, aggregate="sum")
    assert_same(dataset, 3 * readings(DAYS))
    assert_same(conform(dataset.schema, lines), 3 * readings(DAYS))


def test_rows_that_differ_in_an_unused_column_are_no_repeats():
    table = readings(DAYS).rename_axis("day").reset_index().assign(receipt=np.arange(len(DAYS)))
    again = pd.concat([table, table[5:9]])
    dataset = build_dataset(again, target="y")
    assert dataset.warnings == ["Dropped 4 rows that repeated another."]
    other = again.assign(receipt=np.arange(len(again)))
    for read in (lambda: build_dataset(other, target="y"), lambda: conform(dataset.schema, other)):
        with pytest.raises(LagwiseError, match=r"2023-01-07 have different.*data\.aggregate"):
            read()
    further_lines = pd.concat([table, table[5:9].assign(y=np.nan, receipt=-1)])
    assert_same(build_dataset(further_lines, target="y"), readings(DAYS))


@pytest.mark.parametrize("numbered", [False, True])
def test_orders_of_one_item_each_are_asked_about(numbered):
    table = pd.DataFrame({"day": DAYS.repeat(5), "y": 1})
    with pytest.raises(LagwiseError, match=r"data\.aggregate=sum"):
        build_dataset(table.assign(receipt=table.index) if numbered else table, target="y")


def test_repeats_and_a_change_of_the_clocks_are_counted_apart():
    times = pd.date_range("2024-10-25", periods=99, freq="h", tz="Europe/Rome").tz_localize(None)
    warnings = build_dataset(pd.concat([readings(times), readings(times)[:7]])).warnings
    assert sorted(warning[:14] for warning in warnings) == ["Averaged 1 row", "Dropped 7 rows"]


def test_the_further_lines_of_an_order_lack_nothing():
    totals = readings(HOURS[np.random.default_rng(0).random(len(HOURS)) < 0.3])
    lines = pd.concat([totals, totals[::3] * np.nan])
    assert not on_grid(build_dataset(lines, events=True, **DAILY_SUMS)).hasnans


@pytest.mark.parametrize("rate", [0.1, 0.6, 2])
@pytest.mark.parametrize("priced", [False, True])
def test_days_with_no_sale_are_asked_about(rate, priced):
    random = np.random.default_rng(0)
    counts = random.poisson(rate, len(DAYS))
    sales = pd.Series(random.gamma(2 * counts, 9) if priced else counts, DAYS, name="y")
    sold = sales[sales > 0]
    with pytest.raises(LagwiseError, match=r"data\.events=true.*data\.events=false"):
        build_dataset(sold)
    assert_same(build_dataset(sold, events=True, aggregate="sum"), sold.asfreq("D", fill_value=0))
    assert_same(build_dataset(sold, events=False), sold.asfreq("D"))


def test_rows_that_are_plainly_lost_are_gaps():
    random = np.random.default_rng(0)
    kept = random.random(len(DAYS)) < 0.7
    with_zeros = pd.Series(random.poisson(1, len(DAYS)), DAYS, name="y")
    growing = pd.Series(np.exp(random.normal(0.02, 0.03, len(DAYS)).cumsum()), DAYS, name="y")
    one_outage = (with_zeros + 1).drop(DAYS[100:200])
    for series in (with_zeros[kept], growing[kept], readings(DAYS).round()[kept], one_outage):
        assert_same(build_dataset(series), series.asfreq("D"))


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_a_period_that_lacks_readings_is_a_gap(zone):
    meter = readings(HOURS.tz_localize(zone)).to_frame().assign(z=1.0)
    meter.iloc[300, 1] = np.nan
    meter = meter.drop(meter.index[[50, 119, 120, *range(200, 214)]])
    days = meter.resample("D")
    dataset = build_dataset(meter, target=["y", "z"], **DAILY_SUMS)
    for column in "yz":
        assert_same(dataset, days.sum(min_count=24)[column], column=column)
    means = build_dataset(meter, target="y", frequency="D", aggregate="mean")
    assert_same(means, days.mean()["y"].where(days.count()["y"] >= 12))


def test_new_rows_leave_such_a_gap_and_can_fill_the_last():
    meter = readings(HOURS)
    given = meter.drop(HOURS[[900, 990]])
    forecaster = linear().fit(given[:800], **DAILY_SUMS).update(given[800:])
    assert_same(forecaster.history_, given.resample("D").sum(min_count=24)[:-1])
    assert on_grid(forecaster.update(meter[990:991]).history_).iloc[-1] == pytest.approx(
        meter[-24:].sum()
    )


def test_a_slower_rate_and_a_holiday_lack_nothing():
    meter = readings(HOURS[:480:2].append(HOURS[480:]))
    sums = on_grid(build_dataset(meter, **DAILY_SUMS))
    np.testing.assert_allclose(sums.dropna(), meter.resample("D").sum()[sums.notna()])
    assert sums.isna().sum() <= 1
    sales = readings(pd.bdate_range(DAYS[0], "2023-12-29")).drop(pd.to_datetime(["2023-05-01"]))
    with pytest.raises(LagwiseError, match=r"2023-05-01.*data\.events=false.*data\.country"):
        build_dataset(sales, **MONTHLY_SUMS)
    assert_same(build_dataset(sales, country="FR", **MONTHLY_SUMS), sales.resample("MS").sum())
    lost = on_grid(build_dataset(sales, events=False, **MONTHLY_SUMS))
    assert lost.index[lost.isna()].month.tolist() == [5]


@pytest.mark.parametrize("calendar", [("US",), ("DE", "BY"), ("NYSE",)], ids=" ".join)
def test_a_lost_working_day_is_no_holiday(calendar, tmp_path):
    closed = holidays.country_holidays(*calendar, years=range(2021, 2025))
    sales = readings(pd.bdate_range("2021-02-01", "2024-07-31", freq="C", holidays=[*closed]))
    months = sales.resample("MS").sum()
    linear(horizon=1, lags=2).fit(sales[:"2023-10"], **MONTHLY_SUMS).save(tmp_path / "m")
    sales = sales.drop(pd.Timestamp("2024-02-07"))
    updated = Forecaster.load(tmp_path / "m").update(sales["2023-11":])
    assert_same(updated.history_, months.mask(months.index == "2024-02-01"))
    with pytest.raises(LagwiseError, match=r"data\.events=true.*2024-02-07.*data\.events=false"):
        build_dataset(sales["2023":], **MONTHLY_SUMS)


def test_a_sum_that_lacks_a_few_readings_is_completed():
    hours = pd.date_range("2023-01-01", "2023-12-31 23:00", freq="h")
    meter = pd.Series(1.0 + hours.month, hours, name="y")
    given = meter.drop(hours[[100, 1500, 1501, 7000, 8100]])
    assert_same(build_dataset(given, **MONTHLY_SUMS), meter.resample("MS").sum())
    forecaster = linear(horizon=1, lags=1).fit(given[:7900], **MONTHLY_SUMS).update(given[7900:])
    assert_same(forecaster.history_, meter.resample("MS").sum())


def test_a_month_that_lacks_a_day_is_a_gap():
    sales = readings(DAYS[30:364]).drop(pd.Timestamp("2023-05-09"))
    months = sales.resample("MS").sum()
    assert_same(build_dataset(sales, **MONTHLY_SUMS), months.where(months.index.month != 5))


@pytest.mark.parametrize("rate", ["D", "6h"])
def test_a_day_that_is_closed_each_year_adds_nothing(rate, tmp_path):
    times = pd.date_range("2021-01-01", "2024-01-31 23:00", freq=rate)
    sales = readings(times[times.strftime("%d %b") != "25 Dec"])
    months = sales.resample("MS").sum()
    linear(horizon=1, lags=2).fit(sales[:"2023-11"], **MONTHLY_SUMS).save(tmp_path / "m")
    assert_same(Forecaster.load(tmp_path / "m").update(sales["2023-12":]).history_, months)
    sales = sales.drop(sales["2022-04-17":"2022-04-17"].index)
    with pytest.raises(LagwiseError, match=r"data\.events=true.*2022-04-17.*data\.events=false"):
        build_dataset(sales, **MONTHLY_SUMS)
    assert_same(build_dataset(sales, events=True, **MONTHLY_SUMS), sales.resample("MS").sum())
    lost = months.where(months.index != "2022-04-01")
    assert_same(build_dataset(sales, events=False, **MONTHLY_SUMS), lost)


def test_sums_that_mostly_lack_readings_are_asked_about():
    with pytest.raises(LagwiseError, match=r"Most periods lack.*data\.events=true"):
        build_dataset(readings(HOURS.delete(range(5, len(HOURS), 30))), **DAILY_SUMS)


def test_a_value_holds_until_it_changes():
    dataset = build_dataset(rates())
    assert_same(dataset, rates().asfreq("D").ffill())
    assert_same(conform(dataset.schema, rates(1)), rates(1).asfreq("D").ffill())
    assert dataset.warnings == []
    monthly = build_dataset(rates(), frequency="MS", aggregate="last")
    assert_same(monthly, rates().resample("MS").last().ffill())
    with pytest.raises(LagwiseError, match=r"data\.aggregate=last.*data\.events=false"):
        build_dataset(rates(), frequency="MS", aggregate="mean")


def test_a_list_of_prices_is_asked_about():
    prices = readings(rates().index).cumsum()
    with pytest.raises(LagwiseError, match=r"data\.events=true data\.aggregate=last"):
        build_dataset(prices, frequency="D", aggregate="last")
    assert_same(build_dataset(prices, **CHANGES), prices.asfreq("D").ffill())


@pytest.mark.parametrize("frequency", ["D", "W"])
@pytest.mark.parametrize("overlap", [0, 9])
def test_changes_go_on_through_updates_and_files(frequency, overlap, tmp_path):
    table = pd.concat({"a": rates(), "b": rates(1)[:15]}, names=["bank", "day"]).reset_index()
    table = table.sort_values("day")
    options = {"id": "bank", "frequency": frequency, **CHANGES}
    linear().fit(table[:-6], **options).save(tmp_path / "m")
    forecaster = Forecaster.load(tmp_path / "m").update(table[-6 - overlap :])
    assert "so that is 0" not in str(forecaster.warnings_)
    late = pd.DataFrame({"bank": ["b"], "day": table["day"].max() - pd.Timedelta(days=20), "y": 1})
    whole = build_dataset(pd.concat([table, late]), **options)
    history = forecaster.update(late).history_
    for number in (0, 1):
        found = on_grid(history, number)
        assert_same(history, on_grid(whole, number)[found.index[0] :], number)
    assert on_grid(whole, 0).index[-1] == on_grid(whole, 1).index[-1]


def week_of(days):
    return build_dataset(readings(days)).schema.frequency.workdays


@pytest.mark.parametrize("ended", ["2016-01-01", "2023-06-01"])
def test_saturdays_that_have_ended_are_not_forecast(ended):
    days = pd.date_range("2010-01-04", "2023-12-29")
    series = readings(days[(days.day_of_week < 5) | ((days.day_of_week == 5) & (days < ended))])
    series = series.drop(pd.Timestamp("2010-04-05"))
    dataset = build_dataset(series)
    assert_same(dataset, series.asfreq("B"))
    assert_same(conform(dataset.schema, series), series.asfreq("B"))


def test_weekends_have_ended_after_five_weeks_unless_most_days_have_no_row():
    days = pd.date_range("2022-01-03", periods=7 * 60)

    def closed_for(weeks):
        return (days.day_of_week > 4) & (days > days[-1 - 7 * weeks])

    assert week_of(days[~closed_for(5)]) == "1111100"
    assert build_dataset(readings(days[~closed_for(3)])).schema.frequency.label == "daily"
    for seed in range(30):
        sold = days[np.random.default_rng(seed).random(len(days)) < 0.3]
        assert working_days((sold - pd.Timestamp(0)).days.to_numpy()) is None


def test_saturdays_that_have_begun_or_come_each_summer_are():
    days = pd.date_range("2010-01-04", "2024-03-29")
    for worked in (days > "2024-01-01", days.month.isin([6, 7, 8])):
        assert week_of(days[(days.day_of_week < 5) | ((days.day_of_week == 5) & worked)]) == (
            "1111110"
        )


def test_opening_hours_are_those_of_today():
    hours = pd.date_range("2021-01-04", "2023-12-29 23:00", freq="h")
    closing = np.where(hours.year < 2022, 20, 17)
    days = np.where(hours < "2023-06-01", 6, 5)
    series = readings(
        hours[(hours.hour >= 9) & (hours.hour < closing) & (hours.day_of_week < days)]
    )
    assert_same(
        build_dataset(series), series[(series.index.hour < 17) & (series.index.day_of_week < 5)]
    )


def test_closed_hours_are_no_rows_that_lack():
    hours = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)]
    visits = pd.Series(np.random.default_rng(0).poisson(2, len(hours)) + 1, hours, name="y")
    assert_same(build_dataset(visits, frequency="1h"), visits.asfreq("h"))
    forecaster = linear().fit(visits[:-16], **DAILY_SUMS).update(visits[-16:-4])
    assert_same(forecaster.history_, visits.resample("D").sum()[:-1])


def test_one_day_of_new_rows_is_judged_by_the_opening_hours_of_its_series(tmp_path):
    shops = {
        shop: readings(HOURS[(HOURS.hour >= 9) & (HOURS.hour < closing)])
        for shop, closing in (("early", 15), ("late", 18))
    }
    table = pd.concat(shops, names=["shop", "time"]).reset_index()
    table = table[(table["time"] != "2024-04-13 11:00") | (table["shop"] == "early")]
    linear().fit(table[table["time"] < "2024-04-13"], id="shop", **DAILY_SUMS).save(tmp_path / "m")
    forecaster = Forecaster.load(tmp_path / "m")
    for day in (13, 14):
        forecaster.update(table[table["time"].dt.date == pd.Timestamp(2024, 4, day).date()])
    early, late = (visits.resample("D").sum() for visits in shops.values())
    assert_same(forecaster.history_, early)
    assert_same(forecaster.history_, late.where(late.index != "2024-04-13"), 1)


def shops(closed_from):
    """Shop b has no Sundays or Mondays from that day on."""
    table = pd.concat(dict.fromkeys("ab", readings(DAYS)), names=["shop", "day"]).reset_index()
    closed = (table["shop"] == "b") & table["day"].dt.day_of_week.isin([0, 6])
    return table, closed & (table["day"] >= closed_from)


@pytest.mark.parametrize("road", ["fit", "update", "history"])
def test_one_shop_is_not_forecast_on_weekdays_that_it_has_dropped(road, tmp_path):
    table, closed = shops(DAYS[-60])
    table = table[~closed]
    first = table if road == "fit" else table[table["day"] < DAYS[-70]]
    Forecaster(horizon=7, lags=7, model="linear").fit(first, id="shop").save(tmp_path / "m")
    model, given = (
        Forecaster.load(tmp_path / "m"),
        {"history": table if road == "history" else None},
    )
    if road == "update":
        model.update(table.drop(first.index))
    ahead = model.predict(**given)
    weekdays = ahead.groupby("id")["time"].agg(lambda times: times.dt.day_of_week.tolist())
    assert weekdays.to_dict() == {"a": [*range(7)], "b": [1, 2, 3, 4, 5]}
    assert "'b' have had no row" in " ".join(model.warnings_)
    drivers = model.explain(**given).groupby(["id", "time"])["contribution"].sum()
    np.testing.assert_allclose(drivers, ahead["forecast"])
    assert len(model.sample(3, **given)) == 3 * len(ahead)
    np.testing.assert_allclose(model.totals(**given)["forecast"], [350, 250], rtol=0.03)
    february = table[table["day"] >= "2024-02-01"].groupby("shop")["y"].sum()
    np.testing.assert_allclose(model.totals("MS", **given)["observed"], february)


def test_a_weekday_that_is_empty_or_lost_is_still_forecast():
    table, closed = shops(DAYS[0])
    model = linear(horizon=7)
    assert len(model.fit(table.assign(y=table["y"].mask(closed)), id="shop").predict()) == 14
    assert len(model.fit(table[~closed], id="shop", frequency="D").predict()) == 14
    model.fit(table, id="shop")
    assert len(model.predict(table[~shops(DAYS[-21])[1]])) == 14
    assert len(model.predict(table[~table["day"].between(DAYS[-50], DAYS[-3])])) == 14
    many = pd.concat(dict.fromkeys(range(100), readings(DAYS[-140:])), names=["shop", "day"])
    assert len(model.predict(many.sample(frac=0.5, random_state=0).reset_index())) == 700


def test_a_horizon_of_days_off_has_no_forecast():
    sales = readings(DAYS[:-2][(DAYS[:-2].day_of_week < 5) | (DAYS[:-2] < DAYS[300])])
    model = linear(horizon=2).fit(sales[:300]).update(sales[300:])
    assert model.predict().empty
    assert model.plot().lines


def test_a_single_day_shows_no_working_days():
    assert working_days(np.array([19_000])) is None
