"""An option is suggested only where following it gives the right series."""

import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform

DAYS = pd.date_range("2024-01-01", periods=30)
MONTHS = pd.date_range("2000-01-01", periods=48, freq="MS")
ORDERS = np.sort(np.random.default_rng(0).integers(0, 30, 90))


def refusal(**columns):
    table = pd.DataFrame(columns)
    table["y"] = np.random.default_rng(1).normal(50, 5, len(table)).round(2)
    with pytest.raises(LagwiseError, match="have different values") as caught:
        build_dataset(table, target="y")
    return str(caught.value)


@pytest.mark.parametrize(
    "columns",
    [
        {"year": MONTHS.year, "per": MONTHS.month},
        {"year": MONTHS.year, "Period": MONTHS.strftime("P%m")},
        {"year": np.repeat([2021, 2022], 53), "wk": np.tile(np.arange(1, 54), 2)},
        {"date": DAYS.repeat(48), "sp": np.tile(np.arange(1, 49), 30)},
    ],
    ids=lambda columns: list(columns)[1],
)
def test_a_time_that_is_partly_understood_is_not_averaged(columns):
    message = refusal(**columns)
    assert "partly understood" in message
    assert repr(list(columns)[1]) in message
    assert "data.time=false" not in message
    assert "aggregate" not in message


def test_nor_is_a_column_named_like_a_time_taken_for_an_id():
    message = refusal(date=DAYS.repeat(3), period=[1, 2, 3] * 30)
    assert "'period'" in message
    assert "data.id" not in message


def test_nor_is_a_table_that_lacks_the_finer_part():
    message = refusal(year=MONTHS.year)
    assert "Most times have 12 rows" in message
    assert "aggregate" not in message


@pytest.mark.parametrize(
    ("columns", "option"),
    [
        ({"date": DAYS.repeat(2), "shop": [1, 2] * 30}, "data.id=shop."),
        (
            {"date": DAYS.repeat(4), "shop": list("aabb") * 30, "item": [1, 2] * 60},
            "data.id=[shop,item].",
        ),
        (
            {"date": np.tile(DAYS, 2), "meter": np.arange(20).repeat(3)},
            "data.id=meter.",
        ),
        ({"date": DAYS[ORDERS], "customer": np.arange(90) % 40}, "set data.aggregate: sum"),
    ],
    ids=["one id", "two ids", "series of different times", "orders"],
)
def test_the_option_that_fits_is_named(columns, option):
    assert option in refusal(**columns)


def test_of_two_date_columns_the_ordered_one_is_taken():
    shipped = DAYS[ORDERS] + pd.to_timedelta(np.arange(90) * 7 % 20, unit="D")
    table = pd.DataFrame({"Ship date": shipped, "Order date": DAYS[ORDERS], "y": 1.0})
    dataset = build_dataset(table, aggregate="sum")
    assert dataset.schema.time == "Order date"
    assert "from 'Order date'; data.time chooses among 'Ship date'" in dataset.notes[0]
    assert build_dataset(table, time="Ship date", aggregate="sum").schema.time == "Ship date"


@pytest.mark.parametrize("sort", [False, True], ids=["neither is in order", "both are"])
def test_two_date_columns_that_tie_are_asked_about(sort):
    random = np.random.default_rng(0)
    shipped = np.sort(ORDERS + random.integers(0, 9, 90)) * pd.Timedelta(days=1) + DAYS[0]
    table = pd.DataFrame({"Ordered": DAYS[ORDERS], "Shipped": shipped, "y": 1.0})
    table = table if sort else table.sample(frac=1, random_state=0)
    with pytest.raises(LagwiseError, match=r"any of 'Ordered', 'Shipped'.*data\.time"):
        build_dataset(table, aggregate="sum")
    assert build_dataset(table.set_index("Ordered"), aggregate="sum").schema.time == "Ordered"
    extra = table.rename(columns={"y": "x"}).assign(x=ORDERS)
    trained = build_dataset(table, time="Ordered", aggregate="sum", extra=extra)
    again = conform(trained.schema, table, extra=extra)
    np.testing.assert_array_equal(*(one.series[0].channels["x"].values for one in (trained, again)))


def test_date_columns_that_give_the_same_series_are_no_tie():
    table = pd.DataFrame({"from": DAYS, "to": DAYS.shift(1), "y": 1.0})
    shops = [table.assign(unique_id=n, opened=DAYS[n]) for n in (1, 2)]
    assert build_dataset(pd.concat(shops).sample(frac=1, random_state=0)).schema.time == "from"
