"""Errors against the number of inputs: the model's, and the selector's."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagwise.names import counted
from lagwise.report.findings import Findings
from lagwise.report.style import (
    BLUE,
    FULL_WIDTH,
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
from lagwise.selection.base import Selection


def error_by_inputs_chart(findings: Findings) -> Iterator[Chart]:
    """The price of pruning."""
    explanation, curve = findings.explanation, findings.explanation.model.error_by_inputs
    if curve is None or explanation.member is None:
        return
    inputs, errors = curve[np.isfinite(curve).all(axis=1)].T
    if len(inputs) < 2:
        return
    read = [len(own) for one in explanation.member.trained for _, own in one.used()]
    kept = float(np.mean(read))
    figure, (axes,) = new_figure(FULL_WIDTH, 3.1)
    axes.plot(inputs, errors, "o-", color=BLUE, linewidth=1.8, markersize=4, label="validation")
    axes.axhline(errors[-1], color=GREY, linewidth=1, linestyle="--", label="unpruned")
    axes.axvline(kept, color=ORANGE, linewidth=1.2, label="saved model")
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


def error_path_charts(findings: Findings) -> Iterator[Chart]:
    """After Tikka and Hollmén (2008), Figure 3."""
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


def _error_path(selection: Selection, step: int) -> Figure:
    figure, (axes,) = new_figure(HALF_WIDTH, 3.4)
    errors = selection.validation_error
    axes.plot(errors, color=BLUE, linewidth=1.8, label="validation")
    if len(selection.training_error):
        axes.plot(selection.training_error, color=GREY, linewidth=1.3, zorder=1, label="training")
    marks = [("selected", selection.kept, INK)]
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
