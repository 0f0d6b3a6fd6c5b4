import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest

from lagwise.evaluation.backtest import Backtest
from lagwise.report import summary
from lagwise.report.explorer import series_lines
from lagwise.report.findings import Findings
from lagwise.report.page import MAKERS
from planted import many_series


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
    assert "<script> $" not in html
    assert html.count("<script") == html.count("</script") == 3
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
    assert "was 0, the same as repeating the last value (0)" in html
    assert not re.search(r"\bnan\b", re.sub(r'"data:[^"]*"', "", html))


def test_missing_future_values_are_named_in_place_of_a_forecast(small, table):
    forecaster = small().fit(table.assign(price=np.arange(300) % 7), "y", known=["price"])
    assert "needs the future values of 'price'" in summary.warnings(findings_of(forecaster))[0]
    drawn = {line.get_label() for line in forecaster.figures()["forecast"].axes[0].lines}
    assert drawn - {"anomaly"} == {"observed"}


def planted_backtest(forecast, **columns):
    rows = {"step": [1, 2], "forecast": forecast, "truth": 10.0, "naive": 14.0} | columns
    return Backtest(pd.DataFrame(rows), np.ones(2), 1)


@pytest.mark.parametrize(
    ("forecast", "rank", "words"),
    [
        (11.0, "Better", "was 1, 75% less than"),
        (6.0, "No better", "was 4, the same as"),
        (16.0, "Worse", "was 6, 50% more than"),
    ],
)
def test_sentences_give_the_right_figures(small, table, forecast, rank, words):
    backtest = planted_backtest(forecast, lower_80=[9.0, 10.5], upper_80=20.0)
    findings = findings_of(small().fit(table), backtest)
    error, coverage, _, model = summary.paragraphs(findings)
    assert error.startswith(f"{rank} than the best simple baseline")
    share = f"Forecasts were off by {abs(forecast / 10 - 1):.0%} on average."
    assert error.endswith(f"{words} repeating the last value (4). {share}")
    assert "80% intervals held 50% of the held-out values, so they were too narrow" in coverage
    assert model.startswith("Model: linear models.")


def test_every_figure_is_in_the_page_with_a_caption(small, table, tmp_path):
    forecaster = small(max_inputs=2, strategy="dirrec").fit(table)
    backtest = forecaster.backtest(table)
    html = page_of(forecaster, tmp_path, backtest)
    captions = dict(re.findall(r'<figure id="(\w+)".*?<figcaption>\s*(.+?)<', html, re.S))
    assert list(captions) == list(forecaster.figures(backtest))
    assert "1 hour ahead, the model responds most to “y lag 4”." in captions["sensitivity_step_1"]


def test_means_are_held_against_the_total(small, table):
    findings = findings_of(small().fit(table), planted_backtest([8.0, 10.0]))
    assert "added up to 90% of the held-out total" in summary.doubts(findings.accuracy, "mean")
    assert summary.doubts(findings.accuracy, "median") == ""


def test_the_main_driver_is_named_with_its_planted_effect(small, table):
    offer = np.append(np.random.default_rng(1).random(297) < 0.2, [0, 1, 0])
    table = table.assign(offer=offer, y=(table["y"] + 120 * offer).where(table.index < 297))
    drivers = summary.paragraphs(findings_of(small().fit(table, "y", known="offer")))[1]
    level, effect = re.search(r"level of (\d+): 'offer' \(\S+ to \+(\d+)\)", drivers).groups()
    assert (int(level), int(effect)) == pytest.approx((50, 120), abs=3)


def test_scores_that_the_baselines_lack_get_columns(small, table, tmp_path, monkeypatch):
    backtest = replace(planted_backtest(11.0, **{"quantile_0.9": 14.0}), crps=np.array([0.5, 0.75]))
    monkeypatch.setattr("lagwise.report.page.MAKERS", ())
    html = page_of(small().fit(table), tmp_path, backtest)
    cells = r"CRPS.*quantile loss 0.9.*<td>0.625</td><td>0.4</td></tr>.*naive.*<td>–</td></tr>"
    assert re.search(cells, html, re.S)


def test_every_series_has_a_line_and_the_worst_comes_first(small):
    table = many_series([70, 70, 70, 70])
    forecaster = small().fit(table, "y", id="unique_id")
    backtest = forecaster.backtest(table, test=6)
    backtest.forecasts.loc[backtest.forecasts["id"] == "s2", "forecast"] *= 10
    lines = series_lines(findings_of(forecaster, backtest))
    assert lines.index[0] == "s2"
    first = forecaster.predict().query("step == 1").set_index("id")["forecast"]
    assert lines["first"].to_dict() == first.to_dict()
    drivers = forecaster.explain().query("driver != 'usual level'")
    squares = drivers.assign(square=drivers["contribution"] ** 2).pivot_table(
        "square", "id", "driver"
    )
    assert lines["driver"].to_dict() == squares.idxmax(axis=1).to_dict()


def test_a_page_that_cannot_hold_every_forecast_says_so(small, tmp_path, monkeypatch):
    monkeypatch.setattr("lagwise.report.page.MAKERS", MAKERS[:1])
    monkeypatch.setattr("lagwise.report.explorer.MOST_ROWS", 10)
    monkeypatch.setattr("lagwise.report.explorer.MOST_LISTED", 7)
    html = page_of(small().fit(many_series([40] * 4)), tmp_path)
    assert "The chart holds 3 of the 4 series." in html
    assert "The first 2 of the 4 forecasts in one list" in html
    assert re.findall(r"<caption>(s\d)<", html) == ["s0", "s1"]


def test_the_list_of_series_names_a_baseline_of_a_longer_season(small, tmp_path, monkeypatch):
    monkeypatch.setattr("lagwise.report.page.MAKERS", ())
    table = many_series([40] * 2)
    backtest = small().backtest(table, test=6)
    backtest.forecasts["seasonal_naive_14"] = backtest.forecasts["truth"]
    html = page_of(small().fit(table), tmp_path, backtest)
    assert "where repeating the last season of 14 steps did better" in html
