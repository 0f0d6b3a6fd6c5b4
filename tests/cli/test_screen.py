import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.app.cli.config import compose, config_folder
from lagwise.app.cli.main import main
from lagwise.app.cli.terminal import HEIGHT, WIDTH, Terminal, chart
from planted import hourly

TRAIN = ["train", "data.path=load.csv", "data.target=load", "model=linear", "lags=6", "horizon=3"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", str(WIDTH))
    table = hourly(200)
    table.loc[50, "load"] = np.nan
    table.to_csv("load.csv", index=False)


def printed(capsys, *options):
    assert main([*TRAIN, "report=false", "hydra.run.dir=run", *options]) == 0
    return capsys.readouterr().out


def test_the_forecast_comes_first_and_the_files_last_on_one_screen(capsys):
    screen = printed(capsys)
    parts = ["Forecast of load", "80% interval", "simple baseline", "Main drivers", "Note:"]
    places = [screen.index(part) for part in (*parts, "Results are in")]
    assert places == sorted(places)
    assert sum(-(-max(len(line), 1) // WIDTH) for line in screen.splitlines()) < HEIGHT
    assert "RMSE" not in screen
    first = pd.read_csv("run/forecast.csv").iloc[0]
    row = next(line for line in screen.splitlines() if line.strip().startswith(first["time"][:16]))
    values = [float(word) for word in row.split()[2:] if word != "to"]
    assert values == pytest.approx(first["forecast":].tolist(), abs=0.5)


def test_the_mean_and_the_quantiles_come_before_intervals_that_do_not_fit(capsys):
    screen = printed(capsys, "point=mean", "quantiles=[0.1,0.9]", "levels=[50,80,95]")
    header = next(line for line in screen.splitlines() if "quantile" in line)
    assert header.split("time  ")[1] == "mean forecast  10% quantile  90% quantile  50% interval"


def test_details_are_an_option_and_the_default_of_every_experiment(capsys):
    assert "inputs of the saved model" in printed(capsys, "details=true")
    for path in (config_folder() / "experiment").glob("*.yaml"):
        assert compose("train", [f"experiment={path.stem}"]).details, path.stem


def test_a_run_writes_the_explanation_that_its_saved_model_gives(capsys, tmp_path):
    printed(capsys, "levels=[]")
    written, forecast = pd.read_csv("run/explanation.csv"), pd.read_csv("run/forecast.csv")
    assert list(forecast) == ["time", "step", "forecast"]
    np.testing.assert_allclose(written.groupby("step")["contribution"].sum(), forecast["forecast"])
    assert main(["forecast", "run=run", "explanation=again.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), written)
    expected = Forecaster.load("run/model.lagwise").explain()
    assert written["driver"].tolist() == expected["driver"].tolist()


def test_only_so_many_warnings_are_shown_as_the_screen_has_room_for():
    terminal, warnings = Terminal(), [f"Warning {number}." for number in range(20)]
    terminal.say(*[""] * 30)
    # Of the ten lines that are left: the ending, the count of the others, and the prompt.
    assert terminal.fitting(warnings, ["the end"]) == warnings[:7]
    assert terminal.fitting(warnings[:8], ["the end"]) == warnings[:8]


def test_the_chart_has_a_bar_for_each_value_and_none_in_a_gap():
    lines = chart(np.array([0, np.nan, 20, 40]), np.array([40.0, 0]), 10, "ascii")
    assert [line.plain for line in lines[:-1]] == [
        "40    #|#",
        "      #|#",
        "     :#|#",
        "     ##|#",
        " 0 . ##|#.",
    ]


@pytest.mark.parametrize("steps", [1, 48, 1000])
def test_the_chart_fits_its_width_at_any_horizon(steps):
    lines = chart(np.arange(5000.0), np.full(steps, 5000.0), WIDTH, "utf-8")
    assert WIDTH / 2 < max(len(line) for line in lines[:-1]) <= WIDTH
    assert len(lines[-1]) <= WIDTH
