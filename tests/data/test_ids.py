from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lagwise import Forecaster, LagwiseError, read_table
from lagwise.data.dataset import build_dataset
from lagwise.data.ingestion import conform
from lagwise.data.new_rows import with_future
from lagwise.data.schema import key_of, series_id
from planted import linear

DAYS = pd.date_range("2024-01-01", periods=40)


def table_of(**ids):
    index = pd.MultiIndex.from_product([*ids.values(), DAYS], names=[*ids, "date"])
    values = np.random.default_rng(0).normal(50, 5, len(index)).round(2)
    return pd.DataFrame({"sales": values}, index).reset_index()


def ids_of(dataset):
    return [one.id for one in dataset.series]


@pytest.mark.parametrize(
    "ids",
    [
        ["89490200001234567891", "89490200001234567892"],
        ["12E3", "12000"],
        ["1.1", "1.10"],
        ["007", "7"],
        ["NA", "US"],
        [7, 12],
    ],
)
def test_ids_come_back_as_written(saved, ids):
    path = saved(table_of(part=ids))
    for table in (path, read_table(path, id="part")):
        dataset = build_dataset(table, id="part")
        assert (ids_of(dataset), dataset.warnings) == (ids, [])
    assert ids_of(conform(dataset.schema, path)) == ids


def test_ids_that_were_read_as_numbers_name_the_remedy(saved):
    remedy = "read_table(path, id='part')"
    table = read_table(saved(table_of(part=["007", "012"])))
    assert remedy in build_dataset(table, id="part").warnings[0]
    with pytest.raises(LagwiseError) as caught:
        build_dataset(read_table(saved(table_of(part=["1.1", "1.10"]))), id="part")
    assert remedy in str(caught.value)


def test_a_model_of_an_earlier_release_knows_its_ids_as_numbers(saved):
    path = saved(table_of(part_id=["1.10", "12E3"]))
    schema = replace(build_dataset(path, id="part_id").schema, numeric_ids=True)
    assert ids_of(conform(schema, path)) == ["1.1", 12000]


@pytest.mark.parametrize("shared", [True, False])
def test_outputs_carry_each_id_column(shared, tmp_path):
    table = table_of(store=["a/b", "c"], item=[1, 2])
    linear(shared=shared).fit(table, id=["store", "item"]).save(tmp_path / "model")
    model = Forecaster.load(tmp_path / "model")
    outputs = [
        model.predict(),
        model.predict(table),
        model.explain(),
        model.backtest(table).forecasts,
    ]
    for output in outputs if shared else [*outputs, model.selection_]:
        keys = output[["store", "item"]].drop_duplicates().to_numpy().tolist()
        assert keys == [["a/b", 1], ["a/b", 2], ["c", 1], ["c", 2]]
    with pytest.raises(LagwiseError, match="need 'store', 'item', to name"):
        model.predict(table.drop(columns="item"))


def test_an_id_column_does_not_displace_an_output():
    forecast = linear().fit(table_of(id=["a"], step=[7]), id=["id", "step"]).predict()
    assert forecast.iloc[0][["id", "id.2", "step.2", "step"]].tolist() == ["a/7", "a", 7, 1]


@given(st.text('a/"\n, 7'), st.integers())
def test_a_joined_id_splits_back_into_its_parts(text, number):
    schema = build_dataset(table_of(store=["a"], item=[1]), id=["store", "item"]).schema
    assert key_of(series_id((text, number)), schema) == (text, number)


def test_a_multiindex_names_the_series():
    table = table_of(store=["a", "b"], item=[1, 2]).set_index(["store", "item", "date"])
    assert ids_of(build_dataset(table)) == ["a/1", "a/2", "b/1", "b/2"]


def test_other_tables_may_have_only_some_id_columns():
    table = table_of(store=["a", "b"], item=[1, 2]).assign(price=1.5)
    heat = table_of(store=["a", "b"]).rename(columns={"sales": "heat"})
    dataset = build_dataset(table, target="sales", id=["store", "item"], known="price", extra=heat)
    future = pd.DataFrame({"item": [1, 2], "date": "2024-02-10", "price": [10, 20]})
    series = with_future(dataset, future).series
    assert [one.channels["price"].values[-1] for one in series] == [10, 20, 10, 20]
    firsts = heat["heat"][[0, 0, 40, 40]].tolist()
    assert [one.channels["heat"].values[0] for one in series] == firsts


@pytest.mark.parametrize("spelling", ["NORTH END", "North  End", "NorthEnd"])
def test_spellings_of_an_id_are_one_series_unless_they_share_a_time(spelling):
    table = table_of(store=["North End"])
    table.loc[35:, "store"] = spelling
    dataset = build_dataset(table, id="store")
    assert [(one.id, one.length) for one in dataset.series] == [("North End", 40)]
    assert "they are one series" in dataset.notes[0]
    both = build_dataset(table_of(store=["North End", spelling]), id="store")
    assert ids_of(both) == ["North End", spelling]


def test_ids_written_with_a_point_are_text_unless_they_are_read_as_numbers_first(tmp_path):
    path = tmp_path / "shops.csv"
    table_of(shop=[1.0, 2.0]).to_csv(path, index=False)
    forecaster = linear(horizon=1).fit(path, "sales", id="shop")
    assert forecaster.predict()["id"].tolist() == ["1.0", "2.0"]
    assert forecaster.predict(path)["id"].astype(float).astype(int).tolist() == [1, 2]
    assert ids_of(build_dataset(read_table(path), target="sales", id="shop")) == [1, 2]


def test_an_id_with_a_stray_final_dot_joins_its_series():
    table = pd.DataFrame({"unique_id": ["north.", "north", "north"], "ds": range(3), "y": 5})
    assert ids_of(build_dataset(table)) == ["north"]


@pytest.mark.parametrize("form", ["frame", "index", "file"])
def test_autogluons_names_need_no_options(form, saved):
    table = table_of(item_id=["1.1", "1.10"]).rename(columns={"date": "timestamp"})
    table = table.assign(target=table["sales"] + 100, delivered=table["timestamp"][::-1].to_numpy())
    forms = {"frame": table, "index": table.set_index(["item_id", "timestamp"])}
    dataset = build_dataset(forms.get(form, saved(table)))
    schema = dataset.schema
    assert (schema.id, schema.time, schema.targets) == ("item_id", "timestamp", ("target",))
    assert (ids_of(dataset), list(dataset.specs)) == (["1.1", "1.10"], ["target"])


def test_item_id_is_no_id_without_autogluons_other_names():
    dataset = build_dataset(table_of(item_id=["a", "b"]), aggregate="sum")
    assert ids_of(dataset) == [None]


@pytest.mark.parametrize("step", ["h", "D", "W", "MS", "QE", None])
def test_a_series_with_a_single_value_is_forecast(step):
    times = pd.date_range("2020-01-01", periods=43, freq=step) if step else pd.RangeIndex(43)
    random = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"item_id": id, "timestamp": at, "target": random.normal(level, 1, len(at))})
        for id, at, level in (
            ("a", times[:40], 50),
            ("b", times[:40], 90),
            ("new", times[39:40], 500),
        )
    ]
    table = pd.concat(parts)
    forecaster = linear(horizon=3).fit(table)
    for forecast in (forecaster.predict(), forecaster.predict(table)):
        new = forecast[forecast["id"] == "new"]
        assert new["time"].tolist() == times[40:].tolist()
        np.testing.assert_allclose(new["forecast"], 500, rtol=0.05)


def test_series_with_the_same_times_keep_their_own_values_and_are_each_counted():
    table = table_of(shop=["a", "b", "c"])
    values = [series.values("sales") for series in build_dataset(table, id="shop").series]
    np.testing.assert_array_equal(np.concatenate(values), table["sales"])
    table.loc[table["date"] == DAYS[5], "date"] += pd.Timedelta(hours=1)
    assert "Moved 3 rows" in " ".join(build_dataset(table, id="shop").warnings)
