"""Histories with holes, episodes and outages, effects that multiply, and very little data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.data.disturbances import DisturbanceRules, find_disturbances
from lagwise.models import ETS
from lagwise.models.smoothing.grid import GRID
from lagwise.models.smoothing.local import extrapolate_together
from planted import quick

MONTHS = pd.date_range("2010-01-01", periods=96, freq="MS")
DAYS = pd.date_range("2022-01-03", periods=220)
YEARLY = 500 * (1 + 0.15 * np.cos(MONTHS.month.to_numpy()) + 0.6 * (MONTHS.month == 12))
WEEKLY = 80.0 + 10 * (DAYS.day_of_week.to_numpy() % 4)


def found_in(values, seasons, year):
    return find_disturbances([values], seasons, year, [lambda at: False], DisturbanceRules())[0]


def noisy(usual, times, noise=0.02, seed=0):
    values = usual * np.random.default_rng(seed).normal(1, noise, len(times))
    return pd.Series(values, times, name="y")


def close(forecast, truth, share):
    np.testing.assert_allclose(forecast["forecast"], truth, rtol=share)


def width(forecast):
    return (forecast["upper_80"] - forecast["lower_80"]).mean()


@pytest.fixture(scope="module")
def daily():
    return quick(horizon=7, levels=[80]).fit(noisy(WEEKLY, DAYS)[:-7])


def test_a_blank_january_does_not_take_decembers_peak():
    series = noisy(YEARLY, MONTHS)[:-12].mask(lambda own: own.index == "2016-01-01")
    close(quick(horizon=12).fit(series).predict(), YEARLY[-12:], 0.07)


def test_missing_newest_values_keep_the_season_and_widen_the_intervals(daily):
    history = noisy(WEEKLY, DAYS)[:-7].mask(lambda own: own.index >= DAYS[-17])
    forecast = daily.predict(history, origin="end")
    close(forecast, WEEKLY[-7:], 0.04)
    assert width(forecast) > 1.1 * width(daily.predict())


def test_a_saved_model_fills_its_gaps_as_the_whole_history_does():
    days = pd.date_range("2015-01-01", periods=2500)
    series = noisy(100.0 + 9 * days.day_of_week.to_numpy(), days)
    series = series.mask((days >= days[700]) & (days < days[-6]))
    forecaster = Forecaster(3, 30, model="linear").fit(series)
    pd.testing.assert_frame_equal(forecaster.predict(), forecaster.predict(series))


@pytest.mark.parametrize("depths", [[0.8, 0.5, 0.4, 0.6, 0.8], [1.4, 1.8, 1.8, 1.4]])
def test_last_years_episode_is_named_and_not_forecast_again(depths):
    series = noisy(YEARLY, MONTHS)[:-12]
    series.iloc[74 : 74 + len(depths)] *= depths
    forecaster = quick(horizon=12).fit(series)
    close(forecaster.predict(), YEARLY[-12:], 0.08)
    assert "1 episode, not expected to recur: 2016-03-01 to" in forecaster.warnings_[0]


def test_the_season_of_a_local_model_passes_over_one_odd_year():
    odd = np.where(MONTHS == "2017-05-01", 1.3, 1) * noisy(YEARLY, MONTHS, 0.01).to_numpy()
    forecast = extrapolate_together([ETS()], odd[None], 12, np.arange(1, 13), GRID)[0, 0]
    np.testing.assert_allclose(forecast, YEARLY[:12], rtol=0.035)


def test_a_peak_that_has_had_no_time_to_recur_is_kept():
    weeks = np.arange(130)
    values = noisy(100 + 60.0 * ((weeks % 52 >= 45) & (weeks % 52 < 50)), weeks).to_numpy()
    assert not any(found_in(values[:n], (52,), 52.2) for n in (60, 130))


def test_a_series_has_the_same_findings_alone_and_among_others():
    random, parts = np.random.default_rng(0), []
    for rows in random.integers(5, 100, 60):
        values, at = random.normal(50, 1, rows), random.integers(rows, size=3)
        values[at[0] :][: random.choice([1, 9, 99])] *= random.choice([0, 1, 3])
        values[at[1:]] = np.nan
        parts.append(values)
    never = [lambda at: False] * len(parts)
    together = find_disturbances(parts, (7,), 365.2, never, DisturbanceRules())
    assert together == [found_in(values, (7,), 365.2) for values in parts]
    assert 10 < sum(map(bool, together)) < 50


def test_few_undisturbed_series_are_found_disturbed():
    random, found = np.random.default_rng(0), 0
    for number in range(400):
        season, rows = [(12, 100), (7, 500), (52, 200), (4, 40)][number % 4]
        time, noise = np.arange(rows), random.normal(size=rows)
        wave = 1 + random.uniform(0, 0.4) * np.sin(2 * np.pi * time / season)
        values = [
            wave * (20 + noise),
            wave * (20 + noise) * np.exp(4 * time / rows),
            noise.cumsum(),
            random.poisson(wave * random.uniform(0.1, 20)).astype(float),
            wave * (20 + random.standard_t(4, rows)),
        ][number % 5]
        year = 365.2 if season == 7 else season
        found += bool(found_in(values, (season,), year))
    assert found <= 8


@settings(max_examples=20)
@given(
    start=st.integers(60, 150),
    length=st.sampled_from([1, 2, 4, 12, 70]),
    factor=st.sampled_from([0, 0.75, 3]),
    again=st.sampled_from([0, 7, 100]),
)
def test_findings_are_the_same_from_where_they_settle(start, length, factor, again):
    values = noisy(WEEKLY, DAYS).to_numpy().copy()
    for first in {start, start + again}:
        values[first : first + length] *= factor

    def found(rows):
        return found_in(values[:rows], (7,), 100.0)

    for rows in (start + 3, start + 30, 220):
        whole = found(rows)
        assert all(found(n + 1) == whole for n in range(whole.settled, rows, 5))


def test_two_zeros_at_the_end_are_an_outage_that_the_intervals_allow_for(daily, caplog):
    forecast = daily.predict(noisy(WEEKLY, DAYS)[:-7].mask(lambda y: y.index >= DAYS[-9], 0))
    close(forecast, WEEKLY[-7:], 0.04)
    assert (forecast["lower_80"] == 0).all()
    assert "taken as an outage" in caplog.text


def test_a_discontinued_product_is_followed_to_zero(daily, caplog):
    forecast = daily.predict(noisy(WEEKLY, DAYS).mask(DAYS[-20] <= DAYS, 0))
    assert forecast["forecast"].between(0, 1).all()
    assert f"All values are 0 from {DAYS[-20]:%Y-%m-%d} on" in caplog.text


def test_a_shift_down_does_not_make_a_forecast_negative():
    series = noisy(WEEKLY, DAYS) + 200 * (DAYS[-10] > DAYS) - 70
    falling = series + np.linspace(-150, 0, 220) * (DAYS[-10] > DAYS)
    assert Forecaster(3, model="ets").fit(falling).fitted_.bounds["y"][0] == 0


def test_a_long_stock_out_lowers_only_the_steps_that_are_out_of_stock():
    stocked = ~np.isin(np.arange(220), [*range(30, 34), *range(90, 95), *range(130, 133)])
    stocked[185:215] = False
    table = (noisy(WEEKLY, DAYS) * stocked).to_frame().assign(stocked=stocked.astype(int))
    forecaster = quick(horizon=7).fit(table[:-7], "y", known="stocked")
    forecast = forecaster.predict(future=table[-7:])["forecast"]
    np.testing.assert_allclose(forecast, WEEKLY[-7:] * stocked[-7:], atol=10)
    explained = forecaster.explain(future=table[-7:]).groupby("step")["contribution"].sum()
    np.testing.assert_allclose(explained, forecast)


def test_a_price_beyond_the_past_range_has_its_elasticity_and_wider_intervals(caplog):
    price = np.random.default_rng(0).uniform(9, 11, 220)
    table = noisy(500 * (price / 10) ** -2, DAYS, 0.005).to_frame().assign(price=price)
    forecaster = quick(horizon=3, levels=[80]).fit(table[:-3], "y", known="price")
    inside = forecaster.predict(future=table[-3:].assign(price=9.2))
    assert "outside" not in caplog.text
    outside = forecaster.predict(future=table[-3:].assign(price=7.5))
    close(outside, 500 / 0.75**2, 0.04)
    assert width(outside) > 2 * width(inside)
    assert "Future values of 'price' lie outside" in caplog.text


def test_logarithms_make_a_power_law_linear_and_need_positive_values():
    price = np.random.default_rng(0).uniform(5, 15, 220)
    table = pd.DataFrame({"y": 9 * price**-1.5, "price": price}, DAYS)
    recipe = Recipe(transform="log", level="none", validate=False)
    forecaster = Forecaster(2, model="linear", recipe=recipe).fit(table[:-2], "y", known="price")
    close(forecaster.predict(future=table[-2:]), table["y"][-2:], 1e-5)
    with pytest.raises(LagwiseError, match="needs positive values"):
        forecaster.fit(table - 0.5, "y")


def test_steady_growth_is_carried_on():
    growing = 50 * 1.05 ** np.arange(60)
    close(Forecaster(12).fit(noisy(growing, MONTHS[:60], 0.01)[:48]).predict(), growing[48:], 0.06)


def test_a_running_total_never_falls_and_is_judged_against_drift():
    total = pd.Series(np.random.default_rng(0).gamma(0.2, 50, 150).round().cumsum(), DAYS[:150])
    forecaster = Forecaster(7, levels=[95]).fit(total)
    forecast = forecaster.predict()
    assert "never falls" in " ".join(forecaster.warnings_)
    for name in ("lower_95", "forecast", "upper_95"):
        assert (np.diff(forecast[name], prepend=total.iloc[-1]) >= 0).all()
    first = forecaster.evaluate(total, 100).forecasts[:7]
    slope = (total.iloc[99] - total.iloc[0]) / 99
    np.testing.assert_allclose(first["drift"], total.iloc[99] + slope * first["step"])
    assert forecaster.predict(total.where(total.index < DAYS[140], total - 300))[
        "lower_95"
    ].min() < (total.iloc[-1] - 300)


def products(lengths, seed):
    random = np.random.default_rng(seed)
    parts = [
        pd.DataFrame({"unique_id": f"p{n:03}", "ds": DAYS[-rows:]}).assign(
            y=random.uniform(20, 2000) * random.normal(1, 0.15, rows)
        )
        for n, rows in enumerate(lengths)
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("shared", [True, False])
def test_new_products_get_forecasts_with_honest_intervals(shared, tmp_path):
    table = products([34] * 12 + [5 + n % 7 for n in range(140)], seed=0)
    past, truth = table[table["ds"] < DAYS[-4]], table[table["ds"] >= DAYS[-4]]
    forecaster = Forecaster(4, model="ets", shared=shared, levels=[80]).fit(past)
    assert "have fewer than 8 values" in " ".join(forecaster.warnings_)
    forecaster.save(tmp_path / "model")
    forecast = Forecaster.load(tmp_path / "model").predict()
    assert forecast["id"].tolist() == truth["unique_id"].tolist()
    new = forecast.assign(y=truth["y"].to_numpy())[48:]
    assert 0.7 < new["y"].between(new["lower_80"], new["upper_80"]).mean() < 0.9
    explained = forecaster.explain().groupby(["id", "step"], sort=False)["contribution"].sum()
    np.testing.assert_allclose(explained, forecast["forecast"])


def test_a_horizon_as_long_as_the_history_is_answered_with_a_warning():
    line = 100 + 4.0 * np.arange(60)
    forecaster = Forecaster(30, levels=[80]).fit(noisy(line, MONTHS[:60], 0.01)[:30])
    forecast = forecaster.predict()
    close(forecast, line[30:], 0.15)
    assert width(forecast[-3:]) > 2 * width(forecast[:3])
    assert "could not be validated" in " ".join(forecaster.warnings_)


@pytest.mark.parametrize(
    ("rows", "horizon", "warned"), [(18, 6, True), (18, 1, False), (24, 6, False)]
)
def test_a_missing_yearly_pattern_is_said(rows, horizon, warned):
    forecaster = Forecaster(horizon, model="ets").fit(noisy(YEARLY, MONTHS)[:rows])
    assert ("yearly pattern" in " ".join(forecaster.warnings_)) == warned


def test_a_series_that_stirs_after_a_flat_stretch_gets_intervals_of_its_own_size():
    table = products([40] * 6, seed=1)
    table.loc[table["unique_id"] == "p000", "y"] = [0] * 37 + [3] * 3
    forecast = Forecaster(3, model="ets").fit(table).predict(levels=[80])
    assert forecast["upper_80"][:3].max() < 30


def test_a_few_zeros_are_an_outage_among_noisy_counts_too():
    counts = np.random.default_rng(0).poisson(WEEKLY / 3).astype(float)
    counts[-3:] = 0
    found = found_in(counts, (7,), 365.2)
    assert found.episodes == ((217, 220),)
    assert (found.possible_shift.factor, found.possible_shift.offsets) == (0, (0,))
