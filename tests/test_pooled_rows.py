"""A model file holds the totals of the rows that it adds up, and still takes new rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from planted import hourly, linear, orders

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def reopened(tmp_path):
    def through_file(forecaster):
        forecaster.save(tmp_path / "m")
        return Forecaster.load(tmp_path / "m")

    return through_file


def held(forecaster):
    return forecaster.history_.series[0].channels["amount"].values


def by_week(table, method="sum"):
    weeks = table["time"].dt.to_period("W")
    return table.groupby(weeks)["amount"].agg(method).to_numpy()


TABLES = {
    "orders": orders(),
    "orders by date": orders().assign(time=lambda table: table["time"].dt.floor("D")),
    "readings": hourly(24 * 7 * 30).rename(columns={"load": "amount"})[["time", "amount"]],
}
TABLES["early readings"] = TABLES["readings"].assign(
    time=lambda table: table["time"] - pd.to_timedelta(2 * (table.index % 48 == 24), "s")
)


@pytest.mark.parametrize("overlap", [0, 30, 600])
@pytest.mark.parametrize(
    ("kind", "method"),
    [*((kind, "sum") for kind in TABLES), ("orders", "mean"), ("readings", "max")],
)
def test_no_single_row_is_held_and_the_weeks_are_completed(kind, method, overlap, reopened):
    table = TABLES[kind]
    days = table["time"].dt.round("min").dt.floor("D")
    cuts = [*np.searchsorted(days, pd.to_datetime(["2024-07-11", "2024-07-19"])), len(table)]
    forecaster = linear().fit(table[: cuts[0]], frequency="W", aggregate=method)
    for start, stop in ((cuts[0], cuts[1]), (cuts[1], cuts[2])):
        content = forecaster.file_content()
        singles = sum(amount.tobytes() in content for amount in table["amount"].to_numpy())
        assert singles <= (30 if method == "max" else 0)
        first = np.searchsorted(days, days[start - overlap])
        forecaster = reopened(forecaster).update(table[first:stop])
    expected = by_week(table.assign(time=days), method)
    np.testing.assert_allclose(held(forecaster)[-5:], expected[-5:], rtol=1e-12)


def test_more_orders_of_a_day_that_was_counted_in_part_are_added(reopened):
    table = TABLES["orders by date"]
    first = np.searchsorted(table["time"], pd.Timestamp("2024-07-11"))
    forecaster = reopened(linear().fit(table[: first + 3], frequency="W", aggregate="sum"))
    forecaster.update(table[first:].iloc[::-1])
    np.testing.assert_allclose(held(forecaster)[-5:], by_week(table)[-5:])


@pytest.mark.parametrize("kind", ["orders", "readings"])
def test_a_correction_needs_all_the_rows_of_its_total(kind, reopened):
    table = TABLES[kind].copy()
    forecaster = reopened(linear().fit(table[:-50], frequency="W", aggregate="sum"))
    table.loc[len(table) - 55, "amount"] += 7
    with pytest.raises(LagwiseError, match="Give all the rows from 2024-07-15"):
        forecaster.update(table[-60:])
    forecaster.update(table[table["time"] >= "2024-07-15"])
    np.testing.assert_allclose(held(forecaster)[-5:], by_week(table)[-5:])


def test_the_orders_of_a_version_4_file_are_pooled_when_it_is_saved_again(reopened):
    table, forecaster = orders(), Forecaster.load(FIXTURES / "version4_orders.lagwise")
    amount = table["amount"].to_numpy()[-51].tobytes()
    assert amount in (FIXTURES / "version4_orders.lagwise").read_bytes()
    assert amount not in forecaster.file_content()
    np.testing.assert_allclose(
        held(reopened(forecaster).update(table[-60:]))[-5:], by_week(table)[-5:]
    )


def test_a_version_3_file_takes_no_part_of_a_week_for_the_whole():
    table, forecaster = orders(), Forecaster.load(FIXTURES / "version3_orders.lagwise")
    weeks = len(held(forecaster))
    assert len(held(forecaster.update(table[-50:]))) == weeks
    forecaster = Forecaster.load(FIXTURES / "version3_orders.lagwise")
    later = table[table["time"] >= "2024-07-15"]
    later = pd.concat([later, later.assign(time=later["time"] + pd.Timedelta(weeks=2))])
    assert held(forecaster.update(later))[weeks] == pytest.approx(by_week(table)[-1])
