import sys
import threading
from types import SimpleNamespace

from lagwise import Forecaster, load_laser, show_progress
from lagwise.core import progress
from lagwise.core.progress import ACTIVITY, begin_stage, counting


def test_a_line_says_the_stage_and_how_much_is_done(monkeypatch):
    lines, printed = [], threading.Event()

    def write(text):
        lines.append(text)
        if text.endswith("reading, 1 of 3 series"):
            printed.set()

    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=write, flush=lambda: None))
    with show_progress(seconds=0):
        begin_stage("reading")
        for number in counting(range(3), "series"):
            assert number != 1 or printed.wait(60), lines
    assert str(ACTIVITY) == "reading"


def test_each_stage_of_a_fit_and_a_forecast_is_announced(monkeypatch):
    stages = []

    class Recorder(progress.Activity):
        def __setattr__(self, name, value):
            stages.extend([value] if name == "stage" and value else [])
            super().__setattr__(name, value)

    monkeypatch.setattr(progress, "ACTIVITY", Recorder())
    Forecaster(horizon=2, lags=4, model="linear").fit(load_laser()[:200]).predict()
    assert list(dict.fromkeys(stages)) == [
        *("reading", "looking for disturbances", "choosing", "validating"),
        *("training", "forecasting"),
    ]
