import time
from functools import partial
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

from lagwise import Forecaster
from lagwise.app.cli import watching
from lagwise.app.cli.config import compose, config_folder
from lagwise.app.cli.main import main
from lagwise.app.cli.terminal import MOST_WARNINGS, WIDTH, chart
from lagwise.app.cli.watching import RunMonitor
from lagwise.core import progress
from lagwise.core.notices import Notice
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
    assert sum(-(-max(len(line), 1) // WIDTH) for line in screen.splitlines()) < 40
    assert "MAE" not in screen
    first = pd.read_csv("run/forecast.csv").iloc[0]
    row = next(line for line in screen.splitlines() if line.strip().startswith(first["time"][:16]))
    values = [float(word) for word in row.split()[2:] if word != "to"]
    assert values == pytest.approx(first["forecast":].tolist(), abs=0.5)


def test_a_table_that_is_too_wide_keeps_every_column(capsys):
    screen = printed(capsys, "point=mean", "quantiles=[0.1,0.9]", "levels=[50,80,95]")
    header = next(line for line in screen.splitlines() if "10%" in line)
    assert len(header) <= WIDTH
    assert header.split() == ["mean", "10%", "90%", "50%", "80%", "95%"]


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


@pytest.mark.parametrize(("report", "shown"), [("true", MOST_WARNINGS), ("false", 8)])
def test_further_warnings_are_left_to_the_report_if_there_is_one(
    report, shown, capsys, monkeypatch
):
    warnings = [Notice("sample", f"Warning {number}.") for number in range(8)]
    monkeypatch.setattr("lagwise.report.summary.warnings", lambda findings: warnings)
    monkeypatch.setattr("lagwise.report.page.Report.of", lambda _: Mock(html="", pictures={}))
    screen = printed(capsys, f"report={report}")
    assert screen.count("Note: Warning") == shown
    assert (f"has {8 - shown} more" in screen) == (shown < 8)


def test_the_chart_has_a_bar_for_each_value_and_none_in_a_gap():
    *lines, _ = chart(pd.Series([0, np.nan, 20, 40]), pd.Series([40.0, 0]))
    assert lines == [
        "    █┊█  40",
        "    █┊█  ",
        "   ▄█┊█  ",
        "   ██┊█  ",
        " ▁ ██┊█▁ 0",
    ]


@pytest.mark.parametrize("steps", [1, 48, 1000])
def test_the_chart_fits_the_screen_at_any_horizon(steps):
    lines = chart(pd.Series(np.arange(5000.0)), pd.Series(np.full(steps, 5000.0)))
    assert WIDTH / 2 < max(map(len, lines)) <= WIDTH


def test_the_clock_of_the_progress_lines_goes_on_from_phase_to_phase(capsys, monkeypatch, tmp_path):
    monitor = RunMonitor(tmp_path, Console(force_terminal=False), 10)
    later = time.monotonic() + 61
    monkeypatch.setattr(progress, "time", Mock(monotonic=lambda: later))
    monkeypatch.setattr(watching, "show_progress", partial(progress.show_progress, 0))
    with monitor.phase("final", "Fitting"):
        while not (lines := capsys.readouterr().err):
            time.sleep(0.01)
    assert lines.startswith("[1:01] Fitting")
