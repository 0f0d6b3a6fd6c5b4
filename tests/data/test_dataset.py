import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lagwise.core.errors import LagwiseError
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from lagwise.data.new_rows import with_future

HOURS = pd.date_range("2024-01-01", periods=96, freq="h")
NAN = np.nan


@pytest.fixture
def table():
    count = np.arange(96.0)
    sky = np.array(["sun", "rain", "fog"])[np.arange(96) % 3]
    columns = {"load": count, "Température": 100 + count, "sky": sky, "open": count % 2 == 0}
    return pd.DataFrame({"time": HOURS, **columns})


@pytest.fixture
def daily():
    days = pd.date_range("2023-12-30", periods=8)
    return pd.DataFrame({"day": days, "wind": np.arange(8.0), "sun": np.arange(8.0) * 2, "lat": 52})


@pytest.fixture
def panel():
    lengths = {"a": 5, "b": 8, "c": 6}
    rows = [(key, day + 1, 10.0 * n + day) for key, n in lengths.items() for day in range(n)]
    return pd.DataFrame(rows, columns=["unique_id", "ds", "y"])


def values(dataset, name, series=0):
    return dataset.series[series].channels[name].values


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t[["time", "load"]],
        lambda t: t.set_index("time")["load"],
        lambda t: t.set_index("time")[["load"]].rename_axis(None).to_period("h"),
        lambda t: t[["time", "load"]].astype(str),
        lambda t: t[["time", "load"]].astype(str).set_index("time").rename_axis(None),
        lambda t: t[["time", "load"]].astype(object),
        lambda t: t[["time", "load"]].convert_dtypes(),
        lambda t: t[["time", "load"]].convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t[["time", "load"]].set_axis([0, 1], axis=1),
        lambda t: t[["load"]].assign(date=t["time"].dt.date, time=t["time"].dt.time),
    ],
)
def test_forms_of_a_dated_table(table, form):
    given = form(table)
    before = given.copy()
    dataset = build_dataset(given)
    assert_array_equal(values(dataset, dataset.schema.targets[0]), np.arange(96))
    assert dataset.series[0].grid.stamps(range(96)).tolist() == HOURS.tolist()
    assert given.equals(before)


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_with_no_time_rows_count_from_zero(form):
    dataset = build_dataset(form([NAN, 1, np.inf, 3, NAN]))
    assert_array_equal(values(dataset, "value"), [1, NAN, 3])
    assert dataset.series[0].grid.stamps([0, 3]).tolist() == [1, 4]
    assert "1 infinite value" in dataset.warnings[0]


def test_roles_and_encoding(table):
    table.loc[90:, "load"] = NAN
    table.loc[4, "sky"] = None
    dataset = build_dataset(table, known=["SKY", "open"], past="temperature")
    described = [(s.name, s.source, s.role, s.indicator) for s in dataset.schema.channels]
    assert described == [
        ("load", "load", "target", False),
        *((f"sky={sky}", "sky", "known", True) for sky in ("fog", "rain", "sun")),
        ("open", "open", "known", True),
        ("Température", "Température", "past", False),
    ]
    assert dataset.series[0].length == len(values(dataset, "Température")) == 90
    assert_array_equal(values(dataset, "sky=rain")[:6], [0, 1, 0, 0, NAN, 0])
    assert_array_equal(values(dataset, "open"), table["open"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "data.target: 'load', 'Température'"),
        ({"target": "laod"}, "Did you mean 'load'"),
        ({"target": "sky"}, "'sun' in data row 1, which is not a number"),
        ({"target": "load", "known": "load"}, "both data.target and data.known"),
        ({"target": "load", "time": "sky"}, "not a date"),
        ({"target": "load", "time": "load"}, "is the time"),
        ({"target": "load", "aggregate": "mode"}, "data.aggregate must be"),
        ({"target": "load", "timezone": "Mars/Olympus"}, "data.timezone must be"),
        ({"target": "load", "extra": pd.DataFrame({"x": [1, 2]})}, "no dates"),
    ],
)
def test_mistakes_are_named(table, options, message):
    with pytest.raises(LagwiseError, match=message):
        build_dataset(table, **options)


@pytest.mark.parametrize("data", [[], None, np.ones((4, 3)), [NAN, NAN], [[1], [1, 2]], [1j, 2j]])
def test_what_is_no_series_is_refused(data):
    with pytest.raises(LagwiseError):
        build_dataset(data)


def test_too_many_categories():
    table = pd.DataFrame({"y": range(101), "note": [f"note {n}" for n in range(101)]})
    with pytest.raises(LagwiseError, match="101 different values; the limit is 100"):
        build_dataset(table, known="note")


def test_columns_of_an_extra_table(table, daily):
    def roles(**options):
        schema = build_dataset(table, extra=daily, **{"target": "load", **options}).schema
        return {spec.name: spec.role for spec in schema.channels if spec.frequency}

    assert roles() == {"wind": "past", "sun": "past"}
    assert roles(known="sun") == {"sun": "known"}
    assert roles(target=["load", "sun"]) == {"sun": "target", "wind": "past"}
    daily.columns = ["day", "load", "sun", "lat"]
    assert roles() == {"extra1.load": "past", "sun": "past"}


def test_an_extra_table_must_share_time_and_clock(table, daily):
    with pytest.raises(LagwiseError, match="no values within"):
        build_dataset(
            table, target="load", extra=daily.assign(day=daily["day"] - pd.Timedelta(days=99))
        )
    zoned = daily.assign(day=daily["day"].dt.tz_localize("UTC"))
    with pytest.raises(LagwiseError, match=r"data\.timezone"):
        build_dataset(table, target="load", extra=zoned)
    dataset = build_dataset(table, target="load", extra=zoned, timezone="UTC")
    assert dataset.series[0].newest("wind", [22, 23]).tolist() == [1, 2]


def test_an_extra_day_keeps_its_own_zone(table, daily):
    zoned = daily.assign(day=daily["day"].dt.tz_localize("America/New_York"))
    dataset = build_dataset(table, target="load", extra=zoned, timezone="UTC")
    assert dataset.series[0].newest("wind", [27, 28]).tolist() == [1, 2]


def test_many_series_with_no_options(panel):
    dataset = build_dataset(panel.assign(other=1.0).sample(frac=1, random_state=0))
    found = {one.id: one for one in dataset.series}
    assert {key: one.length for key, one in found.items()} == {"a": 5, "b": 8, "c": 6}
    assert_array_equal(found["b"].channels["y"].values, 80 + np.arange(8))
    assert found["b"].grid.stamps([8]).tolist() == [9]


def test_a_bad_series_is_named_and_skipped(panel):
    panel.loc[panel["unique_id"] == "a", "y"] = NAN
    panel.loc[len(panel)] = ["c", 2, -1.0]
    dataset = build_dataset(panel)
    assert [one.id for one in dataset.series] == ["b"]
    assert [one.id for one in dataset.planned] == ["a"]
    assert [warning[:18] for warning in dataset.warnings] == ["Skipped series 'c'"]


def test_an_extra_table_is_split_by_id_or_shared(panel):
    own = panel.rename(columns={"y": "x"})
    dataset = build_dataset(panel, extra=[own, pd.DataFrame({"ds": range(9), "z": range(9)})])
    assert [values(dataset, "x", n)[0] for n in range(3)] == [50, 80, 60]
    assert all(values(dataset, "z", n).tolist() == list(range(9)) for n in range(3))


def test_conform_gives_the_same_channels(table, daily):
    schema = build_dataset(table, target="load", known=["sky", "wind"], extra=daily).schema
    later = table[50:53].assign(sky=["sun", "hail", "sun"]).rename(columns=str.upper)
    dataset = conform(schema, later, extra=daily[3:4])
    assert list(dataset.series[0].channels) == [spec.name for spec in schema.channels]
    assert [values(dataset, f"sky={sky}")[1] for sky in ("fog", "rain", "sun")] == [0, 0, 0]
    assert "'hail'" in dataset.warnings[0]
    assert dataset.series[0].grid.stamps([3])[0] == HOURS[53]
    with pytest.raises(LagwiseError, match=r"'wind'.*data\.extra"):
        conform(schema, later)
    with pytest.raises(LagwiseError, match="no column 'sky'"):
        conform(schema, later.drop(columns="SKY"), extra=daily)


@pytest.mark.parametrize("rate", ["15min", "90min", "D"])
def test_conform_refuses_another_rate(table, rate):
    schema = build_dataset(table, target="load").schema
    with pytest.raises(LagwiseError, match="not hourly"):
        conform(schema, table.assign(time=pd.date_range("2024", periods=96, freq=rate)))


def test_conform_takes_bare_values_in_row_order(table):
    schema = build_dataset(table, target="load").schema
    for history in ([4, 5], np.array([4, 5]), pd.Series([4, 5], name="other")):
        dataset = conform(schema, history)
        assert values(dataset, "load").tolist() == [4, 5]
        assert not dataset.series[0].grid.dated


def test_conform_remembers_zone_aggregation_and_date_order(table, tmp_path):
    written = table.assign(time=(HOURS + pd.Timedelta(days=11)).strftime("%d/%m/%Y %H:%M"))
    options = {"frequency": "D", "aggregate": "max", "timezone": "Asia/Tokyo"}
    schema = build_dataset(written, target="load", **options).schema
    table[:48].assign(time=HOURS[:48].strftime("%d/%m/%Y %H:%M")).to_csv(tmp_path / "new.csv")
    dataset = conform(schema, tmp_path / "new.csv")
    assert values(dataset, "load").tolist() == [23, 47]
    assert dataset.series[0].grid.stamps([2])[0] == pd.Timestamp("2024-01-03", tz="Asia/Tokyo")


def test_future_values_are_placed_by_time(table):
    dataset = build_dataset(table[:90], target="load", known=["Température", "sky"])
    future = table.loc[[94, 90, 91, 10], ["time", "Température"]]
    future.loc[10, "Température"] = -1
    merged = with_future(dataset, future)
    assert_array_equal(values(merged, "Température"), [*range(100, 192), NAN, NAN, 194])
    assert len(values(merged, "sky=sun")) == len(values(dataset, "Température")) == 90


def test_future_rows_with_no_time_follow_the_end(table):
    dataset = build_dataset(table[:90], target="load", known="Température")
    for future in (table.loc[90:, ["Température"]], list(range(190, 196))):
        assert_array_equal(values(with_future(dataset, future), "Température"), range(100, 196))


def test_future_values_of_an_extra_series(table, daily):
    dataset = build_dataset(table[:48], target="load", known="wind", extra=daily[:4])
    hourly = pd.DataFrame({"time": HOURS[48:], "wind": np.repeat([4.0, 5.0], 24)})
    for future in (daily[4:6], hourly):
        assert_array_equal(values(with_future(dataset, future), "wind"), range(6))


def test_future_values_of_an_extra_series_beside_months_in_a_zone():
    months = pd.date_range("2020-01-01", periods=12, freq="MS", tz="Europe/Warsaw")
    rates = pd.DataFrame({"time": months, "rate": np.arange(12.0)})
    dataset = build_dataset(pd.Series(1.0, months[:9]), known="rate", extra=rates[:9])
    assert_array_equal(values(with_future(dataset, rates[9:]), "rate"), range(12))


def test_a_plan_by_the_day_replaces_all_of_a_month_that_is_stamped_at_its_end():
    prices = pd.Series(1.0, pd.date_range("2023-01-01", "2023-12-31"), name="price")
    sales = pd.Series(1.0, pd.date_range("2023-01-31", periods=11, freq="ME"))
    dataset = build_dataset(sales, known="price", extra=prices)
    assert values(with_future(dataset, 2 * prices), "price").tolist() == [1] * 334 + [2] * 31


def test_future_values_by_id_or_shared(panel):
    dataset = build_dataset(panel.assign(price=1.0), known="price")
    own = with_future(
        dataset, pd.DataFrame({"unique_id": ["c", "a"], "ds": [7, 6], "price": [3, 2]})
    )
    assert [values(own, "price", n)[-1] for n in range(3)] == [2, 1, 3]
    shared = with_future(dataset, pd.DataFrame({"ds": range(6, 10), "price": range(6, 10)}))
    assert [values(shared, "price", n)[5:].tolist() for n in range(2)] == [
        [6, 7, 8, 9],
        [1, 1, 1, 9],
    ]


@pytest.mark.parametrize("mark", ["New Year", "yes", 1])
def test_an_empty_cell_among_events_is_no_event(mark):
    table = pd.DataFrame({"y": range(5), "holiday": [None, mark, None, None, None]})
    dataset = build_dataset(table, known="holiday")
    assert values(dataset, dataset.schema.channels[1].name).tolist() == [0, 1, 0, 0, 0]


def test_a_saved_index_is_not_a_choice_of_target(table, tmp_path):
    table[["time", "load"]].to_csv(tmp_path / "load.csv")
    assert build_dataset(tmp_path / "load.csv").schema.targets == ("load",)


def test_the_future_of_bare_values_follows_in_row_order(panel):
    table = panel[:5].drop(columns="unique_id").assign(price=1.0)
    history = conform(build_dataset(table, known="price").schema, table.drop(columns="ds"))
    merged = with_future(history, pd.DataFrame({"ds": [6, 7], "price": [2, 3]}))
    assert values(merged, "price")[5:].tolist() == [2, 3]


def test_a_category_is_known_again_in_another_case():
    dataset = build_dataset(
        pd.DataFrame({"y": range(3), "sky": ["rain", "sun", "fog"]}), known="sky"
    )
    merged = with_future(dataset, pd.DataFrame({"sky": ["Rain", "SUN", "snow"]}))
    assert values(merged, "sky=rain")[3:].tolist() == [1, 0, 0]
    assert "categories: 'snow'." in merged.warnings[-1]


def test_a_short_future_file_keeps_its_categories(tmp_path):
    dataset = build_dataset(
        pd.DataFrame({"y": range(3), "open": ["yes", "no", "half"]}), known="open"
    )
    (tmp_path / "future.csv").write_text("open\nyes\nno\n")
    merged = with_future(dataset, tmp_path / "future.csv")
    assert values(merged, "open=yes")[3:].tolist() == [1, 0]


def test_a_name_lost_to_a_wrong_code_page_points_to_the_option(tmp_path):
    (tmp_path / "load.csv").write_bytes("débit\n1\n2\n".encode("cp850"))
    with pytest.raises(LagwiseError, match=r"data\.encoding"):
        build_dataset(tmp_path / "load.csv", target="débit")


@pytest.mark.parametrize("beside", [False, True])
def test_a_mostly_empty_known_amount_is_asked_about(beside):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=40), "y": np.arange(1.0, 41)})
    offers = table.iloc[[0, 1, 2, 9, 10, 11, 20, 21, 22, 39], :1].assign(off=[5, 10] * 5)
    given = {"extra": offers} if beside else {}
    table = table if beside else table.merge(offers, how="left")
    with pytest.raises(LagwiseError, match=r"data\.sparse=\[off\].*data\.sparse=\[\]"):
        build_dataset(table, target="y", known="off", **given)
    gaps = build_dataset(table, target="y", known="off", sparse=[], **given)
    assert np.isnan(values(gaps, "off")[3])
    dataset = build_dataset(table, target="y", known="off", sparse="Off", **given)
    assert_array_equal(values(dataset, "off"), offers["off"].reindex(table.index, fill_value=0))
    plan = pd.DataFrame({"day": pd.to_datetime(["2024-02-10", "2024-02-12"]), "off": 5})
    assert values(with_future(dataset, plan), "off")[40:].tolist() == [5, 0, 5]


def test_a_known_column_that_begins_late_or_has_zeros_is_not_asked_about():
    table = pd.DataFrame({"y": np.arange(1.0, 41)})
    for known in (table["y"][30:], table["y"][::5] - 1):
        dataset = build_dataset(table.assign(x=known), target="y", known="x")
        assert_array_equal(values(dataset, "x"), known.reindex(table.index))
