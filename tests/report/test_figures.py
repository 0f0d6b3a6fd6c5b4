import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

from lagwise import LagwiseError, Recipe
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.scores import CRPS_PROBABILITIES, ranks
from lagwise.report.findings import Findings
from lagwise.report.forecast_charts import LABEL_GUARD
from lagwise.report.input_charts import relative_name
from lagwise.report.page import OPENING
from lagwise.report.page import figures as draw
from lagwise.report.style import HALF_WIDTH, literal, on_two_lines


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


@pytest.fixture(scope="module")
def fitted(small, table):
    return small().fit(table)


@pytest.fixture(scope="module")
def backtest(small, table):
    return small().backtest(table, stride=1)


@pytest.fixture(scope="module")
def figures(fitted, backtest):
    before = dict(matplotlib.rcParams.copy())
    figures = fitted.figures(backtest)
    assert dict(matplotlib.rcParams.copy()) == before
    assert all(figure.canvas.manager is None for figure in figures.values())
    return figures


def test_the_forecast_follows_the_history_in_the_users_units_and_dates(figures, fitted, table):
    (axes,) = figures["forecast"].axes
    expected, drawn = fitted.predict(), lines(axes)
    np.testing.assert_allclose(drawn["observed"].get_ydata(), table["y"].tail(60))
    np.testing.assert_allclose(drawn["forecast"].get_ydata(), expected["forecast"])
    np.testing.assert_allclose(drawn["forecast"].get_xdata(), date2num(expected["time"].tolist()))
    np.testing.assert_allclose(np.diff(drawn["observed"].get_xdata()), 1 / 24)
    assert axes.get_xlabel() == "time (Europe/Helsinki)"
    for band, level in zip(axes.collections, (80, 95), strict=True):
        heights = band.get_paths()[0].vertices[:, 1]
        assert heights.min() == pytest.approx(expected[f"lower_{level}"].min())
        assert heights.max() == pytest.approx(expected[f"upper_{level}"].max())


def test_a_mean_and_its_quantiles_are_drawn_and_named_even_on_a_phone(small, table):
    forecaster = small(point="mean", quantiles=(0.1, 0.975)).fit(table)
    findings = Findings(forecaster.fitted_, forecaster.history_, request=forecaster.request())
    figure, expected = draw(findings, OPENING)["forecast"], forecaster.predict()
    drawn = lines(figure.axes[0])
    np.testing.assert_allclose(drawn["mean forecast"].get_ydata(), expected["forecast"])
    np.testing.assert_allclose(drawn["97.5% quantile"].get_ydata(), expected["quantile_0.975"])
    assert figure.get_figwidth() == HALF_WIDTH
    (legend,) = figure.legends
    assert legend.get_window_extent().width < figure.bbox.width
    assert {"80%", "95%", "10% quantile"} <= {text.get_text() for text in legend.texts}


def test_the_drivers_bars_lead_from_the_usual_level_to_the_forecast(figures, fitted):
    (axes,) = figures["explanation"].axes
    corners = np.array(
        [[bar.vertices[:, 1] for bar in own.get_paths()] for own in axes.collections]
    )
    heights = (corners[..., 2] - corners[..., 0]).sum(axis=0)
    level = lines(axes)["usual level"].get_ydata()
    np.testing.assert_allclose(level + heights, fitted.predict()["forecast"])


def test_calibration_has_the_share_under_each_bound_and_within_each_interval(figures, backtest):
    drawn, rows = lines(figures["calibration"].axes[0]), backtest.forecasts.dropna()
    curve = drawn["under a quantile"].get_xydata()
    bounds = {0.025: "lower_95", 0.975: "upper_95"}
    expected = [(nominal, (rows["truth"] < rows[name]).mean()) for nominal, name in bounds.items()]
    np.testing.assert_allclose(curve[[0, -1]], expected)
    np.testing.assert_allclose(curve[:, 1], CRPS_PROBABILITIES, atol=0.15)
    held = [(level / 100, backtest.overall[f"coverage_{level}"] / 100) for level in (80, 95)]
    np.testing.assert_allclose(drawn["within an interval"].get_xydata(), held)


def test_values_that_equal_a_quantile_count_on_either_side(fitted):
    truth = np.array([0, 0, 0, 2, np.nan])
    quantiles = {p: np.full(5, float(p > 0.8)) for p in CRPS_PROBABILITIES}
    rows = {"origin": 0, "time": range(5), "step": 1, "forecast": 0.0, "truth": truth, "naive": 1.0}
    backtest = Backtest(pd.DataFrame(rows), np.ones(5), 1, ranks=ranks(quantiles, truth))
    (bars,) = fitted.figures(backtest)["calibration"].axes[0].collections
    shares = {start[0]: [start[1], end[1]] for start, end in bars.get_segments()}
    assert [shares[0.475], shares[0.925]] == [[0, 0.75], [0.75, 0.75]]


def test_the_price_of_pruning_is_drawn_with_the_size_that_was_kept(small, table):
    forecaster = small(horizon=1, selector="none", max_inputs=2).fit(table)
    drawn = lines(forecaster.figures()["error_by_inputs"].axes[0])
    errors = dict(drawn["validation"].get_xydata())
    assert errors[2] < errors[1]
    assert errors[2] == pytest.approx(errors[6], rel=0.05)
    assert drawn["saved model"].get_xdata()[0] == len(forecaster.selection_) == 2


def test_the_map_has_each_rank_at_its_step_and_lag(figures, fitted):
    digits = figures["kept_lags"].axes[0].lines
    written = {(tuple(at), own.get_label().split()[1]) for own in digits for at in own.get_xydata()}
    kept = fitted.selection_.itertuples()
    assert written == {((row.lag - 1, row.step - 1), str(row.rank)) for row in kept}
    assert ((3, 0), "1") in written


def test_the_error_path_marks_the_smallest_set_under_the_threshold(figures):
    drawn = lines(figures["error_path_step_1"].axes[0])
    errors, threshold = drawn["validation"].get_ydata(), drawn["threshold"].get_ydata()[0]
    assert drawn["sparse set"].get_xdata()[0] == np.argmax(errors <= threshold) == 2
    assert drawn["least error"].get_xdata()[0] == errors.argmin()


def test_errors_by_step_are_the_mean_absolute_ones(figures, backtest):
    rows, drawn = backtest.forecasts, lines(figures["error_by_step"].axes[0])
    for label, column in (("lagwise", "forecast"), ("naive", "naive")):
        expected = (rows[column] - rows["truth"]).abs().groupby(rows["step"]).mean()
        np.testing.assert_allclose(drawn[label].get_ydata(), expected)


def test_held_out_forecasts_stand_beside_their_truth(figures, backtest):
    for axes, step in zip(figures["held_out"].axes, (1, 3), strict=True):
        rows = backtest.forecasts.query(f"step == {step}")
        np.testing.assert_allclose(lines(axes)["forecast"].get_ydata(), rows["forecast"])
        np.testing.assert_allclose(lines(axes)["observed"].get_ydata(), rows["truth"])


def test_bars_and_derivatives_show_the_planted_effects(figures, fitted):
    bars = [bar.get_width() for bar in figures["sensitivity_step_1"].axes[0].patches]
    np.testing.assert_allclose(bars, fitted.sensitivity_.query("step == 1")["ssd"].nlargest(2))
    slopes = {
        axes.get_xlabel(): axes.lines[-1].get_ydata().mean()
        for axes in figures["derivatives_step_1"].axes
    }
    assert slopes == pytest.approx({"y lag 4": -0.6, "y lag 1": 0.3}, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "present", "absent"),
    [
        ({"model": "knn"}, "error_path_step_3", "sensitivity_step_1"),
        ({"selector": "none"}, "sensitivity_step_3", "error_path_step_1"),
        ({"strategy": "recursive"}, "sensitivity_step_1", "sensitivity_step_3"),
        ({"strategy": "dirrec", "selector": "none"}, "kept_inputs", "error_by_step"),
        ({"model": "multi_output", "horizon": 2}, "derivatives_step_2", "held_out"),
        ({"horizon": 1, "selector": "forward"}, "error_path_step_1", "kept_inputs"),
    ],
)
def test_a_model_gets_the_figures_that_it_can_fill(small, table, settings, present, absent):
    figures = small(**settings).fit(table.head(80)).figures()
    assert present in figures
    assert absent not in figures


def test_separate_steps_are_not_joined(small, table):
    forecaster = small(horizon=[1, 10, 20]).fit(table)
    figures = forecaster.figures(forecaster.backtest(table))
    for name in ("forecast", "held_out"):
        assert lines(figures[name].axes[0])["forecast"].get_linestyle() == "None"


def test_each_target_has_a_panel(small, table):
    both = table.assign(z=table["y"].to_numpy()[::-1] * 100)
    forecaster = small().fit(both, ["y", "z"])
    expected = forecaster.predict().groupby("target")["forecast"]
    panels = forecaster.figures(forecaster.backtest(both))["forecast"].axes
    for axes, (target, values) in zip(panels, expected, strict=True):
        assert axes.get_ylabel() == target
        np.testing.assert_allclose(lines(axes)["forecast"].get_ydata(), values)


@pytest.mark.parametrize("shared", [True, False])
def test_many_series_show_the_best_and_the_worst(small, table, shared):
    parts = {name: table.iloc[n * 70 : n * 70 + 70] for n, name in enumerate("abcd")}
    many = pd.concat(parts, names=["shop"]).reset_index("shop")
    forecaster = small(shared=shared).fit(many, "y", id="shop")
    backtest = forecaster.backtest(many, test=6)
    backtest.forecasts.loc[backtest.forecasts["id"] == "b", "forecast"] += 30
    figures, errors = forecaster.figures(backtest), backtest.scores_by("id").set_index("id")["mase"]
    dots = figures["series_overview"].axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 1], errors)
    assert figures["worst_series"].axes[0].get_title("left").startswith("Series b:")
    assert figures["best_series"].axes[0].get_title("left").startswith(f"Series {errors.idxmin()}")


def test_a_huge_map_keeps_its_size_and_its_labels_apart(small):
    values = np.random.default_rng(0).normal(size=700)
    recipe = Recipe(level="none", transform="none", validate=False)
    forecaster = small(horizon=96, lags=200, selector="none", levels=(), recipe=recipe)
    figure = forecaster.fit(values).figures()["kept_lags"]
    figure.savefig(io.BytesIO())
    (axes,) = figure.axes
    assert axes.collections[0].get_array().shape == (96, 200)
    assert figure.get_figheight() < 7
    for labels in (axes.get_xticklabels(), axes.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_no_lettering_leaves_its_figure_or_runs_into_the_legend(figures):
    for name, figure in figures.items():
        for axes in figure.axes:
            box = axes.get_tightbbox()
            assert figure.bbox.padded(1).count_contains(box.corners()) == 4, name
            assert not any(box.overlaps(one.get_window_extent()) for one in figure.legends), name


def test_a_driver_whose_name_starts_with_an_underscore_is_in_the_legend(small, table):
    offer = np.append(np.random.default_rng(1).random(297) < 0.2, [0, 1, 0])
    table = table.assign(_offer=offer, y=(table["y"] + 120 * offer).where(table.index < 297))
    (legend,) = small().fit(table, "y", known="_offer").figures()["explanation"].legends
    assert LABEL_GUARD + "_offer" in {text.get_text() for text in legend.texts}


def test_a_table_is_no_backtest(fitted, table):
    with pytest.raises(LagwiseError, match=r"result of Forecaster\.backtest"):
        fitted.figures(table)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("heat at step 5", "heat at the step"),
        ("heat at step 3", "heat, 2 steps before"),
        ("y forecast for step 4", "y forecast, 1 step before"),
        ("mean of heat from lag 2 to step 5", "mean of heat up to the step"),
        ("mean of y over lags 8 to 44 in steps of 12", "mean of y, every 12 back"),
        ("heat lag 5", "heat lag 5"),
    ],
)
def test_inputs_are_named_relative_to_their_step(name, expected):
    assert relative_name(name, 5) == expected


def test_lettering():
    assert literal("cost $ per\n$") == r"cost \$ per \$"
    assert literal("a\U0010fffd") == "a□"
    assert literal("a very long name lag 12", 13) == "a very…lag 12"
    assert on_two_lines("mean of y over lags 1 to 9", 14) == "mean of y over\nlags 1 to 9"
