"""fev's own pins keep it out of the usual environment: `make fev` runs the tests that need it."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

from lagwise import Forecaster

SCRIPT = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "benchmark_fev.py"))
)
HORIZON = 4
TASK = {
    "task_name": "shops",
    "horizon": HORIZON,
    "quantile_levels": [0.1, 0.9],
    "id_column": "shop",
    "timestamp_column": "day",
    "known_dynamic_columns": ["offer"],
    "past_dynamic_columns": ["visits", "empty"],
    "static_columns": ["kind"],
}


def shops(**days):
    """An offer adds 20 to the sales. Returns are 1,000 above them, to tell the two apart."""
    random, parts = np.random.default_rng(0), []
    for number, (shop, length) in enumerate(days.items(), start=1):
        part = pd.DataFrame({"shop": shop, "day": pd.date_range(end="2024-06-30", periods=length)})
        part["offer"] = random.integers(0, 2, length)
        part["sales"] = 100 + 10 * number + 20 * part["offer"] + random.normal(size=length)
        part["visits"], part["kind"] = random.normal(size=length), "ab"[number % 2]
        parts.append(part.assign(returns=part["sales"] + 1000, empty=np.nan))
    return pd.concat(parts, ignore_index=True)


def new_run():
    forecaster = Forecaster(HORIZON, model="linear", effort="quick", quantiles=[0.1, 0.9])
    return SCRIPT.Run(SimpleNamespace(**TASK), forecaster)


def last_window(run, table):
    """The forecast and the truth."""
    table = table.rename(columns={"sales": SCRIPT.TARGET})
    ahead = table.groupby("shop").tail(HORIZON)
    forecast = run.predict(table.drop(ahead.index), ahead[["shop", "day", "offer"]])
    return forecast, ahead[SCRIPT.TARGET].to_numpy()


def test_a_window_is_forecast_in_order_and_a_series_may_have_one_value():
    run = new_run()
    forecast, truth = last_window(run, shops(z=120, a=90, new=1 + HORIZON))
    assert list(forecast) == ["predictions", "0.1", "0.9"]
    np.testing.assert_allclose(forecast["predictions"][:-HORIZON], truth[:-HORIZON], atol=4)
    np.testing.assert_allclose(forecast["predictions"][-HORIZON:], truth[-HORIZON:], rtol=0.1)
    assert (forecast["0.1"] < forecast["0.9"]).all()
    assert run.naive_forecasts == 0


def test_a_refused_window_repeats_the_last_value_and_the_next_is_fitted(caplog):
    run, table = new_run(), shops(lone=1 + HORIZON)
    assert (last_window(run, table)[0] == table["sales"][0]).all(axis=None)
    assert "a window is refused" in caplog.text
    forecast, truth = last_window(run, shops(lone=120))
    np.testing.assert_allclose(forecast["predictions"], truth, atol=4)
    assert run.naive_forecasts == 1


def test_a_skipped_series_repeats_its_last_value_and_is_counted():
    run, table = new_run(), shops(kept=120, skipped=120)
    # A column of only 0 and 1 could be left empty for 0.
    table["offer"] = table["offer"].where(table.index < len(table) - HORIZON) + 1
    forecast, truth = last_window(run, table)
    np.testing.assert_allclose(forecast["predictions"]["kept"], truth[:HORIZON], atol=4)
    assert (forecast.loc["skipped"] == table["sales"].iloc[-1 - HORIZON]).all(axis=None)
    assert run.naive_forecasts == 1


def test_text_with_too_many_values_is_left_out():
    table = pd.DataFrame({"number": range(500), "kind": "a"}).assign(
        code=lambda t: t.index.map(hex)
    )
    assert SCRIPT.usable(table, list(table)) == ["number", "kind"]


@pytest.mark.filterwarnings("ignore")
def test_a_local_task_gives_a_summary_that_fev_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"HF_HUB_OFFLINE": 1, "HF_DATASETS_OFFLINE": 1, "HF_HOME": tmp_path}.items():
        monkeypatch.setenv(name, str(value))
    fev = pytest.importorskip("fev")
    shops(z=150, a=120).to_parquet("long.parquet")
    shops(z=150, a=120, new=1 + 2 * HORIZON).to_parquet("launch.parquet")
    task = TASK | {"num_windows": 2, "eval_metric": "MAE", "extra_metrics": ["WQL"]}
    tasks = [
        task | {"dataset_path": "long.parquet", "target": ["sales", "returns"]},
        task | {"dataset_path": "launch.parquet", "target": "sales", "task_name": "launch"},
        task | {"dataset_path": "absent.parquet", "task_name": "not asked for"},
    ]
    Path("tasks.yaml").write_text(yaml.safe_dump({"tasks": tasks}))
    SCRIPT.main(["tasks.yaml", "--effort", "quick", "--tasks", "shops", "launch"])

    summaries = pd.read_csv("lagwise.csv")
    assert summaries["num_forecasts"].tolist() == [2 * 2 * 2, 3 * 2]
    assert summaries["naive_forecasts"].tolist() == [0, 0]
    # The noise alone gives 0.8, and a forecast that missed the offers would give 10.
    assert (summaries["test_error"] < [1.5, 5]).all()
    assert (summaries["WQL"] < 0.02).all()
    ranking = fev.leaderboard("lagwise.csv", baseline_model="lagwise-quick")
    assert ranking.index.tolist() == ["lagwise-quick"]
    with pytest.raises(SystemExit):
        SCRIPT.main(["tasks.yaml", "--tasks", "shop"])
