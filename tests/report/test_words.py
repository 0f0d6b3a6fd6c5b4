import numpy as np
import pandas as pd
import pytest

from lagwise import LagwiseError
from lagwise.core.frequency import parse_frequency
from lagwise.evaluation.backtest import Backtest
from lagwise.report import summary
from lagwise.report.accuracy import Accuracy
from lagwise.report.findings import Findings
from planted import autoregression, linear


@pytest.mark.parametrize(
    ("step", "count", "words"),
    [
        *(("D", 30, "30 days"), ("D", 7, "7 days"), ("W", 1, "1 week"), ("QS", 8, "8 quarters")),
        *(("15min", 96, "24 hours"), ("15min", 5, "75 minutes"), ("B", 5, "5 business days")),
        *(("2W", 3, "6 weeks"), ("1", 20, "20 steps")),
    ],
)
def test_steps_are_told_in_the_datas_units(step, count, words):
    assert parse_frequency(step).duration(count) == words


def accuracy(truth, reach):
    truth = np.array(truth, dtype=float)
    table = pd.DataFrame({"step": 1, "forecast": 10.0, "truth": truth, "naive": 20.0})
    table = table.assign(lower_80=10.0 - reach, upper_80=10.0 + reach)
    return Accuracy(Backtest(table, np.ones(len(truth)), 1), "y", False)


@pytest.mark.parametrize(
    ("reach", "ending"), [(9, "too wide."), (3.5, "values."), (1.5, "too narrow."), (4, "values.")]
)
def test_intervals_are_called_too_wide_or_too_narrow(reach, ending):
    """At a reach of 4 they hold every value, but some lie on the bounds."""
    assert summary.doubts(accuracy(range(6, 15), reach), "median").endswith(ending)


def test_a_percentage_is_given_only_of_amounts():
    assert summary.verdict(accuracy([8, 12], 1)).endswith("Forecasts were off by 20% on average.")
    for truth in ([-1, 12, 12], [0, 0, 12]):
        assert "off by" not in summary.verdict(accuracy(truth, 1))


def accuracy_of_series(**errors):
    """Each has its own error, the naive one, its scale, and its number of held-out values."""
    rows = [(id, *series[:3]) for id, series in errors.items() for _ in range(series[3])]
    table = pd.DataFrame(rows, columns=["id", "forecast", "naive", "scale"])
    scale = table.pop("scale").to_numpy()
    return Accuracy(Backtest(table.assign(step=1, truth=0.0), scale, 1), "y", True)


WINNERS = {"huge": (900, 1000, 1000, 2), "odd": (9, 10, 1, 2), "long": (200, 500, 400, 20)}


def test_the_worst_series_lost_the_most_volume_and_none_of_them_won():
    losers = {"tiny": (5, 0.1, 0.1, 2), "large": (110, 100, 100, 2), "flat": (3, 2, 0, 30)}
    scores = accuracy_of_series(**WINNERS, **losers, tied=(0.1 + 0.2, 0.3, 1, 2))
    assert summary.doubts(scores, "median") == (
        "It beat that baseline on 3 of 7 series. "
        "Worst, by the volume lost against the baseline: 'flat', 'large' and 'tiny'."
    )
    one = accuracy_of_series(**WINNERS, tiny=losers["tiny"], a=(1, 2, 1, 1), b=(1, 2, 1, 1))
    assert list(one.extremes["worst"].index) == ["tiny"]


def test_where_none_lost_the_worst_missed_the_most_volume():
    scores = accuracy_of_series(**WINNERS, tied=(0.1 + 0.2, 0.3, 1, 2))
    assert summary.doubts(scores, "median").endswith(
        "Worst, by the volume missed, as none lost to the baseline: 'long' and 'huge'."
    )
    assert list(scores.extremes["best"].index) == ["tied", "odd"]


def test_the_planted_lags_are_named():
    days = pd.date_range("2020-01-01", periods=600)
    model = linear().fit(pd.Series(autoregression({4: 0.6, 1: 0.3}, 600), days, name="y"))
    said = " ".join(summary.paragraphs(Findings(model.fitted_, model.history_)))
    assert "The lags that matter most, 1 day ahead: 4 and 1 (1 is the newest day)." in said


@pytest.mark.parametrize(
    ("horizon", "lags", "rows", "advice"),
    [
        (1, 9, 10, ", or lower lags."),
        (9, 1, 10, ", or lower horizon."),
        (1, 1, 4, "."),
        (9, 9, 4, "."),
    ],
)
def test_only_what_can_be_lowered_enough_is_advised(horizon, lags, rows, advice):
    with pytest.raises(LagwiseError) as error:
        linear(horizon=horizon, lags=lags).fit(np.arange(rows))
    assert str(error.value).endswith(f"Bring more data{advice}")
