"""Other plans, a run that nobody watches, and the workbook."""

import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.app.cli.main import main
from planted import daily_series, linear

random = np.random.default_rng(0)
PROMOTED = random.random((4, 228)) < 0.15
PROMOTED[:, -14:] = False
ALL = daily_series(100 + 30 * PROMOTED + random.normal(0, 3, PROMOTED.shape))
ALL = ALL.rename(columns={"y": "sales"}).assign(promo=PROMOTED.ravel() * 1)
ALL["plan"] = 100.0
PAST, WEEK, NEXT = (
    ALL[ALL["day"].between(*days)]
    for days in (("2020", "2024-03-06"), ("2024-03-07", "2024-03-13"), ("2024-03-14", "2025"))
)
PLAN = WEEK[["store", "item", "day", "promo"]]
OFFER = PLAN[(PLAN["store"] == "east") & (PLAN["day"] <= "2024-03-08")].assign(promo=1)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    pd.concat([PAST, PLAN]).to_csv(folder / "past.csv", index=False)
    options = "--id [store,item] --known promo --compare plan --model linear --no-report"
    files = ["--folder", str(folder / "run"), "--out", str(folder / "week.xlsx")]
    train = ["train", str(folder / "past.csv"), "--horizon", "1 week", *options.split(), *files]
    assert main(train) == 0
    return folder


@pytest.fixture(autouse=True)
def model(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(trained / "run" / "model.lagwise", "m.lagwise")
    tables = {"week": WEEK, "next": NEXT.drop(columns="sales"), "offer": OFFER, "same": PLAN}
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    return Forecaster.load("m.lagwise")


def run(*options):
    code = main(["forecast", "m.lagwise", *options, "--status", "s.json", "--strict"])
    return code, json.loads(Path("s.json").read_text())


def test_a_plan_changes_only_what_it_names_by_the_planted_effect(model):
    table = model.what_if({"offer": OFFER})
    promoted = (table["store"] == "east") & (table["step"] <= 2)
    np.testing.assert_allclose(table["change"][promoted], 30, rtol=0.1)
    assert table["change"][~promoted].abs().max() < 1.5
    assert (table["change"][table["store"] == "west"] == 0).all()
    np.testing.assert_allclose(table["forecast"] - table["change"], model.predict()["forecast"])
    total = model.what_if({"offer": OFFER, "same": PLAN}, by=[])
    assert total["scenario"].tolist() == ["offer", "same"]
    np.testing.assert_allclose(total["change"], [120, 0], rtol=0.1)
    assert "'same' changes nothing" in model.warnings_[-1]


def test_plans_need_names_and_known_columns(model):
    with pytest.raises(LagwiseError, match="plans by name"):
        model.what_if(OFFER)
    with pytest.raises(LagwiseError, match="the model has none"):
        linear().fit(np.arange(50.0)).what_if({"offer": OFFER})


def test_one_command_writes_the_forecasts_and_the_totals_of_each_plan(model):
    plans = ["--what-if", "offer.csv", "--what-if", "same.csv"]
    assert run(*plans, "--out", "f.csv", "--totals-out", "t.csv", "--by", "store")[0] == 0
    plans = {"offer": OFFER, "same": PLAN}
    np.testing.assert_allclose(pd.read_csv("f.csv")["change"], model.what_if(plans)["change"])
    by_store = model.what_if(plans, by="store")
    np.testing.assert_allclose(pd.read_csv("t.csv")["upper_80"], by_store["upper_80"])


def test_totals_go_beside_the_forecast(model):
    assert run("--out", "f.csv", "--totals-out", "t.csv", "--over", "3")[0] == 0
    assert len(pd.read_csv("f.csv")) == 28
    np.testing.assert_allclose(pd.read_csv("t.csv")["forecast"], model.totals(3)["forecast"])


@pytest.mark.parametrize("whole", [False, True])
def test_a_file_that_is_sent_again_is_stale(whole):
    if whole:
        pd.concat([PAST, WEEK]).to_csv("week.csv", index=False)
    options = "week.csv", "--future", "next.csv", "--out", "f.csv"
    code, account = run(*options, "--save", "m.lagwise")
    assert (code, account["status"], account["series"]) == (0, "ok", 4)
    for saving in (["--save", "m.lagwise"], []):
        code, account = run(*options, *saving)
        assert (code, account["status"], account["troubles"]) == (3, "attention", ["stale"])
    assert main(["forecast", "m.lagwise", *options]) == 0


@pytest.mark.parametrize("cut", ["next.csv", "all.csv"])
def test_series_that_a_plan_or_a_history_lacks_are_skipped(cut):
    ALL[ALL["day"] < "2024-03-14"].to_csv("all.csv", index=False)
    pd.read_csv(cut).query("store == 'east'").to_csv(cut, index=False)
    code, account = run("all.csv", "--future", "next.csv", "--out", "f.csv")
    assert (code, account["troubles"], account["series"]) == (3, ["skipped"], 2)
    skipped = {id for notice in account["notices"] for id in notice["ids"]}
    assert skipped == {"west/1", "west/3"}
    assert len(pd.read_csv("f.csv")) == 14


def test_a_model_that_has_become_worse_needs_a_fit():
    WEEK.assign(sales=WEEK["sales"] + random.normal(0, 12, len(WEEK))).to_csv("w.csv", index=False)
    code, account = run("w.csv", "--future", "next.csv")
    assert (code, account["troubles"]) == (3, ["needs_fit"])


def test_a_failure_replaces_the_last_account():
    assert run()[1]["status"] == "ok"
    code, account = run("lost.csv")
    assert (code, account["status"]) == (1, "failed")
    assert "lost.csv" in account["error"]


def test_the_workbook_has_the_long_table_and_then_a_managers_sheets(trained):
    sheets = pd.read_excel(trained / "week.xlsx", sheet_name=None)
    assert list(sheets) == [
        "lagwise",
        "by period",
        "totals",
        "accuracy",
        "comparison",
        "accuracy by series",
    ]
    forecast = pd.read_csv(trained / "run" / "forecast.csv")
    np.testing.assert_allclose(sheets["lagwise"]["upper_95"], forecast["upper_95"])
    wide = sheets["by period"].set_index("id").loc["west/1"]
    assert wide["actual\n2024-03-06"] == PAST.query("item == 1")["sales"].iloc[-1]
    np.testing.assert_allclose(wide[-7:].astype(float), forecast.query("item == 1")["forecast"])
    accuracy = sheets["accuracy"].set_index("method")["wape"]
    assert accuracy["lagwise"] < accuracy["plan"]
    by_series = pd.read_csv(trained / "run" / "scores_by_series.csv")
    np.testing.assert_allclose(sheets["accuracy by series"]["plan_mae"], by_series["plan_mae"])
    sheet = openpyxl.load_workbook(trained / "week.xlsx")["by period"]
    assert sheet.auto_filter.ref == sheet.dimensions
    assert sheet["F2"].number_format.startswith("#,##0")


def test_python_and_the_forecast_command_write_the_same_workbook(model):
    model.report("a.xlsx")
    assert run("--out", "b.xlsx")[0] == 0
    ours, theirs = (pd.read_excel(name, sheet_name=None) for name in ("a.xlsx", "b.xlsx"))
    assert list(ours) == list(theirs) == ["lagwise", "by period", "totals"]
    for title, sheet in ours.items():
        pd.testing.assert_frame_equal(sheet, theirs[title])
