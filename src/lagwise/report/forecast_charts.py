"""The forecast after the recent history, and held-out forecasts against the truth."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from lagwise.errors import LagwiseError
from lagwise.report.accuracy import rows_of
from lagwise.report.explanation import nearest_and_farthest
from lagwise.report.findings import Findings
from lagwise.report.headers import point_name, quantile_names
from lagwise.report.margins import fit_margins
from lagwise.report.style import FULL_WIDTH, Chart, add_legend, name_axes, new_figure
from lagwise.report.timelines import (
    consecutive,
    draw_forecast,
    draw_observed,
    draw_quantiles,
    mark_anomalies,
    mark_origin,
    time_axis,
)

HORIZONS_OF_HISTORY = 4
LEAST_HISTORY = 60
MOST_TARGETS = 6
SERIES_SHOWN = 3
HELD_OUT_POINTS = 240


def forecast_chart(findings: Findings) -> Iterator[Chart]:
    """A panel for each target or, among many series, for a few of them."""
    titles, which = _panels(findings)
    height = 3.7 if len(titles) == 1 else 0.6 + 2.1 * len(titles)
    figure, panels = new_figure(FULL_WIDTH, height, len(titles))
    for axes, ((id, target), title) in zip(panels, titles.items(), strict=True):
        time = _draw_series(axes, findings, id, target)
        name_axes(axes, title, time if axes is panels[-1] else "", target)
    add_legend(figure, columns=8)
    caption = "The recent history"
    if findings.forecast is not None:
        banded = any(name.startswith("lower_") for name in findings.forecast)
        caption += f", then the {point_name(findings)}" + " and its prediction intervals" * banded
    yield Chart("forecast", figure, f"{caption}{which}.", "full")


def plot(findings: Findings, target: str, axes: Axes | None) -> Axes:
    """Of findings about one series: on the caller's axes, in their style, or on new ones."""
    if not isinstance(axes, Axes | None):
        raise LagwiseError(f"ax must be one matplotlib Axes; got {type(axes).__name__}.")
    id = next(iter(findings.series))
    figure, (panel,) = new_figure(FULL_WIDTH, 3.7) if axes is None else (None, [axes])
    time = _draw_series(panel, findings, id, target)
    name_axes(panel, _title(findings, target) if id is None else f"Series {id}", time, target)
    if figure is None:
        panel.legend(fontsize="small")
    else:
        add_legend(figure, columns=8)
        fit_margins(figure)
    return panel


def history_shown(findings: Findings, target: str) -> int:
    return max(HORIZONS_OF_HISTORY * findings.steps(target)[-1], LEAST_HISTORY)


def _draw_series(axes: Axes, findings: Findings, id: object, target: str) -> str:
    """Returns the name of the time axis."""
    recent = findings.history(id, target).tail(history_shown(findings, target))
    draw_observed(axes, recent)
    anomalies = rows_of(findings.in_sample.anomalies, id=id, target=target)
    mark_anomalies(axes, anomalies[anomalies["time"].isin(recent.index)])
    if findings.forecast is not None:
        ahead = rows_of(findings.forecast, id=id, target=target)
        draw_forecast(axes, ahead, consecutive(ahead), point_name(findings))
        draw_quantiles(axes, ahead, quantile_names(findings), consecutive(ahead))
        mark_origin(axes, recent.index[-1:])
    return time_axis(axes, recent.index, findings.schema)


def _title(findings: Findings, target: str) -> str:
    return f"{target}: history" + " and forecast" * (findings.forecast is not None)


def held_out_chart(findings: Findings) -> Iterator[Chart]:
    """Many series have their best and worst few instead."""
    if findings.accuracy is None or findings.many:
        return
    table = rows_of(findings.accuracy.backtest.forecasts, target=findings.target)
    steps = nearest_and_farthest(table["step"].unique().tolist())
    # Origins at nearly every time give an unbroken line for each step. Sparse ones do not.
    by_step = 2 * table["origin"].nunique() > table["time"].nunique()
    count = len(steps) if by_step else 1
    figure, panels = new_figure(FULL_WIDTH, 0.9 + 2 * count, count, sharex=True, sharey=True)
    if by_step:
        for axes, step in zip(panels, steps, strict=True):
            rows = rows_of(table, step=step).tail(HELD_OUT_POINTS)
            draw_observed(axes, rows.set_index("time")["truth"])
            draw_forecast(axes, rows)
            name_axes(axes, f"Held-out forecasts at step {step}", y=findings.target)
        caption = "The newest held-out values, beside what was forecast so many steps before each."
    else:
        _draw_paths(panels[0], table, steps[-1])
        caption = "The newest held-out forecasts, each starting at a dotted line, and the truth."
    time = time_axis(panels[-1], table["time"], findings.schema)
    title = f"Held-out forecasts at step {steps[-1]}" if by_step else "Held-out forecasts"
    name_axes(panels[-1], title, time, findings.target)
    add_legend(figure)
    yield Chart("held_out", figure, caption, "full")


def _draw_paths(axes: Axes, table: pd.DataFrame, horizon: int) -> None:
    """The newest forecasts that do not overlap."""
    paths: list[pd.DataFrame] = []
    for origin in table["origin"].drop_duplicates().iloc[::-1]:
        rows = rows_of(table, origin=origin)
        if not paths or rows["time"].iloc[-1] <= paths[0]["origin"].iloc[0]:
            paths.insert(0, rows)
        if len(paths) * horizon >= HELD_OUT_POINTS:
            break
    draw_observed(axes, pd.concat(paths).set_index("time")["truth"])
    for rows in paths:
        draw_forecast(axes, rows, consecutive(rows))
        mark_origin(axes, rows["origin"].head(1))


def _panels(findings: Findings) -> tuple[dict[tuple[object, str], str], str]:
    """The title for each series and target that is shown, and words on how they were chosen."""
    ids, targets = list(findings.forecast_ids), findings.schema.targets
    if not findings.many:
        titles = {(ids[0], target): _title(findings, target) for target in targets[:MOST_TARGETS]}
        return titles, f", for the first {MOST_TARGETS} targets" * (len(targets) > MOST_TARGETS)
    ranked = findings.ranked
    shown, total = min(len(ids), SERIES_SHOWN), len(findings.series)
    which = f", for {shown} of the {total:,} series" if shown < total else ""
    if len(ranked) > SERIES_SHOWN:
        ids = [ranked[0], findings.example, ranked[-1]]
        which += ": those with the least, the median and the greatest held-out error"
    return {(id, findings.target): f"Series {id}" for id in ids[:SERIES_SHOWN]}, which
