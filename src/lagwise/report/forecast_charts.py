"""Forecasts along a time axis: after the recent history, and built up from their drivers."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from lagwise.core.errors import LagwiseError
from lagwise.data.schema import Schema
from lagwise.evaluation.explanation import USUAL_LEVEL
from lagwise.report import summary
from lagwise.report.accuracy import SERIES_SHOWN, rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import point_name, quantile_names
from lagwise.report.style import (
    BAND_OPACITY,
    BLUE,
    FEW_TICKS,
    FULL_WIDTH,
    GREY,
    INK,
    MARK_SIZE,
    MUTED,
    ON_TOP,
    ORANGE,
    RED,
    SHORT_LABEL,
    Chart,
    lay_out,
    literal,
    name_axes,
    new_axes,
    new_figure,
    report_style,
)

MOST_TARGETS = 6
# For ticks that are years, months, days, hours, minutes or seconds apart. By default only a corner
# names the day or the month, and it names the last tick's, which misleads about the earlier ones.
TICK_FORMATS = ("%Y", "%b\n%Y", "%d\n%b", "%H:%M\n%d %b", "%H:%M\n%d %b", "%H:%M\n:%S.%f")
CORNER_FORMATS = ("", "", "%Y", "%Y", "%Y", "%d %b %Y")
# Shorter lines get a dot at each step.
FEW_POINTS = 25
# The dashes of a quantile's line, and its marker where steps are not joined.
QUANTILE_STYLES = (("--", "_"), (":", "x"), ("-.", "+"))
# Okabe and Ito's colours, which the colour-blind can tell apart.
DRIVER_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2")
OTHER_DRIVERS_COLOUR = "#c3ccd5"
# Beyond so many steps, the gaps between bars would be thinner than a line.
MOST_GAPS = 100
# matplotlib leaves a label out of a legend if it starts with "_", as a column's name may.
LABEL_GUARD = "\N{ZERO WIDTH SPACE}"


def forecast_chart(findings: Findings) -> Iterator[Chart]:
    """A panel for each target or, among many series, for a few of them."""
    targets = findings.schema.targets[: 1 if findings.many else MOST_TARGETS]
    keys = list(product(findings.leading(SERIES_SHOWN), targets))
    figure = new_figure(FULL_WIDTH, len(keys))
    for axes, key in zip(figure.axes, keys, strict=True):
        _draw_series(axes, findings, *key)
    yield "forecast", figure


def plot(findings: Findings, target: str, axes: Axes | None) -> Axes:
    """The first series of the findings: on the caller's axes, in their style, or on new ones."""
    if not isinstance(axes, Axes | None):
        raise LagwiseError(f"ax must be one matplotlib Axes; got {type(axes).__name__}.")
    id = findings.data.series[0].id
    if axes is None:
        with report_style():
            axes = new_axes(FULL_WIDTH)
            _draw_series(axes, findings, id, target)
            lay_out(axes.figure)
    else:
        _draw_series(axes, findings, id, target)
        axes.legend(fontsize="small")
    return axes


def driver_chart(findings: Findings) -> Iterator[Chart]:
    if findings.contributions is None:
        return
    rows, ahead = map(findings.of_example, (findings.contributions, findings.forecast))
    parts = rows.pivot(index="step", columns="driver", values="contribution")
    sizes = summary.driver_sizes(rows)
    named = sizes.index[sizes > summary.NEGLIGIBLE * sizes.max()]
    layers = dict(zip(DRIVER_COLOURS, map(parts.pop, named), strict=False))
    level = parts.pop(USUAL_LEVEL)
    if (rest := parts.sum(axis=1)).any():
        layers[OTHER_DRIVERS_COLOUR] = rest.rename("all others")

    axes, x = new_axes(FULL_WIDTH), places(ahead["time"])
    _stack_bars(axes, x, level, layers)
    dashes = "--" if _joined(ahead) else "_"
    axes.plot(x, level, dashes, color=MUTED, markersize=MARK_SIZE, label=USUAL_LEVEL)
    axes.plot(x, ahead["forecast"], line_format(ahead), color=INK, label=point_name(findings))
    time = time_axis(axes, ahead["time"], findings.schema)
    name_axes(axes, "What drives the forecast", time, findings.target)
    yield "explanation", axes.figure


def draw_observed(axes: Axes, values: pd.Series) -> None:
    # A value between two gaps has no line to lie on, so it gets a dot.
    alone = values.notna() & values.shift(1).isna() & values.shift(-1).isna()
    axes.plot(
        places(values.index),
        values,
        ".-" if alone.any() else "-",
        markevery=alone.tolist(),
        color=INK,
        linewidth=1,
        zorder=ON_TOP,
        label="observed",
    )


def draw_forecast(axes: Axes, rows: pd.DataFrame, label: str = "forecast") -> None:
    """Rows of a forecast table, with their intervals."""
    x = places(rows["time"])
    axes.plot(x, rows["forecast"], line_format(rows), color=BLUE, label=label)
    levels = [name.removeprefix("lower_") for name in rows if name.startswith("lower_")]
    draw, width = (axes.fill_between, 0) if _joined(rows) else (axes.vlines, MARK_SIZE)
    for place, level in enumerate(sorted(levels, key=float), start=1):
        low, high = rows[f"lower_{level}"], rows[f"upper_{level}"]
        draw(
            x, low, high, linewidth=width, color=BLUE, alpha=BAND_OPACITY / place, label=f"{level}%"
        )


def mark_origin(axes: Axes, times: pd.Index | pd.Series) -> None:
    """At the last of the times, if there are any."""
    for x in places(times)[-1:]:
        axes.axvline(x, color=GREY, linewidth=1, linestyle=":")


def time_axis(axes: Axes, times: pd.Index | pd.Series, schema: Schema) -> str:
    """Put ticks in the user's dates and zone, and return the name of the axis."""
    index = pd.Index(times)
    axes.margins(x=0.015)
    if not isinstance(index, pd.DatetimeIndex):
        return schema.time or "row"
    # Few enough for a phone. Without a zone, matplotlib would take that of its own settings.
    locator = AutoDateLocator(index.tz or "UTC", minticks=FEW_TICKS, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(
        locator, locator.tz, TICK_FORMATS, zero_formats=TICK_FORMATS, offset_formats=CORNER_FORMATS
    )
    axes.xaxis.set_major_formatter(formatter)
    return (schema.time or "time") + (f" ({index.tz})" if index.tz else "")


def places(times: pd.Index | pd.Series) -> np.ndarray:
    """Instants, and not clock times, so that a line never doubles back when the clocks do."""
    index = pd.Index(times)
    if not isinstance(index, pd.DatetimeIndex):
        return index.to_numpy(float)
    return date2num(index.to_numpy("datetime64[us]"))


def _draw_series(axes: Axes, findings: Findings, id: object, target: str) -> None:
    recent = findings.history(id, target)
    draw_observed(axes, recent)
    anomalies = rows_of(findings.in_sample.anomalies, id=id, target=target)
    anomalies = anomalies[anomalies["time"].isin(recent.index)]
    if len(anomalies):
        x, y = places(anomalies["time"]), anomalies["value"]
        axes.plot(x, y, "o", color=RED, fillstyle="none", markersize=MARK_SIZE, label="anomaly")
    title = f"{target}: history"
    if findings.forecast is not None:
        ahead = rows_of(findings.forecast, id=id, target=target)
        draw_forecast(axes, ahead, point_name(findings))
        _draw_quantiles(axes, ahead, quantile_names(findings))
        mark_origin(axes, recent.index)
        title += " and forecast"
    time = time_axis(axes, recent.index, findings.schema)
    name_axes(axes, title if id is None else f"Series {id}", time, target)


def _draw_quantiles(axes: Axes, rows: pd.DataFrame, labels: Mapping[str, str]) -> None:
    """A few are told apart by their dashes. More share one entry of the legend."""
    few = len(labels) <= len(QUANTILE_STYLES)
    for place, (name, label) in enumerate(labels.items()):
        dashes, marker = QUANTILE_STYLES[place if few else 0]
        axes.plot(
            places(rows["time"]),
            rows[name],
            dashes if _joined(rows) else marker,
            color=ORANGE,
            linewidth=1,
            markersize=MARK_SIZE,
            label=label if few else "quantiles",
        )


def _stack_bars(axes: Axes, x: np.ndarray, base: pd.Series, layers: dict[str, pd.Series]) -> None:
    """Positive parts go up from the base, and negative ones down. `Axes.bar` is far slower."""
    half_width = (0.4 if len(x) <= MOST_GAPS else 0.5) * min(np.diff(x), default=1)
    left, right, above, below = x - half_width, x + half_width, base, base
    for colour, part in layers.items():
        start = above.where(part >= 0, below)
        end = start + part
        corners = np.array([(left, right, right, left), (start, start, end, end)]).T
        label = LABEL_GUARD + literal(part.name, SHORT_LABEL)
        axes.add_collection(PolyCollection(list(corners), color=colour, linewidth=0, label=label))
        above, below = np.maximum(above, end), np.minimum(below, end)


def _joined(rows: pd.DataFrame) -> bool:
    """Whether a line may join them. Across a skipped step it would claim what was not forecast."""
    return rows["step"].diff().max() <= 1


def line_format(rows: pd.DataFrame) -> str:
    if not _joined(rows):
        return "o"
    return "o-" if len(rows) < FEW_POINTS else "-"
