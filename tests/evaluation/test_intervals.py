"""Quantiles and means against planted distributions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.app.earlier_releases import _conformal
from planted import STRATEGIES, autoregression, linear, quick

PROBABILITIES = (0.05, 0.25, 0.5, 0.75, 0.95)
QUANTILES = [f"quantile_{probability}" for probability in PROBABILITIES]


class MostlyZeros:
    """A demand on one day in five, of a log-normal size."""

    sizes = stats.lognorm(0.5, scale=10)

    def rvs(self, size, random_state):
        return self.sizes.rvs(size, random_state=random_state) * (random_state.random(size) < 0.2)

    def cdf(self, values):
        return np.where(values < 0, 0, 0.8 + 0.2 * self.sizes.cdf(values))

    def mean(self):
        return 0.2 * self.sizes.mean()

    def std(self):
        return (0.2 * self.sizes.moment(2) - self.mean() ** 2) ** 0.5


def long_table(columns):
    """From each series' id to its daily values."""
    wide = pd.DataFrame(columns).rename_axis(columns="id")
    wide["time"] = pd.date_range("2023-01-02", periods=len(wide))
    return wide.melt("time", value_name="y")


@pytest.mark.parametrize(
    "planted",
    [stats.norm(50, 5), stats.lognorm(0.6, scale=100), stats.poisson(3.3), MostlyZeros()],
    ids=["normal", "log-normal", "Poisson", "mostly zeros"],
)
def test_quantiles_and_means_are_those_of_the_planted_distribution(planted):
    values = planted.rvs(size=8000, random_state=np.random.default_rng(0)).astype(float)
    forecaster = quick(horizon=2, lags=4, quantiles=PROBABILITIES, point="mean").fit(values[:6000])
    found = forecaster.evaluate(values, start=6000, stride=10).forecasts
    # Validation sees 1,200 values. Three standard errors of so many are allowed.
    wanted, quantiles = np.array(PROBABILITIES), found[QUANTILES].to_numpy()
    tolerance = 3 * np.sqrt(wanted * (1 - wanted) / 1200)
    assert (planted.cdf(quantiles).mean(axis=0) >= wanted - tolerance).all()
    assert (planted.cdf(quantiles - 1e-9).mean(axis=0) <= wanted + tolerance).all()
    assert found["forecast"].mean() == pytest.approx(
        planted.mean(), abs=3 * planted.std() / 1200**0.5
    )
    assert (np.diff(found[QUANTILES]) >= 0).all()


def test_small_counts_get_whole_quantiles():
    values = np.random.default_rng(0).poisson(2, 600).astype(float)
    forecast = quick(horizon=3).fit(values).predict(quantiles=PROBABILITIES)
    assert (forecast[QUANTILES] % 1 == 0).all(axis=None)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_intervals_cover_as_promised_at_every_step(strategy):
    forecaster = Forecaster(4, 3, strategy, model="linear", levels=(80, 95))
    scores = forecaster.backtest(autoregression({1: 0.9}, 12_000), test=0.3, stride=1).by_step
    np.testing.assert_allclose(scores["coverage_80"], 80, atol=4)
    np.testing.assert_allclose(scores["coverage_95"], 95, atol=2.5)


@pytest.mark.parametrize("factor", [3, 1 / 3])
def test_intervals_follow_noise_that_changes_after_training(factor):
    noise = np.random.default_rng(0).normal(size=3000)
    values = 50 + 5 * np.sin(np.arange(3000) * 2 * np.pi / 12) + noise
    values[1500:] += (factor - 1) * noise[1500:]
    forecaster = Forecaster(4, model="linear", levels=[80]).fit(values[:1500])
    result = forecaster.evaluate(values, start=1700, stride=4)
    assert result.overall["coverage_80"] == pytest.approx(80, abs=5)


def test_launched_products_do_not_widen_a_steady_one():
    random, days = np.random.default_rng(0), np.arange(400)
    steady = {f"steady {n}": 100 + random.normal(0, 4, 400) for n in range(3)}
    launched = {
        f"new {n}": (days - start).clip(0) * 10 * random.lognormal(0, 0.2, 400)
        for n, start in enumerate((300, 330, 350))
    }
    forecast = (
        quick(horizon=7).fit(long_table(steady | launched), "y", id="id").predict(levels=[95])
    )
    widths = (forecast["upper_95"] - forecast["lower_95"]).groupby(forecast["id"]).mean()
    np.testing.assert_allclose(widths[list(steady)], 2 * 1.96 * 4, rtol=0.35)


def test_means_of_sparse_counts_add_up_and_busy_series_are_covered():
    random = np.random.default_rng(0)
    rates = {f"slow {n}": random.uniform(0.05, 0.5) for n in range(60)}
    rates |= {f"busy {n}": 60 for n in range(4)}
    table = long_table({name: random.poisson(rate, 240) for name, rate in rates.items()})
    found = quick(horizon=7, point="mean", levels=[80]).backtest(table, "y", id="id", test=70)
    slow = found.forecasts[found.forecasts["id"].str.startswith("slow")]
    assert slow["forecast"].sum() == pytest.approx(slow["truth"].sum(), rel=0.1)
    coverage = found.scores_by("id").set_index("id")["coverage_80"]
    assert coverage.filter(like="busy").mean() == pytest.approx(80, abs=8)


def test_short_series_get_honest_widths():
    held = [
        Forecaster(6, model="theta", levels=[80])
        .backtest(100 + np.random.default_rng(seed).normal(size=36).cumsum(), test=6)
        .overall["coverage_80"]
        for seed in range(80)
    ]
    # Real series change more than these do, and the intervals allow for that.
    assert 78 <= np.mean(held) <= 91


def test_quantiles_stay_within_bounds():
    values = (95 + 8 * np.random.default_rng(0).normal(size=400)).clip(0, 100)
    forecaster = Forecaster(3, model="linear", recipe=Recipe(bounds=(0, 100))).fit(values)
    forecast = forecaster.predict(levels=[99], quantiles=[0.999])
    assert (forecast[["upper_99", "quantile_0.999"]] == 100).all(axis=None)


@pytest.fixture(scope="module")
def fitted():
    values = 20 + autoregression({1: 0.7}, 420)
    return quick(horizon=4, levels=[80], quantiles=[0.3], point="mean").fit(values[:300]), values


@settings(max_examples=10)
@given(cut=st.integers(310, 410), factor=st.sampled_from([0, 0.5, 3, 1000]))
def test_later_data_changes_no_earlier_interval(fitted, cut, factor):
    forecaster, values = fitted
    changed = np.append(values[:cut], factor * values[cut:])
    before, after = (forecaster.evaluate(own, start=300).forecasts for own in (values, changed))
    columns, earlier = ["forecast", "lower_80", "upper_80", "quantile_0.3"], before["origin"] < cut
    np.testing.assert_allclose(after[earlier][columns], before[earlier][columns], rtol=1e-6)
    assert not np.allclose(after[columns], before[columns])
    alone = forecaster.predict(values[:cut])
    np.testing.assert_allclose(alone[columns], before[earlier][columns][-4:], rtol=1e-6)


def test_quantile_loss_and_crps_match_their_closed_forms():
    values = np.random.default_rng(0).normal(0, 2, 12_000)
    forecaster = Forecaster(1, 2, model="linear", quantiles=[0.9])
    result = forecaster.backtest(values, test=0.5, refit=3000)
    assert result.overall["crps"] == pytest.approx(2 / np.pi**0.5, rel=0.03)
    expected = 2 * stats.norm.pdf(stats.norm.ppf(0.9))
    assert result.overall["quantile_loss_0.9"] == pytest.approx(expected, rel=0.04)
    assert list(result.forecasts.filter(like="quantile")) == ["quantile_0.9"]


def test_intervals_of_earlier_model_files_have_the_finite_sample_correction():
    errors = np.arange(1.0, 20)
    assert [_conformal(errors, 19, share) for share in (0.8, 0.82, 0.95)] == [16, 17, 19]
    assert 19 < _conformal(errors, 19, 0.99) < 30


def test_bad_requests_and_missing_validation_are_explained():
    forecaster = linear().fit(autoregression({1: 0.5}, 50))
    with pytest.raises(LagwiseError, match="percentages"):
        forecaster.predict(levels=[0.8])
    with pytest.raises(LagwiseError, match="between 0 and 1"):
        forecaster.predict(quantiles=[90])
    with pytest.raises(LagwiseError, match="need validation"):
        forecaster.predict(levels=[80])
    with pytest.raises(LagwiseError, match="need validation"):
        linear(point="mean").fit(autoregression({1: 0.5}, 50))
    with pytest.raises(LagwiseError, match="point"):
        linear(point="mode").fit(autoregression({1: 0.5}, 50))
