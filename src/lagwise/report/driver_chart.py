"""The forecast, built up from its usual level by its drivers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection

from lagwise.evaluation.drivers import USUAL_LEVEL
from lagwise.report import summary
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.headers import point_name
from lagwise.report.lettering import literal
from lagwise.report.style import FULL_WIDTH, INK, MUTED, Chart, add_legend, name_axes, new_figure
from lagwise.report.timelines import FEW_POINTS, consecutive, places, time_axis

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2")
OTHERS, OTHERS_COLOUR = "all others", "#c3ccd5"
# Beyond so many steps, the gaps between bars would be thinner than a line.
MOST_GAPS = 100


def driver_chart(findings: Findings) -> Iterator[Chart]:
    if findings.contributions is None or findings.forecast is None:
        return
    keys = {"id": findings.example, "target": findings.target}
    rows, ahead = rows_of(findings.contributions, **keys), rows_of(findings.forecast, **keys)
    parts = rows.pivot(index="step", columns="driver", values="contribution").loc[ahead["step"]]
    sizes = summary.driver_sizes(rows)
    named = sizes[sizes > summary.NEGLIGIBLE * sizes.max()].index[: len(COLOURS)]
    layers = [(name, parts[name], colour) for name, colour in zip(named, COLOURS, strict=False)]
    if (rest := parts.drop(columns=[USUAL_LEVEL, *named]).sum(axis=1)).any():
        layers.append((OTHERS, rest, OTHERS_COLOUR))

    figure, (axes,) = new_figure(FULL_WIDTH, 3.9)
    x, level = places(ahead["time"]), parts[USUAL_LEVEL].to_numpy()
    joined = consecutive(ahead) and len(x) > 1
    half = (0.4 if len(x) <= MOST_GAPS else 0.5) * (np.diff(x).min() if len(x) > 1 else 1)
    above, below, handles = level, level, list[Artist]()
    for name, part, colour in layers:
        values = part.to_numpy()
        start = np.where(values >= 0, above, below)
        end, left, right = start + values, x - half, x + half
        corners = np.transpose(
            [(left, start), (right, start), (right, end), (left, end)], (2, 0, 1)
        )
        bars = PolyCollection(list(corners), color=colour, linewidth=0, label=literal(name, 26))
        handles.append(axes.add_collection(bars))
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    handles += axes.plot(
        x,
        level,
        color=MUTED,
        linewidth=1.2,
        linestyle="--" if joined else "none",
        marker="" if joined else "_",
        label=USUAL_LEVEL,
    )
    handles += axes.plot(
        x,
        ahead["forecast"].to_numpy(),
        color=INK,
        linewidth=1.3,
        linestyle="-" if joined else "none",
        marker="o" if len(x) < FEW_POINTS or not joined else "",
        markersize=3.5,
        label=point_name(findings),
    )
    time = time_axis(axes, pd.Index(ahead["time"]), findings.schema)
    name_axes(axes, "What drives the forecast", time, findings.target)
    add_legend(figure, handles, columns=4)
    whose = summary.example(findings)
    caption = f"{whose}. " * bool(whose) + (
        "Each driver moves the forecast up or down from the usual level, and together they make "
        "it. They show what the model responds to, which need not be the cause."
    )
    yield Chart("explanation", figure, caption, "full")
