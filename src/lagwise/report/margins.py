"""Room for a figure's lettering. matplotlib's layout engines take as long as the drawing."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from lagwise.report.ticks import DateTicks

# In points: a line of a label, a title, the ticks with their labels, and the space between things.
LINE, TITLE, TICKS, GAP = 13, 20, 21, 5
# The last tick's label may reach so far beyond its panel.
OVERHANG = 16


def fit_margins(figure: Figure) -> None:
    """Fit a grid of panels between its title and its legend, and place the axes' labels."""
    panels, points = figure.axes, 72 / figure.dpi
    rows, columns = panels[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    ticks = (label.get_window_extent().width for axes in panels for label in axes.get_yticklabels())
    beside = max(ticks, default=0) * points + 2 * GAP
    # Dates take two lines.
    below = TICKS + LINE * isinstance(panels[-1].xaxis.get_major_formatter(), DateTicks)
    for axes in panels:
        axes.xaxis.set_label_coords(
            0.5, 0, offset_copy(axes.transAxes, figure, 0, -below, "points")
        )
        axes.yaxis.set_label_coords(
            0, 0.5, offset_copy(axes.transAxes, figure, -beside, 0, "points")
        )

    title = TITLE if panels[0].get_title("left") else GAP
    legend = sum(one.get_window_extent().y1 for one in figure.legends) * points
    left, top = beside + LINE * bool(panels[0].get_ylabel()), title + TITLE * len(figure.texts)
    bottom = legend + below + LINE * _label_lines(panels[-columns:]) + GAP
    between = below + LINE * _label_lines(panels[:-columns]) + title
    width, height = figure.get_size_inches() * 72
    panel_width = (width - left - OVERHANG * columns) / columns
    panel_height = (height - top - bottom - between * (rows - 1)) / rows
    figure.subplots_adjust(
        left=left / width,
        right=1 - OVERHANG / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=OVERHANG / panel_width,
        hspace=between / panel_height,
    )


def _label_lines(panels: Iterable[Axes]) -> int:
    return max((len(axes.get_xlabel().splitlines()) for axes in panels), default=0)
