import numpy as np
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.forecasting.intervals import Conditions, Intervals
from planted import STRATEGIES, autoregression, linear


def state(forecast):
    ones = np.ones((len(forecast), 1))
    return Conditions(forecast[:, None], 0 * ones, ones)


def half_width(errors, level):
    flat = state(np.zeros(len(errors)))
    return Intervals.learn(flat, errors[:, None]).half_width(flat, level)[0, 0]


def test_the_quantile_has_the_finite_sample_correction():
    errors = np.arange(1.0, 20)
    assert [half_width(errors, level) for level in (80, 82, 95)] == [16, 17, 19]
    assert 19 < half_width(errors, 99) < 30


def test_thinned_errors_never_narrow_an_interval():
    assert 8006 <= half_width(np.arange(1.0, 10_007), 80) <= 8006 + 11


@pytest.mark.parametrize(("power", "ratio"), [(0, 1), (1, 10)])
def test_widths_grow_with_the_level_only_where_errors_do(power, ratio):
    random = np.random.default_rng(0)
    forecast = random.uniform(10, 1000, 2000)
    truth = forecast + 0.1 * forecast**power * random.normal(size=2000)
    intervals = Intervals.learn(state(forecast), truth[:, None])
    low, high = intervals.half_width(state(np.array([50.0, 500.0])), 80)[:, 0]
    assert high / low == pytest.approx(ratio)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_intervals_cover_as_promised_at_every_step(strategy):
    forecaster = Forecaster(4, 3, strategy, model="linear", levels=(80, 95))
    scores = forecaster.backtest(autoregression({1: 0.9}, 12_000), test=0.3, stride=1).by_step
    np.testing.assert_allclose(scores["coverage_80"], 80, atol=4)
    np.testing.assert_allclose(scores["coverage_95"], 95, atol=2.5)


def test_bad_levels_and_missing_validation_are_explained():
    forecaster = linear().fit(autoregression({1: 0.5}, 50))
    with pytest.raises(LagwiseError, match="percentages"):
        forecaster.predict(levels=[0.8])
    with pytest.raises(LagwiseError, match="need validation"):
        forecaster.predict(levels=[80])
