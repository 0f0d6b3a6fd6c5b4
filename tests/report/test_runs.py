import base64
import json
import re
import shlex
import subprocess
import sys
from datetime import date
from html import unescape

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from lagwise import Forecaster
from lagwise.app.cli.main import main
from lagwise.report.page import Report


@pytest.fixture(scope="module")
def train(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "y.csv"
    table.to_csv(path, index=False)

    def run(folder, *overrides):
        settings = [f"data.path={path}", "model=linear", "lags=6", "horizon=2", *overrides]
        assert main(["train", *settings, f"hydra.run.dir={folder}"]) == 0
        return folder

    return run


@pytest.fixture(scope="module")
def run(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), "seed=3")


@pytest.fixture(scope="module")
def html(run):
    return (run / "report.html").read_text(encoding="utf-8")


def events_of(folder):
    return EventAccumulator(str(folder)).Reload()


def test_tensorboard_has_the_scalars(run):
    events, scores = events_of(run), json.loads((run / "metrics.json").read_text())
    by_step = {event.step: event.value for event in events.Scalars("test_by_step/mae")}
    assert by_step == pytest.approx({row["step"]: row["mae"] for row in scores["by_step"]})
    assert events.Scalars("test/mae")[0].value == pytest.approx(scores["overall"]["mae"])


def test_tensorboard_has_one_training_and_one_validation_curve_for_the_saved_model(train, tmp_path):
    networks = ["model=mlp", "model.neurons=[2,3]", "optimizer=lbfgs", "optimizer.iterations=40"]
    events = events_of(train(tmp_path, *networks, "recipe.blend=false", "report=false"))
    for tag in ("train_loss", "val_loss", "loss/final/training", "loss/holdout/training"):
        steps = [event.step for event in events.Scalars(tag)]
        assert steps == sorted(set(steps))
        assert len(steps) == 4
    training = [event.value for event in events.Scalars("train_loss")]
    assert training == sorted(training, reverse=True)
    assert len(list(tmp_path.glob("events.*"))) == 1
    assert not (tmp_path / "hparams.yaml").exists()


def test_tensorboard_has_the_figures_of_the_page(run, html):
    events = events_of(run)
    shown = dict(re.findall(r'<figure id="(\w+)".*? src="data:image/png;base64,(.*?)"', html, re.S))
    assert {"forecast", "explanation", "kept_lags", "calibration", "held_out"} <= set(shown)
    logged = {tag: events.Images(tag)[0].encoded_image_string for tag in events.Tags()["images"]}
    assert logged == {f"report/{name}": base64.b64decode(png) for name, png in shown.items()}


def test_tensorboard_has_the_hyperparameters(run):
    content = events_of(run).PluginTagToContent("hparams")["_hparams_/session_start_info"]
    settings = parse_session_start_info_plugin_data(content).hparams
    assert [settings[name].number_value for name in ("lags", "horizon", "seed")] == [6, 2, 3]
    assert settings["strategy"].string_value == "direct"


def test_the_page_is_small_and_needs_no_other_file(run, html):
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', html)
    )
    events = sum(path.stat().st_size for path in run.glob("events.*"))
    assert len(html.encode()) + events < 3_000_000


def test_the_page_names_its_file_and_its_day(run, html):
    day = date.fromtimestamp((run / "report.html").stat().st_mtime)
    assert f"Made on {day.day} {day:%B %Y} from y.csv<" in html
    assert "this page's folder" not in html


def test_a_run_writes_the_in_sample_tables(run):
    forecaster = Forecaster.load(run / "model.lagwise")
    tables = {"in_sample": forecaster.in_sample(), "anomalies": forecaster.anomalies()}
    for name, table in tables.items():
        assert len(table)
        written = pd.read_csv(run / f"{name}.csv")
        pd.testing.assert_frame_equal(written.drop(columns="time"), table.drop(columns="time"))


def test_the_page_opens_with_the_terminals_words(train, tmp_path, capsys):
    html = (train(tmp_path) / "report.html").read_text(encoding="utf-8")
    printed = " ".join(capsys.readouterr().out.split())
    opening = unescape(html.partition('<section id="details">')[0])
    sentences = re.findall(r"<li>(.*?)</li>", opening)
    assert len(sentences) >= 4
    assert all(sentence in printed for sentence in sentences)


def test_the_command_in_the_page_repeats_the_run(run, html, tmp_path, monkeypatch):
    monkeypatch.chdir(run.parent)
    _, *command = shlex.split(unescape(re.search(r"<pre>(.*?)</pre>", html)[1]))
    assert main([*command, "report=false", f"hydra.run.dir={tmp_path}"]) == 0
    assert (tmp_path / "forecast.csv").read_text() == (run / "forecast.csv").read_text()


def test_switching_off_leaves_no_page_and_no_figures(train, tmp_path):
    assert (train(tmp_path, "data.test=0") / "report.html").exists()
    train(tmp_path, "report=false", "data.test=0")
    assert not (tmp_path / "report.html").exists()
    assert events_of(tmp_path).Tags()["images"] == []


def test_a_fault_in_drawing_loses_nothing_else(train, tmp_path, monkeypatch, capsys):
    def fail(findings):
        raise ValueError("out of ink")

    monkeypatch.setattr(Report, "of", fail)
    written = {path.name for path in train(tmp_path, "data.test=0").iterdir()}
    assert {"model.lagwise", "forecast.csv", "metrics.json"} <= written
    assert "report.html" not in written
    assert "out of ink" in capsys.readouterr().out


def test_forecasting_imports_nothing_that_draws(run):
    program = (
        "import sys; from lagwise.app.cli.main import main; assert main(sys.argv[1:]) == 0; "
        "assert not {'matplotlib', 'jinja2'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", program, "forecast", f"run={run}"]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
