from itertools import product

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.ensemble.saliency import RIDGE, by_saliency
from lagwise.ensemble.search import _smallest_good
from lagwise.models.networks.network import Network
from lagwise.regression.model import Affine
from planted import STRATEGIES, autoregression, hourly, quick


def inputs_per_step(forecaster):
    return forecaster.selection_.groupby("step").size()


@pytest.mark.parametrize(
    ("strategy", "model"),
    [*product(STRATEGIES, ["mlp", "linear", "knn"]), ("direct", "multi_output")],
)
def test_max_inputs_holds_over_the_whole_ensemble(strategy, model):
    forecaster = quick(horizon=3, strategy=strategy, model=model, max_inputs=6)
    forecaster.fit(hourly(400)[["time", "load"]], "load")
    assert inputs_per_step(forecaster).max() <= 6


def test_a_cap_keeps_the_planted_lags():
    values = autoregression({2: 0.5, 7: -0.4}, 1500)
    forecaster = quick(horizon=1, lags=12, selector="none", max_inputs=2).fit(values)
    assert sorted(forecaster.selection_["lag"]) == [2, 7]


def test_pruning_finds_an_input_that_has_no_linear_effect():
    random = np.random.default_rng(0)
    values = random.normal(size=3000)
    for time in range(5, len(values)):
        values[time] = 0.3 * values[time] + 1.5 * np.cos(2 * values[time - 5]) - 0.4
    forecaster = Forecaster(1, 16).fit(values)
    assert 5 in forecaster.selection_["lag"].tolist()
    assert len(forecaster.selection_) <= 5
    inputs, errors = forecaster.fitted_.error_by_inputs.T
    assert inputs[0] == 1
    assert errors.min() == pytest.approx(0.3 * (2 / np.pi) ** 0.5, rel=0.15)


def test_a_known_column_of_noise_is_dropped_and_a_rare_event_kept():
    random, days = np.random.default_rng(0), pd.date_range("2018-01-01", periods=1500)
    event, noise = random.random(1500) < 0.02, random.normal(size=1500)
    sales = 100 + 3 * autoregression({1: 0.8}, 1500) + 40 * event
    table = pd.DataFrame({"day": days, "sales": sales, "event": 1.0 * event, "noise": noise})
    pruned, whole = (
        quick(horizon=2, recipe=Recipe(prune=prune)).fit(table, "sales", known=["event", "noise"])
        for prune in ("auto", False)
    )
    sources = [
        {column.source for _, own in step.used() for column in own}
        for step in (pruned.fitted_.leading()[0], whole.fitted_.leading()[0])
    ]
    assert "event" in sources[0]
    assert "noise" in sources[1] - sources[0]
    assert pruned.validation_error_ < 1.03 * whole.validation_error_


def test_of_two_copies_one_ranks_first_and_the_other_after_a_weaker_input():
    x = np.random.default_rng(0).normal(size=(500, 4))
    x[:, 1] = x[:, 0]
    weights = np.array([[1.0], [1.0], [0.5], [0.0]])
    plane = Network(np.zeros((4, 1)), np.zeros(1), np.zeros((1, 1)), weights, np.zeros(1))
    first, second, *_ = by_saliency(plane, x)
    assert (first in (0, 1), second) == (True, 2)


def test_a_planes_inputs_go_in_the_order_that_least_squares_misses_them_least():
    random = np.random.default_rng(0)
    x, weights = random.normal(size=(500, 9)) @ random.normal(size=(9, 9)), random.normal(size=9)
    covariance, left, gone = np.cov(x.T) + RIDGE * np.eye(9), list(range(9)), []

    def explained(kept):
        shared = covariance[kept] @ weights
        return shared @ np.linalg.solve(covariance[np.ix_(kept, kept)], shared)

    while left:
        gone.append(max(left, key=lambda one: explained([n for n in left if n != one])))
        left.remove(gone[-1])
    assert by_saliency(Affine(weights, 0.0), x).tolist() == gone[::-1]


def test_the_smallest_set_within_the_price_wins():
    inputs = np.array([2, 4, 8, 12, 17, 24, 34])
    assert inputs[_smallest_good(inputs, np.array([9, 5.1, 5, 5.02, 5, 5.01, 5]))] == 4


def test_a_curve_too_noisy_to_read_prunes_nothing():
    inputs = np.array([2, 4, 8, 12, 17, 24, 34])
    assert inputs[_smallest_good(inputs, np.array([9, 5.1, 4.6, 5.5, 4.7, 5.4, 5]))] == 34


def test_more_candidates_do_not_raise_the_count_through_a_long_flat_end():
    inputs, errors = np.array([8, 17, 30, 68, 96]), np.array([1.2, 1.1, 1.04, 1.02, 1])
    assert _smallest_good(inputs, errors) == _smallest_good(inputs[:3], errors[:3]) == 2


def test_a_cap_that_cannot_be_met_is_named():
    forecaster = Forecaster(2, model="ets", max_inputs=1)
    forecaster.fit(hourly(300), "load", known=["temperature"])
    assert any("max_inputs=1 is not met" in warning for warning in forecaster.warnings_)
    with pytest.raises(LagwiseError, match="max_inputs"):
        Forecaster(max_inputs=0).fit(hourly(300), "load")
