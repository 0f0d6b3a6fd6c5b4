"""The look that all figures share. It is set on each figure, and never in matplotlib's rcParams."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lagwise.report.canvas import Canvas
from lagwise.report.lettering import font_families, literal
from lagwise.report.margins import fit_margins
from lagwise.report.notebook import ShownAxes, ShownFigure
from lagwise.report.ticks import NumberTicks

INK, MUTED, FAINT = "#1c2733", "#5c6b7a", "#e6ebf0"
BLUE, ORANGE, RED, GREY = "#1d63c4", "#d9730d", "#c62f3e", "#94a1ae"
# In inches. A half-width figure is also about right for a phone.
FULL_WIDTH, HALF_WIDTH = 10.0, 4.8
FONT_SIZE = 9.5
DOTS_PER_INCH = 150


@dataclass(frozen=True)
class Chart:
    """A figure with its words.

    On a phone a "half" chart fits as it is, a "full" one is laid out again, and a "map" scrolls.
    """

    name: str
    figure: Figure
    caption: str
    layout: Literal["half", "full", "map"] = "half"

    def __post_init__(self) -> None:
        fit_margins(self.figure)


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = ShownFigure((width, height), DOTS_PER_INCH, layout="none", facecolor="white")  # type: ignore[arg-type]
    Canvas(figure)
    shown = {"axes_class": ShownAxes}
    panels = list(figure.subplots(rows, columns, squeeze=False, subplot_kw=shown, **sharing).flat)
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
        axes.locator_params(nbins=5)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(NumberTicks())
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
    entries = {str(handle.get_label()): handle for handle in handles or drawn}
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="lower center",
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        prop={"family": font_families(), "size": FONT_SIZE},
        labelcolor=MUTED,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.2,
    )


def narrow_legend(figure: Figure) -> None:
    """Lay out a legend that is wider than its figure again, in two columns."""
    for legend in figure.legends[:]:
        if legend.get_window_extent().width > figure.bbox.width:
            legend.remove()
            figure.set_figheight(figure.get_figheight() + 0.05 * len(legend.texts))
            keys = [key for key in legend.legend_handles if key]
            for key, text in zip(keys, legend.texts, strict=True):
                key.set_label(text.get_text())
            add_legend(figure, keys, columns=2)
