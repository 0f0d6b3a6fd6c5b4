import json

import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError
from planted import autoregression, hourly, linear, many_series, quick

VALUES = autoregression({1: 0.7}, 120)


@pytest.mark.parametrize(("refit", "window"), [(None, None), (2, None), (1, 60)])
def test_it_equals_a_loop_of_fits_and_forecasts(refit, window):
    result = linear().backtest(VALUES, test=20, stride=4, refit=refit, window=window)
    expected = []
    for number, cut in enumerate(range(100, 118, 4)):
        if number == 0 or (refit and number % refit == 0):
            fitted = linear().fit(VALUES[cut - (window or cut) : cut])
        expected += fitted.predict(VALUES[:cut])["forecast"].tolist()
    table = result.forecasts
    np.testing.assert_allclose(table["forecast"], expected)
    assert table["origin"].unique().tolist() == [99, 103, 107, 111, 115]
    np.testing.assert_array_equal(table["truth"], VALUES[table["time"]])
    np.testing.assert_array_equal(table["naive"], VALUES[table["origin"]])


def test_scores_by_step_and_origin_are_those_of_the_table():
    result = linear().backtest(hourly(), "load", test=100)
    table = result.forecasts
    errors = (table["forecast"] - table["truth"]).abs()
    np.testing.assert_allclose(result.by_step["mae"], errors.groupby(table["step"]).mean())
    np.testing.assert_allclose(result.by_origin["mae"], errors.groupby(table["origin"]).mean())
    scale = hourly()["load"][:400].diff(result.season).abs().mean()
    assert result.overall["mase"] == pytest.approx(errors.mean() / scale)
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["naive"]["overall"]["mae"] == pytest.approx(
        (table["naive"] - table["truth"]).abs().mean()
    )
    assert summary["by_step"][0]["mse_std"] == pytest.approx((errors[::3] ** 2).sem(), rel=0.25)


def test_a_filled_value_is_never_scored():
    values = VALUES.copy()
    values[105] = np.nan
    result = linear().backtest(values, test=20, stride=1)
    table = result.forecasts
    assert table.loc[table["truth"].isna(), "time"].tolist() == [105] * 3
    assert result.overall["mae"] == pytest.approx((table["forecast"] - table["truth"]).abs().mean())


def test_nothing_is_learned_from_the_test_part():
    table = hourly(300)
    changed = table.copy()
    changed.loc[250:, ["load", "wind"]] *= -40
    ours, theirs = (
        quick(horizon=3, levels=[80]).backtest(own, "load", past="wind", test=50).forecasts[:3]
        for own in (table, changed)
    )
    pd.testing.assert_frame_equal(ours.drop(columns="truth"), theirs.drop(columns="truth"))


def test_each_of_many_series_has_its_own_origins():
    result = linear(horizon=5).backtest(many_series([60, 80]), test=10, refit=1)
    assert result.by_origin["id"].tolist() == ["s0", "s1", "s0", "s1"]
    assert result.by_origin["origin"].dt.day_of_year.tolist() == [50, 70, 55, 75]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"test": 115}, "leaves 5"),
        ({"test": 1.5}, "share"),
        ({"test": 0}, "nothing"),
        ({"stride": 0}, "stride"),
    ],
)
def test_bad_schedules_are_explained(setting, message):
    with pytest.raises(LagwiseError, match=message):
        linear().backtest(VALUES, **setting)
