"""Prepares the end of each series for a forecast, with all that its reader should be warned of."""

import numpy as np

from lagwise.data.panel import Panel, by_target
from lagwise.design.holidays import holiday_warnings
from lagwise.design.reader import Reader
from lagwise.forecasting import history, repairs
from lagwise.forecasting.fitted import Ensemble, Fitted
from lagwise.forecasting.origin import ending_at, ending_together
from lagwise.forecasting.ranges import beyond
from lagwise.names import quoted
from lagwise.notices import Notice


def shortened(fitted: Fitted, panel: Panel) -> Panel:
    """Long series without the rows that a forecast from their ends does not read."""
    if panel.lengths.max() > history.SPARE_ROWS + history.rows_read(fitted):
        return Panel(panel.schema, history.recent(panel, fitted, spare=0))
    return panel


def cut(
    fitted: Fitted, panel: Panel, origin: object, warnings: list[Notice], together: bool = False
) -> Panel:
    """The series that can be forecast, each up to its origin. A hierarchy's end `together`."""
    panel = ending_at(panel, origin, warnings)
    if together or fitted.hierarchy:
        panel = ending_together(
            panel, max(by_target(fitted.outputs)[panel.schema.targets[0]][1]), warnings
        )
    return history.ready(panel, fitted, warnings)


def checked(fitted: Fitted, panel: Panel, warnings: list[Notice]) -> Panel:
    """The same series, repaired, with a warning of all that is unusual in them."""
    if fitted.robust:
        panel = repairs.repaired(repairs.examined(panel, warnings))
    for ensemble, part in fitted.parts(panel):
        found = _unseen_inputs(ensemble, part) + ensemble.interruptions.warnings(part)
        warnings += [warning for warning in found if warning not in warnings]
    warnings += holiday_warnings(fitted, panel, max(output.step for output in fitted.outputs))
    return panel


def _unseen_inputs(ensemble: Ensemble, panel: Panel) -> list[Notice]:
    """Names the known columns that leave training's range, and any others that go far beyond it."""
    horizon = max(o.step for o in ensemble.outputs if o.target == panel.schema.targets[0])
    reader, outside, far = Reader(panel, panel.ends), [], []
    for name, (low, high) in ensemble.ranges.items():
        spec = panel.specs[name]
        if spec.role == "known":
            values = reader.at_steps(name, np.arange(1, horizon + 1))
            outside += [spec.source] * bool(beyond(values, low, high).any())
        if spec.role != "target" and low < high:
            lags = np.arange(1 - horizon if spec.role == "known" else 1, 3)
            far += [spec.source] * bool((beyond(reader.values(name, lags), low, high) > 1).any())
    return [
        Notice(
            "out_of_range",
            f"Values of {quoted(column)} lie far outside those in training. The model reads them "
            "as less extreme, so the forecast may be off.",
        )
        if column in far
        else Notice(
            "out_of_range",
            f"Future values of {quoted(column)} lie outside those in training, so the forecast "
            "extrapolates and its intervals are wider.",
        )
        for column in dict.fromkeys(far + outside)
    ]
