import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

from lagwise.evaluation.backtest import Backtest
from lagwise.report import Findings, sentences


def page_of(forecaster, folder, backtest=None):
    forecaster.report(folder / "report.html", backtest)
    return (folder / "report.html").read_text(encoding="utf-8")


def findings_of(forecaster, backtest=None):
    return Findings(forecaster.fitted_, forecaster.history_, backtest)


def test_users_text_stays_text(small, table, tmp_path):
    # As mathematics this would be a syntax error, and no font has its last character.
    target = "<script> $\\no{ per $ 電\U0010fffd"
    table = table.rename(columns={"y": target, "time": "cost $ per $"})
    table["<b>"] = table[target].shift(-1).fillna(50)
    html = page_of(small(horizon=1).fit(table, target, past=["<b>"]), tmp_path)
    assert "<script" not in html
    assert "“&lt;b&gt; lag 1”" in html
    assert f"<h1>Forecast of {target}</h1>" in unescape(html)


def test_a_series_too_short_for_a_model(small, tmp_path):
    html = page_of(small(lags="auto").fit(np.arange(9.0)), tmp_path)
    assert "uses no trained model" in html
    assert "The series is too short" in html
    assert 'id="sensitivity"' not in html
    assert "Forecaster(horizon=3" in html


def test_a_constant_series(small, tmp_path):
    forecaster, values = small(horizon=1).fit(np.full(60, 7.0)), np.full(60, 7.0)
    html = page_of(forecaster, tmp_path, forecaster.backtest(values))
    assert "was 0: the same as repeating the last value (0)" in html
    assert not re.search(r"\bnan\b", re.sub(r'"data:[^"]*"', "", html))


def test_missing_future_values_are_named_in_place_of_a_forecast(small, table):
    forecaster = small().fit(table.assign(price=np.arange(300) % 7), "y", known=["price"])
    (warning,) = sentences.warnings(findings_of(forecaster))
    assert "no forecast yet: it needs future values of 'price'" in warning
    assert [line.get_label() for line in forecaster.figures()["forecast"].axes[0].lines] == [
        "observed"
    ]


@pytest.mark.parametrize(
    ("forecast", "words", "warned"),
    [(11.0, "was 1: 75% less than", False), (16.0, "was 6: 50% more than", True)],
)
def test_sentences_give_the_right_figures(small, table, forecast, words, warned):
    rows = {"step": [1, 2], "forecast": forecast, "truth": 10.0, "naive": 14.0}
    rows |= {"lower_80": [9.0, 10.5], "upper_80": 20.0}
    findings = findings_of(small().fit(table), Backtest(pd.DataFrame(rows), np.ones(2), 1))
    error, coverage, inputs, _ = sentences.summary(findings)
    assert error.endswith(f"{words} repeating the last value (4).")
    assert coverage.endswith("the 80% intervals held 50%, so they were too narrow.")
    assert inputs == "At step 1, the forecast responds most to “y lag 4” and “y lag 1”."
    assert bool(sentences.warnings(findings)) == warned
