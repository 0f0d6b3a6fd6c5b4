import io
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.app.cli.main import main
from planted import PLAIN, hourly, linear

TABLE = hourly(400)[["time", "load"]]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = linear(levels=(80,), recipe=replace(PLAIN, validate=True)).fit(TABLE[:300])
    model.save("m.lagwise")
    return model


def forecast(capsys, rows, *options):
    rows.to_csv("new.csv", index=False)
    assert main(["forecast", "m.lagwise", "new.csv", *options]) == 0
    out, err = capsys.readouterr()
    return pd.read_csv(io.StringIO(out))["upper_80"], err


@pytest.mark.parametrize(
    ("start", "stop", "first"),
    [(300, 301, 0), (298, 302, 0), (300, 400, 0), (0, 310, 0), (250, 310, 250), (0, 99, 0)],
)
def test_new_rows_are_joined_and_a_history_stands_alone(model, capsys, start, stop, first):
    found, notes = forecast(capsys, TABLE[start:stop])
    np.testing.assert_allclose(found, model.predict(TABLE[first:stop])["upper_80"])
    assert ("whole history" in notes) == (start == first)
    assert ("The last forecasts against" in notes) == (stop > 300)


def test_a_saved_update_goes_on_with_the_settings_of_training(model, capsys, monkeypatch):
    forecast(capsys, TABLE[250:303], "--save", "m.lagwise", "--levels", "50,80")
    assert Forecaster.load("m.lagwise").levels == (80,)
    monkeypatch.setattr(sys, "stdin", io.StringIO(TABLE[303:305].to_csv(index=False)))
    assert main(["forecast", "m.lagwise", "-", "--out", "f.csv", "--report", "r.html"]) == 0
    np.testing.assert_allclose(
        pd.read_csv("f.csv")["upper_80"], model.predict(TABLE[:305])["upper_80"]
    )
    assert "3 hours ahead" in Path("r.html").read_text(encoding="utf-8")


def test_advice_that_only_training_can_follow_says_so(capsys):
    pd.concat([TABLE[300:303], TABLE[302:303].assign(load=0)]).to_csv("new.csv", index=False)
    assert main(["forecast", "m.lagwise", "new.csv"]) == 1
    assert "To set data.aggregate, train again." in capsys.readouterr().err
