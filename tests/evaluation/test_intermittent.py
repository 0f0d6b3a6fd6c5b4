import numpy as np
import pandas as pd
import pytest
from scipy.stats import nbinom, poisson

from lagwise import Forecaster, Recipe
from lagwise.data.dataset import as_panel
from lagwise.forecasting.exposure import learn_exposure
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


RATES = np.geomspace(0.1, 3, 120)


def promoted(lift, column, scatter=None):
    """Counts whose rate an offer multiplies, and the week after them without and with the offer."""
    random = np.random.default_rng(100)
    days = pd.date_range("2023-01-02", periods=257)
    table = pd.MultiIndex.from_product([range(len(RATES)), days]).to_frame(False, ["item", "day"])
    offer, price = random.random(len(table)) < 0.15, random.uniform(2, 20, 120)[table["item"]]
    rates = RATES[table["item"]] * lift**offer
    if scatter:
        rates *= random.gamma(1 / scatter, scatter, len(table))

    def under(offer):
        return table.assign(x=price * 0.7**offer if column == "price" else 1.0 * offer)

    past = table["day"] < days[250]
    return under(offer).assign(y=random.poisson(rates))[past], under(0)[~past], under(1)[~past]


def fitted_to(history, **settings):
    forecaster = Forecaster(7, point="mean", effort="quick", **settings)
    return forecaster.fit(history, "y", time="day", id="item", known="x")


def by_sparseness(forecast, column="forecast"):
    return forecast[column].to_numpy().reshape(4, -1).mean(axis=1)


@pytest.mark.parametrize(
    ("lift", "column", "scatter"), [(1, "flag", None), (1.7, "price", None), (3, "flag", 0.7)]
)
def test_sparse_counts_get_the_whole_lift_once(lift, column, scatter, tmp_path):
    history, *plans = promoted(lift, column, scatter)
    fitted_to(history).save(tmp_path / "model")
    forecaster = Forecaster.load(tmp_path / "model")
    usual, offered = (forecaster.predict(future=plan, quantiles=[0.95]) for plan in plans)
    rates = RATES.reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose(by_sparseness(offered) / by_sparseness(usual), lift, rtol=0.1)
    np.testing.assert_allclose(by_sparseness(usual), rates, rtol=0.15)
    counts = (
        nbinom(1 / scatter, 1 / (1 + scatter * lift * RATES)) if scatter else poisson(lift * RATES)
    )
    upper = counts.ppf(0.95).reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose(by_sparseness(offered, "quantile_0.95"), upper, rtol=0.2, atol=0.2)


def test_a_long_offer_is_not_taken_for_the_level():
    history, plan, _ = promoted(3, "flag")
    forecaster = fitted_to(history, model="linear", recipe=Recipe(robust=False))
    lately = history["day"] > history["day"].max() - pd.Timedelta(days=60)
    sold = np.random.default_rng(0).poisson(3 * RATES[history["item"]])
    history = history.assign(x=history["x"].mask(lately, 1), y=history["y"].mask(lately, sold))
    forecast = by_sparseness(forecaster.predict(history, plan))
    # The busiest quarter has had no zeros for 60 days, so it is not sparse.
    np.testing.assert_allclose(forecast[:3], RATES.reshape(4, -1).mean(axis=1)[:3], rtol=0.15)


def test_a_column_that_only_shares_the_weekday_of_high_demand_has_no_exposure():
    history, *_ = promoted(1, "flag")
    saturday, random = history["day"].dt.day_of_week == 5, np.random.default_rng(0)
    history["x"] = 1.0 * (random.random(len(history)) < np.where(saturday, 0.7, 0.05))
    history["y"] = random.poisson(RATES[history["item"]] * 2**saturday)
    assert (
        learn_exposure(as_panel(history, target="y", time="day", id="item", known="x"), "y", 7)
        is None
    )
