"""Held-out errors: by step and, among many series, by series."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from lagwise.report.accuracy import NAMES, Accuracy, rows_of
from lagwise.report.findings import Findings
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
from lagwise.report.timelines import (
    FEW_POINTS,
    consecutive,
    draw_forecast,
    draw_observed,
    mark_origin,
    time_axis,
)

COLOURS = {"forecast": BLUE, "naive": GREY, "seasonal_naive": ORANGE, "drift": "#009E73"}
EXTREMES = 3


def error_by_step_chart(findings: Findings) -> Iterator[Chart]:
    if (accuracy := findings.accuracy) is None:
        return
    # Half-width charts come in pairs.
    half = (len(accuracy.by_series) > 1) == (accuracy.calibration is None)
    size = (HALF_WIDTH, 3.6) if half else (FULL_WIDTH, 3.1)
    figure, (axes,) = new_figure(*size)
    for method in accuracy.methods:
        errors, ours = accuracy.by_step(method), method == "forecast"
        axes.plot(
            errors.index,
            errors.to_numpy(),
            color=COLOURS[method],
            linewidth=2 if ours else 1.3,
            marker="o" if len(errors) < FEW_POINTS else "",
            markersize=3.5,
            zorder=3 if ours else 2,
            label=NAMES[method],
        )
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    count_along_x(axes)
    name_axes(axes, "Error by step", "step", f"{accuracy.measure.upper()} of {findings.target}")
    add_legend(figure)
    caption = "Lower is better. The naive forecast repeats the last value"
    caption += ", and the seasonal one the last season." if len(accuracy.methods) > 2 else "."
    yield Chart("error_by_step", figure, caption, "half" if half else "full")


def series_charts(findings: Findings) -> Iterator[Chart]:
    """An overview of many series, then the best and the worst few."""
    if (accuracy := findings.accuracy) is None or len(accuracy.by_series) < 2:
        return
    caption = f"A dot for each series. Below the line, lagwise beat {NAMES[accuracy.rival]}."
    yield Chart("series_overview", _overview(accuracy), caption)
    errors = accuracy.by_series["forecast"]
    few = min(EXTREMES, len(errors) // 2)
    for name, chosen in (("best", errors.head(few)), ("worst", errors.tail(few).iloc[::-1])):
        caption = f"The {name} series by held-out error, each with its newest held-out forecast."
        yield Chart(f"{name}_series", _examples(findings, accuracy, chosen), caption)


def _overview(accuracy: Accuracy) -> Figure:
    errors, measure = accuracy.by_series, accuracy.measure.upper()
    figure, (axes,) = new_figure(HALF_WIDTH, 3.6)
    colours = [BLUE if won else ORANGE for won in errors["forecast"] < errors["rival"]]
    axes.scatter(errors["rival"], errors["forecast"], s=20, c=colours, alpha=0.7, linewidths=0)
    low, high = errors.min().min(), errors.max().max()
    axes.plot([low, high], [low, high], color=GREY, linewidth=1, zorder=0.9)
    if low > 0 and high > 10 * low:
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(NullLocator())
    rival = f"{measure} of {NAMES[accuracy.rival]}"
    name_axes(axes, "Error by series", rival, f"{measure} of lagwise")
    return figure


def _examples(findings: Findings, accuracy: Accuracy, errors: pd.Series) -> Figure:
    figure, panels = new_figure(HALF_WIDTH, 0.4 + 1.9 * len(errors), len(errors))
    for axes, (id, error) in zip(panels, errors.items(), strict=True):
        rows = rows_of(accuracy.backtest.forecasts, id=id, target=findings.target)
        origin = rows["origin"].iloc[-1]
        rows = rows_of(rows, origin=origin)
        values = rows.set_index("time")["truth"]
        if id in findings.series:
            before = findings.observed(id, findings.target).loc[:origin]
            values = pd.concat([before.tail(max(2 * rows["step"].max(), FEW_POINTS)), values])
        draw_observed(axes, values)
        draw_forecast(axes, rows, consecutive(rows))
        mark_origin(axes, rows["origin"].head(1))
        time_axis(axes, rows["time"], findings.schema)
        name_axes(axes, f"Series {id}: {accuracy.measure.upper()} {error:.3g}", y=findings.target)
    add_legend(figure)
    return figure
