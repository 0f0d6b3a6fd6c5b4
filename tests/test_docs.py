import re
import runpy
import shlex
import sys
import types
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise.app.cli.arguments import quote_overrides
from lagwise.app.cli.config import compose
from lagwise.app.cli.main import main
from lagwise.app.cli.options import make_forecaster
from lagwise.app.cli.spellings import as_overrides
from lagwise.core.records import RECORD_TYPES
from planted import hourly

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = runpy.run_path(str(ROOT / "scripts" / "run_tutorials.py"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    for line in "".join(blocks(page, "(?:sh|console)")).replace("\\\n", "").splitlines():
        words = shlex.split(line.replace("python train.py", "lagwise train"), comments=True)
        if words[:1] == ["lagwise"]:
            yield words[1:]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hourly(150)[["time", "load"]].to_csv("load.csv", index=False)
    registered = dict(RECORD_TYPES)
    yield
    RECORD_TYPES.clear()
    RECORD_TYPES.update(registered)


@pytest.mark.filterwarnings(r"ignore:::lightning\.")
@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        if page.parent.name != "tutorials"
        for number, code in enumerate(blocks(page, "python"))
    ],
)
def test_python_examples_run(code, monkeypatch):
    example = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", example)
    exec(compile(code, "example", "exec"), vars(example))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_have_valid_options(page):
    for name, *arguments in commands(page):
        if name == "compare":
            continue
        arguments = as_overrides(name, arguments)
        if not any(word.startswith("-") for word in arguments):
            cfg = compose(name, quote_overrides(arguments))
            assert name == "forecast" or make_forecaster(cfg).plan()


def follow_tutorial(name):
    """Returns what its blocks printed, and its Python names."""
    text = (ROOT / "docs" / "tutorials" / f"{name}.md").read_text(encoding="utf-8")
    fresh, names = TUTORIALS["run"](text)
    assert {path.name for path in Path().glob("*.png")} == set(TUTORIALS["PICTURE"].findall(text))
    return "".join(re.findall(r"```text\n(.*?)```", fresh, re.DOTALL)), names


def test_the_first_tutorial_finds_the_weekend_and_the_weather():
    printed, names = follow_tutorial("first-file")
    assert "Better than the best simple baseline" in printed
    assert "repeating the last season" in printed
    week = names["drivers"]["day of week"].to_numpy()
    assert week[5:].mean() - week[:5].mean() == pytest.approx(60, abs=8)
    assert names["extra"].mean() == pytest.approx(20, abs=4)
    forecast = pd.read_csv("next_week.csv")
    assert forecast["time"].tolist() == [f"2024-09-{day}" for day in range(16, 23)]
    np.testing.assert_allclose(forecast["forecast"], names["again"]["forecast"])
    assert np.abs(forecast["forecast"] - names["cups"][-7:]).mean() < 12
    assert "The last forecasts against 7 new values" in printed


def test_the_products_tutorial_finds_the_holiday_and_the_promotion():
    _, names = follow_tutorial("many-products")
    assert names["drivers"].loc["Wed 01 May", "holiday"] == pytest.approx(-54, rel=0.25)
    assert names["drivers"].loc["Fri 03 May", "promotion"] == pytest.approx(72, rel=0.25)
    assert (names["errors"]["forecast"] < names["errors"]["seasonal_naive"]).all()
    assert names["covered"] == pytest.approx(0.9, abs=0.07)


def test_the_totals_tutorial_gives_sums_that_add_up_and_hold_the_truth():
    _, names = follow_tutorial("totals")
    months = names["months"].set_index("region")
    assert months["forecast"].sum() == pytest.approx(names["company"]["forecast"].sum())
    truth = names["june"].groupby("region")["sales"].sum()
    np.testing.assert_allclose(months["forecast"][truth.index], truth, rtol=0.1)
    assert (names["stock"]["quantile_0.95"] < names["stock"]["days added up"]).all()


def test_the_planners_tutorial_beats_the_plan_and_finds_the_price_cut():
    printed, names = follow_tutorial("planners-week")
    assert "Better than 'plan', beyond chance" in printed
    change = names["effect"].set_index("item")["change"]
    assert change.to_dict() == pytest.approx({"tea": 315, "jam": 0, "rice": 0}, rel=0.1)
    assert (names["need"]["quantile_0.95"] > names["need"]["forecast"]).all()
    assert '"status": "ok"' in Path("status.json").read_text()


def test_the_day_ahead_tutorial_keeps_to_the_clock():
    _, names = follow_tutorial("day-ahead")
    assert set(names["origins"].str[11:]) == {"09:00:00+02:00", "09:00:00+01:00"}
    tomorrow = names["tomorrow"].merge(names["table"])
    assert tomorrow["time"].dt.day.tolist() == [21] * 24
    np.testing.assert_allclose(tomorrow["forecast"], tomorrow["load"], rtol=0.06)
    assert names["peak"]["forecast"][0] > tomorrow["forecast"].max()


@pytest.mark.filterwarnings(r"ignore:::lightning\.")
def test_the_network_tutorial_learns_and_ranks_its_sweep(monkeypatch):
    # Lightning's seed_everything sets these.
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    _, names = follow_tutorial("own-network")
    assert names["best"] > 1
    assert names["scores"]["test_loss"] < 0.3
    assert pd.read_csv("outputs/neurons/sweep.csv")["rank"].tolist() == [1, 2]


def test_the_api_pages_have_every_exported_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "api")
    packages = ["", ".features", ".lightning", ".models", ".optim", ".selection"]
    modules = [import_module(f"lagwise{name}") for name in packages]
    exported = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert exported - set(re.findall(r"(?m)^::: (\S+)", text)) == set()


def test_the_readmes_command_for_a_users_file_runs():
    command = next(words for words in commands(PAGES[0]) if "load.csv" in words)
    assert main([*command, "hydra.run.dir=run"]) == 0
    assert len(Path("run/forecast.csv").read_text().splitlines()) == 25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
