"""New rows give what the whole history gives."""

import pickle
from copy import copy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lagwise import Forecaster, LagwiseError
from lagwise.core import limits
from lagwise.data.disturbances import Disturbances
from lagwise.data.groups import labels
from lagwise.data.ingestion import conform
from lagwise.data.schema import key_of
from lagwise.forecasting.history import rows_kept
from planted import PLAIN, hourly, linear, many_series

FIXTURES = Path(__file__).parent / "fixtures"
NOTHING_NEW = "The series has no new value, so the forecast begins where it did."
ROBUST = replace(PLAIN, robust=True, validate=True)


def shops(days=130, seed=0, names="abc"):
    """Sales with a known price and offer, past visits and a static size."""
    random, parts = np.random.default_rng(seed), []
    for size, name in enumerate(names, start=1):
        price, visits, noise = random.normal(size=(3, days))
        offer = random.choice(["none", "flyer", "radio"], days)
        sales = 20 * size + 5 * (np.arange(days) % 7 > 4) - 3 * price + 4 * (offer == "radio")
        columns = {"shop": name, "day": pd.date_range("2024-01-01", periods=days), "size": size}
        columns |= {"sales": sales + np.roll(visits, 1) + noise, "price": price, "offer": offer}
        parts.append(pd.DataFrame(columns | {"visits": visits}))
    return pd.concat(parts).sort_values("day", kind="stable").reset_index(drop=True)


ROLES = {"id": "shop", "known": ["price", "offer"], "past": "visits", "static": "size"}


def daily(days=100, seed=0):
    values = 50 + 10 * (np.arange(days) % 7 > 4) + np.random.default_rng(seed).normal(size=days)
    return pd.DataFrame({"day": pd.date_range("2024-01-01", periods=days), "y": values})


def same(forecaster, whole, **more):
    expected = forecaster.predict(whole, **more).sort_values(["time", "forecast"])
    found = forecaster.predict().sort_values(["time", "forecast"])
    pd.testing.assert_frame_equal(*(t.reset_index(drop=True) for t in (found, expected)), rtol=1e-9)


def in_parts(forecaster, table, cuts):
    for start, stop in zip(cuts, [*cuts[1:], len(table)], strict=True):
        forecaster.update(table[start:stop])
    return forecaster


def held(forecaster, column="y", number=0):
    return forecaster.history_.series[number].channels[column].values


@cache
def trained_on_shops(shared):
    model = linear(recipe=ROBUST, levels=(80,), shared=shared, selector="none")
    return model.fit(shops()[: 3 * 90], "sales", **ROLES)


@settings(max_examples=8, phases=[Phase.generate])
@given(st.booleans(), st.integers(0, 10**6), st.lists(st.integers(3, 35), min_size=1, max_size=3))
def test_updates_forecast_as_the_whole_history_does(shared, seed, sizes):
    """With gaps, lost rows, a wild value, a late series and overlaps."""
    random, table = np.random.default_rng(seed), shops()
    new = table.index >= 3 * 90
    for column in ("sales", "visits", "price", "offer"):
        table.loc[new & (random.random(len(table)) < 0.1), column] = np.nan
    table.loc[random.integers(3 * 90, 3 * 110), "sales"] = 1e4
    late = shops(seed=1, names="d")[93:].assign(size=4)
    table = pd.concat([table[~new | (random.random(len(table)) > 0.1)], late])
    table = table.sort_values("day", kind="stable")
    ends = 270 + np.cumsum(sizes)
    future = shops(140, seed=2, names="abcd").drop(columns=["sales", "visits"])
    fitted = trained_on_shops(shared)
    forecaster = copy(fitted)
    for start, stop in zip([270, *ends], ends, strict=False):
        forecaster.update(table[start - random.integers(5) : stop].sample(frac=1, random_state=0))
    whole = table[: ends[-1]]
    future = future[future["day"] > future["shop"].map(whole.groupby("shop")["day"].max())]
    pd.testing.assert_frame_equal(
        forecaster.update(future).predict(), fitted.predict(pd.concat([whole, future])), rtol=1e-9
    )


def test_a_long_history_stays_as_short_and_forecasts_alike_through_files(tmp_path):
    table, path = hourly(3400)[["time", "load"]], tmp_path / "m.lagwise"
    table.loc[[1500, 2800, 3395], "load"] = 1e4
    linear(recipe=ROBUST, levels=(80,)).fit(table[:2300]).save(path)
    size = path.stat().st_size
    for start in (2300, 2850):
        Forecaster.load(path).update(table[start : start + 550]).save(path)
    forecaster = Forecaster.load(path)
    (series,) = forecaster.history_.series
    assert series.length == rows_kept(forecaster.fitted_, 1) < 2000
    assert path.stat().st_size < 1.02 * size
    assert [3400 - series.length + at for at in series.disturbances["load"].wild] == [2800, 3395]
    same(forecaster, table)


def test_findings_change_only_as_the_new_rows_change_them():
    whole = Disturbances(wild=(5, 20, 30), episodes=((40, 44),))
    before = Disturbances(wild=(9, 30), episodes=((40, 44),))
    after = Disturbances(wild=(9, 50), shifts=((40, 2.0, 0.0),))
    assert whole.revised(before, after, {20}) == replace(after, wild=(5, 50))


def test_corrections_replace_values_and_empty_cells_do_not():
    table = daily()
    forecaster = linear().fit(table)
    forecaster.update(table.iloc[[80, 87, 94, 98]].assign(y=[1, 2, np.nan, 3]))
    table.loc[[80, 87, 98], "y"] = [1, 2, 3]
    np.testing.assert_array_equal(held(forecaster), table["y"])
    assert forecaster.warnings_ == ["The new rows correct earlier values: 3 of 'y'.", NOTHING_NEW]
    assert forecaster.last_forecasts_ is None


def test_a_hole_is_named_and_can_be_filled():
    table = daily(110)
    forecaster = linear().fit(table[:100]).update(table[103:])
    assert (
        "hole between the model's history and the new rows: 2024-04-10 to 2024-04-12"
        in (forecaster.warnings_[0])
    )
    same(forecaster.update(table[100:103]), table)
    assert forecaster.warnings_ == [NOTHING_NEW]


@pytest.mark.parametrize("cuts", [[100], [100, 101, 102], [100, 104, 105]])
def test_a_running_total_goes_on_from_its_last_reading(cuts, tmp_path):
    table = daily(110).assign(y=lambda t: t["y"].cumsum())
    table.loc[104:, "y"] -= 5000
    linear().fit(table[:100], cumulative=True).save(tmp_path / "m")
    forecaster = in_parts(Forecaster.load(tmp_path / "m"), table, cuts)
    table.loc[107, "y"] += 7
    changes = table["y"].diff()[1:]
    np.testing.assert_allclose(held(forecaster.update(table[107:108])), changes.where(changes > 0))


@pytest.mark.parametrize("method", ["sum", "mean", "last"])
@pytest.mark.parametrize("cuts", [[1450], [1440, 1441, 1442, 1464], [1447, 1500, 1511]])
def test_a_part_filled_period_is_completed(method, cuts):
    table = hourly(24 * 64)[["time", "load"]]
    forecaster = linear().fit(table[: cuts[0]], frequency="D", aggregate=method)
    expected = table.resample("D", on="time")["load"].agg(method)
    np.testing.assert_allclose(held(in_parts(forecaster, table, cuts), "load"), expected)


def test_an_earlier_sum_is_corrected_by_all_its_rows_and_not_by_one():
    table = hourly(24 * 60)[["time", "load"]]
    forecaster = linear().fit(table, frequency="D", aggregate="sum")
    sums = held(forecaster, "load").copy()
    forecaster.update(table[245:246].assign(load=0.0))
    assert "may cover only in part" in forecaster.warnings_[-2]
    forecaster.update(table[480:504].assign(load=1.0))
    forecaster.update(table[-1:].assign(load=table["load"].iloc[-1] + 5))
    sums[20], sums[-1] = 24, sums[-1] + 5
    np.testing.assert_allclose(held(forecaster, "load"), sums)


def test_orders_are_added_up_across_updates_and_a_quiet_series_has_zeros():
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(random.uniform(0, 70, 3000)), "D")
    table = pd.DataFrame({"time": times.round("s"), "y": random.integers(1, 9, 3000)})
    table["item"] = np.where((random.random(3000) < 0.02) & (table.index < 2400), "rare", "usual")
    forecaster = linear().fit(table[:2500], "y", id="item", frequency="D", aggregate="sum")
    in_parts(forecaster, table, [2500, 2510, 2700]).update(table[2950:])
    sums = table.groupby(["item", table["time"].dt.floor("D")])["y"].sum().unstack(0).fillna(0)
    for number, series in enumerate(forecaster.history_.series):
        np.testing.assert_array_equal(held(forecaster, "y", number)[-30:], sums[series.id][-30:])


def dated_orders():
    return pd.concat([daily(), daily(seed=1)[::3]]).sort_values("day", kind="stable")


def test_orders_that_new_rows_of_their_day_replace_are_named():
    table = dated_orders()
    forecaster = linear().fit(table, aggregate="sum", events=True).update(table.iloc[[-3, -1]])
    assert forecaster.warnings_[0].startswith("Dropped 1 row given earlier")
    assert held(forecaster)[-1] == table["y"].iloc[-1]


@pytest.mark.parametrize("ones", [False, True])
def test_further_orders_of_the_last_day_do_not_replace_its_earlier_ones(ones, tmp_path):
    table = dated_orders().assign(y=1) if ones else dated_orders()
    linear().fit(table, aggregate="sum", events=True).save(tmp_path / "m")
    forecaster, further = Forecaster.load(tmp_path / "m"), table.iloc[[-1] * 3].assign(y=1)
    with pytest.raises(LagwiseError, match=r"begin on 2024-04-09.*from an earlier day on"):
        forecaster.update(further)
    total = table["y"][-2:].sum()
    assert held(forecaster.update(table[-2:]))[-1] == pytest.approx(total)
    forecaster.update(pd.concat([table[-3 if ones else -2 :], further]))
    assert held(forecaster)[-1] == pytest.approx(total + 3)


def test_a_forgotten_export_does_not_become_zeros():
    table = daily(130).query("day.dt.day_of_week < 6")
    options = {"aggregate": "sum", "events": True, "frequency": "D"}
    forecaster = linear().fit(table.loc[:96], **options).update(table.loc[98:103])
    assert "No row lies in 2024-04-07, before the new ones, so that is 0." in forecaster.warnings_
    with pytest.raises(LagwiseError, match=r"2024-04-14 to 2024-04-21.*row for 2024-04-14"):
        forecaster.update(table.loc[112:])
    closed = pd.DataFrame({"day": [pd.Timestamp("2024-04-14")], "y": 0})
    forecaster.update(pd.concat([closed, table.loc[112:112]]))
    assert held(forecaster)[-9:].tolist() == [0] * 8 + [table["y"][112]]


def test_ignored_periods_hold_for_new_rows():
    table = daily(110).assign(closed=lambda t: t.index.isin([50, 99, 104]).astype(int))
    for ignore, gaps in (
        ("closed", [50, 99, 104]),
        ([("2024-04-09", "2024-04-11")], [99, 100, 101]),
    ):
        forecaster = linear().fit(table[:100], "y", ignore=ignore).update(table[98:])
        assert np.flatnonzero(np.isnan(held(forecaster))).tolist() == gaps
        same(forecaster, table)


def test_a_new_series_with_no_values_is_skipped_where_a_column_marks_periods():
    table = many_series([50, 50]).assign(closed=0)
    first = table["unique_id"] == "s0"
    forecaster = linear().fit(table[first], "y", ignore="closed")
    forecaster.update(table[~first].assign(y=np.nan))
    assert set(forecaster.predict()["id"]) == {"s0"}
    assert "Skipped series 's1': no value to forecast from yet" in forecaster.warnings_[-1]


def test_extra_tables_go_on_at_their_own_rate_and_reach_a_new_series():
    table, wind = many_series([110, 110, 110]), hourly(24 * 110)[["time", "wind"]]
    old, third = table["ds"] < "2023-04-11", table["unique_id"] == "s2"
    wind["time"] -= pd.Timedelta(days=365)
    forecaster = linear().fit(table[old & ~third], extra=wind[:2400], past="wind")
    with pytest.raises(LagwiseError, match=r"need values of 'wind'.*data\.extra"):
        forecaster.update(table[~old & ~third])
    same(forecaster.update(table[~old | third], extra=wind[2400:]), table, extra=wind)
    assert "Series 's2' are new to the model." in forecaster.warnings_


@pytest.mark.parametrize("step", ["W-WED", "ME", "QS", "B", "15min"])
def test_single_rows_keep_the_grid(step):
    table = daily(63).assign(day=pd.date_range("2000-01-01", periods=63, freq=step))
    same(in_parts(linear().fit(table[:60]), table, [60, 61, 62]), table)


def test_rows_in_any_zone_cross_a_change_of_the_clocks():
    times = pd.date_range("2024-10-22", periods=140, freq="h", tz="Europe/Warsaw")
    table = daily(140).assign(day=times)
    for spelled in (times.tz_convert("UTC"), times.tz_localize(None)):
        same(linear().fit(table[:110]).update(table.assign(day=spelled)[110:]), table)


def test_rows_with_no_times_follow_the_last_value():
    table = hourly(110)[["load", "temperature"]]
    first, second = (table[a:b].copy() for a, b in ((0, 103), (100, 110)))
    first.iloc[-3:, 0] = second.iloc[-3:, 0] = np.nan
    forecaster = linear().fit(first, "load", known="temperature").update(second)
    same(forecaster, pd.concat([first[:100], second]))
    values = daily()["y"].to_numpy()
    same(linear().fit(values[:90]).update(values[90:]), values)
    sums = linear().fit(values[:91], frequency=3, aggregate="sum").update(values[91:])
    same(sums, values)
    assert sums.history_.series[0].channels[sums.schema_.targets[0]].values[30] == pytest.approx(
        values[90:93].sum()
    )


def test_columns_that_the_model_has_values_of_may_be_left_out():
    table = shops(100, names="a")
    ahead = table.assign(sales=table["sales"][:90])
    forecaster = linear().fit(ahead, "sales", known=["price", "offer"], static="size")
    forecaster.update(table[90:97][["day", "sales"]])
    same(forecaster, table.assign(sales=table["sales"][:97]))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t: t.drop(columns="shop"), "need 'shop'"),
        (lambda t: t.drop(columns="visits"), "need values of 'visits'"),
        (lambda t: t.assign(size=9), "'size' has another value"),
        (lambda t: t.assign(day=t["day"] - pd.Timedelta(days=999)), "older than the history"),
        (lambda t: t[:1].assign(day=pd.Timestamp("2042-01-01")), "Time jumps"),
        (lambda t: t.assign(day=pd.date_range("2024-04-01", periods=21, freq="h")), "rows come"),
        (lambda t: pd.concat([t, t[-1:].assign(sales=0)]), "different values"),
    ],
)
def test_a_failed_update_changes_nothing(spoil, cause):
    forecaster = trained_on_shops(True)
    before = pickle.dumps(forecaster.history_)
    with pytest.raises(LagwiseError, match=cause):
        forecaster.update(spoil(shops()[264:285].assign(sales=1.0)))
    assert pickle.dumps(forecaster.history_) == before


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.csv")), ids=lambda path: path.stem)
def test_files_of_released_versions_take_new_rows(path, tmp_path):
    forecaster = Forecaster.load(path.with_suffix(".lagwise"))
    schema, (*_, last) = forecaster.schema_, forecaster.history_.series
    row = dict(zip(schema.ids, key_of(last.id, schema), strict=True))
    row |= {schema.time: last.grid.stamps([last.length])} if schema.time else {}
    for spec in schema.of_table(0):
        if spec.role in ("target", "past"):
            row[spec.source] = [spec.category or last.channels[spec.name].values[-1]]
    forecaster.update(pd.DataFrame(row)).save(tmp_path / "m")
    (*_, longer) = Forecaster.load(tmp_path / "m").history_.series
    assert longer.grid.show(longer.length - 1) == last.grid.show(last.length)
    assert "against 1 new value" in forecaster.notes_[-1]


def test_the_last_forecasts_are_those_that_were_made():
    table = daily(103)
    forecaster = linear(recipe=ROBUST, levels=(80,)).fit(table[:100])
    made = forecaster.predict()
    scored = forecaster.update(table[100:]).last_forecasts_.forecasts
    pd.testing.assert_frame_equal(scored[list(made)], made)
    error = np.abs(made["forecast"].to_numpy() - table["y"][100:]).mean()
    assert f"3 new values: the mean absolute error was {error:.3g}," in forecaster.notes_[-1]


@pytest.mark.parametrize("size", [1, 14])
def test_a_changed_pattern_is_an_alarm_and_a_wild_value_is_none(size):
    table = daily(214)
    wild, changed = table.copy(), table.copy()
    wild.loc[205, "y"] = 1e4
    changed.loc[200:, "y"] += 3 * (-1) ** np.arange(14)
    fitted = linear(recipe=ROBUST, lags=7).fit(table[:200])
    for rows, alarm in ((wild, False), (changed, True)):
        forecaster = copy(fitted)
        in_parts(forecaster, rows, range(200, 214, size))
        assert any("clearly worse" in warning for warning in forecaster.warnings_) == alarm


@pytest.mark.parametrize("most", [1, 100])
def test_groups_that_are_first_seen_after_training_keep_their_names(most, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_CATEGORIES", most)
    table = many_series([50] * 6)
    states = {"s0": "Ohio", "s1": "Ohio", "s2": "Utah", "s3": "Iowa", "s4": "Maine", "s5": "Iowa"}
    table["state"], old = table["unique_id"].map(states), table["unique_id"] < "s3"
    forecaster = linear(recipe=ROBUST).fit(table[old], hierarchy="state")
    assert labels(conform(forecaster.schema_, table), "state") == [*states.values()]
    forecaster.update(table[~old]).update(table[-1:]).update(table[-1:].drop(columns="state"))
    forecaster.save(tmp_path / "m")
    forecaster = Forecaster.load(tmp_path / "m")
    assert labels(forecaster.history_, "state") == [*states.values()]
    assert set(forecaster.totals(by="state")["state"]) == {*states.values()}
    with pytest.raises(LagwiseError, match="another value than before"):
        forecaster.update(table[-1:].assign(state="Texas"))
