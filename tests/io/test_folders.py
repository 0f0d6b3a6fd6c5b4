import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lagwise import LagwiseError, read_table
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
