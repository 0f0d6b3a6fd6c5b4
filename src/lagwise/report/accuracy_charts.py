"""Held-out forecasts and their errors: by step, by quantile and by series."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagwise.evaluation.scores import CRPS_PROBABILITIES, CRPS_QUANTILES
from lagwise.report.accuracy import Accuracy, method_name, rows_of
from lagwise.report.findings import Findings, nearest_and_farthest
from lagwise.report.forecast_charts import (
    FEW_POINTS,
    draw_forecast,
    draw_observed,
    line_format,
    mark_origin,
    time_axis,
)
from lagwise.report.sentences import number
from lagwise.report.style import (
    BAND_OPACITY,
    BLUE,
    FULL_WIDTH,
    GREY,
    HALF_WIDTH,
    MARK_SIZE,
    ON_TOP,
    ORANGE,
    Chart,
    count_along_x,
    format_ticks,
    literal,
    name_axes,
    new_axes,
    new_figure,
)

HELD_OUT_POINTS = 240
# Errors that differ by such a factor get logarithmic axes, which then have two ticks at least.
WIDE_RANGE = 100


def accuracy_charts(findings: Findings) -> Iterator[Chart]:
    if (accuracy := findings.accuracy) is None:
        return
    yield "error_by_step", _error_by_step(accuracy)
    if (ranks := accuracy.backtest.ranks) is not None:
        yield "calibration", _calibration(ranks[accuracy.scored.index], accuracy.coverage)
    if not findings.many:
        yield "held_out", _held_out(findings, accuracy.forecasts)
    elif len(accuracy.by_series) > 1:
        yield "series_overview", _series_overview(accuracy)
        for which, errors in accuracy.extremes.items():
            yield f"{which}_series", _examples(findings, accuracy, errors)


def _error_by_step(accuracy: Accuracy) -> Figure:
    measure = accuracy.measure
    axes = new_axes(HALF_WIDTH, "Error by step", "step", f"{measure.upper()} of {accuracy.target}")
    for method in accuracy.methods:
        scores = pd.DataFrame(accuracy.scores(method)["by_step"], dtype=float)
        axes.plot(scores["step"], scores[measure], line_format(scores), label=method_name(method))
    axes.lines[0].set(linewidth=2, zorder=ON_TOP)
    axes.dataLim.y0 = 0
    axes.set_ylim(bottom=0)
    count_along_x(axes)
    return axes.figure


def _calibration(ranks: np.ndarray, coverage: dict[str, float]) -> Figure:
    up_to, under = np.transpose([(ranks <= place).mean(axis=0) for place in range(CRPS_QUANTILES)])
    axes = new_axes(HALF_WIDTH, "Calibration", "nominal share", "observed share")
    axes.plot([0, 1], color=GREY, linewidth=1)
    # A value that equals its quantile may count on either side of it.
    observed = np.clip(CRPS_PROBABILITIES, under, up_to)
    axes.plot(CRPS_PROBABILITIES, observed, "o-", color=BLUE, label="under a quantile")
    axes.vlines(CRPS_PROBABILITIES, under, up_to, BLUE, alpha=BAND_OPACITY, linewidth=MARK_SIZE)
    if coverage:
        shares = np.array([*coverage.items()], dtype=float).T / 100
        axes.plot(*shares, "D", color=ORANGE, label="within an interval")
    format_ticks(axes, "{x:.0%}")
    return axes.figure


def _held_out(findings: Findings, table: pd.DataFrame) -> Figure:
    # Origins at nearly every time give an unbroken line for each step. Sparse ones do not.
    if 2 * table["origin"].nunique() > table["time"].nunique():
        steps = nearest_and_farthest(table["step"])
        figure = new_figure(FULL_WIDTH, len(steps), sharex=True, sharey=True)
        for axes, step in zip(figure.axes, steps, strict=True):
            rows = rows_of(table, step=step).tail(HELD_OUT_POINTS)
            draw_observed(axes, rows.set_index("time")["truth"])
            draw_forecast(axes, rows)
            name_axes(axes, f"Held-out forecasts at step {step}", y=findings.target)
    else:
        axes = new_axes(FULL_WIDTH, "Held-out forecasts", y=findings.target)
        figure = axes.figure
        _draw_paths(axes, _newest_paths(table))
    axes.set_xlabel(literal(time_axis(axes, table["time"], findings.schema)))
    return figure


def _newest_paths(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Only forecasts that do not overlap."""
    paths: list[pd.DataFrame] = []
    for origin in table["origin"].unique()[::-1]:
        rows = rows_of(table, origin=origin)
        if not paths or rows["time"].max() <= paths[0]["origin"].max():
            paths.insert(0, rows)
        if len(paths) * table["step"].max() >= HELD_OUT_POINTS:
            break
    return paths


def _draw_paths(axes: Axes, paths: list[pd.DataFrame], before: pd.Series | None = None) -> None:
    """Each origin's forecasts, and the truth, which follows the values `before`."""
    draw_observed(axes, pd.concat([before, pd.concat(paths).set_index("time")["truth"]]))
    for rows in paths:
        draw_forecast(axes, rows)
        mark_origin(axes, rows["origin"])


def _series_overview(accuracy: Accuracy) -> Figure:
    errors = accuracy.by_series[["forecast", "rival"]]
    measure, rival = accuracy.measure.upper(), method_name(accuracy.rival)
    axes = new_axes(HALF_WIDTH, "Error by series", f"{measure} of {rival}", f"{measure} of lagwise")
    ours, theirs = errors.to_numpy().T
    axes.scatter(theirs, ours, c=np.where(ours < theirs, BLUE, ORANGE), alpha=0.7, linewidths=0)
    low, high = ends = errors.min(axis=None), errors.max(axis=None)
    axes.plot(ends, ends, color=GREY, linewidth=1, zorder=1)
    if 0 < WIDE_RANGE * low < high:
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()
        format_ticks(axes, "{x:g}")
    return axes.figure


def _examples(findings: Findings, accuracy: Accuracy, errors: pd.Series) -> Figure:
    figure = new_figure(HALF_WIDTH, len(errors))
    for axes, (id, error) in zip(figure.axes, errors.items(), strict=True):
        rows = rows_of(accuracy.forecasts, id=id)
        origin = rows["origin"].max()
        rows, before = rows_of(rows, origin=origin), None
        if id in findings.ranked.index and origin in (
            past := findings.history(id, findings.target)
        ):
            before = past.loc[:origin].tail(max(2 * rows["step"].max(), FEW_POINTS))
        _draw_paths(axes, [rows], before)
        time_axis(axes, rows["time"], findings.schema)
        name_axes(
            axes, f"Series {id}: {accuracy.measure.upper()} {number(error)}", y=findings.target
        )
    return figure
