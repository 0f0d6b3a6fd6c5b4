"""Scores compare between models, and say whatever changed what they are scores of."""

import json
from html import unescape

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.app.cli.main import main
from lagwise.features.candidates import detect_seasons
from lagwise.report.accuracy import Accuracy
from lagwise.report.summary import verdict
from planted import autoregression, linear, many_series


def cycle(period, rows, seed=0):
    return 10 * np.sin(2 * np.pi * np.arange(rows) / period) + autoregression({1: 0.0}, rows, seed)


@pytest.mark.parametrize("dates", [True, False])
@pytest.mark.parametrize("lags", [3, 14, "auto"])
def test_mases_scale_is_the_datas_own(lags, dates):
    values = cycle(7, 200)
    series = pd.Series(values, pd.date_range("2024-01-01", periods=200) if dates else None)
    result = linear(lags=lags).backtest(series, refit=5, window=120)
    assert result.season == 7
    np.testing.assert_allclose(result.scale, np.abs(values[7:160] - values[:153]).mean())
    table = result.forecasts
    rows = table["time"].dt.day_of_year - 1 if dates else table["time"]
    np.testing.assert_allclose(table["seasonal_naive"], values[rows - 7])


@pytest.mark.parametrize("shared", [True, False])
def test_each_series_is_scaled_at_its_own_season(shared):
    series = {period: cycle(period, 300, period) for period in (5, 12)}
    table = pd.concat(pd.DataFrame({"unique_id": id, "y": y}) for id, y in series.items())
    result = linear(shared=shared).backtest(table)
    for id, values in series.items():
        expected = np.abs(values[id:240] - values[: 240 - id]).mean()
        np.testing.assert_allclose(result.scale[result.forecasts["id"] == id], expected)
    assert result.warnings == ["MASE uses each series' own season, from 5 to 12 steps."]


def test_the_validation_errors_scale_does_not_depend_on_the_lags():
    table = many_series([200, 200])
    short, long = (Forecaster(1, lags, model="linear").fit(table) for lags in (1, 14))
    assert long.validation_error_ < 1 < short.validation_error_


@pytest.mark.parametrize("rows", [60, 300, 1000])
def test_a_straight_line_with_noise_has_no_season(rows):
    lines = (0.3 * np.arange(rows) + np.random.default_rng(n).normal(size=rows) for n in range(100))
    assert {detect_seasons([line]) for line in lines} == {()}


def promotion_weeks(rows):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"week": pd.date_range("2021-01-04", periods=rows, freq="7D")})
    table["promo"] = (random.random(rows) < 0.3).astype(int)
    table["y"] = 1000 + 500 * table["promo"] + random.normal(0, 20, rows)
    return table


def test_a_run_says_when_its_scores_are_those_of_a_baseline(tmp_path, capsys):
    promotion_weeks(56).to_csv(tmp_path / "sales.csv", index=False)
    options = [f"data.path={tmp_path}/sales.csv", "data.target=y", "data.known=[promo]"]
    assert main(["train", *options, "model=linear", f"hydra.run.dir={tmp_path}/run"]) == 0
    scores = json.loads((tmp_path / "run/metrics.json").read_text())
    assert "linear" in scores["choices"][0]
    assert "linear" not in scores["holdout_choices"][0]
    page = unescape((tmp_path / "run/report.html").read_text(encoding="utf-8"))
    for place in (capsys.readouterr().out, " ".join(scores["warnings"]), page):
        assert "In the fit that was scored: The series is too short" in place
        assert "did without a trained model" in place


def test_the_score_of_three_years_with_a_promotion_is_that_of_a_model_which_reads_it():
    result = Forecaster(13, model="linear").backtest(promotion_weeks(156), "y", known="promo")
    assert result.overall["mae"] < 25
    assert result.warnings == []


def test_a_backtest_says_how_many_of_its_fits_fell_back(tmp_path, caplog):
    table, forecaster = promotion_weeks(88), Forecaster(13, model="linear")
    result = forecaster.backtest(table, "y", known="promo", test=52, refit=1)
    (warning,) = (own for own in result.warnings if "too short" in own)
    assert " of the 4 fits that were scored" in warning
    assert warning in caplog.text
    assert warning in result.summary()["warnings"]
    forecaster.fit(table, "y", known="promo").report(tmp_path / "report.html", result)
    assert warning in unescape((tmp_path / "report.html").read_text(encoding="utf-8"))


def test_the_backtest_command_names_the_series_that_it_leaves_out(tmp_path, capsys):
    many_series([60, 60, 12]).to_csv(tmp_path / "shops.csv", index=False)
    options = [f"data.path={tmp_path}/shops.csv", "model=linear", "lags=7", "data.test=7"]
    assert main(["backtest", *options, f"hydra.run.dir={tmp_path}/run"]) == 0
    warnings = json.loads((tmp_path / "run/metrics.json").read_text())["warnings"]
    for place in (capsys.readouterr().out, " ".join(warnings)):
        assert place.count("Series 's2' were not scored") == 1


def test_evaluate_names_the_series_that_it_cannot_score():
    forecaster = linear(shared=False).fit(many_series([60, 60]))
    result = forecaster.evaluate(many_series([60, 30, 60]), start=40)
    assert set(result.forecasts["id"]) == {"s0"}
    assert "'s1' end before row 40" in result.warnings[0]
    assert "'s2' have no model" in result.warnings[1]


@pytest.mark.parametrize(("step", "rows", "season"), [("h", 700, 168), ("D", 800, 364)])
def test_a_longer_season_is_a_baseline_too_and_can_be_the_best(step, rows, season):
    times = pd.date_range("2021-01-04", periods=rows, freq=step)
    series = pd.Series(np.resize(np.random.default_rng(0).normal(50, 5, season), rows), times)
    series += np.random.default_rng(1).normal(0, 0.5, rows)
    result = linear().backtest(series)
    table, name = result.forecasts, f"seasonal_naive_{season}"
    assert [*table.filter(like="naive")] == ["naive", "seasonal_naive", name]
    np.testing.assert_allclose(table[name], series.shift(season)[table["time"]])
    assert f"repeating the last season of {season} steps" in verdict(Accuracy(result, "y", False))
