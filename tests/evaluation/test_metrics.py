import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics as reference

from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.metrics import MAE, MAPE, MASE, MRAE, MSE, RMSE, SMAPE, score, score_groups

NAN = np.nan


def arrays(*rows):
    return [np.array(row, dtype=float) for row in rows]


def test_every_measure_on_a_worked_example():
    scores = score(*arrays([12, -2], [10, -6], [14, -4], [4, 1]))
    assert scores == pytest.approx(
        {
            "mae": 3,
            "mse": 10,
            "rmse": 10**0.5,
            "mape": 100 * (2 / 10 + 4 / 6) / 2,
            "smape": 200 * (2 / 22 + 4 / 8) / 2,
            "mrae": (2 / 4 + 4 / 2) / 2,
            "mase": (2 / 4 + 4 / 1) / 2,
        }
    )


def test_agrees_with_scikit_learn():
    forecast, truth, naive, scale = np.random.default_rng(0).uniform(1, 9, (4, 200))
    scores = score(forecast, truth, naive, scale)
    assert scores["mae"] == pytest.approx(reference.mean_absolute_error(truth, forecast))
    assert scores["rmse"] == pytest.approx(reference.root_mean_squared_error(truth, forecast))
    assert scores["mape"] == pytest.approx(
        100 * reference.mean_absolute_percentage_error(truth, forecast)
    )


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_ratios_do_not_depend_on_units(unit):
    values = np.random.default_rng(0).uniform(1, 9, (4, 50))
    plain, scaled = score(*values), score(*values * unit)
    for name in ("mape", "smape", "mrae", "mase"):
        assert scaled[name] == pytest.approx(plain[name], rel=1e-12)


def test_small_errors_on_a_large_level_survive():
    assert score(*arrays([1e12 + 1], [1e12], [0], [1]))["mae"] == 1


def test_zero_denominators_are_left_out():
    scores = score(*arrays([1, 3], [0, 2], [0, 4], [0, 5]))
    assert (scores["mape"], scores["mrae"], scores["mase"]) == (50, 0.5, 0.2)
    assert scores["smape"] == (200 + 40) / 2


def test_undefined_measures_are_valid_json():
    scores = json.loads(json.dumps(score(*np.zeros((4, 3))), allow_nan=False))
    assert [name for name, value in scores.items() if value is None] == ["mape", "mrae", "mase"]
    assert scores["smape"] == 0
    assert set(score(*np.zeros((4, 0))).values()) == {None}


def test_missing_truths_and_references_are_ignored():
    scores = score(*arrays([1, NAN, 5], [2, NAN, 8], [4, 1, NAN], [NAN, 1, 6]))
    assert (scores["mae"], scores["mrae"], scores["mase"]) == (2, 0.5, 0.5)


@pytest.mark.parametrize("broken", [NAN, np.inf])
def test_a_broken_forecast_spoils_every_score(broken):
    assert set(score(*arrays([1, broken], [2, 3], [4, 4], [1, 1])).values()) == {None}


def test_groups_score_as_they_would_alone():
    random = np.random.default_rng(0)
    values = random.integers(0, 4, (4, 300)).astype(float)
    groups = random.choice([0, 1, 3], 300)
    scores = score_groups(groups, *values)
    assert len(scores) == 4
    for number, found in enumerate(scores):
        assert found == pytest.approx(score(*values[:, groups == number]))
    assert score_groups(groups[:0], *values[:, :0]) == []


def test_metrics_accumulate_over_batches():
    metric = RMSE()
    assert metric(torch.tensor([3.0]), torch.tensor([0.0])) == 3
    metric.update(torch.tensor([[0, 4, 0]]), torch.tensor([[0, 0, 0]]))
    assert metric.compute() == 2.5
    assert metric.compute().dtype == torch.float64


def test_mase_takes_one_scale_for_all_values():
    assert MASE()(torch.tensor([1.0, 5.0]), torch.tensor([2.0, 2.0]), torch.tensor(4.0)) == 0.5


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="shape"):
        MAE().update(torch.zeros(3, 1), torch.zeros(3))


def test_reversed_and_read_only_arrays_are_scored():
    values = np.arange(1.0, 4)
    values.flags.writeable = False
    assert score(values[::-1], values, values, values)["mae"] == 4 / 3


def test_a_backtest_averages_every_score_over_the_observed_truths():
    columns = {"forecast": [1, 2, 9], "truth": [2, 5, NAN], "naive": 0, "quantile_0.5": [1, 2, 9]}
    scores = Backtest(pd.DataFrame(columns), np.ones(3), 1).overall
    assert (scores["mae"], scores["quantile_loss_0.5"]) == (2, 1)


def test_scoring_imports_no_torch():
    program = (
        "import sys, lagwise.evaluation.backtest; from lagwise.evaluation.scores import score; "
        "assert score([1], [3], [0], [1])['mae'] == 2; assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


@pytest.mark.parametrize("kind", [MAE, MSE, RMSE, MAPE, SMAPE, MRAE, MASE])
def test_the_torchmetrics_give_the_same_scores(kind):
    values = np.random.default_rng(0).integers(0, 4, (4, 300)).astype(float)
    values[1, ::7] = values[1, 2::3] = NAN
    groups, (forecast, truth, naive, scale) = np.arange(300) % 3, torch.tensor(values)
    reference = {MRAE: [naive], MASE: [scale]}.get(kind, [])
    found = kind(groups=3)(forecast, truth, *reference, group=torch.tensor(groups))
    expected = [scores[kind.__name__.lower()] for scores in score_groups(groups, *values)]
    np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=1e-12)
