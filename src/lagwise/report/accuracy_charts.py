"""Held-out forecasts and their errors: by step, by quantile and by series."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lagwise.report.accuracy import NAMES, Accuracy, rows_of
from lagwise.report.explanation import nearest_and_farthest
from lagwise.report.findings import Findings
from lagwise.report.forecast_charts import (
    FEW_POINTS,
    SERIES_SHOWN,
    draw_forecast,
    draw_observed,
    mark_origin,
    time_axis,
)
from lagwise.report.style import (
    BLUE,
    FULL_WIDTH,
    GREY,
    HALF_WIDTH,
    ORANGE,
    Chart,
    add_legend,
    count_along_x,
    name_axes,
    new_figure,
)

COLOURS = {"forecast": BLUE, "naive": GREY, "seasonal_naive": ORANGE, "drift": "#009E73"}
HELD_OUT_POINTS = 240
# A smaller share of ties would not show.
VISIBLE_TIES = 0.01


def accuracy_charts(findings: Findings) -> Iterator[Chart]:
    if (accuracy := findings.accuracy) is None:
        return
    yield _error_by_step(accuracy)
    if accuracy.calibration is not None:
        yield _calibration(accuracy.calibration, accuracy.coverage)
    if not findings.many:
        yield _held_out(findings, accuracy.forecasts)
    elif len(errors := accuracy.by_series["forecast"]) > 1:
        yield _series_overview(accuracy)
        few = min(SERIES_SHOWN, len(errors) // 2)
        for name, ranked in (("best", errors), ("worst", errors.iloc[::-1])):
            caption = (
                f"The {name} series by held-out error, each with its newest held-out forecast."
            )
            yield Chart(f"{name}_series", _examples(findings, accuracy, ranked.head(few)), caption)


def _error_by_step(accuracy: Accuracy) -> Chart:
    # Half-width charts come in pairs, and this one's width evens out their number.
    half = (len(accuracy.by_series) > 1) == (accuracy.calibration is None)
    figure, (axes,) = new_figure(HALF_WIDTH if half else FULL_WIDTH)
    for method in accuracy.methods:
        errors = accuracy.by_step(method)
        line_format = "o-" if len(errors) < FEW_POINTS else "-"
        axes.plot(errors, line_format, color=COLOURS[method], label=NAMES[method])
    # The model's line stands out, and lies over the baselines'.
    axes.lines[0].set(linewidth=2, zorder=3)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    count_along_x(axes)
    name_axes(axes, "Error by step", "step", f"{accuracy.measure.upper()} of {accuracy.target}")
    add_legend(figure)
    caption = "Lower is better. The naive forecast repeats the last value"
    caption += ", and the seasonal one the last season." if len(accuracy.methods) > 2 else "."
    return Chart("error_by_step", figure, caption, "half" if half else "full")


def _calibration(shares: pd.DataFrame, coverage: dict[str, float]) -> Chart:
    nominal, under, up_to = shares.reset_index().to_numpy().T
    figure, (axes,) = new_figure(HALF_WIDTH)
    axes.plot([0, 1], color=GREY, linewidth=1)
    # A value that equals its quantile may count on either side of it.
    axes.plot(nominal, nominal.clip(under, up_to), "o-", color=BLUE, label="under a quantile")
    caption = (
        "The share of held-out values under each quantile, and within each interval. On the "
        "diagonal, it is what was promised."
    )
    if (up_to - under).max() > VISIBLE_TIES:
        axes.vlines(nominal, under, up_to, color=BLUE, alpha=0.25, linewidth=5)
        caption += " A bar spans the values that equal the quantile, which count on either side."
    if coverage:
        levels, held = np.array([*coverage.items()], dtype=float).T / 100
        axes.plot(levels, held, "D", color=ORANGE, label="within an interval")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:.0%}")
    name_axes(axes, "Calibration", "nominal share", "observed share")
    add_legend(figure)
    return Chart("calibration", figure, caption)


def _held_out(findings: Findings, table: pd.DataFrame) -> Chart:
    # Origins at nearly every time give an unbroken line for each step. Sparse ones do not.
    if 2 * table["origin"].nunique() > table["time"].nunique():
        steps = nearest_and_farthest(table["step"].tolist())
        figure, panels = new_figure(FULL_WIDTH, len(steps), sharex=True, sharey=True)
        for axes, step in zip(panels, steps, strict=True):
            rows = rows_of(table, step=step).tail(HELD_OUT_POINTS)
            draw_observed(axes, rows.set_index("time")["truth"])
            draw_forecast(axes, rows)
            title = f"Held-out forecasts at step {step}"
            name_axes(axes, title, y=findings.target)
        caption = "The newest held-out values, beside what was forecast so many steps before each."
    else:
        figure, (axes,) = new_figure(FULL_WIDTH)
        _draw_newest_paths(axes, table)
        title = "Held-out forecasts"
        caption = "The newest held-out forecasts, each starting at a dotted line, and the truth."
    name_axes(axes, title, time_axis(axes, table["time"], findings.schema), findings.target)
    add_legend(figure)
    return Chart("held_out", figure, caption, "full")


def _draw_newest_paths(axes: Axes, table: pd.DataFrame) -> None:
    """Only forecasts that do not overlap."""
    paths: list[pd.DataFrame] = []
    for origin in table["origin"].unique()[::-1]:
        rows = rows_of(table, origin=origin)
        if not paths or rows["time"].max() <= paths[0]["origin"].max():
            paths.insert(0, rows)
        if len(paths) * table["step"].max() >= HELD_OUT_POINTS:
            break
    draw_observed(axes, pd.concat(paths).set_index("time")["truth"])
    for rows in paths:
        draw_forecast(axes, rows)
        mark_origin(axes, rows["origin"])


def _series_overview(accuracy: Accuracy) -> Chart:
    errors, measure, rival = accuracy.by_series, accuracy.measure.upper(), NAMES[accuracy.rival]
    figure, (axes,) = new_figure(HALF_WIDTH)
    colours = np.where(errors["forecast"] < errors["rival"], BLUE, ORANGE)
    axes.scatter(errors["rival"], errors["forecast"], c=colours, alpha=0.7, linewidths=0)
    low, high = errors.min(axis=None), errors.max(axis=None)
    axes.plot([low, high], [low, high], color=GREY, linewidth=1, zorder=1)
    if 0 < 10 * low < high:
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
            axis.set_major_formatter("{x:g}")
    name_axes(axes, "Error by series", f"{measure} of {rival}", f"{measure} of lagwise")
    caption = f"A dot for each series. Below the line, lagwise beat {rival}."
    return Chart("series_overview", figure, caption)


def _examples(findings: Findings, accuracy: Accuracy, errors: pd.Series) -> Figure:
    figure, panels = new_figure(HALF_WIDTH, len(errors))
    for axes, (id, error) in zip(panels, errors.items(), strict=True):
        rows = rows_of(accuracy.forecasts, id=id)
        origin = rows["origin"].iloc[-1]
        rows = rows_of(rows, origin=origin)
        values = rows.set_index("time")["truth"]
        if id in findings.series:
            before = findings.observed(id, findings.target).loc[:origin]
            values = pd.concat([before.tail(max(2 * rows["step"].max(), FEW_POINTS)), values])
        draw_observed(axes, values)
        draw_forecast(axes, rows)
        mark_origin(axes, rows["origin"])
        time_axis(axes, rows["time"], findings.schema)
        name_axes(axes, f"Series {id}: {accuracy.measure.upper()} {error:.3g}", y=findings.target)
    add_legend(figure)
    return figure
