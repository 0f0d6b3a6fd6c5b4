"""The look that all figures share: their colours, sizes, margins, lettering and legends."""

import io
import math
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font, get_font_names
from matplotlib.ticker import Formatter

from lagwise.evaluation.scores import ROUNDING

INK, MUTED = "#1c2733", "#5c6b7a"
BLUE, ORANGE, RED, GREY = "#1d63c4", "#d9730d", "#c62f3e", "#94a1ae"
# In inches. A half-width figure is also about right for a phone.
FULL_WIDTH, HALF_WIDTH, PANEL_HEIGHT = 10.0, 4.8, 1.85
# In inches, around each panel: for a title, for three lines of ticks and labels, for the label
# beside the ticks, and for half of the last tick's text.
ROOM_ABOVE, ROOM_BELOW, ROOM_LEFT, ROOM_RIGHT = 0.3, 0.62, 0.36, 0.26
CSS_PIXELS_PER_INCH = 96
# The most characters in a label along the width of a figure, and along a panel's height.
LONG_LABEL, SHORT_LABEL = 40, 24
# In points. Rings, dashes and crosses must be larger than dots to be seen.
MARK_SIZE = 7
FEW_TICKS = 3
BAND_OPACITY = 0.22
# The place in the stack of a line that lies over the others.
ON_TOP = 3
SUFFIXES = {"M": 1e6, "B": 1e9, "T": 1e12}
# A suffix leaves at most three digits on either side of the point.
THOUSAND = 1000

# The first comes with matplotlib. The others are used if installed, for the scripts that it lacks.
KNOWN_FONTS = (
    "DejaVu Sans",
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Noto Sans Devanagari",
    "Noto Sans Thai",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Nirmala UI",
    "Arial Unicode MS",
)
FONTS = sorted(set(KNOWN_FONTS) & set(get_font_names()), key=KNOWN_FONTS.index)

STYLE_SHEET = Path(__file__).with_name("figures.mplstyle")
# rcParams is global, so two threads could otherwise restore each other's changes for good.
_RC_LOCK = threading.RLock()


# A figure, after its name in the page, in Python and in TensorBoard.
Chart = tuple[str, Figure]


class NotebookFigure(Figure):
    """Shows in a notebook. matplotlib's own figures do so only once pyplot has been used."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        self.savefig(file := io.BytesIO(), format="png", dpi="figure")
        return file.getvalue(), {"width": round(CSS_PIXELS_PER_INCH * self.get_figwidth())}


class NotebookAxes(Axes):
    figure: NotebookFigure

    def _repr_png_(self) -> Any:
        return self.figure._repr_png_()


class NumberTicks(Formatter):
    """As 0.25, 2024, 12,500, 35.5M or 1.5e-07. matplotlib's own put a factor in a far corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        size, gap = np.abs(values).max(initial=0), np.abs(np.diff(values)).min(initial=np.inf)
        # A number of four digits may be a year, which takes no comma.
        form, suffix, unit = ",.12g" if size >= 10_000 else ".12g", "", 1.0
        for letter, large in SUFFIXES.items():
            if size / THOUSAND < large <= min(size, THOUSAND * gap):
                suffix, unit = letter, large
        # Sums of steps miss 0 by a rounding error.
        return [f"{x / unit:{form}}{suffix}" if abs(x) > ROUNDING * size else "0" for x in values]


@contextmanager
def report_style() -> Iterator[None]:
    """What is made within it keeps the look, whenever it is drawn."""
    with _RC_LOCK, rc_context({"font.family": FONTS}, STYLE_SHEET):
        yield


def new_figure(width: float, rows: int = 1, columns: int = 1, **sharing: Any) -> Figure:
    # The title, the axis and the legend take about as much room as one more panel.
    size = (width, PANEL_HEIGHT * (rows + 1))
    figure = NotebookFigure(size, layout="none")  # type: ignore[arg-type]
    FigureCanvasAgg(figure)
    figure.subplots(rows, columns, subplot_kw={"axes_class": NotebookAxes}, **sharing)
    for axes in figure.axes:
        axes.locator_params(nbins=5)
        format_ticks(axes, NumberTicks())
    return figure


def new_axes(width: float, title: str = "", x: str = "", y: str = "") -> NotebookAxes:
    """The only panel of a new figure."""
    (axes,) = new_figure(width).axes
    name_axes(axes, title, x, y)
    return axes  # type: ignore[return-value]


def name_axes(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    """Any of these may hold users' text. The fonts are named, since the axes may be a caller's."""
    axes.set_title(literal(title), loc="left", family=FONTS)
    axes.set_xlabel(literal(x), family=FONTS)
    axes.set_ylabel(literal(y, SHORT_LABEL), family=FONTS)


def format_ticks(axes: Axes, form: Formatter | str) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(form)


def count_along_x(axes: Axes) -> None:
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def lay_out(figure: Figure) -> None:
    """Add the legend in as few rows as fit, and make room for the lettering.

    Constrained layout would make a report a third slower.
    """
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    legend_height = 0.0
    for lines in range(1, len(entries) + 1):
        figure.legends.clear()
        columns = math.ceil(len(entries) / lines)
        legend = figure.legend(entries.values(), entries, loc="lower center", ncols=columns)
        extent = legend.get_window_extent()
        legend_height = extent.y1 / figure.dpi
        if extent.width < figure.bbox.width:
            break
    ticks = (label for axes in figure.axes for label in axes.get_yticklabels())
    tick_width = max(label.get_window_extent().width for label in ticks) / figure.dpi
    width, height = figure.get_size_inches()
    rows = figure.axes[0].get_gridspec().nrows  # type: ignore[union-attr]
    between = ROOM_ABOVE + ROOM_BELOW
    figure.subplots_adjust(
        left=(ROOM_LEFT + tick_width) / width,
        right=1 - ROOM_RIGHT / width,
        bottom=(legend_height + ROOM_BELOW) / height,
        top=1 - ROOM_ABOVE / height,
        hspace=between / ((height - legend_height) / rows - between),
    )


def literal(text: object, most: int = LONG_LABEL) -> str:
    """One line that matplotlib draws as it reads: never as mathematics, and with no warning."""
    line = " ".join(str(text).split())
    if len(line) > most:
        # The middle goes, since the names of inputs differ at their ends.
        line = f"{line[: (most - 1) // 2]}…{line[-(most // 2) :]}"
    return "".join(letter if _has_glyph(letter) else "□" for letter in line).replace("$", r"\$")


def on_two_lines(text: str, width: int = SHORT_LABEL) -> str:
    first, *rest = textwrap.wrap(text, width) or [""]
    return "\n".join(literal(line, width) for line in (first, " ".join(rest)) if line)


@cache
def _has_glyph(letter: str) -> bool:
    fonts = (get_font(findfont(FontProperties(family=[name]))) for name in FONTS)
    return any(font.get_char_index(ord(letter)) for font in fonts)
