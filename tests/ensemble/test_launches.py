"""Young and planned products, in shops whose launches, promotions and weekdays are planted."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.app.cli.main import main

ROWS, HORIZON = 60, 4
CURVES = {"toy": lambda age: 300 * age * np.exp(-age / 3), "tool": lambda age: 900 - 800 * 0.8**age}
PLAN = ["unique_id", "ds", "kind", "promotion"]
# Rows before the origin at which products begin: old, young, and planned for now or later.
AGES = [*range(12, 58), 1, 2, 3, 4, 5, 7, *[0] * 40, -2]


def shop(ages=AGES, frequency="W-MON", curves=CURVES, zone=None):
    """The past, and the future with its truth `y`, its `mean`, and each product's `age`."""
    random, parts = np.random.default_rng(0), []
    times = pd.date_range("2023-01-02", periods=ROWS + HORIZON, freq=frequency, tz=zone)
    for number, age in enumerate(ages):
        ds, kind = times[ROWS - age :], [*curves][number % len(curves)]
        promotion = 1 * (random.random(len(ds)) < 0.25)
        mean = curves[kind](np.arange(len(ds)).clip(max=11) + 1) * 2.0**promotion
        mean *= random.lognormal(0, 0.3) * np.where(ds.day_of_week == 6, 0.5, 1)
        y = mean * random.lognormal(0, 0.03, len(ds))
        columns = {"kind": kind, "promotion": promotion, "y": y, "mean": mean, "age": age}
        parts.append(pd.DataFrame({"unique_id": f"p{number}", "ds": ds, **columns}))
    table = pd.concat(parts, ignore_index=True)
    return table[table["ds"] < times[ROWS]][[*PLAN, "y"]], table[table["ds"] >= times[ROWS]]


def fit(past, **options):
    forecaster = Forecaster(HORIZON, model="linear", levels=[80])
    return forecaster.fit(past, "y", **{"known": "promotion", "static": "kind"} | options)


@cache
def fitted():
    return fit(shop()[0])


def beside(forecast, future):
    return future.merge(forecast.rename(columns={"id": "unique_id", "time": "ds"}))


def skipped(forecaster):
    return set(forecaster.notices_.query("kind == 'skipped'")["id"])


def young_error(forecaster, future):
    rows = beside(forecaster.predict(future=future[PLAN]), future).query("0 < age < 8")
    assert len(rows) == HORIZON * future.query("0 < age < 8")["unique_id"].nunique()
    return (rows["forecast"] / rows["mean"] - 1).abs().max()


@pytest.mark.parametrize("frequency", ["W-MON", "D"])
def test_a_young_product_follows_the_launches_of_its_kind_and_its_promotions(frequency):
    past, future = shop(frequency=frequency)
    assert young_error(fit(past), future) < 0.1


def test_zeros_before_a_launch_are_no_part_of_the_age():
    past, future = shop()
    every = (
        past[["unique_id", "kind"]].drop_duplicates().merge(past["ds"].drop_duplicates(), "cross")
    )
    dense = every.merge(past, "left").fillna(0)
    assert young_error(fit(dense), future) < 0.1


def test_with_no_launch_promotions_count_and_planned_products_are_skipped():
    past, future = shop([ROWS] * 12 + [1, 3, 0], curves={"toy": lambda age: 0 * age + 50.0})
    forecaster = fit(past)
    assert young_error(forecaster, future) < 0.1
    assert skipped(forecaster) == {"p14"}
    assert "age of y" not in set(forecaster.selection_["input"])


def test_a_saved_and_updated_model_knows_the_ages(tmp_path):
    past, future = shop()
    assert "age of y" in set(fitted().selection_["input"])
    fitted().save(tmp_path / "model")
    last = future[future["ds"] == future["ds"].min()][[*PLAN, "y"]]
    plan = future[PLAN].assign(ds=future["ds"] + pd.Timedelta(weeks=1))
    updated = Forecaster.load(tmp_path / "model").update(last).predict(future=plan)
    pd.testing.assert_frame_equal(updated, fitted().predict(pd.concat([past, last]), plan))


def test_a_planned_product_has_the_usual_launch_and_honest_intervals():
    _, future = shop()
    forecast = fitted().predict(future=future[PLAN])
    rows = beside(forecast, future).query("age == 0")
    assert 0.7 < rows["y"].between(rows["lower_80"], rows["upper_80"]).mean() < 0.92
    usual = [CURVES[kind](step) for kind, step in zip(rows["kind"], rows["step"], strict=True)]
    np.testing.assert_allclose(rows["forecast"], usual * 2.0 ** rows["promotion"], rtol=0.2)
    later = forecast[forecast["id"] == "p92"]
    assert later["time"].tolist() == forecast["time"][:HORIZON].tolist()
    assert (later["upper_80"] > 0).tolist() == [False, False, True, True]


def test_empty_rows_give_the_same_as_a_plan(tmp_path):
    past, future = shop()
    expected = fitted().predict(future=future[PLAN])
    before = past[past["unique_id"] == "p0"][PLAN].assign(unique_id="p52")
    fit(pd.concat([past, before, future[PLAN]])).save(tmp_path / "model")
    planned = expected["id"].isin(future.query("age <= 0")["unique_id"])
    loaded = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict()[planned], expected[planned])
    updated = fit(past).update(future[PLAN])
    pd.testing.assert_frame_equal(updated.predict(), expected)
    sold = updated.update(future.query("unique_id == 'p52'")[[*PLAN, "y"]][:1])
    assert "p52" not in {series.id for series in sold.history_.planned}


def test_a_plan_needs_no_known_or_static_column():
    past, future = shop(frequency="h", zone="Europe/Warsaw")
    forecaster = fit(past, known=(), static=())
    forecast = forecaster.predict(future=future[["unique_id", "ds"]])
    assert set(forecast["id"]) == set(future["unique_id"])
    assert "no_effect" not in set(forecaster.notices_["kind"])


@pytest.mark.parametrize("kind", ["book", None])
def test_a_kind_that_was_never_launched_is_skipped(kind):
    plan = shop()[1][PLAN]
    plan.loc[plan["unique_id"] == "p60", "kind"] = kind
    assert "p60" not in set(fitted().predict(future=plan)["id"])
    assert skipped(fitted()) == {"p60"}


def test_series_that_a_history_leaves_out_are_no_launches():
    past, future = shop()
    forecast = fitted().predict(past[past["unique_id"] == "p3"], future[PLAN])
    assert set(forecast["id"]) == {"p3"}


def test_totals_and_hierarchies_count_planned_products():
    past, future = shop()
    forecaster, plan = fit(past, hierarchy=["kind"]), future[PLAN]
    forecast = forecaster.predict(future=plan)
    totals = forecaster.totals("step", by=[], future=plan)
    np.testing.assert_allclose(totals["forecast"], forecast.groupby("step")["forecast"].sum())
    np.testing.assert_allclose(totals["forecast"], future.groupby("ds")["mean"].sum(), rtol=0.1)
    others = forecaster.predict(future=future.query("age > 0")[PLAN])
    pd.testing.assert_frame_equal(forecast[: len(others)], others)
    drivers = forecaster.explain(future=plan).groupby(["id", "step"], sort=False)["contribution"]
    np.testing.assert_allclose(drivers.sum(), forecast["forecast"])
    assert forecaster.sample(2, future=plan)["id"].nunique() == len(AGES)


@pytest.mark.parametrize(
    ("in_batches", "empty_rows"), [(False, False), (True, False), (True, True)]
)
def test_the_command_forecasts_planned_products(in_batches, empty_rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    past, future = shop()
    fitted().save("m.lagwise")
    (pd.concat([past, future[PLAN]]) if empty_rows else past).to_parquet("all.parquet")
    future[PLAN].to_csv("plan.csv", index=False)
    given = ["all.parquet", "--batch-rows", "900"] if in_batches else ["--report", "r.html"]
    assert (
        main(["forecast", "m.lagwise", *given, "--future", "plan.csv", "--out", "f.parquet"]) == 0
    )
    written, expected = pd.read_parquet("f.parquet"), fitted().predict(future=future[PLAN])
    both = expected.merge(written, on=["id", "step"], validate="1:1")
    assert len(both) == len(expected)
    np.testing.assert_allclose(both["forecast_x"], both["forecast_y"], rtol=1e-5)
