from datetime import date

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.app.cli.arguments import quote_overrides
from lagwise.app.cli.config import compose
from lagwise.app.cli.options import load_data
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from planted import linear


def table(frequency="D", rows=60, zone=None):
    times = pd.date_range("2024-01-01", periods=rows, freq=frequency, tz=zone)
    return pd.DataFrame({"time": times, "y": np.arange(rows) + 1.0})


def gaps(dataset):
    return np.flatnonzero(np.isnan(dataset.series[0].channels["y"].values)).tolist()


@pytest.mark.parametrize(
    ("frequency", "ignore", "expected"),
    [
        ("D", [("2024-01-03", "2024-01-05")], range(2, 5)),
        ("D", ("2024-01-03", "2024-01-03"), [2]),
        ("D", [(date(2024, 1, 3), pd.Timestamp("2024-01-04")), ("2024-02", "2024-02")], None),
        ("h", [("2024-01-02", "2024-01-02")], range(24, 48)),
        ("h", [("2024-01-01 05:00", "2024-01-01T07:00")], range(5, 8)),
        ("ME", [("2024-03-01", "2024-05-01")], range(2, 5)),
        ("B", [("2024-01-06", "2024-01-09")], [5, 6]),
        ("D", [("2020-01-01", "2020-12-31")], []),
    ],
)
def test_both_ends_of_a_period_are_left_out(frequency, ignore, expected):
    expected = [2, 3, *range(31, 60)] if expected is None else list(expected)
    assert gaps(build_dataset(table(frequency), ignore=ignore)) == expected


def test_periods_are_in_local_time_or_in_the_numbers_of_the_time():
    local = build_dataset(table("h", zone="Asia/Tokyo"), ignore=[("2024-01-02", "2024-01-02")])
    assert gaps(local) == list(range(24, 48))
    assert gaps(build_dataset(table()[["y"]], ignore=[(3, 5)])) == [3, 4, 5]


def test_a_column_marks_periods_in_later_tables_too_and_is_no_input():
    marked = table().assign(closed=lambda own: own.index.isin([0, 1, 10, 59]).astype(int))
    dataset = build_dataset(marked, ignore="closed")
    assert [spec.name for spec in dataset.schema.channels] == ["y"]
    assert (dataset.series[0].grid.show(0), gaps(dataset)) == ("2024-01-03", [8, 57])
    assert gaps(conform(dataset.schema, marked[5:])) == [5, 54]
    with pytest.raises(LagwiseError, match=r"needs a column that is missing.*'closed'"):
        conform(dataset.schema, table())


@pytest.mark.parametrize(
    ("ignore", "cause"),
    [
        ([("2024-02-01", "2024-01-01")], "from its first time to its last"),
        ([("01/02/2024", "03/04/2024")], "2020-03-01,2020-09-30"),
        (["2024-01-05"], "list of periods"),
        ([("2024", "2024")], "No value is left"),
        ("size", "0 and 1"),
        ("colsed", "colsed"),
    ],
)
def test_a_bad_period_or_column_is_refused(ignore, cause):
    with pytest.raises(LagwiseError, match=cause):
        build_dataset(table().assign(size=7), target="y", ignore=ignore)


def test_ignored_values_steer_no_forecast_of_a_saved_model(tmp_path):
    usual = table().assign(y=50 + np.random.default_rng(0).normal(size=60))
    odd = usual.assign(y=usual["y"].where(usual.index < 52, 47))
    ignore = [("2024-02-22", "2024-03-31")]
    Forecaster(3, model="ets").fit(usual, ignore=ignore).save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(odd), loaded.predict())
    assert loaded.predict()["time"][0] == pd.Timestamp("2024-03-01")


def test_the_command_line_takes_periods(tmp_path):
    table().to_csv(tmp_path / "y.csv", index=False)
    words = [f"data.path={tmp_path / 'y.csv'}", "data.cumulative=true"]
    words.append("data.ignore=[[2024-01-03,2024-01-04],[2024-01-10 00:00,2024-01-10]]")
    assert gaps(load_data(compose("train", quote_overrides(words)))[0]) == [1, 2, 8]


def test_a_running_total_becomes_its_changes_and_a_reset_a_gap():
    readings = table(rows=7).assign(y=[100, 103, 107, 2, 8, np.nan, 20])
    dataset = build_dataset(readings, cumulative=True)
    changes = dataset.series[0].channels["y"].values
    np.testing.assert_array_equal(changes, [3, 4, np.nan, 6, np.nan, np.nan])
    assert dataset.series[0].grid.show(0) == "2024-01-02"
    assert "falls at 1 step" in dataset.warnings[0]
    assert conform(dataset.schema, readings).series[0].channels["y"].values[0] == 3


def test_a_coarser_step_of_a_running_total_has_its_last_reading():
    daily = build_dataset(table("h", 96), cumulative=True, frequency="D")
    assert daily.series[0].channels["y"].values.tolist() == [24, 24, 24]
    with pytest.raises(LagwiseError, match="aggregate=last"):
        build_dataset(table("h", 96), cumulative=True, frequency="D", aggregate="sum")


@pytest.mark.parametrize("days", [1, 3, 6])
def test_a_meter_that_drops_out_leaves_the_later_days_as_they_are(days):
    used = np.random.default_rng(0).normal(100, 5, 200)
    meter = pd.Series(5000 + used.cumsum(), pd.date_range("2024-01-01", periods=200), name="y")
    meter.iloc[185 : 185 + days] = 0
    forecaster = linear().fit(meter, cumulative=True)
    listed = forecaster.anomalies()
    assert (listed["time"] < meter.index[185 + days]).all()
    np.testing.assert_allclose(forecaster.predict()["forecast"], 100, rtol=0.05)
