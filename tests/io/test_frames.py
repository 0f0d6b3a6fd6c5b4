import io
import sqlite3
import time
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil.tz import tzlocal

from lagwise.data.dataset import build_dataset
from planted import hourly, linear


def lazy(table):
    return pl.from_pandas(table).lazy()


def records(table):
    return table.to_dict("records")


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lazy, records])
def test_polars_and_arrow_go_wherever_a_dataframe_does(convert):
    def forecast(convert):
        table = hourly(120).assign(shop="a")
        history, future = convert(table.drop(columns="wind")[:-3]), convert(table[-3:])
        extra = convert(table[["time", "wind"]])
        model = linear().fit(history, "load", id="shop", known="temperature", extra=extra)
        return model.predict(history, future, extra=extra)

    pd.testing.assert_frame_equal(forecast(convert), forecast(pd.DataFrame))


def test_a_polars_series_keeps_its_name():
    channels = build_dataset(pl.Series("load", [1.0, 2.0, 3.0])).series[0].channels
    assert channels["load"].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("engine", ["c", "pyarrow"])
def test_times_of_day_under_the_arrow_backend(engine):
    hours = pd.date_range("2024-01-01", periods=50, freq="h")
    text = pd.DataFrame({"date": hours.date, "time": hours.time, "load": 1.5}).to_csv(index=False)
    table = pd.read_csv(io.StringIO(text), dtype_backend="pyarrow", engine=engine)
    assert build_dataset(table).series[0].grid.stamps(range(50)).tolist() == hours.tolist()


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set")
def test_the_local_zone_keeps_its_summer_time():
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
            time.tzset()
            days = pd.date_range("2024-01-01", periods=20, tz=tzlocal())
            grid = build_dataset(pd.Series(1.5, days)).series[0].grid
    finally:
        time.tzset()
    assert grid.show(182) == "2024-07-01 00:00:00+02:00"


@pytest.mark.parametrize("row", [None, sqlite3.Row, lambda *given: dict(sqlite3.Row(*given))])
def test_a_cursor_is_a_table(row):
    with closing(sqlite3.connect(":memory:")) as database:
        table = hourly(30)
        table.astype({"time": str}).to_sql("t", database)
        database.row_factory = row
        main, extra = (database.execute(f"select time, {name} from t") for name in ("load", "wind"))
        channels = build_dataset(main, extra=extra).series[0].channels
    for name in ("load", "wind"):
        assert channels[name].values.tolist() == table[name].tolist()


@pytest.mark.parametrize("shape", [(4,), (4, 1)])
@pytest.mark.parametrize("kind", [int, float])
def test_the_hidden_values_of_a_masked_array_are_gaps(kind, shape):
    masked = np.ma.masked_equal(np.array([1, 7, 3, 4], kind), 7).reshape(shape)
    values = build_dataset(masked).series[0].channels["value"].values
    np.testing.assert_array_equal(values, [1, np.nan, 3, 4])
    assert masked.data.ravel().tolist() == [1, 7, 3, 4]
