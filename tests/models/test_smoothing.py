from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from season_by_arrays import season_by_arrays

from lagwise import Forecaster, LagwiseError
from lagwise.models import ARIMA, ETS, Theta
from lagwise.models.smoothing import level
from lagwise.models.smoothing.grid import GRID
from lagwise.models.smoothing.level import likely_power
from lagwise.models.smoothing.local import extrapolate_together
from lagwise.models.smoothing.season import Season
from lagwise.selection import Forward
from planted import autoregression

TIME = np.arange(132)
WAVE = np.sin(2 * np.pi * TIME / 12)
STEPS = np.arange(1, 13)
each_model = pytest.mark.parametrize("model", [ETS(), Theta(), ARIMA()], ids=repr)


def extrapolate(model, values, period, steps, grid=GRID):
    return extrapolate_together([model], values, period, steps, grid)[0]


def test_each_setting_follows_the_textbook_recursion():
    values = 0.3 * TIME + autoregression({1: 0.9}, 132)
    smoothed = level.smooth(values[None], replace(GRID, trends=((0.2, 0.9, 4),)))
    # By now the start is forgotten, unless the level hardly moves.
    for alpha, ours, our_slope in list(zip(level.ALPHAS, *smoothed[1:3], strict=True))[3:]:
        now, slope = values[0], 0.0
        for value in values:
            before = now
            now = alpha * value + (1 - alpha) * (now + 0.9 * slope)
            slope = 0.2 * (now - before) + 0.8 * 0.9 * slope
        assert (ours[0], our_slope[0]) == pytest.approx((now, slope), abs=1e-6)


@pytest.mark.parametrize(("ar", "ma"), [(0.7, -0.35), (-0.4, 0.3), (0.0, -0.7)])
def test_arima_forecasts_what_its_filter_makes_of_no_further_shocks(ar, ma, monkeypatch):
    monkeypatch.setattr(level, "ARIMA_SETTINGS", np.array([[ar, ma, 0]]))
    shocks = np.append(np.random.default_rng(0).normal(size=120), np.zeros(12))
    values = lfilter([1, ma], [1, -ar], shocks).cumsum()
    np.testing.assert_allclose(extrapolate(ARIMA(), values[None, :120], 1, STEPS)[0], values[120:])


def test_arima_returns_to_the_level_of_a_planted_autoregression_and_smoothing_does_not():
    shocks = np.pad(np.random.default_rng(0).normal(size=(300, 120)), ((0, 0), (0, 12)))
    values = lfilter([1], [1, -0.6], shocks)
    ours, smoothed = (
        np.abs(extrapolate(model, values[:, :120], 1, STEPS) - values[:, 120:]).mean()
        for model in (ARIMA(), ETS())
    )
    assert ours < 0.8 * smoothed


def test_the_planted_power_of_a_random_walk_is_found():
    walks = 10 + np.random.default_rng(0).normal(1, 1, size=(50, 132)).cumsum(axis=1)
    assert likely_power(walks, 0.5).mean() > 0.98
    assert likely_power(walks**2, 0.5).mean() < 0.52
    assert (likely_power(walks**2 - 1000, 0.5) == 1).all()


@each_model
def test_growth_that_speeds_up_is_followed_better_than_in_plain_values(model):
    values = (10 + np.random.default_rng(0).normal(1, 0.5, size=(100, 42)).cumsum(axis=1)) ** 2
    ours, plain = (
        np.abs(extrapolate(model, values[:, :30], 1, STEPS, grid) - values[:, 30:]).mean()
        for grid in (GRID, replace(GRID, box_cox_floor=1.0))
    )
    assert ours < 0.9 * plain


@each_model
def test_a_forecast_follows_the_units_and_may_cross_zero(model):
    values = 3 * (41.0 - TIME[None, :40]) + autoregression({1: 0.0}, 40, noise=0.3)
    forecast = extrapolate(model, values, 1, STEPS)
    assert values.min() > 0 > forecast[0, -1]
    np.testing.assert_allclose(extrapolate(model, 1e9 * values, 1, STEPS), 1e9 * forecast)
    assert (extrapolate(model, np.full((1, 40), 7.3), 1, STEPS) == 7.3).all()


def test_theta_continues_a_line_at_half_its_slope_and_the_others_damp_it():
    line = 5 + 2.0 * TIME[None, :40]
    np.testing.assert_allclose(extrapolate(Theta(), line, 1, STEPS)[0], 83 + STEPS, rtol=1e-5)
    damped = 83 + 2 * np.cumsum(0.98**STEPS)
    for model in (ETS(), ARIMA()):
        np.testing.assert_allclose(extrapolate(model, line, 1, STEPS)[0], damped)


@pytest.mark.parametrize(("model", "most"), [(ETS(), 0.1), (Theta(), 0.4), (ARIMA(), 0.4)])
def test_a_trend_that_ended_two_seasons_ago_is_let_go(model, most):
    values = np.minimum(TIME, 107) + np.random.default_rng(0).normal(size=(100, 132))
    forecasts = extrapolate(model, values, 12, STEPS).mean(axis=0)
    assert abs(forecasts[-1] - forecasts[0]) / 11 < most


def test_a_planted_season_is_found_in_its_own_form():
    noise = autoregression({1: 0.0}, 132, noise=0.2)
    trend = 50 + TIME
    season = Season.of(np.array([trend + 10 * WAVE, trend * (1 + 0.2 * WAVE)]) + noise, 12)
    np.testing.assert_allclose(season.offset, [10 * WAVE[:12], np.zeros(12)], atol=0.35)
    np.testing.assert_allclose(season.factor, [np.ones(12), 1 + 0.2 * WAVE[:12]], atol=0.01)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("period", [2, 7, 12, 48])
def test_the_compiled_season_is_that_of_whole_arrays(period, robust):
    random = np.random.default_rng(period)
    wave = 1 + 0.3 * np.sin(2 * np.pi * (TIME + 0.2) / period)
    noise = random.standard_t(2, size=(132, 132))
    values = np.vstack([(60 + TIME) * wave + noise, 9 * wave + noise, np.full((132, 132), 2.0)])
    values[np.tile(TIME[:, None] > TIME, (3, 1))] = np.nan
    ours, theirs = Season.of(values, period, robust), season_by_arrays(values, period, robust)
    np.testing.assert_allclose(ours.factor, theirs.factor, atol=1e-9)
    np.testing.assert_allclose(ours.offset, theirs.offset, atol=1e-9)


@each_model
def test_more_windows_than_run_side_by_side_are_forecast_as_each_alone(model):
    values = 50 + np.random.default_rng(0).normal(size=(level.WINDOWS_AT_ONCE + 3, 40)).cumsum(1)
    alone = [extrapolate(model, own[None], 4, STEPS)[0] for own in values[-6:]]
    np.testing.assert_allclose(extrapolate(model, values, 4, STEPS)[-6:], alone)


def test_noise_is_given_next_to_no_season():
    noise = np.random.default_rng(0).normal(size=(300, 48))
    assert Season.of(noise, 12).offset.std() < 0.3 * noise.reshape(300, 4, 12).mean(axis=1).std()


@each_model
def test_a_window_is_forecast_alike_whatever_stands_beside_it(model):
    values = 100 + 10 * WAVE + autoregression({1: 0.5}, 132)
    lengths = (132, 40, 13, 3, 1)
    padded = np.array([np.where(132 - rows <= TIME, values, np.nan) for rows in lengths])
    alone = [extrapolate(model, values[None, -rows:], 12, STEPS)[0] for rows in lengths]
    np.testing.assert_allclose(extrapolate(model, padded, 12, STEPS), alone)


@pytest.mark.parametrize("name", ["ets", "theta", "arima"])
def test_by_name_it_forecasts_with_intervals_and_is_saved(name, tmp_path):
    truth = (200 + 0.2 * TIME) * (1 + 0.3 * WAVE)
    months = pd.date_range("2000-01-01", periods=120, freq="MS")
    forecaster = Forecaster(12, model=name, levels=[80])
    forecaster.fit(pd.Series(truth[:120] + autoregression({1: 0.0}, 120), months))
    assert (len(forecaster.choices_), forecaster.warnings_) == (1, [])
    np.testing.assert_allclose(forecaster.predict()["forecast"], truth[120:], rtol=0.02)
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        Forecaster.load(tmp_path / "model").predict(), forecaster.predict()
    )


def test_what_a_local_model_cannot_read_is_named():
    table = pd.DataFrame({"y": autoregression({1: 0.5}, 60), "x": autoregression({1: 0.5}, 60, 1)})
    assert "no effect" in Forecaster(2, model="ets").fit(table, "y", past="x").warnings_[0]
    with pytest.raises(LagwiseError, match="must be a model such as MLP"):
        Forecaster(2, selector=Forward(Theta())).fit(table, "y")
