import numpy as np
import pandas as pd
import pytest
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

from lagwise import Forecaster, LagwiseError
from lagwise.sktime import LagwiseForecaster

pytestmark = pytest.mark.filterwarnings(r"ignore:::(sktime|skbase)\.")
LINEAR = {"model": "linear", "effort": "quick"}
DAYS = pd.date_range("2024-01-01", periods=120)


def linear(**table_options):
    return LagwiseForecaster(Forecaster(**LINEAR), table_options)


def shop(index=DAYS, level=100):
    """Sales, and the offers that add 20 to them."""
    random = np.random.default_rng(level)
    X = pd.DataFrame({"offer": random.integers(0, 2, len(index))}, index)
    return (level + 20 * X["offer"] + random.normal(size=len(index))).rename("sales"), X


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "checks",
    [
        pytest.param(None, id="all", marks=pytest.mark.slow),
        pytest.param(
            [
                *("test_clone", "test_constructor", "test_set_params", "test_object_tags"),
                *("test_doctest_examples", "test_hierarchical_with_exogenous"),
            ],
            id="some",
        ),
    ],
)
def test_sktimes_checks_pass(checks):
    results = check_estimator(LagwiseForecaster, tests_to_run=checks, verbose=False)
    assert set(results.values()) == {"PASSED"}, [n for n in results if results[n] != "PASSED"]


def test_forecasts_and_quantiles_are_those_of_the_forecaster():
    y, X = shop()
    wrapped = linear(country="PL").fit(y[:-5], X[:-5], fh=[2, 5])
    plain = Forecaster([2, 5], **LINEAR).fit(X.join(y)[:-5], "sales", known="offer", country="PL")
    expected = plain.predict(future=X[-5:], levels=[80], quantiles=[0.9, 0.2]).set_index("time")
    assert wrapped.forecaster_.schema_.country == "PL"
    assert wrapped.predict(X=X[-5:]).to_dict() == pytest.approx(expected["forecast"].to_dict())
    quantiles = wrapped.predict_quantiles(X=X[-5:], alpha=[0.9, 0.2])["sales"]
    np.testing.assert_allclose(quantiles[[0.9, 0.2]], expected[["quantile_0.9", "quantile_0.2"]])
    interval = wrapped.predict_interval(X=X[-5:], coverage=0.8)
    np.testing.assert_allclose(interval, expected[["lower_80", "upper_80"]])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2000, 2120),
        pd.period_range("2010-01", periods=120, freq="M"),
        pd.bdate_range("2024-01-01", periods=120),
        pd.date_range("2024-03-27", periods=120, freq="h", tz="Europe/Warsaw"),
    ],
    ids=["numbers like years", "months", "working days", "a clock change"],
)
def test_each_forecast_has_its_own_time(index):
    y, X = shop(index)
    forecast = linear().fit(y.iloc[:-6], X.iloc[:-6], range(1, 7)).predict(X=X.iloc[-6:])
    pd.testing.assert_series_equal(forecast, y.iloc[-6:], atol=4, check_freq=False)


def test_each_series_and_target_of_a_hierarchy_goes_on_from_its_own_end():
    lengths = {("west", 9): 120, ("west", 10): 100, ("east", 9): 110}
    shops = {key: shop(DAYS.to_period()[:length], length * 10) for key, length in lengths.items()}
    sales, X = (pd.concat({key: both[n] for key, both in shops.items()}) for n in (0, 1))
    # One target has the name of a column of X.
    y = pd.DataFrame({"sales": sales, "offer": -sales})
    truth = y.groupby(level=[0, 1]).nth([-3, -1])
    past = y.groupby(level=[0, 1]).head(-3)
    forecaster = linear().fit(past, X, fh=[1, 3])
    pd.testing.assert_frame_equal(forecaster.predict(), truth, atol=4)
    quantiles = forecaster.predict_quantiles(alpha=[0.1, 0.9])
    for target in y:
        np.testing.assert_allclose(quantiles[target].mean(axis=1), truth[target], atol=4)
        assert (quantiles[target, 0.1] < quantiles[target, 0.9]).all()


@pytest.mark.parametrize("update_params", [True, False])
def test_an_update_fits_again_or_only_moves_on(update_params):
    y, X = shop()
    forecaster = linear().fit(y[:90], X[:90], fh=[1, 2])
    first = forecaster.forecaster_
    forecaster.update(y[90:-2], X[90:-2], update_params=update_params)
    assert (forecaster.forecaster_ is first) != update_params
    expected = linear().fit(y[: -2 if update_params else 90], X, fh=[1, 2]).forecaster_
    history = X.assign(y_sales=y, index=DAYS, instance="y")
    expected = expected.predict(history[:-2], history[-2:].drop(columns="y_sales"))
    np.testing.assert_allclose(forecaster.predict(X=X[-2:]), expected["forecast"])


def test_nothing_after_the_cutoff_is_read():
    y = pd.Series(np.random.default_rng(0).normal(size=120).cumsum(), DAYS)
    forecaster = linear().fit(y, fh=1).update(y[70:80])
    pd.testing.assert_series_equal(forecaster.predict(), linear().fit(y[:80], fh=1).predict())


def test_a_step_that_was_not_fitted_is_refused():
    y, _ = shop()
    forecaster = linear().fit(y[:100], fh=ForecastingHorizon(DAYS[[104]], False, freq="D"))
    with pytest.raises(LagwiseError, match="no forecast"):
        forecaster.update(y[100:102], update_params=False).predict()


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
@pytest.mark.parametrize("panel", [False, True], ids=["series", "panel"])
def test_evaluate_finds_the_noise(strategy, panel):
    y, X = shop()
    if panel:
        y, X = (pd.concat({"a": a, "b": b}) for a, b in zip(shop(), shop(level=110), strict=True))
        y = y.to_frame()
    scores = evaluate(
        linear(),
        ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=105, step_length=10),
        y,
        X,
        strategy,
        [MeanAbsoluteError(), PinballLoss(alpha=[0.1, 0.9])],
        error_score="raise",
    )
    assert len(scores) == 2
    assert (scores["test_MeanAbsoluteError"] < 2).all()
    assert (scores["test_PinballLoss"] < 0.6).all()


def test_nested_settings_change_only_the_clone():
    original = linear()
    clone = original.clone().set_params(forecaster__selector__keep="sparse")
    assert clone.fit(shop()[0], fh=1).forecaster_.plan().selector.keep == "sparse"
    assert original.forecaster.selector == "sisal"
