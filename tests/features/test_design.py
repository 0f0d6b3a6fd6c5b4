import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.data import gaps
from lagwise.data.dataset import build_dataset
from lagwise.data.panel import Output, Panel
from lagwise.features import matrix as designs
from lagwise.features.candidates import detect_seasons
from planted import autoregression, hourly


def design_of(table, steps, lags, level="none", **columns):
    data = build_dataset(table, **columns)
    panel = Panel(data.schema, data.series)
    candidates = Forecaster(steps, lags or "auto").plan().candidates(panel)
    outputs = [Output(data.schema.targets[0], step) for step in steps]
    normalisation = candidates.normalisation({data.schema.targets[0]: (level, "none")})
    design = designs.build_design(panel, candidates, normalisation, outputs)
    inputs, rows = design.inputs, design.origins.position
    x = pd.DataFrame(inputs.scaling.undo(design.problem.x), rows, [c.name for c in inputs.columns])
    return design, x, pd.DataFrame(inputs.output_scaling.undo(design.problem.y), rows, steps)


def assert_same(ours, theirs, **tolerance):
    np.testing.assert_allclose(ours, theirs.loc[ours.index], **{"atol": 1e-9} | tolerance)


def test_columns_and_targets_equal_pandas_shifts_across_gaps():
    table = hourly(1000)
    table.loc[[30, 31, 400], "load"] = np.nan
    _, x, y = design_of(
        table.drop(700), [1, 5], None, target="load", known="temperature", past="wind"
    )
    table.loc[700, ["load", "temperature", "wind"]] = np.nan
    filled = table.ffill()
    load = pd.Series(gaps.filled(table["load"].to_numpy(), (24, 168)))
    temperature = filled["temperature"]
    assert_same(y[5], table["load"].shift(-5))
    assert_same(x["load lag 1"], load)
    assert_same(x["load lag 20"], load.shift(19))
    assert_same(x["wind lag 2"], filled["wind"].shift(1))
    assert_same(x["mean of load over lags 25 to 48"], load.rolling(24).mean().shift(24))
    profile = sum(load.shift(lag - 1) for lag in range(20, 165, 24)) / 7
    assert_same(x["mean of load over lags 20 to 164 in steps of 24"], profile)
    assert_same(x["temperature at step 5"][:-4], temperature.shift(-5))
    assert_same(x["temperature at step 2"][:-1], temperature.shift(-2))
    sunday = (table["time"] + pd.Timedelta(hours=5)).dt.day_of_week == 6
    assert_same(x["Sunday at step 5"], sunday)
    assert_same(x["time of day (sine 1)"], np.sin(2 * np.pi * (table["time"].dt.hour + 1) / 24))


def test_a_daily_value_is_read_only_once_its_day_has_ended():
    days = pd.DataFrame({"day": pd.date_range("2023-12-25", periods=40), "rain": np.arange(40.0)})
    _, x, _ = design_of(hourly(), [1], 48, target="load", extra=[days])
    assert x.loc[[70, 71, 72], "rain lag 1"].round(9).tolist() == [8, 9, 9]


@pytest.mark.parametrize("level", ["subtract", "divide", "standardise"])
def test_levels_follow_their_formulas(level):
    load = hourly()["load"]
    _, x, y = design_of(hourly(), [2], 48, level, target="load")
    scales = {
        "divide": load.rolling(48).mean(),
        "standardise": load.diff().abs().rolling(47).mean(),
    }
    offset, scale = load.rolling(24).mean(), scales.get(level, 1)
    assert_same(x["load lag 3"], (load.shift(2) - offset) / scale)
    assert_same(y[2], (load.shift(-2) - offset) / scale)


def test_single_precision_keeps_a_small_signal_on_a_large_offset(monkeypatch):
    monkeypatch.setattr(designs, "DOUBLE_PRECISION_CELLS", 0)
    values = pd.Series(1e12 + autoregression({1: 0.5}, 3000), name="y")
    design, x, _ = design_of(values, [1], 3)
    assert design.problem.x.dtype == np.float32
    np.testing.assert_allclose(design.problem.x.std(axis=0), 1, rtol=1e-4)
    assert_same(x["y lag 2"], values.shift(1), atol=1e-3, rtol=0)


@pytest.mark.parametrize("period", [7, 12, 30])
def test_a_season_is_found_under_noise_and_a_trend(period):
    time = np.arange(600)
    values = (
        np.sin(2 * np.pi * time / period) + 0.02 * time + autoregression({1: 0.3}, 600, noise=0.2)
    )
    assert detect_seasons([values]) == (period,)


def test_a_week_is_found_beside_the_day():
    time = np.arange(3000)
    values = (2 + np.sin(2 * np.pi * time / 24)) * (1 - 0.4 * (time // 24 % 7 > 4))
    assert detect_seasons([values + autoregression({1: 0.3}, 3000, noise=0.05)]) == (24, 168)


@pytest.mark.parametrize("weight", [0.0, 0.9, 1.0])
def test_noise_and_random_walks_have_no_season(weight):
    assert detect_seasons([autoregression({1: weight}, 800)]) == ()
