"""Which inputs were kept, what keeping fewer would cost, and how much each moves the forecast.

The maps, error paths and sensitivities follow Tikka and Hollmén (2008): Figures 4 and 3, and
section 4.2.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

from lagwise.core.names import counted
from lagwise.report.accuracy import rows_of
from lagwise.report.findings import Findings
from lagwise.report.style import (
    BLUE,
    FAINT,
    FULL_WIDTH,
    GREY,
    HALF_WIDTH,
    INK,
    ORANGE,
    Chart,
    add_legend,
    count_along_x,
    literal,
    name_axes,
    new_figure,
    on_two_lines,
)
from lagwise.selection.base import Selection

SHADES = {
    "rank 1": "#0a2a5c",
    "2 to 3": BLUE,
    "4 to 6": "#7fb0ec",
    "7 to 12": "#b9d4f5",
    "13 and on": "#dbe7f6",
}
SHADE_EDGES = (1, 2, 4, 7, 13, math.inf)
LEADING_RANKS = 3
# Up to this lag every one has a column. Beyond it, only the kept ones.
MOST_EVEN_LAGS = 48
MOST_NAMED_INPUTS = 24
# In inches: a map's row, all its rows together, and the least cell that holds a number.
ROW_HEIGHT, MOST_HEIGHT, LEAST_CELL = 0.21, 5.2, 0.16
# In inches: the room that a column's label needs, and the height of a sensitivity chart.
LABEL_WIDTH, SENSITIVITY_HEIGHT = 0.36, 4.2
MOST_BARS = 10
MOST_DERIVATIVES = 4
MOST_DOTS = 600


def error_by_inputs_chart(findings: Findings) -> Iterator[Chart]:
    """The price of pruning."""
    explanation = findings.explanation
    if (curve := explanation.model.error_by_inputs) is None or explanation.member is None:
        return
    inputs, errors = curve[np.isfinite(curve).all(axis=1)].T
    if len(inputs) < 2:
        return
    pipelines = explanation.member.trained
    kept = np.mean([len(columns) for pipeline in pipelines for _, columns in pipeline.used()])
    figure, (axes,) = new_figure(FULL_WIDTH)
    axes.plot(inputs, errors, "o-", color=BLUE, label="validation")
    axes.axhline(errors[-1], color=GREY, linestyle="--", label="unpruned")
    axes.axvline(float(kept), color=ORANGE, label="saved model")
    count_along_x(axes)
    measure = "scaled MAE" if len(explanation.panel.series) > 1 else f"MAE of {findings.target}"
    name_axes(axes, "Validation error by number of inputs", "inputs of a step", measure)
    add_legend(figure)
    caption = (
        "The model that led in validation, trained briefly at a few steps on only the inputs that "
        f"it needs most. Unpruned, it read about {inputs[-1]:.0f} in those fits. The saved "
        f"ensemble's heaviest trained member reads about {kept:.0f}; max_inputs sets a limit."
    )
    yield Chart("error_by_inputs", figure, caption, "full")


def input_maps(findings: Findings) -> Iterator[Chart]:
    """The ranks of the kept inputs by step: one map of the target's lags, and one of all others."""
    kept, target = findings.explanation.kept, findings.target
    steps = sorted(kept["step"].unique())
    is_lag = kept["input"] == f"{target} lag " + kept["lag"].astype(str)
    if is_lag.any():
        yield _lag_map(kept[is_lag], steps, target)
    if not is_lag.all():
        yield _named_map(kept[~is_lag], steps)


def error_path_charts(findings: Findings) -> Iterator[Chart]:
    for step, (selection, read) in findings.explanation.selections.items():
        if np.isfinite(selection.validation_error).sum() > 1:
            caption = f"The selector's error at step {step}, for each number of inputs."
            if selection.threshold is not None:
                caption = (
                    f"At step {step}, SISAL's error is least with {selection.best} of "
                    f"{len(selection.ranking)} inputs, and under its threshold with "
                    f"{selection.sparse}."
                )
            caption += f" The model is trained on {counted(read, 'input')}."
            yield Chart(f"error_path_step_{step}", _error_path(selection, step), caption)


def sensitivity_charts(findings: Findings) -> Iterator[Chart]:
    for step, shares in findings.explanation.shares.items():
        caption = (
            "Each input's share of the summed squared derivatives (SSD), with its bootstrap "
            "standard deviation."
        )
        if len(shares) > MOST_BARS:
            caption += f" These are the first {MOST_BARS} of {len(shares):,}."
        yield Chart(f"sensitivity_step_{step}", _bars(shares.head(MOST_BARS), step), caption)


def derivative_charts(findings: Findings) -> Iterator[Chart]:
    for step, shares in findings.explanation.shares.items():
        table, names = findings.explanation.derivatives(step), shares["input"][:MOST_DERIVATIVES]
        rows, columns = math.ceil(len(names) / 2), min(len(names), 2)
        figure, panels = new_figure(HALF_WIDTH, rows, columns, sharey=True)
        figure.set_figheight(SENSITIVITY_HEIGHT)
        for axes, name in zip(panels, names, strict=False):
            dots = rows_of(table, input=name).sample(frac=1, random_state=0).head(MOST_DOTS)
            axes.axhline(0, color=GREY, linewidth=1)
            axes.scatter(dots["value"], dots["derivative"], s=7, c=BLUE, alpha=0.4, linewidths=0)
            axes.locator_params(axis="x", nbins=3)
            axes.set_xlabel(on_two_lines(name))
        for axes in panels[len(names) :]:
            axes.remove()
        figure.suptitle(f"Partial derivatives at step {step}", color=INK)
        figure.supylabel("slope", size="medium")
        caption = (
            "The standardised slope of the forecast against each leading input's value. Above "
            "zero, a larger input raises the forecast. A level row of dots is a linear effect."
        )
        yield Chart(f"derivatives_step_{step}", figure, caption)


def relative_name(name: str, step: int) -> str:
    """One name for the inputs that play the same part at different steps."""
    if found := re.fullmatch(r"(.*) (at|for) step (\d+)", name, re.DOTALL):
        gap = step - int(found[3])
        when = f"{counted(abs(gap), 'step')} {'before' if gap > 0 else 'after'}"
        return f"{found[1]}, {when}" if gap else f"{found[1]} at the step"
    if found := re.fullmatch(r"(mean of .*) from (?:step|lag) \d+ to step (\d+)", name, re.DOTALL):
        return f"{found[1]} up to the step" if int(found[2]) == step else name
    return re.sub(r" over lags \d+ to \d+ in steps of (\d+)$", r", every \1 back", name)


def _lag_map(kept: pd.DataFrame, steps: list[int], target: str) -> Chart:
    ranks = kept.pivot(index="step", columns="lag", values="rank").reindex(steps)
    caption = "A row for each step and a column for each lag. Lag 1 is the newest observed value."
    if (oldest := ranks.columns.max()) <= MOST_EVEN_LAGS:
        ranks = ranks.reindex(columns=range(1, oldest + 1))
    elif ranks.shape[1] < oldest:
        caption += " Lags that no step keeps are left out, so the axis is uneven."
    figure = _draw_map(ranks, FULL_WIDTH - 0.7, f"Kept lags of {target}", "lag", "step")
    return Chart("kept_lags", figure, caption, "map")


def _named_map(kept: pd.DataFrame, steps: list[int]) -> Chart:
    names = list(map(relative_name, kept["input"], kept["step"]))
    ranks = kept.assign(input=names).pivot_table("rank", "input", "step", aggfunc="min")
    order = (1 / ranks).sum(axis=1).sort_values(ascending=False, kind="stable").index
    ranks = ranks.reindex(index=order[:MOST_NAMED_INPUTS], columns=steps)
    figure = _draw_map(ranks, FULL_WIDTH - 3, "Other kept inputs", "step")
    caption = "The inputs that are not plain lags of the target, the highest ranked first."
    if len(order) > MOST_NAMED_INPUTS:
        caption += f" These are the first {MOST_NAMED_INPUTS} of {len(order):,}."
    return Chart("kept_inputs", figure, caption, "map")


def _draw_map(ranks: pd.DataFrame, width: float, title: str, x: str, y: str = "") -> Figure:
    """`width` is about what the labels leave for the cells, in inches."""
    values, (rows, columns) = ranks.to_numpy(float), ranks.shape
    height = min(ROW_HEIGHT * max(rows, 2), MOST_HEIGHT)
    cell = min(width / columns, height / rows)
    figure, (axes,) = new_figure(FULL_WIDTH)
    figure.set_figheight(height + 1.3)
    shading: dict[str, Any] = {
        "cmap": ListedColormap(list(SHADES.values())),
        "norm": BoundaryNorm(SHADE_EDGES, len(SHADES)),
    }
    axes.grid(False)
    edges = "white" if cell >= LEAST_CELL / 2 else "none"
    axes.pcolormesh(
        np.arange(-0.5, columns), np.arange(-0.5, rows), values, edgecolors=edges, **shading
    )
    axes.invert_yaxis()
    if cell >= LEAST_CELL:
        _write_ranks(axes, values)
    elif width / columns < LEAST_CELL / 3:
        # Cells this thin would hide the ranks that matter.
        row, column = np.nonzero(values <= LEADING_RANKS)
        axes.scatter(column, row, c=values[row, column], marker="s", clip_on=False, **shading)
    for axis, names, room in (
        (axes.xaxis, ranks.columns, width / LABEL_WIDTH),
        (axes.yaxis, ranks.index, MOST_HEIGHT / ROW_HEIGHT),
    ):
        places = range(0, len(names), math.ceil(len(names) / room))
        axis.set_ticks(places, [literal(names[place]) for place in places])
    name_axes(axes, title, x, y)
    add_legend(figure, {label: Patch(color=colour) for label, colour in SHADES.items()})
    return figure


def _write_ranks(axes: Axes, values: np.ndarray) -> None:
    """As outlines, one collection for each rank: hundreds of texts are slow to draw."""
    for rank in np.unique(values[np.isfinite(values)]).astype(int):
        digits = TextPath((0, 0), str(rank), size=8 if rank < 100 else 5.5)
        corners = digits.vertices[digits.codes != digits.CLOSEPOLY]
        middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
        outlines = PathCollection(
            [digits.transformed(Affine2D().translate(*-middle))],
            sizes=[1],
            offsets=np.argwhere(rank == values.T),
            offset_transform=axes.transData,
            transform=Affine2D(),
            facecolor="white" if rank <= LEADING_RANKS else INK,
            linewidth=0,
            label=f"_rank {rank}",
        )
        axes.add_collection(outlines, autolim=False)


def _error_path(selection: Selection, step: int) -> Figure:
    figure, (axes,) = new_figure(HALF_WIDTH)
    errors, training = selection.validation_error, selection.training_error
    axes.plot(errors, color=BLUE, label="validation")
    if len(training):
        axes.plot(training, color=GREY, zorder=1, label="training")
    threshold, best, sparse = selection.threshold, selection.best, selection.sparse
    if threshold is not None and sparse and best:
        axes.axhline(threshold, color=ORANGE, linewidth=1, linestyle="--", label="threshold")
        # The second mark is smaller, so that both show when the two sets are one.
        axes.plot(best, errors[best], "o", color=INK, markersize=8, label="least error")
        axes.plot(sparse, errors[sparse], "o", color=ORANGE, markersize=5, label="sparse set")
        # The error with hardly any inputs would flatten the part where the choice is made.
        low = training.min(initial=errors.min())
        high = max(errors[max(sparse // 3, 1) :].max(), 2 * threshold - low)
        if high > low * (1 + 1e-6) + 1e-12:
            margin = (high - low) / 10
            axes.set_ylim(low - margin, high + margin)
    else:
        kept = selection.kept
        axes.plot(kept, errors[kept], "o", color=INK, markersize=8, label="selected")
    count_along_x(axes)
    name_axes(axes, f"Error path at step {step}", "number of inputs", "MSE, standardised")
    add_legend(figure)
    return figure


def _bars(shares: pd.DataFrame, step: int) -> Figure:
    figure, (axes,) = new_figure(HALF_WIDTH)
    figure.set_figheight(SENSITIVITY_HEIGHT)
    labels = [on_two_lines(name) for name in shares["input"]]
    axes.barh(
        range(len(shares)), shares["ssd"], xerr=shares["ssd_std"], color=BLUE, tick_label=labels
    )
    # The first bar is on top, and a few bars do not grow to fill the panel.
    axes.set_ylim(max(len(shares), MOST_BARS // 2) - 0.5, -0.5)
    axes.xaxis.set_major_formatter("{x:.0%}")
    # A step of 2.5% would be rounded in the labels.
    axes.locator_params(axis="x", steps=[1, 2, 5])
    axes.grid(False)
    axes.grid(axis="x", color=FAINT)
    name_axes(axes, f"Sensitivity at step {step}", "share of SSD")
    return figure
