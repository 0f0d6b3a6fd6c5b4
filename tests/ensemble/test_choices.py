"""What validation chooses is what is saved, whatever the order of the table; options count."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lagwise import Compute, Forecaster, Monitor, Recipe
from lagwise.app.cli.config import compose
from lagwise.app.cli.options import make_forecaster
from lagwise.forecasting import plan
from lagwise.models import KNN, MLP
from lagwise.optim import LBFGS, Adam
from lagwise.optim.job import PopulationJob
from lagwise.optim.optimizers import optimizer_for
from lagwise.regression.model import Training
from lagwise.selection import Forward
from planted import BRIEF, PLAIN, TINY, autoregression, hourly, linear, quick


@pytest.fixture
def jobs(monkeypatch):
    """Every population that a fit trains, each cut to one iteration."""
    seen, start = [], PopulationJob.__init__

    def spy(self, population, problem, optimizer, training):
        start(self, population, problem, replace(optimizer, iterations=1), training)
        seen.append(self)

    monkeypatch.setattr(PopulationJob, "__init__", spy)
    return seen


@pytest.mark.parametrize(("rows", "kind"), [(1400, LBFGS), (1700, Adam), (14_000, Adam)])
def test_folds_and_final_fit_share_their_optimizer_and_their_loss(rows, kind, jobs):
    Forecaster(1, 3).fit(autoregression({1: 0.5}, rows))
    assert len({len(job.problem.x) for job in jobs}) > 1
    assert {type(job.optimizer) for job in jobs} == {kind}
    (huber,) = {job.population.settings["huber"] for job in jobs}
    assert huber == pytest.approx(0.3 * min((1600 / (rows - 3)) ** 0.5, 1))


@pytest.mark.parametrize(("days", "waves"), [(425, 0), (470, 2), (720, 4)])
def test_folds_and_final_fit_are_offered_the_same_calendar(days, waves, monkeypatch):
    counts, build = set(), plan.build_design

    def spy(*arguments):
        design = build(*arguments)
        counts.add(sum("time of year" in column.name for column in design.inputs.columns))
        return design

    monkeypatch.setattr(plan, "build_design", spy)
    series = pd.Series(autoregression({1: 0.5}, days), pd.date_range("2020-01-01", periods=days))
    Forecaster(2, model="linear").fit(series)
    assert counts == {waves}


@pytest.mark.parametrize("rows", [500, 50_000])
def test_iterations_follow_the_weight_decay_without_a_jump(rows):
    decays = np.geomspace(10, 0.01, 60)
    iterations = np.array([optimizer_for(Training(), rows, decay).iterations for decay in decays])
    assert (iterations[1:] / iterations[:-1]).max() < 1.1
    assert (np.diff(iterations) >= 0).all()


@pytest.mark.parametrize(
    "settings",
    [{}, {"strategy": "recursive"}, {"strategy": "dirrec"}, {"model": "multi_output"}],
    ids=str,
)
def test_each_target_gets_its_own_choices_in_either_order(settings):
    wave = 10 * np.sin(2 * np.pi * np.arange(500) / 12) + autoregression({1: 0.0}, 500, noise=0.1)
    table = pd.DataFrame({"wave": wave, "walk": autoregression({1: 1.0}, 500, seed=1, noise=5)})
    errors = []
    for targets in (["wave", "walk"], ["walk", "wave"]):
        forecaster = Forecaster(3, optimizer=LBFGS(30), **settings).fit(table[:400], targets)
        assert forecaster.predict(levels=[80])["target"].unique().tolist() == targets
        errors.append(forecaster.evaluate(table, 400).scores_by().set_index("target")["mae"])
    assert errors[0]["wave"] < (0.2 if "model" in settings else 0.11)
    assert errors[1].to_dict() == pytest.approx(
        errors[0].to_dict(), rel=0.3 if "model" in settings else 1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_wrapper_selects_with_the_same_model_in_the_folds_and_the_final_fit(seed, monkeypatch):
    """On noise the linear model outweighs the neighbours, which must not make it the selector's."""
    used, select = set(), Forward.select

    def spy(self, problem, model, training):
        used.add(type(model))
        return select(self, problem, model, training)

    monkeypatch.setattr(Forward, "select", spy)
    forecaster = Forecaster(1, 3, selector="forward", model=KNN(1), recipe=Recipe(blend=True))
    assert "linear" in forecaster.fit(autoregression({1: 0.0}, 400, seed)).choices_[0]
    assert used == {KNN}


def test_each_targets_choices_and_inputs_are_listed_once():
    table = hourly(300)
    forecaster = Forecaster(2, strategy="recursive", model="linear").fit(table, ["load", "wind"])
    assert [choice.rpartition(", for ")[2] for choice in forecaster.choices_] == ["load", "wind"]
    for listed in (forecaster.selection_, forecaster.sensitivity_):
        assert not listed.duplicated(["target", "step", "input"]).any()
    assert forecaster.settings_["target"].tolist() == ["load", "wind"]


def test_the_order_of_the_columns_changes_no_score():
    table = hourly(400)
    ours, theirs = (
        Forecaster(3, model="linear").backtest(table[columns], "load", past=columns[2:]).overall
        for columns in (list(table), ["load", "time", "wind", "temperature"])
    )
    assert ours == pytest.approx(theirs)


def test_a_checkpoint_is_not_resumed_on_the_same_values_at_other_dates(tmp_path):
    days = pd.date_range("2024-01-01", periods=140)
    values = 10.0 * (days.day_of_week >= 5) + autoregression({1: 0.0}, 140, noise=0.1)
    forecaster = Forecaster(7, 1, selector="none", model=TINY, optimizer=BRIEF, recipe=PLAIN)
    forecaster.fit(pd.Series(values, days), monitor=Monitor(tmp_path))
    later = pd.Series(values, days + pd.Timedelta(days=3))
    forecast = forecaster.fit(later, monitor=Monitor(tmp_path)).predict()["forecast"]
    np.testing.assert_allclose(forecast, [0, 0, 0, 0, 0, 10, 10], atol=0.5)


def test_an_ensemble_without_validation_is_an_even_average():
    values = autoregression({1: 0.7}, 200)
    alone = [
        linear(model=model, optimizer=BRIEF)
        for model in (TINY, {"name": "linear", "weight_decay": 1.0})
    ]
    both = linear(model=TINY, optimizer=BRIEF, recipe=replace(PLAIN, blend=True)).fit(values)
    expected = np.mean([one.fit(values).predict()["forecast"] for one in alone], axis=0)
    np.testing.assert_allclose(both.predict()["forecast"], expected, rtol=1e-6)


def test_without_validation_the_weight_decay_is_its_first_choice(jobs):
    forecaster = linear(model="mlp").fit(autoregression({1: 0.7}, 200))
    assert [job.trial for job in jobs] == [False]
    assert set(forecaster.settings_["weight_decay"]) == {2.0}


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (
            {"recipe": Recipe(calendar=True)},
            "calendar=true has no effect, as the data has no dates",
        ),
        ({"recipe": Recipe(prune=True, validate=False)}, "prune=true has no effect"),
        ({"optimizer": "adam"}, "optimizer has no effect"),
        ({"shared": False}, "shared=false has no effect"),
        ({"trainer": Compute(jobs=2)}, "trainer.jobs and trainer.ray have no effect"),
    ],
)
def test_an_option_that_cannot_be_honoured_says_why(settings, reason):
    (warning,) = linear(**settings).fit(autoregression({1: 0.7}, 100)).warnings_
    assert reason in warning


def test_a_calendar_of_yearly_data_says_that_it_is_empty():
    years = pd.Series(autoregression({1: 0.7}, 100), pd.date_range("1900", periods=100, freq="YS"))
    assert "too coarse" in linear(recipe=Recipe(calendar=True)).fit(years).warnings_[0]


def test_a_sweep_over_the_weight_decay_passes_through_the_default_estimator():
    values = autoregression({1: 0.7, 2: -0.2}, 300)
    default, swept = (
        replace(
            make_forecaster(compose("train", ["lags=auto", "horizon=2", *own])), optimizer=BRIEF
        ).fit(values)
        for own in ([], ["model.weight_decay=2.0"])
    )
    assert len(default.choices_) > 1
    assert swept.choices_ == default.choices_
    pd.testing.assert_frame_equal(swept.predict(), default.predict())


def test_a_weight_decay_leaves_the_huber_loss_on(jobs):
    quick(horizon=1, model=MLP(weight_decay=0.5)).fit(autoregression({1: 0.7}, 200))
    assert {job.population.settings["huber"] for job in jobs} == {0.3}


@pytest.mark.parametrize(
    ("given", "blend", "many", "restarts"),
    [
        ("auto", False, 250, [2]),
        ("auto", "auto", 250, [1, 1]),
        (4, False, 250, [4]),
        ("auto", False, 10**5, [3]),
    ],
)
def test_a_network_gets_restarts_by_its_rows_and_weight(given, blend, many, restarts, monkeypatch):
    # At 250, these few rows count as many. The local models forecast a random walk as well.
    monkeypatch.setattr("lagwise.models.networks.mlp.RESTART_ROWS", many)
    walk = np.random.default_rng(0).normal(size=300).cumsum()
    forecaster = Forecaster(1, model=MLP(2, 1.0, restarts=given), recipe=Recipe(blend=blend))
    members = forecaster.fit(walk).fitted_.members
    networks = [one.pipelines[0].models[0].predictor for one in members if one.model == "mlp"]
    assert [len(one.hidden_bias) // 2 for one in networks] == restarts
