"""Events, slow targets and opening hours, with pandas as the oracle."""

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from planted import linear

HOURS = pd.date_range("2024-03-04", periods=24 * 7 * 5, freq="h")
DAILY_SUMS = {"frequency": "D", "aggregate": "sum"}


def readings(times):
    return pd.Series(np.random.default_rng(0).normal(50, 5, len(times)), times, name="y")


def orders(count=40, seed=0):
    minutes = np.random.default_rng(seed).choice(len(HOURS) * 60, count, replace=False)
    return readings(HOURS[0] + pd.to_timedelta(np.sort(minutes), unit="min"))


def on_grid(dataset, number=0):
    series = dataset.series[number]
    return pd.Series(series.channels["y"].values, series.grid.stamps(range(series.length)))


def assert_same(ours, theirs):
    assert ours.index.tolist() == theirs.index.tolist()
    np.testing.assert_allclose(ours, theirs)


def office(hours):
    return hours[(hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5)]


def test_a_day_with_no_orders_is_zero():
    dataset = build_dataset(orders(), **DAILY_SUMS)
    assert_same(on_grid(dataset), orders().resample("D").sum())
    assert (on_grid(dataset) == 0).sum() > 5
    assert "data.events=false" in dataset.notes[0]
    assert_same(on_grid(conform(dataset.schema, orders())), on_grid(dataset))


def test_a_series_that_sells_nothing_at_the_end_lasts_as_long_as_the_table():
    both = pd.concat({"a": orders(), "b": orders(seed=1)[:20]}, names=["shop", "time"])
    dataset = build_dataset(both.reset_index(), id="shop", **DAILY_SUMS)
    assert on_grid(dataset, 1).index[-1] == on_grid(dataset, 0).index[-1]
    assert on_grid(dataset, 1).sum() == pytest.approx(both["b"].sum())


def test_steady_readings_keep_their_gaps():
    meter = readings(HOURS.delete(range(48, 120)))
    assert_same(on_grid(build_dataset(meter, **DAILY_SUMS)), meter.resample("D").sum(min_count=1))


def test_the_option_settles_what_an_empty_period_is():
    sales = readings(HOURS[::24].delete([4, 9]))
    assert_same(
        on_grid(build_dataset(sales, aggregate="sum", events=True)), sales.asfreq("D", fill_value=0)
    )
    assert on_grid(build_dataset(orders(), events=False, **DAILY_SUMS)).hasnans
    with pytest.raises(LagwiseError, match=r"data\.aggregate=sum"):
        build_dataset(sales, events=True)


@pytest.mark.parametrize("unit", ["min", "D"])
def test_an_order_with_no_amount_leaves_a_gap_unless_it_is_zero(unit):
    amounts = orders(300).rename(lambda time: time.floor(unit))
    amounts.iloc[200] = np.nan
    days, options = amounts.resample("D").sum(), {"events": True, **DAILY_SUMS}
    lost = days.index == amounts.index[200].floor("D")
    assert_same(on_grid(build_dataset(amounts, **options)), days.mask(lost))
    forecaster = linear().fit(amounts[:"2024-03-22"], **options).update(amounts["2024-03-23":])
    assert_same(on_grid(forecaster.history_), days.mask(lost))
    amounts.iloc[5:-5:3] = np.nan
    with pytest.raises(LagwiseError, match=r"Most periods lack.*data\.sparse"):
        build_dataset(amounts, **options)
    coming = pd.concat([amounts, readings(HOURS[-48::24] + pd.Timedelta("9D")) * np.nan])
    assert_same(on_grid(build_dataset(coming, sparse="y", **options)), amounts.resample("D").sum())


def test_one_order_in_hundreds_with_no_amount_is_estimated():
    amounts = orders(9000) * 0 + 3
    days = amounts.resample("D").sum()
    amounts.iloc[[100, 5000]] = np.nan
    assert_same(on_grid(build_dataset(amounts, events=True, **DAILY_SUMS)), days)


def test_a_row_of_known_columns_is_no_order():
    plan = pd.DataFrame({"price": np.arange(35.0)}, HOURS[::24])
    table = pd.concat([orders(300).to_frame(), plan])
    dataset = build_dataset(table, target="y", known="price", sparse=[], events=True, **DAILY_SUMS)
    assert_same(on_grid(dataset), orders(300).resample("D").sum())


def test_a_target_slower_than_its_table_keeps_its_own_rate():
    quarters = pd.date_range(HOURS[0], HOURS[47], freq="15min")
    table = readings(HOURS[:48]).reindex(quarters).to_frame().assign(heat=np.arange(len(quarters)))
    dataset = build_dataset(table, target="y", past="heat")
    assert_same(on_grid(dataset), readings(HOURS[:48]))
    assert_same(on_grid(conform(dataset.schema, table)), readings(HOURS[:48]))


def test_a_short_tail_in_seconds_does_not_set_the_grid():
    series = readings(HOURS[:100].append(pd.date_range(HOURS[100], periods=800, freq="10s")))
    dataset = build_dataset(series)
    assert_same(on_grid(dataset), series[HOURS[:103]])
    assert "data.frequency" in dataset.notes[0]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_the_forecast_covers_the_next_open_hours(zone, tmp_path):
    hours = office(HOURS).tz_localize(zone)
    linear(horizon=10).fit(readings(hours[:-42])).save(tmp_path / "model")
    model = Forecaster.load(tmp_path / "model")
    assert model.predict()["time"].tolist() == hours[-42:-32].tolist()
    assert model.predict(readings(hours[:-10]))["time"].tolist() == hours[-10:].tolist()
    assert model.schema_.frequency.seasons == (8, 40)


def test_a_short_saturday_has_hours_of_its_own():
    saturdays = HOURS[(HOURS.day_of_week == 5) & (HOURS.hour >= 9) & (HOURS.hour < 13)]
    series = readings(office(HOURS).union(saturdays))
    assert_same(on_grid(build_dataset(series)), series)


def test_a_chosen_frequency_keeps_the_closed_hours_as_gaps():
    series = readings(office(HOURS))
    assert_same(on_grid(build_dataset(series, frequency="1h")), series.asfreq("h"))


def test_outages_are_no_opening_hours():
    series = readings(HOURS[np.random.default_rng(0).random(len(HOURS)) < 0.7])
    assert_same(on_grid(build_dataset(series)), series.asfreq("h"))


def test_a_day_of_opening_hours_is_whole_without_its_night():
    series = readings(office(HOURS))
    dataset = build_dataset(series, frequency="B", aggregate="sum")
    assert_same(on_grid(dataset), series.resample("B").sum())
    assert dataset.warnings == []
    assert len(on_grid(conform(dataset.schema, series[:-3]))) == 24


def test_an_amount_on_only_the_first_line_of_its_order_is_whole():
    amounts = orders(300)
    lines = pd.concat([amounts, amounts[::3] * np.nan, amounts[:1] / 2]).sort_index()
    assert_same(on_grid(build_dataset(lines, **DAILY_SUMS)), lines.resample("D").sum())


def test_repeats_are_not_counted_among_the_rows_of_a_clock_change():
    hours = pd.date_range("2023-10-28", periods=60, freq="h", tz="Europe/Paris").tz_localize(None)
    values = pd.Series(np.arange(60.0), hours)
    warnings = " ".join(build_dataset(pd.concat([values, values[:5]])).warnings)
    assert "Dropped 5 rows" in warnings
    assert "Averaged 1 row " in warnings
