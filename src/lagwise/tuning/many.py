"""Fits one series or many: a shared model, or one for each. A bad series is named and skipped."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lagwise.data.names import listing, quoted
from lagwise.data.panel import Panel
from lagwise.errors import LagwiseError
from lagwise.evaluation.baselines import naive_scale
from lagwise.evaluation.fitted import Fitted, PerSeries, Trained
from lagwise.tuning.fitting import LEAST_ROWS, fit_panel, require_rows
from lagwise.tuning.monitor import Monitor
from lagwise.tuning.parallel import spread
from lagwise.tuning.plan import Plan


def without_short(panel: Panel, warnings: list[str]) -> Panel:
    """Of many series, those with enough values to forecast from."""
    enough = panel.observed_counts() >= LEAST_ROWS
    if enough.all() or not enough.any():
        return panel
    short = listing(series.id for series in panel.only(~enough).series)
    warnings.append(f"Skipped series {short}: fewer than {LEAST_ROWS} observed values.")
    return panel.only(enough)


def fit_trained(panel: Panel, monitor: Monitor, plan: Plan) -> Trained:
    if plan.shared or panel.schema.id is None:
        return fit_panel(panel, plan, monitor)
    require_rows(panel, plan)
    singles = [Panel(panel.schema, [series]) for series in panel.series]
    results = spread(partial(_fit_or_reason, plan=plan), singles, plan.compute, monitor)
    ids, models, notes = [], [], []
    for series, result in zip(panel.series, results, strict=True):
        if isinstance(result, str):
            notes.append(f"Skipped series {quoted(series.id)}: {result}")
        else:
            ids.append(series.id)
            models.append(result)
            notes += [f"Series {quoted(series.id)}: {note}" for note in result.notes]
    if not models:
        raise LagwiseError(f"No series could be fitted. {notes[0]}")
    return PerSeries(ids, models, _mean_scaled_error(panel, results), notes)


def _mean_scaled_error(panel: Panel, results: Sequence[Fitted | str]) -> float | None:
    """The mean validation error of the series' models, each in its own series' scale."""
    target, errors = panel.schema.targets[0], []
    for series, model in zip(panel.series, results, strict=True):
        if isinstance(model, Fitted) and model.validation_error is not None:
            season = model.candidates.reaches[target].season
            (scale,) = naive_scale(Panel(panel.schema, [series]), target, season)
            errors.append(model.validation_error / scale if scale > 0 else 0.0)
    return float(np.mean(errors)) if errors else None


def _fit_or_reason(panel: Panel, monitor: Monitor, plan: Plan) -> Fitted | str:
    try:
        return fit_panel(panel, plan, monitor)
    except LagwiseError as error:
        return str(error)
