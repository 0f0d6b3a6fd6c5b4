import numpy as np
import pytest

from lagwise.features.base import Column, mean_column, sum_column
from lagwise.features.statements import decode


def sentences(columns, weights, **settings):
    return [str(statement) for statement in decode(columns, np.array(weights), **settings)]


def test_opposite_cumulative_sums_are_a_delayed_mean():
    columns = [sum_column("x", 1, 5), sum_column("x", 1, 7)]
    assert sentences(columns, [-0.65, 0.65]) == ["mean of x over lags 6 to 7, weight 1.3"]


def test_only_adjacent_lags_of_one_source_merge():
    columns = [
        mean_column("x", 1, 1),
        mean_column("x", 2, 2),
        mean_column("x", 4, 4),
        mean_column("y", 5, 5),
    ]
    assert sentences(columns, [0.3, 0.1 + 0.2, 0.3, 0.3]) == [
        "mean of x over lags 1 to 2, weight 0.6",
        "x lag 4, weight 0.3",
        "y lag 5, weight 0.3",
    ]


def test_other_columns_pass_through_and_zero_weights_vanish():
    columns = [Column("sqrt(x lag 1)", "x", 1), Column("hour", "time", 0), mean_column("x", 1, 1)]
    assert sentences(columns, [-2, 0, 0]) == ["sqrt(x lag 1), weight -2"]


def test_a_tolerance_merges_nearly_equal_effects():
    columns = [mean_column("x", lag, lag) for lag in (1, 2, 3)]
    found = sentences(columns, [0.01, 0.49, 0.51], tolerance=0.1)
    assert found == ["mean of x over lags 2 to 3, weight 1"]


def test_statements_predict_what_the_weights_predict():
    random = np.random.default_rng(0)
    x, weights = random.normal(size=11), random.normal(size=4)
    columns = [mean_column("x", 2, 2), sum_column("x", 1, 6), mean_column("x", 4, 9)]
    columns.append(mean_column("x", 0, 3))
    expected = weights @ [x[2], x[1:7].sum(), x[4:10].mean(), x[:4].mean()]
    statements = decode(columns, weights)
    found = sum(s.weight * x[s.first_lag : s.last_lag + 1].mean() for s in statements)
    assert found == pytest.approx(expected)
