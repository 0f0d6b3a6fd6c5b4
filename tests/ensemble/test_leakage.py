"""Validation and test scores come from data that the scored model never saw."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from lagwise import Forecaster, Recipe
from lagwise.data.dataset import build_dataset
from lagwise.data.splits import Split, rows_before_tail
from lagwise.ensemble import calibration
from lagwise.forecasting.distribution import learn_distribution
from lagwise.lightning import WindowDataModule
from lagwise.models import KNN, Linear, Validation
from lagwise.selection import Forward, SisalBootstrap
from planted import PLAIN, autoregression, linear

VALIDATED = Recipe(level="none", transform="none", calendar=False, nonnegative=False)
# The mean absolute difference of two independent standard normal values.
CHANCE = 2 / np.sqrt(np.pi)


def memoriser(**settings):
    """Exact on whatever it was trained on, and no better than chance on other noise."""
    return Forecaster(1, 4, selector="none", model=KNN(1), recipe=VALIDATED, **settings)


def dated(id, values, start=0):
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta(start + np.arange(len(values)), "D")
    return pd.DataFrame({"unique_id": id, "ds": days, "y": values})


def fold_errors(values, lags, step, start, stop, decay):
    """Ridge on standardised lags of the rows before `start`, forecasting from there to `stop`."""
    windows = np.lib.stride_tricks.sliding_window_view(values, lags)
    training = windows[: start - lags]
    x = (windows - training.mean(axis=0)) / training.std(axis=0)
    model = Ridge(decay).fit(x[: start - lags - step + 1], values[lags - 1 + step : start])
    origins = np.arange(start - 1, min(stop - 1, len(values) - step))
    return np.abs(model.predict(x[origins - lags + 1]) - values[origins + step])


@pytest.mark.parametrize(
    ("rows", "folds"),
    [
        (500, [(300, 400), (400, 500)]),
        (600, [(240, 360), (360, 480), (480, 600)]),
        (1600, [(960, 1280), (1280, 1600)]),
        (3000, [(2400, 3000)]),
    ],
)
def test_the_validation_error_is_that_of_a_loop_over_folds(rows, folds):
    values = autoregression({1: 0.6, 3: 0.2}, rows)
    forecaster = Forecaster(2, 3, selector="none", model=Linear(200.0), recipe=VALIDATED)
    errors = [fold_errors(values, 3, step, *fold, 200.0) for fold in folds for step in (1, 2)]
    assert forecaster.fit(values).validation_error_ == pytest.approx(np.concatenate(errors).mean())


def disturbed(values, position, length):
    values = values.copy()
    values[position : position + length] += 80
    return values


DISTURBANCES = {"position": st.integers(185, 290), "length": st.sampled_from([1, 3, 20, 300])}


@settings(max_examples=10)
@given(**DISTURBANCES)
def test_later_data_changes_no_earlier_validation_forecast(position, length):
    def validation_forecasts(values):
        found = {}

        def spy(folds, *arguments, **keywords):
            for blend in (fold.blend for fold in folds):
                found.update(zip(blend.origins.position, blend.mean, strict=True))
            return learn_distribution(folds, *arguments, **keywords)

        recipe = replace(VALIDATED, nonnegative=True)
        with patch.object(calibration, "learn_distribution", spy):
            Forecaster(2, 3, selector="none", model=Linear(1.0), recipe=recipe).fit(values)
        return np.array([found[origin] for origin in range(179, position)])

    values = 20 + autoregression({1: 0.6}, 300)
    np.testing.assert_allclose(
        validation_forecasts(disturbed(values, position, length)), validation_forecasts(values)
    )


def test_a_shift_inside_the_fold_costs_validation_what_it_costs_a_backtest():
    values = disturbed(20 + autoregression({1: 0.6}, 3000), 2700, 300)
    forecaster = Forecaster(5, 3, selector="none", model=Linear(1.0), recipe=VALIDATED)
    scored = forecaster.fit(values[:2400]).evaluate(values, 2400).overall["mae"]
    assert forecaster.fit(values).validation_error_ == pytest.approx(scored)


@settings(max_examples=10)
@given(**DISTURBANCES)
def test_later_data_changes_no_earlier_batch_of_a_robust_datamodule(position, length):
    def inputs(values):
        recipe = replace(PLAIN, robust=True)
        data = WindowDataModule(
            values, lags=3, horizon=1, validation=0.5, recipe=recipe, batch_size=None
        )
        loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
        return np.vstack([next(iter(loader))[0] for loader in loaders])[: position - 2]

    values = 20 + autoregression({1: 0.6}, 300)
    np.testing.assert_allclose(inputs(disturbed(values, position, length)), inputs(values))


def test_intervals_are_as_wide_as_the_errors_out_of_sample():
    """Even where the history that they adapt to was learned by heart."""
    noise = np.random.default_rng(0).normal(size=1500)
    forecast = memoriser().fit(noise).predict(levels=[80])
    width = (forecast["upper_80"] - forecast["lower_80"]).item()
    assert width == pytest.approx(2 * 1.28 * 2**0.5, rel=0.3)


def test_the_saved_model_learns_from_the_validation_rows_too():
    values = autoregression({1: 0.6}, 300)
    validated, plain = (linear(selector="none", recipe=own) for own in (VALIDATED, PLAIN))
    pd.testing.assert_frame_equal(validated.fit(values).predict(), plain.fit(values).predict())


def test_a_model_that_memorises_validates_no_better_than_chance():
    noise = autoregression({1: 0.0}, 3000)
    forecaster = memoriser(levels=[80]).fit(noise[:1000])
    assert forecaster.validation_error_ == pytest.approx(CHANCE, rel=0.1)
    assert forecaster.evaluate(noise, 1000).overall["coverage_80"] == pytest.approx(80, abs=5)


def test_an_ensemble_gives_no_weight_to_a_member_that_only_memorises():
    forecaster = Forecaster(1, 4, selector="none", model=KNN(1), recipe=Recipe(blend=True))
    assert "linear" in forecaster.fit(autoregression({1: 0.0}, 1000)).choices_[0]


@pytest.mark.parametrize(("start", "stop"), [(500, 1000), (0, 850), (300, 900)])
def test_a_near_copy_over_other_dates_does_not_give_away_the_answers(start, stop):
    noise = autoregression({1: 0.0}, 1000)
    copy = (noise + autoregression({1: 0.0}, 1000, seed=1, noise=0.001))[start:stop]
    table = pd.concat([dated("whole", noise), dated("copy", copy, start)])
    for refit in (None, 60):
        scores = memoriser().backtest(table, stride=1, refit=refit).scores_by("id")
        assert scores["mae"].tolist() == pytest.approx([CHANCE, CHANCE], rel=0.2)
    # Scaled by the naive error, which on noise is that of chance too.
    assert memoriser().fit(table).validation_error_ == pytest.approx(1, rel=0.15)


def test_the_datamodules_parts_share_no_date_across_series():
    table = pd.concat([dated("a", np.arange(400.0)), dated("b", np.arange(200.0, 400), 200)])
    data = WindowDataModule(table, lags=2, horizon=1, recipe=PLAIN, batch_size=None)
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    undo = data.design.inputs.output_scaling.undo
    days = [undo(next(iter(loader))[1].numpy()).round().ravel() for loader in loaders]
    assert days[0].max() < days[1].min() <= days[1].max() < days[2].min()
    assert all((np.diff(own) >= 0).all() for own in days)


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(10, 150)), min_size=2, max_size=6))
def test_no_series_is_scored_on_a_date_that_another_is_trained_on(spans):
    table = pd.concat(dated(n, np.arange(rows), start) for n, (start, rows) in enumerate(spans))
    panel = build_dataset(table)
    cuts = rows_before_tail(panel.lengths, 0.2)
    rows, trained, scored = Split.at(panel, cuts).training, set(), set()
    for (start, length), cut, own in zip(spans, cuts, rows, strict=True):
        trained |= set(range(start, start + own))
        scored |= set(range(start + max(cut, own), start + length))
    assert scored
    assert not trained & scored
    assert rows.sum() >= 0.6 * cuts.sum()


def test_unrelated_series_from_different_years_are_each_scored_on_their_own_tail():
    table = pd.concat(dated(n, autoregression({1: 0.8}, 100, n), 1000 * n) for n in range(4))
    result = linear().backtest(table, stride=1)
    assert result.by_origin.groupby("id").size().tolist() == [18] * 4
    assert result.warnings == []
    assert "baseline" not in " ".join(Forecaster(3, model="linear").fit(table).warnings_)


def test_a_series_that_ended_long_ago_is_named_and_costs_the_others_nothing():
    parts = [dated(n, autoregression({1: 0.8}, 300, n)) for n in range(3)]
    result = linear().backtest(pd.concat([*parts, dated("old", autoregression({1: 0.8}, 60))]))
    assert set(result.forecasts["id"]) == {0, 1, 2}
    (warning,) = result.warnings
    assert "'old' end early and were not scored" in warning


@pytest.mark.parametrize("selector", [SisalBootstrap(), Forward()], ids=["bootstrap", "forward"])
def test_a_series_place_in_the_table_changes_nothing(selector):
    weights = [{1: 0.7}, {1: 0.7}, {1: 0.7}, {5: 0.8}]
    parts = [dated(n, autoregression(own, 200, n)) for n, own in enumerate(weights)]
    last, first = (linear(selector=selector).fit(pd.concat(own)) for own in (parts, parts[::-1]))
    pd.testing.assert_frame_equal(last.selection_, first.selection_)
    assert {1, 5} <= set(last.selection_.query("step == 1")["lag"])


@pytest.mark.parametrize("with_dates", [True, False])
def test_the_newest_rows_of_many_series_are_the_newest_in_time(with_dates):
    """Each series turns from one rule to its opposite, and the tail left out is the second."""
    parts = [
        dated(n, np.append(autoregression({1: 0.8}, 400, n), autoregression({1: -0.8}, 400, n)))
        for n in range(2)
    ]
    table = pd.concat(parts) if with_dates else pd.concat(parts).drop(columns="ds")
    model = Linear(validation=Validation(share=0.5, refit=False))
    recipe = replace(PLAIN, calendar=False)
    (statement,) = linear(horizon=1, lags=1, model=model, recipe=recipe).fit(table).statements()
    assert statement.weight == pytest.approx(0.8, abs=0.05)
