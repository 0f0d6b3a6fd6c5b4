import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from lagwise import Forecaster, LagwiseError, Recipe
from lagwise.models import Quantile
from lagwise.models.networks.network import PROBABILITIES
from lagwise.models.networks.quantile_population import quantile_loss
from lagwise.optim import Adam
from lagwise.regression.jobs import run
from lagwise.regression.model import Training, quantiles_between
from lagwise.regression.problem import Problem, Task
from planted import hourly

ONE_WAY = Recipe(level="none", transform="none")


def stormy(days, seed=0):
    """Noise that is three times as large in a storm, and twice as large by day."""
    random, time = np.random.default_rng(seed), pd.date_range("2023", periods=24 * days, freq="h")
    storm = np.repeat(random.random(4 * days) < 0.4, 6) * 1.0
    table = pd.DataFrame({"time": time, "storm": storm, "by_day": time.hour // 12 == 1})
    noise = random.normal(size=len(time)) * (1 + 2 * storm) * (1 + table["by_day"])
    return table.assign(load=50 + 10 * np.sin(2 * np.pi * time.hour / 24) + noise)


@pytest.fixture(scope="module")
def fitted():
    forecaster = Forecaster(12, model=Quantile(weight_decay=20), recipe=ONE_WAY)
    return forecaster.fit(stormy(700)[: 24 * 500], "load", time="time", known="storm")


def test_the_loss_is_twice_the_mean_pinball_loss():
    random = np.random.default_rng(0)
    quantiles, truth = random.normal(size=(50, len(PROBABILITIES))), random.normal(size=50)
    each = [
        mean_pinball_loss(truth, q, alpha=p)
        for q, p in zip(quantiles.T, PROBABILITIES, strict=True)
    ]
    found = quantile_loss(torch.tensor(quantiles), torch.tensor(truth)).mean()
    assert float(found) == pytest.approx(2 * np.mean(each))


def test_quantiles_between_and_beyond_the_learned_ones_are_a_normal_distributions():
    wanted = np.array([1e-6, 0.01, 0.3, 0.5, 0.77, 0.999])
    found = quantiles_between(norm(3, 2).ppf([PROBABILITIES]), PROBABILITIES, wanted)
    np.testing.assert_allclose(found[0], norm(3, 2).ppf(wanted))


def test_the_network_finds_planted_quantiles_and_its_derivatives_are_right():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (20_000, 2))
    y = x[:, 0] ** 2 + (0.6 + 0.4 * x[:, 1]) * random.normal(size=len(x))
    problem = Problem(x, y[:, None], (Task(np.arange(2), 0),))
    (network,) = run(Quantile().fit(problem, Training()))
    x, wanted = x[:500], np.array([0.1, 0.5, 0.9])
    right = x[:, :1] ** 2 + (0.6 + 0.4 * x[:, 1:]) * norm.ppf(wanted)
    assert np.abs(network.quantiles(x, wanted) - right).mean() < 0.06
    slopes = [(network.predict(x + step) - network.predict(x)) / 1e-7 for step in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(network.gradient(x), np.transpose(slopes), atol=1e-5)


def test_intervals_hold_within_each_group_of_a_planted_spread(fitted):
    table = stormy(700)
    fitted.set_params(levels=[80])
    rows = fitted.evaluate(table, start=24 * 500, stride=12).forecasts.merge(table, on="time")
    inside = rows["load"].between(rows["lower_80"], rows["upper_80"])
    held = inside.groupby([rows["storm"], rows["by_day"]]).mean()
    assert len(held) == 4
    assert held.between(0.75, 0.85).all(), held


def test_it_serves_all_that_a_model_does_and_forecasts_without_torch(fitted, tmp_path):
    future = stormy(700)[24 * 500 :][["time", "storm"]][:12]
    forecast = fitted.predict(future=future, levels=[], quantiles=[0.0001, 0.3, 0.7, 0.9999])
    assert (np.diff(forecast.filter(like="quantile")) > 0).all()
    drivers = fitted.explain(future=future).groupby("step")["contribution"].sum()
    np.testing.assert_allclose(drivers, forecast["forecast"])
    total = fitted.totals(future=future, levels=[80]).iloc[0]
    assert total["lower_80"] < forecast["forecast"].sum() < total["upper_80"]
    assert set(fitted.sensitivity_["step"]) == set(range(1, 13))

    fitted.save(tmp_path / "model.lagwise")
    future.to_parquet(tmp_path / "future.parquet")
    program = (
        "import sys, lagwise; f = lagwise.Forecaster.load('model.lagwise'); "
        "print(*f.predict(future='future.parquet', quantiles=[0.7])['quantile_0.7']); "
        "assert 'torch' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    np.testing.assert_allclose(np.array(printed.split(), float), forecast["quantile_0.7"])


@pytest.mark.parametrize(("settings", "step"), [({"model": "quantile"}, 5), ({}, 55)])
def test_a_step_of_a_shared_model_reads_just_what_its_selection_lists(settings, step):
    """Under `lags=auto` the local models read a whole window, so only a network is asked."""
    table, recipe = hourly(960), Recipe(level="none", transform="none", validate=False)
    future, table = table[900:].drop(columns="load"), table[:900]
    f = Forecaster(60, optimizer=Adam(20), recipe=recipe, **settings)
    f.fit(table, "load", time="time", known="temperature")
    read = f.selection_.query("step == @step")["input"].tolist()
    assert f"temperature at step {step}" in read

    def moves(history, plan):
        return f.predict(history, plan)["forecast"][step - 1] != usual

    usual = f.predict(table, future)["forecast"][step - 1]
    for ahead in range(1, 61):
        plan = future.assign(temperature=future["temperature"] + (np.arange(1, 61) == ahead))
        assert moves(table, plan) == (f"temperature at step {ahead}" in read)
    for lag in range(1, 26):
        warmer = table["temperature"] + (np.arange(900, 0, -1) == lag)
        assert moves(table.assign(temperature=warmer), future) == (f"temperature lag {lag}" in read)


def test_derivatives_give_a_steps_own_lags_in_the_tables_units():
    table, recipe = hourly(400)[["time", "load"]], Recipe(level="subtract", validate=False)
    f = Forecaster(6, selector="none", model="quantile", optimizer=Adam(5), recipe=recipe)
    slopes = f.fit(table).partial_derivatives(table, step=5).query("input == 'load lag 20'")
    day_before = table.set_index("time")["load"][slopes["time"] - pd.Timedelta(days=1)]
    assert len(slopes) > 200
    np.testing.assert_allclose(slopes["value"], day_before)


@pytest.mark.parametrize("settings", [{"model": "quantile"}, {"members": ["quantile"]}])
def test_max_inputs_holds_for_it(settings):
    f = Forecaster(3, max_inputs=8, optimizer=Adam(10), recipe=ONE_WAY, **settings)
    f.fit(hourly(400), "load", time="time", known="temperature")
    assert any(choice.split()[1] == "quantile" for choice in f.choices_)
    assert f.selection_.groupby("step").size().max() <= 8


@pytest.mark.parametrize("strategy", ["recursive", "dirrec"])
def test_it_works_under_the_other_strategies(strategy):
    table = hourly(400)
    f = Forecaster(2, 24, strategy, model=Quantile(8, 20), optimizer=Adam(150), recipe=ONE_WAY)
    forecast = f.fit(table[:398], "load", time="time").predict(levels=[99])
    assert (
        table["load"][398:]
        .reset_index(drop=True)
        .between(forecast["lower_99"], forecast["upper_99"])
        .all()
    )


@pytest.mark.parametrize("settings", [{"neurons": 0}, {"weight_decay": "much"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(LagwiseError, match=f"model.{next(iter(settings))}"):
        Forecaster(model=Quantile(**settings)).plan()
