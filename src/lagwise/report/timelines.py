"""Values and forecasts along a time axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, date2num

from lagwise.data.schema import Schema
from lagwise.report.style import BLUE, INK, ORANGE, RED
from lagwise.report.ticks import DateTicks

# Shorter forecasts get a dot at each step.
FEW_POINTS = 25
QUANTILE_STYLES = (("--", "_"), (":", "x"), ("-.", "+"))


def draw_observed(axes: Axes, values: pd.Series) -> None:
    # A value between two gaps has no line to lie on.
    alone = values.notna() & values.shift(1).isna() & values.shift(-1).isna()
    style: dict[str, Any] = {"color": INK, "linewidth": 1.1, "markersize": 3, "zorder": 3}
    if alone.any():
        style |= {"marker": "o", "markevery": alone.tolist()}
    axes.plot(places(values.index), values.to_numpy(), label="observed", **style)


def mark_anomalies(axes: Axes, rows: pd.DataFrame) -> None:
    if len(rows):
        ring: dict[str, Any] = {"color": RED, "fillstyle": "none", "markersize": 7, "zorder": 4}
        axes.plot(places(rows["time"]), rows["value"].to_numpy(), "o", label="anomaly", **ring)


def draw_forecast(
    axes: Axes, rows: pd.DataFrame, joined: bool = True, label: str = "forecast"
) -> None:
    """Rows of a forecast table. Steps that are not `joined` get bars, to claim nothing between."""
    x, joined = places(rows["time"]), joined and len(rows) > 1
    axes.plot(
        x,
        rows["forecast"].to_numpy(),
        color=BLUE,
        linewidth=1.6,
        linestyle="-" if joined else "none",
        marker="o" if len(rows) < FEW_POINTS or not joined else "",
        markersize=3 if joined else 5,
        label=label,
    )
    levels = [name.removeprefix("lower_") for name in rows if name.startswith("lower_")]
    for place, level in enumerate(sorted(levels, key=float)):
        low, high = rows[f"lower_{level}"].to_numpy(), rows[f"upper_{level}"].to_numpy()
        style: dict[str, Any] = {"color": BLUE, "alpha": 0.22 / (1 + place), "label": f"{level}%"}
        if joined:
            axes.fill_between(x, low, high, linewidth=0, **style)
        else:
            axes.vlines(x, low, high, linewidth=7, **style)


def draw_quantiles(axes: Axes, rows: pd.DataFrame, labels: Mapping[str, str], joined: bool) -> None:
    """A few are told apart by their dashes. More share one entry of the legend."""
    joined, few = joined and len(rows) > 1, len(labels) <= len(QUANTILE_STYLES)
    for place, (name, label) in enumerate(labels.items()):
        dashes, marker = QUANTILE_STYLES[place * few]
        axes.plot(
            places(rows["time"]),
            rows[name].to_numpy(),
            color=ORANGE,
            linewidth=1.1,
            linestyle=dashes if joined else "none",
            marker="" if joined else marker,
            label=label if few else "quantiles",
        )


def mark_origin(axes: Axes, times: pd.Index | pd.Series) -> None:
    for x in places(times):
        axes.axvline(x, color=INK, alpha=0.35, linewidth=0.8, linestyle=(0, (2, 3)))


def time_axis(axes: Axes, times: pd.Index | pd.Series, schema: Schema) -> str:
    """Put ticks in the user's dates and zone, and return the name of the axis."""
    index = pd.Index(times)
    axes.margins(x=0.015)
    if not isinstance(index, pd.DatetimeIndex):
        return schema.time or "row"
    axes.xaxis.set_major_locator(AutoDateLocator(tz=index.tz, minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(DateTicks(index.tz))
    return (schema.time or "time") + (f" ({index.tz})" if index.tz else "")


def consecutive(rows: pd.DataFrame) -> bool:
    return bool((np.diff(rows["step"]) == 1).all())


def places(times: pd.Index | pd.Series) -> np.ndarray:
    """Instants, and not clock times, so that a line never doubles back when the clocks do."""
    index = pd.Index(times)
    if not isinstance(index, pd.DatetimeIndex):
        return index.to_numpy(dtype=float)
    return date2num((index.tz_convert(None) if index.tz else index).to_numpy())
