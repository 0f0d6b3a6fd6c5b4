"""Holds the model file to what docs/model-file.md says of the user's data in it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

from lagwise import Compute, Forecaster
from lagwise.data.ingestion import conform
from lagwise.forecasting.history import SPARE_ROWS, earlier_values_kept, rows_kept
from planted import PLAIN, hourly, linear, many_series, quick

ROBUST = replace(PLAIN, robust=True, validate=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.lagwise"


def rows_held(path, column):
    """The rows whose value is in the file: in an array, as a number, or rounded in a sentence."""
    tensors = safetensors.numpy.load_file(path)
    written = re.findall(rb"-?\d+\.\d+", tensors.pop("json").tobytes())
    numbers = np.concatenate([*tensors.values(), np.array(written, dtype=float)])
    numbers = numbers[np.isfinite(numbers)]
    digits = {f"{number:.10g}" for number in numbers}
    return {row for row, value in enumerate(column) if f"{value:.10g}" in digits}


def extremes(column):
    return {int(np.nanargmin(column)), int(np.nanargmax(column))}


def test_a_file_holds_the_last_rows_and_a_few_named_values(path):
    table = hourly(4000).assign(unused=np.random.default_rng(1).normal(size=4000))
    table.loc[500:, "wind"] = np.nan
    table.loc[700, "load"] = 987.654321
    forecaster = linear(recipe=ROBUST).fit(table[:-3], "load", known="temperature", past="wind")
    forecaster.save(path)
    last = set(range(3997 - rows_kept(forecaster.fitted_, 1), 3997))
    assert len(last) < 2000
    tame = table["load"].mask(table.index == 700)
    assert rows_held(path, table["load"]) == last | {700} | extremes(tame)
    assert rows_held(path, table["temperature"]) == last | extremes(table["temperature"][:-3])
    assert rows_held(path, table["wind"]) == {499} | extremes(table["wind"])
    assert rows_held(path, table["unused"]) == set()


def test_the_default_ensemble_and_its_intervals_hold_no_further_rows(path):
    table = hourly(2000)
    forecaster = quick(horizon=2, lags=6).fit(table, "load", past="wind")
    forecaster.save(path)
    kept = rows_kept(forecaster.fitted_, 1)
    assert kept <= SPARE_ROWS + 700
    for name in ("load", "wind"):
        assert rows_held(path, table[name]) == set(range(2000)[-kept:]) | extremes(table[name])


def test_the_page_states_the_spare_rows():
    page = Path(__file__).parents[1] / "docs" / "model-file.md"
    assert f"{SPARE_ROWS:,} further rows" in page.read_text(encoding="utf-8")


def test_many_series_share_the_spare_rows(path):
    table = many_series([1500] * 3)
    forecaster = linear().fit(table)
    forecaster.save(path)
    for _, own in table.groupby("unique_id"):
        assert rows_held(path, own["y"]) == set(range(1500)[-rows_kept(forecaster.fitted_, 3) :])


def test_an_extra_table_is_cut_even_where_the_series_is_kept_whole(path):
    table = hourly(3000)
    extra = table[["time", "wind"]]
    forecaster = linear().fit(table[2000:2100][["time", "load"]], extra=extra, past="wind")
    forecaster.save(path)
    first = 2000 - earlier_values_kept(forecaster.fitted_)
    assert rows_held(path, table["wind"]) == set(range(first, 2100))


@pytest.mark.parametrize("wild", [None, "before the gap", "at the cut"])
def test_a_cut_within_a_gap_changes_no_forecast(wild, monkeypatch):
    forecaster = linear(recipe=ROBUST, selector="none").fit(hourly(300), "load", past="wind")
    kept = rows_kept(forecaster.fitted_, 1)
    table = hourly(400 + kept)
    table.loc[300 : len(table) - 3, ["load", "wind"]] = np.nan
    if wild:
        table.loc[299 if wild == "before the gap" else 400, "load"] = 1e5
    forecaster.adopt(forecaster.fitted_, conform(forecaster.schema_, table))
    monkeypatch.setattr("lagwise.forecasting.history.SPARE_ROWS", len(table))
    pd.testing.assert_frame_equal(forecaster.predict(), forecaster.predict(table), rtol=1e-12)


def test_a_table_that_series_share_is_held_once(path):
    days = pd.date_range("2023-01-01", periods=2000)
    prices = pd.DataFrame({"ds": days, "price": np.random.default_rng(0).normal(size=2000)})
    table = many_series(range(100, 110))
    forecaster = linear().fit(table, extra=prices, known="price")
    forecaster.save(path)
    assert path.read_bytes().count(prices["price"].to_numpy()[-1].tobytes()) == 1
    pd.testing.assert_frame_equal(Forecaster.load(path).predict(), forecaster.predict())


@pytest.mark.parametrize("trainer", [Compute(ray="head.invalid:1"), {"ray": "head.invalid:1"}])
def test_skipped_text_paths_and_the_clusters_address_stay_out(trainer, path, tmp_path):
    rows = hourly(100)[["time", "load"]].assign(private_remark="private cell").to_csv(index=False)
    source = tmp_path / "private.csv"
    source.write_text(f"private title\n\n{rows}Author's private name\n")
    forecaster = linear(trainer=trainer).fit(source, "load")
    forecaster.save(path)
    assert "private name" in " ".join(forecaster.notes_)
    assert not re.search(rb"private|head\.invalid", path.read_bytes())
    assert Forecaster.load(path).notes_[-1] == forecaster.notes_[-1]
