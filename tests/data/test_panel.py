import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError, read_table
from lagwise.core import limits
from lagwise.data.dataset import build_dataset
from lagwise.data.panel import Origins, PanelChannel

NAN = np.nan
PARTS = [np.array([1e9, NAN, 0, 4, NAN]), np.array([NAN]), np.array([NAN, NAN, 9, 0, NAN, -1, 4])]


def shops(frequency="D", zone=None):
    """Three series that start at different times."""
    times = pd.date_range("2024-03-01", periods=60, freq=frequency, tz=zone)
    return pd.concat(
        pd.DataFrame({"unique_id": id, "ds": times[start:], "y": 1.0 + start, "kind": kind})
        for id, start, kind in (("a", 0, "mall"), ("b", 7, "street"), ("c", 30, "mall"))
    )


@pytest.mark.parametrize(
    ("sums", "of"),
    [
        (lambda channel: channel.sums(), lambda values: values),
        (lambda channel: channel.roots().sums(), lambda v: np.sign(v) * v.abs() ** 0.5),
        (lambda channel: channel.changes(2), lambda values: values.diff(2).abs()),
        (lambda channel: channel.zeros(), lambda values: (values == 0).where(values.notna())),
    ],
)
def test_sums_over_any_window_are_those_of_the_filled_values(sums, of):
    running = sums(PanelChannel(PARTS))
    for number, part in enumerate(PARTS):
        values = of(pd.Series(part).ffill()).astype(float)
        for oldest, newest in np.ndindex(11, 11):
            window = values.loc[oldest - 2 : newest - 2]
            bounds = np.array([oldest, newest]).reshape(2, 1, 1) - 2
            total, count = running.between(np.array([number]), *bounds)
            assert count.item() == window.count()
            whole = total.item() + count.item() * running.base[number]
            assert whole == pytest.approx(window.sum(), abs=1e-6)


def test_drawing_origins_is_sampling_them_all():
    first, stop = np.array([3, 9, 0]), np.array([50, 2, 40])
    drawn, sampled = Origins.between(first, stop, 2, 10), Origins.between(first, stop, 2).sample(10)
    np.testing.assert_equal([drawn.owner, drawn.position], [sampled.owner, sampled.position])


@pytest.mark.parametrize("frequency", ["6h", "D", "B", "W", "ME", "QS"])
def test_series_on_a_shared_grid_keep_their_own_times(frequency):
    table = shops(frequency, "Europe/Warsaw")
    panel = build_dataset(table)
    origins = Origins.between(0 * panel.lengths, panel.lengths)
    seconds = panel.clock(origins, origins.position[:, None])[:, 0]
    assert list(pd.to_datetime(seconds, unit="s")) == list(table["ds"].dt.tz_localize(None))


def test_parquet_text_is_read_like_a_frames(tmp_path):
    table = shops().reset_index(drop=True).astype({"ds": str, "y": str})
    table.loc[3, "kind"] = None
    table.to_parquet(path := tmp_path / "shops.parquet", row_group_size=40)
    expected, found = (build_dataset(one, static="kind") for one in (table, path))
    assert found.schema == expected.schema
    for one, other in zip(found.series, expected.series, strict=True):
        assert (one.id, one.grid) == (other.id, other.grid)
        for name, channel in one.channels.items():
            np.testing.assert_equal(channel.values, other.channels[name].values)
    assert read_table(path)["kind"].dtype == table["kind"].dtype


@pytest.mark.parametrize(
    ("limit", "message"),
    [("MAX_SERIES_STEPS", "series has 60 steps"), ("MAX_GRID_STEPS", "grid has 143 steps")],
)
def test_too_many_steps_are_refused(monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(LagwiseError, match=message):
        build_dataset(shops())
