import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.report.accuracy import Accuracy
from lagwise.report.summary import comparisons
from planted import daily_series, linear

random = np.random.default_rng(0)
TABLE = daily_series(50 + random.normal(size=(4, 200))).drop(columns="store")
# The plan is nearly exact for item 0, and for the others worse the higher their number.
TABLE["plan"] = TABLE["y"] + (0.1 + 2 * TABLE["item"]) * random.normal(size=len(TABLE))


def backtest(table=TABLE, compare="plan", **options):
    return linear().backtest(table, id="item", compare=[compare], test=60, **options)


def test_it_stands_in_the_row_that_it_is_for_and_is_no_input():
    result = backtest(TABLE.sample(frac=1, random_state=0))
    expected = result.forecasts.merge(TABLE, left_on=["id", "time"], right_on=["item", "day"])
    np.testing.assert_array_equal(expected["plan_x"], expected["plan_y"])
    alone = linear().backtest(TABLE.sample(frac=1, random_state=0), "y", id="item", test=60)
    np.testing.assert_array_equal(result.forecasts["forecast"], alone.forecasts["forecast"])


def test_wape_and_bias_are_shares_of_the_volume():
    result = backtest()
    for of in ("forecast", "plan"):
        errors, truth = result.forecasts[of] - result.forecasts["truth"], result.forecasts["truth"]
        scores = result.scores_by(of=of).iloc[0]
        assert scores["wape"] == pytest.approx(100 * errors.abs().sum() / truth.sum())
        assert scores["bias"] == pytest.approx(errors.mean())
        assert scores["percent_bias"] == pytest.approx(100 * errors.sum() / truth.sum())
    by_series = result.by_series
    assert by_series["id"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(by_series["plan_mae"], [0.08, 1.7, 3.3, 4.9], rtol=0.25)


def test_the_comparison_says_by_how_much_and_where():
    (line,) = backtest().summary()["compared"]
    assert line["low"] < line["difference"] < line["high"] < 0
    assert line["difference"] == pytest.approx(line["mae"] / line["their_mae"] - 1)
    assert (line["won"], line["lost"]) == ([3, 2, 1], [0])


def test_both_are_judged_on_the_rows_that_it_has():
    table = TABLE.assign(plan=TABLE["plan"].where((TABLE["item"] == 0) & (TABLE.index > 169)))
    result = backtest(table)
    line = result.comparison.iloc[0]
    both = result.forecasts.dropna(subset="plan")
    assert line["rows"] == len(both) == 30
    assert line["mae"] == pytest.approx((both["forecast"] - both["truth"]).abs().mean())
    assert result.scores_by(of="plan")["mae"][0] == pytest.approx(line["their_mae"])
    assert line["low"] > 0


def test_it_is_added_up_as_the_target_is():
    options = {"frequency": "W", "aggregate": "sum", "id": "item", "compare": "plan"}
    result = linear(lags=2, horizon=1).backtest(TABLE, test=3, **options)
    last = result.forecasts.iloc[-1]
    week = TABLE[(TABLE["item"] == 3) & (TABLE["day"] >= last["time"])][:7]
    assert last["plan"] == pytest.approx(week["plan"].sum())


def test_a_column_named_forecast_keeps_apart_from_ours():
    result = backtest(TABLE.rename(columns={"plan": "forecast"}), "forecast")
    assert result.compared == ("forecast.2",)
    assert result.comparison["mae"][0] == backtest().comparison["mae"][0]


def test_a_saved_model_scores_it_in_later_tables_and_does_without(tmp_path):
    new = TABLE["day"] > "2024-03-14"
    linear().fit(TABLE[~new], id="item", compare="plan").save(tmp_path / "m.lagwise")
    model = Forecaster.load(tmp_path / "m.lagwise")
    assert model.history_.compared == {}
    assert model.evaluate(TABLE).compared == model.backtest(TABLE).compared == ("plan",)
    assert model.evaluate(TABLE.drop(columns="plan")).compared == ()
    scored = model.update(TABLE[new]).last_forecasts_.forecasts
    np.testing.assert_array_equal(scored["plan"], TABLE["plan"][new])


def test_a_wrong_column_is_refused():
    with pytest.raises(LagwiseError, match=r"data\.compare: there is no column 'pln'"):
        backtest(compare="pln")
    with pytest.raises(LagwiseError, match=r"both data\.known and data\.compare"):
        backtest(known="plan")
    with pytest.raises(LagwiseError, match="'forecast', 'plan', 'naive'"):
        backtest().scores_by(of="theirs")
    with pytest.raises(LagwiseError, match="plan"):
        backtest(TABLE.assign(plan=pd.Series("many", TABLE.index)))


def test_the_verdict_names_the_margin_and_the_series():
    table = TABLE.assign(alike=TABLE["y"].mean(), exact=TABLE["y"] + 0.1)
    result = linear().backtest(table, id="item", compare=["plan", "alike", "exact"], test=60)
    plan, alike, exact = comparisons(Accuracy(result, "y", many=True))
    assert plan.startswith("Better than 'plan', beyond chance: over 240 forecasts of both")
    assert plan.endswith(
        "won on 3 series, led by '3', '2' and '1'. It lost on 1 series, led by '0'."
    )
    assert alike.startswith("No clear difference from 'alike'")
    assert exact.startswith("Worse than 'exact', beyond chance")
