"""The look that all figures share. It is set on each figure, and never in matplotlib's rcParams."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.report.lettering import font_families, literal

INK, MUTED, FAINT = "#1c2733", "#5c6b7a", "#e6ebf0"
BLUE, ORANGE, GREY = "#1d63c4", "#d9730d", "#94a1ae"
# In inches. A half-width figure is also about right for a phone.
FULL_WIDTH, HALF_WIDTH = 10.0, 4.8
FONT_SIZE = 9.5


@dataclass(frozen=True)
class Chart:
    """A figure with its words.

    On a phone a "half" chart fits as it is, a "full" one is laid out again, and a "map" scrolls.
    """

    name: str
    figure: Figure
    caption: str
    layout: Literal["half", "full", "map"] = "half"


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in panels:
        axes.set_facecolor("white")
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color(GREY)
        axes.set_axisbelow(True)
        axes.grid(axis="y", color=FAINT, linewidth=0.8)
        axes.tick_params(
            color=GREY, labelcolor=MUTED, labelsize=FONT_SIZE, labelfontfamily=font_families()
        )
        axes.tick_params(axis="y", length=0)
        axes.ticklabel_format(useOffset=False, scilimits=(-4, 7))
        axes.locator_params(nbins=5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set(color=MUTED, size=FONT_SIZE)
    return figure, panels


def name_axes(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Any of these may hold users' text."""
    font: dict[str, Any] = {"family": font_families(), "color": MUTED, "size": FONT_SIZE}
    # A given height spares matplotlib a slow search for one.
    axes.set_title(literal(title, 48), loc="left", y=1.0, family=font["family"], color=INK, size=11)
    axes.set_xlabel(literal(x), **font)
    axes.set_ylabel(literal(y, 24), **font)


def count_along_x(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def add_legend(figure: Figure, handles: Sequence[Artist] = (), columns: int = 4) -> None:
    """Below the panels. By default it has one entry for each label in them."""
    drawn = [h for axes in figure.axes for h in axes.get_legend_handles_labels()[0]]
    entries = {handle.get_label(): handle for handle in handles or drawn}
    figure.legend(
        handles=list(entries.values()),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE,
        labelcolor=MUTED,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.2,
    )
