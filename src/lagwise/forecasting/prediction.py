"""One forecast from the end of each series, with all that its reader should be warned of."""

import numpy as np
import pandas as pd

from lagwise.data.names import listing
from lagwise.data.panel import Panel
from lagwise.design.holidays import holiday_warnings
from lagwise.forecasting import history, repairs
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.origin import ending_at
from lagwise.forecasting.request import Request
from lagwise.forecasting.tables import forecast_table
from lagwise.runtime.progress import begin_stage


def predict(
    fitted: Fitted, panel: Panel, origin: object, request: Request, warnings: list[str]
) -> pd.DataFrame:
    return predict_prepared(fitted, prepared(fitted, panel, origin, warnings), request)


def predict_prepared(fitted: Fitted, panel: Panel, request: Request) -> pd.DataFrame:
    begin_stage("forecasting")
    if panel.lengths.max() > history.SPARE_ROWS + history.rows_read(fitted):
        panel = Panel(panel.schema, history.recent(panel, fitted, spare=0))
    values = fitted.forecast(panel, panel.ends, request)
    return forecast_table(panel, panel.ends, fitted.outputs, values)


def prepared(fitted: Fitted, panel: Panel, origin: object, warnings: list[str]) -> Panel:
    """The series that can be forecast, each cut at its origin, checked and repaired."""
    panel = history.ready(ending_at(panel, origin, warnings), fitted, warnings)
    if fitted.robust:
        unexamined = np.array([one.disturbances is None for one in panel.series])
        panel = repairs.examined(panel)
        warnings += repairs.describe(panel.only(unexamined)) if unexamined.any() else []
        panel = repairs.repaired(panel)
    warnings += _unseen_inputs(fitted, panel)
    warnings += holiday_warnings(fitted, panel, max(output.step for output in fitted.outputs))
    return panel


def _unseen_inputs(fitted: Fitted, panel: Panel) -> list[str]:
    """Names the explanatory columns whose newest or future values lie far outside training's."""
    ensembles, unseen = fitted.ensembles, dict[str, None]()
    horizon = max(output.step for output in fitted.outputs)
    for one in panel.series:
        for name, (low, high) in ensembles.get(None, ensembles.get(one.id)).ranges.items():  # type: ignore[union-attr]
            if panel.specs[name].role != "target" and low < high:
                first, last = one.containing(name, [one.length - 1, one.length + horizon - 1])
                values = one.channels[name].values[max(first - 1, 0) : max(last + 1, 0)]
                if ((values < 2 * low - high) | (values > 2 * high - low)).any():
                    unseen[panel.specs[name].source] = None
    if not unseen:
        return []
    return [
        f"Values of {listing(unseen)} lie far outside those in training. The model reads them as "
        "less extreme, so the forecast may be off."
    ]
