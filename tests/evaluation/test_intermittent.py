import numpy as np
import pytest

from lagwise import Forecaster, Recipe
from planted import daily_series

DAY = np.arange(400)


def demands(random, size=5.0, chance=0.3):
    return size * random.lognormal(0, 0.5, len(DAY)) * (random.random(len(DAY)) < chance)


def kinds(random):
    """Each series, and the least and the most that its 97.5% quantile may be."""
    return [
        (demands(random), 3, 30),
        (demands(random, 5000), 3000, 30_000),
        (demands(random, 0.001), 0.0006, 0.006),
        (demands(random) * (DAY < 250), 0, 15),
        (demands(random) * ((DAY < 150) | (DAY > 380)), 2, 30),
        (demands(random) + 1e-9 * (random.random(len(DAY)) < 0.3), 3, 30),
        (demands(random) * np.where((DAY > 200) & (DAY < 340), 1e-8, 1), 3, 30),
        (demands(random) * np.where(DAY < 370, 1e-6, 1), 1, 60),
        *((np.where(day == DAY, 1e6, demands(random)), 3, 60) for day in (100, 370, 398)),
        (np.zeros(len(DAY)), 0, 0),
    ]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shared", [True, False], ids=["in company", "alone"])
def test_an_interval_is_in_proportion_to_the_series_own_demands(shared, seed):
    values, least, most = zip(*kinds(np.random.default_rng(seed)), strict=True)
    forecaster = Forecaster(7, lags=3, model="linear", shared=shared, recipe=Recipe(robust=False))
    forecast = forecaster.fit(daily_series(values), "y", id="item").predict(quantiles=[0.975])
    for item, upper in forecast.groupby("id")["quantile_0.975"]:
        assert least[item] <= upper.min() <= upper.max() <= most[item], item


def test_the_total_of_steady_heavy_tailed_claims_follows_their_long_run_mean():
    random = np.random.default_rng(0)
    claims = random.lognormal(4, 1.4, (30, 700)) * (random.random((30, 700)) < 0.3)
    forecaster = Forecaster(10, lags=3, model="linear")
    totals = forecaster.fit(daily_series(claims), "y", id="item").totals()["forecast"]
    assert np.abs(np.log(totals / (10 * claims.mean(axis=1)))).mean() < 0.15


def test_demand_that_is_rare_or_has_long_ceased_adds_up_to_little():
    random = np.random.default_rng(0)
    values = [demands(random, chance=0.02), demands(random) * (DAY < 220)]
    forecaster = Forecaster(10, lags=3, model="linear", shared=False)
    rare, ceased = forecaster.fit(daily_series(values), "y", id="item").totals()["forecast"]
    assert rare == pytest.approx(10 * values[0].mean(), rel=0.6)
    assert ceased < 0.15 * 10 * values[1][:220].mean()
