import io
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.app.cli.main import main
from lagwise.data.dataset import build_dataset
from lagwise.forecasting.sums import usual_summing
from lagwise.report.summary import held_out_totals
from planted import daily_series

TABLE = daily_series(np.random.default_rng(0).poisson(20, (4, 150))).rename(columns={"y": "sales"})
SHOPS = ["shops.csv", "--target", "sales", "--id", "[store,item]", "--model", "linear"]
SHOPS += ["--horizon", "14", "--folder", "run"]


@pytest.fixture(autouse=True)
def shops(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("shops.csv", index=False)


def printed(capsys, *arguments):
    assert main(list(arguments)) == 0
    return capsys.readouterr().out


def test_an_amount_gets_its_total_unasked(capsys):
    screen = " ".join(printed(capsys, "train", *SHOPS).split())
    totals = pd.read_csv("run/totals.csv").set_index("by")
    model = Forecaster.load("run/model.lagwise")
    means = replace(model, point="mean").adopt(model.fitted_, model.history_).predict()
    assert totals.loc["all", "forecast"] == pytest.approx(means["forecast"].sum())
    assert totals.loc["store, item", "forecast"].sum() == pytest.approx(totals["forecast"]["all"])
    words = f"Total of all series over the 14 days: {totals['forecast']['all']:,.0f} (80% interval"
    assert words in screen
    assert words in " ".join(Path("run/report.html").read_text(encoding="utf-8").split())

    for options, expected in (
        (["--over", "W", "--by", "store"], model.totals("W", "store")),
        (["--paths", "3"], model.sample(3)),
    ):
        found = pd.read_csv(io.StringIO(printed(capsys, "forecast", "run", *options)))
        assert list(found) == list(expected)
        np.testing.assert_allclose(found.iloc[:, -1], expected.iloc[:, -1])


def test_a_state_gets_no_total_unless_it_is_asked_for(capsys):
    TABLE.query("item == 0").rename(columns={"sales": "price"}).to_csv("one.csv", index=False)
    one = ["train", "one.csv", "--target", "price", *SHOPS[5:], "--no-report"]
    assert "Total over" in printed(capsys, *one, "--over", "horizon", "--paths", "5")
    assert len(pd.read_csv("run/sample.csv")) == 5 * 14
    assert "Total over" not in printed(capsys, *one)
    assert not {"totals.csv", "sample.csv"} & {path.name for path in Path("run").iterdir()}


@pytest.mark.parametrize("reset", [0, 900])
def test_a_meters_readings_get_no_total_unless_their_changes_are_forecast(reset):
    readings = 1000 + np.random.default_rng(0).uniform(5, 15, 100).cumsum()
    table = pd.DataFrame({"kWh": readings - reset * (np.arange(100) > 50)})
    assert usual_summing(build_dataset(table), [1, 2]) is None
    assert usual_summing(build_dataset(table, cumulative=True), [1, 2])


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        (["--horizon", "5001", "--over", "horizon"], "5,000"),
        (["--horizon", "5001", "--paths", "2"], "5,000"),
        (["--horizon", "1001", "--paths", "100000"], "100,000,000"),
    ],
)
def test_a_limit_of_joint_futures_is_refused_before_the_fit(capsys, options, limit):
    pd.DataFrame({"y": np.sin(np.arange(30_000))}).to_csv("long.csv", index=False)
    assert main(["train", "long.csv", "--folder", "run", *options]) == 1
    assert f"the limit is {limit}" in capsys.readouterr().err
    assert not Path("run/config.yaml").exists()


def test_a_backtest_scores_the_totals_of_each_level(capsys):
    screen = printed(capsys, "backtest", *SHOPS, "--hierarchy", "store")
    totals = pd.read_csv("run/totals.csv").query("by == 'store'")
    for row in totals.itertuples():
        days = TABLE[TABLE["day"].between(row.time, row.end) & (TABLE["store"] == row.store)]
        assert row.truth == days["sales"].sum()
    scores = json.loads(Path("run/metrics.json").read_text())["totals"]
    (stores,) = (line for line in scores if line["by"] == "store")
    assert stores["mae"] == pytest.approx((totals["forecast"] - totals["truth"]).abs().mean())
    assert "Held-out totals of all series" in screen


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--over", "YS"], "does not end within the horizon"),
        (["--by", "region"], "'region'"),
        (["--over", "fortnight"], "Totals are over"),
        (["--paths", "100001"], "paths"),
        (["--paths", "5", "sample.seed=-1"], "seed"),
    ],
)
def test_a_total_that_cannot_be_given_is_refused_before_the_fit(capsys, options, cause):
    assert main(["train", *SHOPS, *options]) == 1
    assert cause in capsys.readouterr().err
    assert not Path("run/model.lagwise").exists()


def test_levels_and_groupings_are_lists_within_a_list(capsys):
    levels = ["--hierarchy", "[[store],[item]]", "--by", "[[store],[]]", "--test", "0"]
    printed(capsys, "train", *SHOPS, *levels, "--no-report")
    assert Forecaster.load("run/model.lagwise").schema_.hierarchy == ((), ("store",), ("item",))
    totals = pd.read_csv("run/totals.csv").groupby("by")["forecast"].sum()
    whole = pd.read_csv("run/forecast.csv")["forecast"].sum()
    assert totals.to_dict() == pytest.approx({"all": whole, "store": whole})


@pytest.mark.parametrize(("share", "told"), [(40.0, True), (75.0, False)])
def test_intervals_of_totals_that_held_too_few_are_called_too_narrow(share, told):
    line = {"percent_error": 5.0, "coverage_80": share}
    words = held_out_totals(SimpleNamespace(summary={"totals": [line]}, target="y", many=False))
    assert words.endswith(f"held {share:.0f}%, so they were too narrow.") is told
