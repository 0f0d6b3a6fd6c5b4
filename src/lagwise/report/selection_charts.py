"""The selector's error against the number of inputs (Tikka and Hollmén, 2008, Figure 3)."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagwise.report.findings import Findings
from lagwise.report.style import (
    BLUE,
    GREY,
    HALF_WIDTH,
    INK,
    ORANGE,
    Chart,
    add_legend,
    count_along_x,
    name_axes,
    new_figure,
)
from lagwise.selection.result import Selection


def error_path_charts(findings: Findings) -> Iterator[Chart]:
    for step, selection in findings.explanation.selections.items():
        if np.isfinite(selection.validation_error).sum() > 1:
            caption = f"At step {step} the selector's error is shown for each number of inputs."
            if selection.threshold is not None:
                caption = (
                    f"At step {step}, SISAL's error is least with {selection.best} of "
                    f"{len(selection.ranking)} inputs, and under its threshold with "
                    f"{selection.sparse}. The model takes the first {selection.kept}."
                )
            yield Chart(f"error_path_step_{step}", _error_path(selection, step), caption)


def _error_path(selection: Selection, step: int) -> Figure:
    figure, (axes,) = new_figure(HALF_WIDTH, 3.4)
    errors = selection.validation_error
    axes.plot(errors, color=BLUE, linewidth=1.8, label="validation")
    if len(selection.training_error):
        axes.plot(selection.training_error, color=GREY, linewidth=1.3, zorder=1, label="training")
    marks = [("kept", selection.kept, INK)]
    if selection.threshold is not None and selection.sparse and selection.best:
        axes.axhline(
            selection.threshold, color=ORANGE, linewidth=1, linestyle="--", label="threshold"
        )
        marks = [("least error", selection.best, INK), ("sparse set", selection.sparse, ORANGE)]
        _zoom(axes, selection, selection.threshold, selection.sparse)
    for place, (name, size, colour) in enumerate(marks):
        # The second mark is smaller, so that both show when the two sets are one.
        axes.plot(size, errors[size], "o", color=colour, markersize=8 - 2.5 * place, label=name)
    count_along_x(axes)
    name_axes(axes, f"Error path at step {step}", "number of inputs", "MSE, standardised")
    add_legend(figure, columns=3)
    return figure


def _zoom(axes: Axes, selection: Selection, threshold: float, sparse: int) -> None:
    """The error with hardly any inputs would flatten the part where the choice is made."""
    low = selection.training_error.min(initial=selection.validation_error.min())
    high = max(selection.validation_error[max(sparse // 3, 1) :].max(), 2 * threshold - low)
    if high > low * (1 + 1e-6) + 1e-12:
        axes.set_ylim(low - 0.06 * (high - low), high + 0.1 * (high - low))
