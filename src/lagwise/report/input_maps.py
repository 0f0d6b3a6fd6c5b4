"""Maps of the kept inputs by step, with their ranks (Tikka and Hollmén, 2008, Figure 4)."""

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

from lagwise.names import counted
from lagwise.report.findings import Findings
from lagwise.report.lettering import literal
from lagwise.report.style import FULL_WIDTH, INK, Chart, add_legend, name_axes, new_figure

SHADES = {
    "rank 1": "#0a2a5c",
    "2 to 3": "#1d63c4",
    "4 to 6": "#7fb0ec",
    "7 to 12": "#b9d4f5",
    "13 and on": "#dbe7f6",
}
SHADE_EDGES = (1, 2, 4, 7, 13, 1e9)
LEADING_RANKS = 3
# Up to this lag every one has a column. Beyond it, only the kept ones.
MOST_EVEN_LAGS = 48
MOST_NAMED_INPUTS = 24
# In inches: a row, all rows together, and the least cell that holds a number.
ROW_HEIGHT, MOST_HEIGHT, LEAST_CELL = 0.21, 5.2, 0.16


def input_maps(findings: Findings) -> Iterator[Chart]:
    """The target's own lags make one map, and all other inputs a second."""
    kept, target = findings.explanation.kept, findings.target
    steps = sorted(kept["step"].unique())
    own = kept["input"] == f"{target} lag " + kept["lag"].astype(str)
    if own.any():
        yield _lag_map(kept[own], steps, target)
    if not own.all():
        yield _named_map(kept[~own], steps)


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
    figure, axes = _draw_map(ranks, FULL_WIDTH - 0.7)
    name_axes(axes, f"Kept lags of {target}", "lag", "step")
    return Chart("kept_lags", figure, caption, "map")


def _named_map(kept: pd.DataFrame, steps: list[int]) -> Chart:
    names = [relative_name(*pair) for pair in zip(kept["input"], kept["step"], strict=True)]
    ranks = kept.assign(input=names).pivot_table("rank", "input", "step", aggfunc="min")
    order = (1 / ranks).sum(axis=1).sort_values(ascending=False, kind="stable").index
    figure, axes = _draw_map(
        ranks.reindex(index=order[:MOST_NAMED_INPUTS], columns=steps), FULL_WIDTH - 3
    )
    name_axes(axes, "Other kept inputs", "step")
    caption = "The inputs that are not plain lags of the target, the highest ranked first."
    if len(order) > MOST_NAMED_INPUTS:
        caption += f" These are the first {MOST_NAMED_INPUTS} of {len(order):,}."
    return Chart("kept_inputs", figure, caption, "map")


def _draw_map(ranks: pd.DataFrame, width: float) -> tuple[Figure, Axes]:
    """`width` is about what the labels leave for the cells, in inches."""
    values, (rows, columns) = ranks.to_numpy(dtype=float), ranks.shape
    height = min(ROW_HEIGHT * max(rows, 2), MOST_HEIGHT)
    figure, (axes,) = new_figure(FULL_WIDTH, height + 1.2)
    shading: dict[str, Any] = {
        "cmap": ListedColormap(list(SHADES.values())),
        "norm": BoundaryNorm(SHADE_EDGES, len(SHADES)),
    }
    cell = min(width / columns, height / rows)
    axes.grid(False)
    axes.pcolormesh(
        np.arange(columns + 1) - 0.5,
        np.arange(rows + 1) - 0.5,
        np.ma.masked_invalid(values),
        edgecolors="white" if cell >= LEAST_CELL / 2 else "none",
        linewidth=0.8,
        **shading,
    )
    if cell >= LEAST_CELL:
        _write_ranks(axes, values)
    elif width / columns < LEAST_CELL / 3:
        # Cells this thin would hide the ranks that matter.
        y, x = np.nonzero(values <= LEADING_RANKS)
        axes.scatter(x, y, c=values[y, x], s=14, marker="s", linewidths=0, clip_on=False, **shading)
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
    for axis, names, room in (
        (axes.xaxis, ranks.columns, width / 0.36),
        (axes.yaxis, ranks.index, height / 0.2),
    ):
        places = range(0, len(names), math.ceil(len(names) / room))
        axis.set_ticks(places, [literal(names[place]) for place in places])
    keys = [Patch(color=colour, label=label) for label, colour in SHADES.items()]
    add_legend(figure, keys, len(keys))
    return figure, axes


def _write_ranks(axes: Axes, values: np.ndarray) -> None:
    """As outlines, one collection for each rank: hundreds of texts are slow to draw."""
    for rank in np.unique(values[np.isfinite(values)]).astype(int).tolist():
        digits = TextPath((0, 0), str(rank), size=8 if rank < 100 else 5.5)
        corners = digits.vertices[digits.codes != digits.CLOSEPOLY]
        middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
        outlines = PathCollection(
            [digits.transformed(Affine2D().translate(*-middle))],
            sizes=[1],
            offsets=np.argwhere(values == rank)[:, ::-1],
            offset_transform=axes.transData,
            transform=Affine2D(),
            facecolor="white" if rank <= LEADING_RANKS else INK,
            linewidth=0,
            label=f"_rank {rank}",
        )
        axes.add_collection(outlines, autolim=False)
