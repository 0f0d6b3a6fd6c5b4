import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from holidays import country_holidays

from lagwise import Forecaster, Recipe
from lagwise.evaluation.explanation import shares
from lagwise.forecasting.member import Member
from lagwise.models import Experts, Mixture
from planted import STRATEGIES, TINY, autoregression, hourly, linear, many_series, quick

# Those with a recorded forecast. The one with a pretrained member would need a download.
RECORDED = sorted((Path(__file__).parents[1] / "fixtures").glob("*.csv"))
FIXTURES = [path.with_suffix(".lagwise") for path in RECORDED]
AHEAD = 7


def by_driver(explanation):
    keys = [name for name in explanation if name not in ("driver", "contribution")]
    return explanation.pivot_table("contribution", keys, "driver", sort=False)


def assert_adds_up(forecaster, *arguments, **options):
    forecast = forecaster.predict(*arguments, **options)
    explanation = forecaster.explain(*arguments, **options)
    keys = list(explanation.columns[:-2])
    sums = explanation.groupby(keys, sort=False)["contribution"].sum().reset_index()
    pd.testing.assert_frame_equal(sums[keys], forecast[keys])
    np.testing.assert_allclose(sums["contribution"], forecast["forecast"], rtol=1e-9, atol=1e-9)
    assert not explanation.duplicated([*keys, "driver"]).any()
    return by_driver(explanation)


def sales(rows=420, share=0.15, start="2023-01-02"):
    """A level of 500, a weekly wave of 40, and 120 more in a promotion. The last week is ahead."""
    random, days = np.random.default_rng(0), np.arange(rows + AHEAD)
    promotion = random.random(len(days)) < share
    promotion[-AHEAD:] = [0, 1, 0, 0, 1, 1, 0]
    wave = 40 * np.sin(2 * np.pi * days / 7)
    y = 500 + wave + 120 * promotion + random.normal(0, 5, len(days))
    table = pd.DataFrame({"time": pd.date_range(start, periods=len(days)), "y": y, "wave": wave})
    table.loc[rows:, "y"] = np.nan
    return table.assign(promotion=promotion.astype(int), noise=random.normal(size=len(days)))


@pytest.mark.parametrize(
    ("settings", "share"),
    [*(({"strategy": name}, 0.15) for name in STRATEGIES), ({}, 0.5), ({"model": "ets"}, 0.15)],
    ids=str,
)
def test_each_planted_effect_goes_to_its_driver(settings, share):
    table = sales(share=share)
    forecaster = quick(horizon=AHEAD, **settings).fit(table, "y", known=["promotion", "noise"])
    parts, ahead = assert_adds_up(forecaster), table.tail(AHEAD)
    np.testing.assert_allclose(parts["promotion"], 120 * ahead["promotion"], atol=12)
    np.testing.assert_allclose(parts["day of week"], ahead["wave"], atol=10)
    np.testing.assert_allclose(parts["usual level"], 500, atol=10)
    assert parts["noise"].abs().max() < 2


def test_a_category_is_one_driver_measured_from_the_commonest():
    table = sales()
    table["offer"] = np.where(table["promotion"], "discount", "none")
    parts = assert_adds_up(quick(horizon=AHEAD, model="linear").fit(table, "y", known="offer"))
    np.testing.assert_allclose(parts["offer"], 120 * table["promotion"].tail(AHEAD), atol=12)


def test_a_holiday_counts_on_its_own_day_alone():
    # The week ahead begins on 30 April, and holds Poland's holidays of 1 and 3 May.
    table = sales(rows=850, share=0, start="2022-01-01")
    off = table["time"].dt.date.isin(country_holidays("PL", years=range(2022, 2025)))
    table["y"] -= 200 * off
    forecaster = quick(horizon=AHEAD, model="linear").fit(table, "y", country="PL")
    assert off.tail(AHEAD).sum() == 2
    np.testing.assert_allclose(assert_adds_up(forecaster)["holiday"], -200 * off[-AHEAD:], atol=20)


def test_a_past_column_gets_its_delayed_effect_and_the_hour_its_cycle():
    table = hourly(600)
    forecaster = quick(horizon=2, model="linear")
    forecaster.fit(table[:-2], "load", known="temperature", past="wind")
    parts = assert_adds_up(forecaster, future=table[-2:])
    np.testing.assert_allclose(parts["wind"], 2 * table["wind"][-4:-2], atol=1)
    np.testing.assert_allclose(parts["temperature"], 3 * table["temperature"][-2:], atol=1.5)
    cycle = 5 * np.sin(2 * np.pi * table.index[-2:] / 24)
    np.testing.assert_allclose(parts["time of day"], cycle, atol=1)


def test_the_same_time_in_past_weeks_is_apart_from_the_recent_values():
    values = 100 + autoregression({7: 0.9}, 700)
    usual = pd.DataFrame({"time": pd.date_range("2022-01-01", periods=700), "y": values})
    forecaster, raised = linear(horizon=1, lags=7).fit(usual), usual.copy()
    raised.loc[693, "y"] += 10
    change = by_driver(forecaster.explain(raised)) - by_driver(forecaster.explain(usual))
    assert (change["same time in past weeks"] + change["day of week"]).item() == pytest.approx(
        9, abs=1
    )
    assert change["same time in past weeks"].item() > 5
    assert abs(change["recent values"].item()) < 0.5


def test_recent_values_are_an_autoregressions_departure_from_its_level():
    values = 100 + autoregression({1: 0.8}, 3000)
    parts = assert_adds_up(linear().fit(values))
    departure = values[-1] - np.median(values[-48:])
    np.testing.assert_allclose(parts["recent values"], departure * 0.8 ** np.r_[1:4], atol=0.1)


def test_a_member_is_not_run_again_for_columns_that_it_does_not_read(monkeypatch):
    values = pd.DataFrame({"y": autoregression({1: 0.8}, 400)})
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(400, 5)), columns=list("abcde"))
    forecaster = linear(horizon=1, max_inputs=1).fit(values.join(noise), "y", past=list(noise))
    runs, forecast = [], Member.forecast
    monkeypatch.setattr(Member, "forecast", lambda *given: runs.append(1) or forecast(*given))
    assert not by_driver(forecaster.explain())[list(noise)].any(axis=None)
    assert len(runs) < len(noise.columns)


def test_shares_are_the_shapley_values_of_pairwise_interactions():
    def forecast(active):
        a, b, c, level = (name in active for name in ("a", "b", "c", "level"))
        return np.array((1 + level) * (3 * a + 10 * a * b + 4 * b * c))

    assert shares(forecast, [["level"], ["a", "b", "c"]]) == {"level": 0, "a": 16, "b": 14, "c": 4}


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "model",
    [TINY, "linear", "lasso", "knn", Mixture(restarts=1), Experts(restarts=1)],
    ids=lambda model: getattr(model, "tag", model),
)
def test_contributions_add_up_under_each_strategy_and_model(strategy, model):
    table, recipe = hourly(150), Recipe(level="divide", transform="sqrt", validate=False)
    forecaster = quick(horizon=2, lags=4, strategy=strategy, model=model, recipe=recipe)
    forecaster.fit(table[:-2], "load", known="temperature", past="wind")
    assert assert_adds_up(forecaster, future=table[-2:])["temperature"].abs().max() > 0


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "theta", "lags": "auto"},
        {"model": "multi_output", "optimizer": quick().optimizer},
        {"point": "mean", "recipe": Recipe()},
        {"features": ["haar"], "pca": 0.9},
        {"horizon": [1, 5], "recipe": Recipe(bounds=(49, 51))},
    ],
    ids=lambda settings: str(next(iter(settings.values()))),
)
def test_contributions_add_up_under_other_settings(settings):
    parts = assert_adds_up(linear(**settings).fit(hourly(150), "load", past="wind"))
    assert {"usual level", "time of day", "recent values", "wind"} <= set(parts)


def test_each_target_has_its_own_recent_values_and_the_others_by_name():
    table = hourly(400)
    parts = assert_adds_up(linear(horizon=1).fit(table, ["load", "wind"])).droplevel([1, 2])
    assert parts.loc["load", "wind"] == pytest.approx(2 * table["wind"].iloc[-2], abs=1.5)
    assert np.isnan([parts.loc["load", "load"], parts.loc["wind", "wind"]]).all()


def test_an_extra_table_at_its_own_rate_is_a_driver():
    table = hourly(480)
    daily = pd.DataFrame({"time": table["time"][::24], "rain": np.arange(20.0) % 3})
    assert "rain" in assert_adds_up(linear().fit(table[["time", "load"]], extra=[daily]))


@pytest.mark.parametrize("shared", [True, False])
def test_each_of_many_series_is_explained_at_its_own_size(shared):
    table = many_series([90, 70, 80]).assign(kind=lambda rows: rows["unique_id"] == "s1")
    forecaster = quick(horizon=3, model="linear", shared=shared)
    forecaster.fit(table, "y", id="unique_id", static=["kind"] * shared)
    levels = assert_adds_up(forecaster)["usual level"].groupby("id").mean()
    np.testing.assert_allclose(levels, [10, 100, 1000], rtol=0.1)


def test_a_saved_model_explains_as_the_whole_history_does_and_from_any_origin(tmp_path):
    table = hourly(2000)[["time", "load"]]
    table.loc[1990, "load"] = 1e6
    quick(horizon=3, model="linear").fit(table).save(tmp_path / "model.lagwise")
    loaded = Forecaster.load(tmp_path / "model.lagwise")
    pd.testing.assert_frame_equal(loaded.explain(), loaded.explain(table))
    assert assert_adds_up(loaded).abs().max(axis=None) < 100
    earlier = assert_adds_up(loaded, table, origin=table["time"][999])
    pd.testing.assert_frame_equal(earlier, by_driver(loaded.explain(table[:1000])))


def test_a_column_that_repeats_with_the_season_is_warned_of(caplog):
    table = sales(rows=140)
    forecaster = linear().fit(table, "y", known=["wave", "promotion"])
    forecaster.explain()
    (warning,) = [text for text in caplog.messages if "cannot tell" in text]
    assert warning.startswith("'wave' repeats with the day of week")


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
def test_files_of_released_versions_are_explained(path):
    assert "usual level" in assert_adds_up(Forecaster.load(path))


def test_explaining_needs_no_torch():
    program = (
        "import sys, lagwise; lagwise.Forecaster.load(sys.argv[1]).explain(); "
        "assert not {'torch', 'lightning', 'matplotlib'} & set(sys.modules)"
    )
    path = FIXTURES[0].with_name("version2_default.lagwise")
    subprocess.run([sys.executable, "-c", program, path], check=True, timeout=120)
