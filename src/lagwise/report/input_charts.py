"""Which inputs were kept, what keeping fewer would cost, and how much each moves the forecast.

The maps, error paths and sensitivities follow Tikka and Hollmén (2008): Figures 4 and 3, and
section 4.2.
"""

import math
import re
from collections.abc import Iterator
from statistics import fmean

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import from_levels_and_colors
from matplotlib.figure import Figure
from matplotlib.textpath import TextPath
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import Affine2D

from lagwise.core.names import counted
from lagwise.evaluation.sensitivity import derivative_table
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.style import (
    BLUE,
    FEW_TICKS,
    FULL_WIDTH,
    GREY,
    HALF_WIDTH,
    INK,
    MARK_SIZE,
    ORANGE,
    ROOM_LEFT,
    ROOM_RIGHT,
    Chart,
    count_along_x,
    literal,
    name_axes,
    new_axes,
    new_figure,
    on_two_lines,
)

SHADES = {
    "rank 1": "#0a2a5c",
    "2 to 3": BLUE,
    "4 to 6": "#7fb0ec",
    "7 to 12": "#b9d4f5",
    "13 and on": "#dbe7f6",
}
LEADING_RANKS = 3
SHADE_EDGES = (1, 2, LEADING_RANKS + 1, 7, 13, math.inf)
# Up to this lag every one has a column. Beyond it, only the kept ones.
MOST_EVEN_LAGS = 48
MOST_NAMED_INPUTS = 24
# In inches: a map's row, all its rows together, and the least cell that holds a number.
ROW_HEIGHT, MOST_HEIGHT, LEAST_CELL = 0.21, 5.2, 0.16
# In inches: the room that a column's label needs, and the height of a sensitivity chart.
LABEL_WIDTH, SENSITIVITY_HEIGHT = 0.36, 4.2
# In inches: what labels leave for the cells of either map, and the room above and below those.
LAG_MAP_WIDTH, MAP_WIDTH, MAP_MARGINS = FULL_WIDTH - ROOM_LEFT - ROOM_RIGHT, 7, 1.3
# In points. A marker's size is that of its longer side.
DIGIT_HEIGHT, DIGITS_WIDTH = 6, 9.5
MOST_BARS = 10
MOST_DERIVATIVES = 4


def error_by_inputs_chart(findings: Findings) -> Iterator[Chart]:
    """The price of pruning."""
    explanation = findings.explanation
    if (curve := explanation.model.error_by_inputs) is None or explanation.member is None:
        return
    inputs, errors = curve[np.isfinite(curve).all(axis=1)].T
    if len(inputs) < 2:
        return
    kept = fmean(len(read) for part in explanation.member.trained for _, read in part.used())
    measure = "scaled MAE" if explanation.panel.many_series else f"MAE of {findings.target}"
    axes = new_axes(HALF_WIDTH, "Validation error by number of inputs", "inputs of a step", measure)
    axes.plot(inputs, errors, "o-", color=BLUE, label="validation")
    axes.axhline(errors[-1], color=GREY, linestyle="--", label="unpruned")
    axes.axvline(kept, color=ORANGE, label="saved model")
    count_along_x(axes)
    yield "error_by_inputs", axes.figure


def input_maps(findings: Findings) -> Iterator[Chart]:
    """The ranks of the kept inputs by step: one map of the target's lags, and one of all others."""
    kept, target = findings.explanation.kept, findings.target
    steps = np.unique(kept["step"])
    is_lag = kept["input"] == f"{target} lag " + kept["lag"].astype(str)
    if is_lag.any():
        ranks = kept[is_lag].pivot(index="step", columns="lag", values="rank").reindex(steps)
        if (oldest := ranks.columns.max()) <= MOST_EVEN_LAGS:
            ranks = ranks.reindex(columns=range(1, oldest + 1))
        yield "kept_lags", _map(ranks, LAG_MAP_WIDTH, f"Kept lags of {target}", "lag", "step")
    if len(kept := kept[~is_lag]):
        names = list(map(relative_name, kept["input"], kept["step"]))
        ranks = kept.assign(input=names).pivot_table("rank", "input", "step", aggfunc="min")
        order = (1 / ranks).sum(axis=1).nlargest(MOST_NAMED_INPUTS).index
        ranks = ranks.reindex(order, columns=steps)
        yield "kept_inputs", _map(ranks, MAP_WIDTH, "Other kept inputs", "step")


def error_path_charts(findings: Findings) -> Iterator[Chart]:
    for step, (selection, _) in findings.explanation.selections.items():
        errors, training = selection.validation_error, selection.training_error
        if np.isfinite(errors).sum() < 2:
            continue
        title = f"Error path at step {step}"
        axes = new_axes(HALF_WIDTH, title, "number of inputs", "MSE, standardised")
        axes.plot(errors, color=BLUE, label="validation")
        if len(training):
            axes.plot(training, color=GREY, zorder=1, label="training")
        size = selection.widened("best").kept
        label = "least error" if selection.best else "selected"
        axes.plot(size, errors[size], "o", color=INK, markersize=MARK_SIZE, label=label)
        if (sparse := selection.sparse) and (threshold := selection.threshold) is not None:
            axes.axhline(threshold, color=ORANGE, linewidth=1, linestyle="--", label="threshold")
            # This mark is smaller, so that both show when the two sets are one.
            axes.plot(sparse, errors[sparse], "o", color=ORANGE, label="sparse set")
            # The error with hardly any inputs would flatten the part where the choice is made.
            low = training.min(initial=errors.min())
            high = max(*errors[max(sparse // 3, 1) :], 2 * threshold - low)
            if not np.isclose(low, high):
                axes.dataLim.intervaly = low, high
        count_along_x(axes)
        yield f"error_path_step_{step}", axes.figure


def sensitivity_charts(findings: Findings) -> Iterator[Chart]:
    for step, shares in findings.explanation.shares.items():
        names, ssd, spread = shares[["input", "ssd", "ssd_std"]].head(MOST_BARS).to_numpy().T
        axes = new_axes(HALF_WIDTH, f"Sensitivity at step {step}", "share of SSD")
        axes.figure.set_figheight(SENSITIVITY_HEIGHT)
        labels = list(map(on_two_lines, names))
        axes.barh(range(len(ssd)), ssd, xerr=spread, color=BLUE, tick_label=labels)
        # The first bar is on top, and a few bars do not grow to fill the panel.
        axes.set_ylim(max(len(ssd), MOST_BARS // 2) - 0.5, -0.5)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.xaxis.grid(True)
        axes.yaxis.grid(False)
        yield f"sensitivity_step_{step}", axes.figure


def derivative_charts(findings: Findings) -> Iterator[Chart]:
    explanation = findings.explanation
    for step, shares in explanation.shares.items():
        table = derivative_table(explanation.model, explanation.panel, step)
        names = shares["input"].head(MOST_DERIVATIVES)
        figure = new_figure(FULL_WIDTH, columns=len(names), sharey=True)
        name_axes(figure.axes[0], f"Partial derivatives at step {step}", y="slope")
        for axes, name in zip(figure.axes, names, strict=True):
            dots = rows_of(table, target=findings.target, input=name)
            axes.axhline(0, color=GREY, linewidth=1)
            axes.plot(dots["value"], dots["derivative"], ".", alpha=0.3)
            axes.locator_params(axis="x", nbins=FEW_TICKS)
            axes.set_xlabel(on_two_lines(name))
        yield f"derivatives_step_{step}", figure


def relative_name(name: str, step: int) -> str:
    """One name for the inputs that play the same part at different steps."""
    if found := re.fullmatch(r"(.*) (?:at|for) step (\d+)", name, re.DOTALL):
        gap = step - int(found[2])
        when = f"{counted(abs(gap), 'step')} {'before' if gap > 0 else 'after'}"
        return f"{found[1]}, {when}" if gap else f"{found[1]} at the step"
    name = re.sub(rf" from (step|lag) \d+ to step {step}$", " up to the step", name)
    return re.sub(r" over lags \d+ to \d+ in steps of (\d+)$", r", every \1 back", name)


def _map(ranks: pd.DataFrame, width: float, *names: str) -> Figure:
    """`width` is about what the labels leave for the cells. The `names` are the axes'."""
    values, (rows, columns) = ranks.to_numpy(float), ranks.shape
    height = min(ROW_HEIGHT * max(rows, 2), MOST_HEIGHT)
    roomy = min(width / columns, height / rows) >= LEAST_CELL
    axes = new_axes(FULL_WIDTH, *names)
    axes.figure.set_figheight(height + MAP_MARGINS)
    colours, norm = from_levels_and_colors(SHADE_EDGES, list(SHADES.values()))
    axes.grid(False)
    x, y = np.arange(-0.5, columns), np.arange(-0.5, rows)
    axes.pcolormesh(x, y, values, cmap=colours, norm=norm, edgecolors="white" if roomy else "none")
    axes.invert_yaxis()
    if roomy:
        _write_ranks(axes, values)
    for axis, labels, room in (
        (axes.xaxis, ranks.columns, width / LABEL_WIDTH),
        (axes.yaxis, ranks.index, MOST_HEIGHT / ROW_HEIGHT),
    ):
        places = range(0, len(labels), math.ceil(len(labels) / room))
        axis.set_ticks(places, map(literal, labels[places]))
    for label, colour in SHADES.items():
        axes.fill([], [], colour, label=label)
    return axes.figure


def _write_ranks(axes: Axes, values: np.ndarray) -> None:
    """As markers, all of one rank at once: hundreds of texts are slow to draw."""
    for rank in np.unique(values[np.isfinite(values)]).astype(int):
        digits = TextPath((0, 0), str(rank))
        centred = digits.transformed(Affine2D().translate(*-digits.vertices.max(axis=0) / 2))
        axes.plot(
            *np.nonzero(rank == values.T),
            linestyle="",
            marker=centred,
            markersize=DIGIT_HEIGHT if rank < 10 else DIGITS_WIDTH,
            markeredgewidth=0,
            color="white" if rank <= LEADING_RANKS else INK,
            label=f"_rank {rank}",
        )
