import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError, split_series
from lagwise.data import batches


def test_each_row_is_in_one_file_with_all_others_of_its_series(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 700)
    random = np.random.default_rng(0)
    shop = pd.Series(random.choice(["Shop A", "shop  a", "B", None], 3000))
    table = pd.DataFrame({"shop": shop, "item": random.integers(60, size=3000), "y": range(3000)})
    table.to_parquet(tmp_path / "table.parquet", row_group_size=400)
    files = split_series(tmp_path / "table.parquet", ["shop", "item"], tmp_path / "parts", 600)
    parts = [pd.read_parquet(file).assign(file=file) for file in files]
    assert len(parts) == 5
    assert all(300 < len(part) < 900 and part["y"].is_monotonic_increasing for part in parts)
    found = pd.concat(parts).sort_values("y", ignore_index=True)
    pd.testing.assert_frame_equal(found.drop(columns="file"), table, check_dtype=False)
    alike = found["shop"].replace("shop  a", "Shop A")
    assert (found.groupby([alike, "item"], dropna=False)["file"].nunique() == 1).all()


def test_an_id_has_one_batch_whatever_its_type(tmp_path):
    members = []
    for kind in (int, float, str):
        pd.DataFrame({"id": np.arange(40).astype(kind)}).to_parquet(tmp_path / "table")
        files = split_series(tmp_path / "table", "id", tmp_path / kind.__name__, 10)
        members.append([pd.read_parquet(file)["id"].astype(int).tolist() for file in files])
    assert members[0] == members[1] == members[2]


@pytest.mark.parametrize(
    ("id", "folder", "rows", "cause"),
    [("di", "new", 9, "no column 'di'"), ("id", ".", 9, "not empty"), ("id", "new", 1, "900")],
)
def test_a_split_that_cannot_be_made_is_refused(tmp_path, id, folder, rows, cause):
    pd.DataFrame({"id": range(1000)}).to_parquet(tmp_path / "table")
    with pytest.raises(LagwiseError, match=cause):
        split_series(tmp_path / "table", id, tmp_path / folder, rows)
    assert [path.name for path in tmp_path.iterdir()] == ["table"]
