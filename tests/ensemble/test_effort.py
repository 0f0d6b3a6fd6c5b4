"""Time is simulated here: a clock that moves only when a test says so."""

import logging
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.core import deadline
from lagwise.core.progress import Monitor
from lagwise.ensemble import effort
from lagwise.evaluation.outlook import Outlook
from lagwise.forecasting.blend import Replay
from lagwise.forecasting.sums import Summing
from lagwise.optim import Adam
from planted import hourly, many_series

TABLE = hourly(400)[["time", "load"]]


class Slow(Monitor):
    """A fit takes a second, and each round of training takes `round_seconds` more."""

    def __init__(self, round_seconds):
        super().__init__()
        self.now, self.round_seconds, self.fits = 0.0, round_seconds, 0

    def on_stage(self, name):
        self.now += name == "training"
        self.fits += name == "choosing"

    def on_round(self, loss, progress):
        self.now += self.round_seconds


@pytest.fixture
def slow(monkeypatch):
    def slow(round_seconds):
        monitor = Slow(round_seconds)
        for module in (deadline, effort):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: monitor.now))
        return monitor

    monkeypatch.setattr(effort, "IMPORT_SECONDS", 0)
    return slow


def models_of(forecaster):
    return {member.model for member in forecaster.fitted_.members} - {None}


def test_a_quick_fit_has_no_quantile_network_and_still_gives_every_table():
    table = many_series([210] * 12)
    past, truth = table[table["ds"] < "2023-07-23"], table[table["ds"] >= "2023-07-23"]
    f = Forecaster(7, effort="quick", levels=[80]).fit(past)
    assert models_of(f) == {"mlp"}
    forecast = f.predict().merge(truth, left_on=["id", "time"], right_on=["unique_id", "ds"])
    assert len(forecast) == len(truth)
    np.testing.assert_allclose(forecast["forecast"], forecast["y"], rtol=0.05)
    assert (f.totals()["upper_80"] > f.totals()["forecast"]).all()
    assert f.explain()["contribution"].sum() == pytest.approx(f.predict()["forecast"].sum())


def test_a_quick_fit_keeps_what_was_named():
    f = Forecaster(2, 24, model="knn", members=["lasso"], effort="quick").fit(TABLE)
    assert models_of(f) == {"knn", "lasso"}


def test_with_ample_time_the_fit_is_the_usual_one(slow):
    usual, monitor = Forecaster(2, optimizer=Adam(20)), slow(0)
    limited = Forecaster(2, optimizer=Adam(20), time_limit=100).fit(TABLE, monitor=monitor)
    assert limited.predict().equals(usual.fit(TABLE).predict())
    assert not limited.warnings_
    assert monitor.fits == 2


def test_a_fit_that_would_overrun_is_given_up_and_what_it_lacks_is_said(slow):
    f = Forecaster(2, time_limit=10, members=["knn"]).fit(TABLE, monitor=(monitor := slow(4)))
    assert monitor.now < 10 + 4
    assert models_of(f) == {"linear"}
    assert "left no time for networks, further members" in f.warnings_[0]


def test_the_quick_fit_is_kept_where_the_usual_one_has_no_time(slow):
    f = Forecaster(2, time_limit=2.5).fit(TABLE, monitor=slow(0))
    assert f.predict().equals(Forecaster(2, effort="quick").fit(TABLE).predict())
    assert "left no time for the quantile network" in f.warnings_[0]


def test_a_limit_that_nothing_meets_is_reported_while_the_fit_goes_on(caplog):
    said = threading.Event()

    class Waiting(Monitor):
        def on_stage(self, name):
            assert said.wait(60)

    handler = logging.Handler()
    handler.emit = lambda record: said.set()
    logging.getLogger("lagwise").addHandler(handler)
    try:
        f = Forecaster(2, time_limit=0.001).fit(TABLE, monitor=Waiting())
    finally:
        logging.getLogger("lagwise").removeHandler(handler)
    assert "too short for even the quickest fit" in f.warnings_[0]
    assert len(f.predict()) == 2


@pytest.mark.parametrize("settings", [{"effort": "hard"}, {"time_limit": 0}, {"time_limit": "1h"}])
def test_bad_settings_are_named(settings):
    with pytest.raises(LagwiseError, match=next(iter(settings))):
        Forecaster(**settings).plan()


def test_a_forecast_its_explanation_and_its_totals_replay_once(monkeypatch):
    f, replays, replay = Forecaster(3).fit(many_series([60] * 3)), [], Replay.earlier
    monkeypatch.setattr(Replay, "earlier", lambda *given: replays.append(1) or replay(*given))
    outlook = Outlook(f.fitted_, f.history_, f.request([80]))
    tables = outlook.forecast, outlook.explanation, outlook.totals(Summing())
    assert len(replays) == 1
    assert tables[0].equals(f.predict(levels=[80]))
    assert tables[2].equals(f.totals(levels=[80]))
