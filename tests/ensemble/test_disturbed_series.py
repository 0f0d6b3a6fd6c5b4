from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise import Forecaster, Recipe
from lagwise.data.disturbances import DisturbanceRules, find_disturbances
from planted import autoregression, hourly, quick

DAYS = pd.date_range("2023-01-02", periods=314)
USUAL = pd.Series(100 + 12 * np.sin(2 * np.pi * np.arange(314) / 7), DAYS, name="y")
NOISY = USUAL + autoregression({1: 0.0}, 314, noise=3)


def found(values, year=None, explained=lambda position: False):
    parts = [np.asarray(values, dtype=float)]
    return find_disturbances(parts, (7,), year, [explained], DisturbanceRules())[0]


def changed(positions, value, series=NOISY):
    values = series.copy()
    values.iloc[positions] = value
    return values


def error(forecast, truth):
    return np.abs(forecast["forecast"] - truth.to_numpy()).mean()


@pytest.mark.parametrize("positions", [[0], [5], [100], [100, 101, 102], [40, 110, 290], [313]])
@pytest.mark.parametrize("value", [1e6, -999.0])
def test_wild_values_are_found_wherever_they_lie(positions, value):
    result = found(changed(positions, value))
    assert (result.wild, result.shifts) == (tuple(positions), ())


def test_a_glitch_is_found_in_a_flat_series_and_two_at_the_end_are_no_new_level():
    assert found([5.0] * 50 + [1e6]).wild == (50,)
    for values in ([1e6, 1e6], [900.0, 3000.0]):
        assert found(changed([312, 313], values)).wild == (312, 313)


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_series_are_left_alone(seed):
    random = np.random.default_rng(seed)
    time = np.arange(200)
    ordinary = (
        random.normal(size=200).cumsum(),
        1.03**time * (1 + 0.05 * random.normal(size=200)),
        random.poisson(0.2, 200) * random.integers(1, 6, 200),
        np.maximum(np.sin(time / 2), 0) * random.uniform(5, 10, 200),
    )
    assert not any(found(values) for values in ordinary)


def test_peaks_that_recur_or_that_a_known_event_explains_are_kept():
    assert not found(changed([50, 150], 900.0), year=100)
    assert not found(changed([50, 80, 110, 140], 900.0))
    assert not found(changed([50], 900.0), explained=lambda position: position == 50)
    long = [*range(50, 66), *range(150, 166)]
    assert not found(changed(long, 200.0)[:200], year=100)
    assert found(changed(long[:16], 200.0), year=100).episodes == ((50, 66),)
    assert found(changed([50, 150], 900.0)).wild == (50, 150)


def test_a_rare_promotion_is_no_wild_value():
    table = NOISY.to_frame().assign(promo=changed([100, 170, 305], 1.0, 0 * USUAL))
    table["y"] += 700 * table["promo"]
    forecaster = quick(horizon=14).fit(table[:300], "y", known="promo")
    assert forecaster.warnings_ == []
    assert forecaster.predict(future=table[300:])["forecast"][5] == pytest.approx(800, rel=0.1)


@pytest.fixture(scope="module")
def fitted():
    return quick(horizon=14, levels=[80]).fit(NOISY[:300])


@pytest.mark.parametrize("position", [150, 299])
def test_a_glitch_is_named_and_steers_nothing(position, fitted, caplog, tmp_path):
    glitched = changed([position], 2e6)[:300]
    forecaster = replace(fitted).fit(glitched)
    assert f"2,000,000 at {DAYS[position]:%Y-%m-%d}" in forecaster.warnings_[0]
    forecaster.save(tmp_path / "model")
    caplog.clear()
    for forecast in (Forecaster.load(tmp_path / "model").predict(), fitted.predict(glitched)):
        assert error(forecast, USUAL[300:]) < 2
        assert (forecast["upper_80"] - forecast["lower_80"]).max() < 15
    assert "wild value" in caplog.text


def test_robustness_can_be_switched_off():
    forecaster = Forecaster(3, model="linear", recipe=Recipe(robust=False))
    assert forecaster.fit(changed([150], 2e6)).warnings_ == []


@pytest.mark.parametrize("shift", [lambda y: y + 200, lambda y: 3 * y, lambda y: y / 4])
@pytest.mark.parametrize("age", [3, 7, 60])
def test_the_forecast_follows_a_new_level(shift, age, fitted):
    history = NOISY.where(DAYS[300 - age] > DAYS, shift(NOISY))[:300]
    truth = shift(USUAL)[300:]
    # Three values cannot tell a factor from an offset.
    assert error(fitted.predict(history), truth) < (0.1 if age == 3 else 0.05) * truth.mean()
    if age == 7:
        refitted = replace(fitted).fit(history)
        assert error(refitted.predict(), truth) < 0.04 * truth.mean()
        assert f"The level shifted at {DAYS[293]:%Y-%m-%d}" in refitted.warnings_[0]


def test_a_trend_that_has_ended_is_not_carried_on():
    truth = 100 + 2.0 * np.minimum(np.arange(314), 270)
    forecaster = quick(horizon=14).fit((truth + autoregression({1: 0.0}, 314, noise=2))[:300])
    # Carried on, it would add 28.
    assert forecaster.predict()["forecast"].iloc[-1] == pytest.approx(truth[-1], abs=7)


def test_zeros_before_a_launch_are_not_history():
    launched = changed(list(range(240)), 0.0)[:300]
    ours, without = (quick(horizon=14).fit(own) for own in (launched, launched[240:]))
    pd.testing.assert_frame_equal(ours.predict(levels=[95]), without.predict(levels=[95]))
    assert f"The zeros before {DAYS[240]:%Y-%m-%d}" in ours.warnings_[0]


def test_an_input_far_beyond_training_is_named_and_moves_the_forecast_only_so_far(caplog):
    table = hourly(503)
    forecaster = quick(horizon=3).fit(table[:500], "load", known="temperature")
    forecast = forecaster.predict(future=table[500:].assign(temperature=9999.0))
    assert forecast["forecast"].between(30, 100).all()
    assert "'temperature' lie far outside" in caplog.text


@settings(max_examples=10)
@given(
    position=st.integers(205, 280),
    length=st.sampled_from([1, 2, 5, 40, 200]),
    zeros=st.sampled_from([0, 195]),
)
def test_a_backtest_sees_each_disturbance_only_as_far_as_it_had_gone(
    fitted, position, length, zeros
):
    values = NOISY.to_numpy().copy()
    values[position : position + length] += 500
    values[:zeros] = 0
    series = pd.Series(values, DAYS, name="y")
    rolled = fitted.evaluate(series, 200).forecasts.set_index("origin")["forecast"]
    for origin in (200, 202, *range(position - 1, position + 7), position + 31):
        alone = fitted.predict(series[: origin + 1])["forecast"]
        np.testing.assert_allclose(rolled[DAYS[origin]], alone, rtol=1e-7, err_msg=str(origin))


@pytest.mark.parametrize("level", [130, 1000])
def test_a_model_of_a_steady_series_follows_a_later_shift(level):
    noise = np.random.default_rng(0).normal(size=640)
    forecaster = Forecaster(3).fit(100 + noise[:600])
    forecast = forecaster.predict(np.append(100 + noise[:600], level + noise[600:]))
    np.testing.assert_allclose(forecast["forecast"], level, rtol=0.03)


def test_a_far_steadier_series_does_not_get_the_swings_of_the_others():
    random, months = np.random.default_rng(0), np.arange(72)
    sizes = np.append(np.ones(11), 0.001)[:, None]
    wave = 0.3 * np.sin(months * np.pi / 6) * (sizes == 1)
    values = 1000 * np.exp(wave + 0.05 * sizes * random.normal(size=(12, 72)))
    table = pd.DataFrame({"id": np.repeat(np.arange(12), 72), "y": values.ravel()})
    table["time"] = np.tile(pd.date_range("2018-01-01", periods=72, freq="MS"), 12)
    forecast = quick(horizon=6, recipe=Recipe(level="divide")).fit(table, "y", id="id").predict()
    np.testing.assert_allclose(forecast.query("id == 11")["forecast"], 1000, atol=0.2)
