import json
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lagwise import LagwiseError, read_table
from lagwise.data.batches import split_series
from lagwise.data.dataset import build_dataset

TABLE = pd.MultiIndex.from_product(
    [["007", "a/b c"], [3, 10], pd.date_range("2024-01-30", periods=4)],
    names=["shop", "item", "day"],
).to_frame(index=False)
TABLE["y"] = np.arange(16.0)


def values(path):
    data = build_dataset(path, target="y", time="day", id=["shop", "item"])
    return {series.id: series.channels["y"].values.tolist() for series in data.series}


@pytest.mark.parametrize("by", [["shop"], ["item", "shop"], ["day"]])
@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_a_partitioned_folder_gives_the_series_of_the_table(tmp_path, by, writer):
    table = TABLE.assign(day=TABLE["day"].dt.date)
    if writer == "pandas":
        table.to_parquet(tmp_path, partition_cols=by)
    else:
        pl.from_pandas(table).write_parquet(tmp_path, partition_by=by)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part.crc").write_text("x")
    assert values(tmp_path) == values(TABLE)


def test_files_are_in_natural_order_and_their_types_are_joined(tmp_path):
    pd.DataFrame({"y": [1, 2], "kind": pd.Categorical(["a", "b"])}, [7, 3]).to_parquet(
        tmp_path / "p2"
    )
    pd.DataFrame({"kind": ["c"], "y": [2.5], "late": [9.0]}).to_parquet(tmp_path / "p10")
    expected = {"y": [1, 2, 2.5], "kind": ["a", "b", "c"], "late": [np.nan, np.nan, 9]}
    pd.testing.assert_frame_equal(read_table(tmp_path), pd.DataFrame(expected), check_dtype=False)


def test_an_unnamed_index_of_times_is_the_time(tmp_path):
    days = pd.date_range("2024-01-01", periods=4)
    for number in (0, 2):
        pd.DataFrame({"y": 1.0}, days[number : number + 2]).to_parquet(tmp_path / f"{number}.pq")
    assert read_table(tmp_path)["time"].tolist() == days.tolist()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("march.csv", b"y\n1\n", "'march.csv' in it is no Parquet file"),
        ("part-1.parquet", b"", "'part-1.parquet' in it is no Parquet file"),
        ("part-1.parquet", b"PAR1 cut short", "Cannot read .*part-1.parquet"),
        ("_delta_log/0.json", b"{}", "Delta Lake"),
        ("part-1.parquet", pa.table({"y": ["many"]}), "part-1.parquet does not fit"),
    ],
)
def test_no_file_is_passed_over(tmp_path, name, content, cause):
    TABLE.to_parquet(tmp_path / "part-0.parquet")
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_bytes(content) if isinstance(content, bytes) else pq.write_table(content, path)
    with pytest.raises(LagwiseError, match=cause):
        read_table(tmp_path)


def test_an_empty_folder_is_named(tmp_path):
    with pytest.raises(LagwiseError, match="holds no Parquet files"):
        read_table(tmp_path)


def test_a_folder_that_expands_past_the_limit(tmp_path, monkeypatch):
    pq.write_table(pa.table({"y": pa.repeat("x" * 1000, 2000)}), tmp_path / "a.parquet")
    monkeypatch.setattr("lagwise.core.limits.MAX_FILE_BYTES", 1_000_000)
    monkeypatch.setattr("lagwise.core.limits.MAX_EXPANSION", 100)
    with pytest.raises(LagwiseError, match="expands to over the limit"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/x", "Hudi"),
        ("metadata/1.metadata.json", "Iceberg"),
    ],
)
def test_a_partition_of_a_table_with_outdated_rows_is_refused(tmp_path, log, kind):
    TABLE.to_parquet(tmp_path / "data", partition_cols=["item"])
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).touch()
    with pytest.raises(LagwiseError, match=kind):
        read_table(tmp_path / "data" / "item=3")


def test_only_the_files_that_a_stream_committed_are_read(tmp_path):
    for name in ("_spark_metadata", "shop=1"):
        (tmp_path / name).mkdir()
    for number, log in enumerate(["9.compact", "10", ".11.tmp"]):
        pd.DataFrame({"y": [number]}).to_parquet(tmp_path / "shop=1" / f"part-{number}")
        entry = json.dumps({"path": f"s3a://moved/shop=1/part-{number}", "action": "add"})
        (tmp_path / "_spark_metadata" / log).write_text(f"v1\n{entry}")
    (tmp_path / "shop=1" / "part-3").touch()
    for path in (tmp_path, tmp_path / "shop=1"):
        assert read_table(path)["y"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2024-01", periods=4, freq="M"),
        pd.period_range("2024-01", periods=4, freq="Q", name="quarter"),
        pd.RangeIndex(2000, 2008, 2, name="year"),
        pd.timedelta_range("1h", periods=4, name="age"),
    ],
)
def test_a_folder_keeps_the_index_that_a_file_keeps(tmp_path, index):
    table = pd.DataFrame({"y": np.arange(4.0)}, index)
    table.to_parquet(tmp_path / "_whole")
    table[:1].to_parquet(tmp_path / "a")
    table[1:].to_parquet(tmp_path / "b")
    assert read_table(tmp_path).to_dict("list") == read_table(tmp_path / "_whole").to_dict("list")


DAYS = pd.date_range("2024-03-30", periods=4)


@pytest.mark.parametrize("dates_first", [True, False])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_beside_times_and_names_in_another_case(tmp_path, zone, dates_first):
    days = DAYS.tz_localize(zone)
    for name, rows, dates in (("a", days[:2], dates_first), ("b", days[2:], not dates_first)):
        columns = {"day": rows.date if dates else rows, "sales" if name == "a" else "Sales": [1, 2]}
        pq.write_table(pa.table(columns), tmp_path / name)
    assert read_table(tmp_path).to_dict("list") == {"day": days.tolist(), "sales": [1, 2, 1, 2]}


def test_two_names_of_a_zone_fit_and_no_zone_does_not(tmp_path):
    for number, zone in enumerate(["UTC", "Etc/UTC", "+00:00"]):
        pq.write_table(pa.table({"day": DAYS[[number]].tz_localize(zone)}), tmp_path / str(number))
    assert read_table(tmp_path)["day"].tolist() == DAYS[:3].tz_localize("UTC").tolist()
    pq.write_table(pa.table({"day": DAYS[3:]}), tmp_path / "3")
    with pytest.raises(LagwiseError, match="does not fit"):
        read_table(tmp_path)


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this Arrow has no such type")
def test_uuids_name_the_same_series_whole_and_in_batches(tmp_path):
    ids = [uuid.UUID(int=number) for number in (1, 2, 3)]
    column = pa.array([id.bytes for id in ids] * 2, pa.uuid())
    pq.write_table(pa.table({"unique_id": column, "y": range(6)}), tmp_path / "t")
    batches = split_series(tmp_path / "t", "unique_id", tmp_path / "batches", rows=2)
    for paths in (batches, [tmp_path / "t"]):
        found = [series.id for path in paths for series in build_dataset(path).series]
        assert sorted(found) == [*map(str, ids)]
