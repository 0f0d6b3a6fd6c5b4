import json
from pathlib import Path

import pytest

from lagwise import Forecaster
from lagwise.app.cli.compare import HELD_OUT_ERRORS, VALIDATION_ERRORS
from lagwise.app.cli.main import main
from planted import hourly

SMALL = ["--target", "load", "--model", "linear", "--horizon", "2", "--no-report"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("runs"), hourly(300)
    for name, rows, command, *options in [
        ("blind", table, "backtest", "--lags", "3"),
        ("informed", table, "train", "--lags", "3", "--known", "temperature", "--test", "100"),
        ("revised", table.assign(load=table["load"] + 1), "backtest", "--lags", "3"),
        ("earlier", table[:150], "backtest", "--lags", "3"),
        ("undated", table[["load"]], "backtest", "--lags", "3"),
        ("untested", table, "train", "--lags", "3", "--test", "0"),
    ]:
        rows.to_csv(file := folder / f"{name}.csv", index=False)
        assert main([command, str(file), *SMALL, *options, "--folder", str(folder / name)]) == 0
    (folder / "damaged").mkdir()
    (folder / "damaged" / HELD_OUT_ERRORS).write_text("no table")
    return folder


@pytest.fixture(autouse=True)
def among_runs(runs, monkeypatch, capsys):
    monkeypatch.chdir(runs)
    capsys.readouterr()


def test_runs_are_compared_on_the_rows_that_they_share_and_in_one_scale(capsys):
    assert main(["compare", "blind", "informed"]) == 0
    heading, _, best, other, verdict = capsys.readouterr().out.splitlines()
    assert heading.startswith("On the 60 held-out rows")
    (first, _, _, best_mae, _), (second, _, _, mae, above, *_) = best.split(), other.split()
    assert (first, second) == ("informed", "blind")
    scores = json.loads(Path("blind/metrics.json").read_text())["overall"]
    assert float(mae) == pytest.approx(scores["mae"], rel=1e-3)
    assert float(above[:-1]) == pytest.approx(100 * (float(mae) / float(best_mae) - 1), abs=0.2)
    assert verdict.endswith("beyond chance: 1 of 1.")


@pytest.mark.parametrize(
    ("others", "message"),
    [
        (["revised"], "other actual values"),
        (["earlier"], "share no held-out row"),
        (["undated"], "share no held-out row"),
        (["untested"], "in untested"),
        (["informed", "damaged"], "in damaged"),
        (["absent"], "in absent"),
        (["blind"], "two or more"),
    ],
)
def test_runs_that_do_not_compare_are_refused(others, message, capsys):
    assert main(["compare", "blind", *others]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_model_file_holds_no_validation_errors():
    assert Path("informed", VALIDATION_ERRORS).is_file()
    assert not Forecaster.load("informed/model.lagwise").fitted_.validation_rows
