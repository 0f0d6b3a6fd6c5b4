"""Fits one series or many: a shared model, or one for each. A bad series is named and skipped."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lagwise.data.names import quoted
from lagwise.data.panel import Panel
from lagwise.errors import CannotWrite, LagwiseError
from lagwise.evaluation.naive import naive_scale
from lagwise.fitting.ensemble import fit_ensemble
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.history import without_short
from lagwise.forecasting.new_series import NewSeries
from lagwise.runtime.monitor import Monitor
from lagwise.runtime.parallel import spread
from lagwise.settings.plan import Plan


def fit_panel(panel: Panel, monitor: Monitor, plan: Plan) -> Fitted:
    """Series with too few values for a model are not learned from."""
    panel = without_short(panel, [])
    fitted = _fit_models(panel, monitor, plan)
    if panel.schema.id is None:
        return fitted
    new_series = NewSeries.learn(panel.in_id_order(), fitted.outputs, plan.bounds(panel))
    return replace(fitted, new_series=new_series)


def _fit_models(panel: Panel, monitor: Monitor, plan: Plan) -> Ensemble | PerSeries:
    if plan.shared or panel.schema.id is None:
        ensemble = fit_ensemble(panel, plan, monitor)
        if plan.compute.jobs != 1 or plan.compute.ray is not None:
            ensemble.notes.append(
                "trainer.jobs and trainer.ray have no effect on a single fit. They spread the "
                "series of shared=false, and a backtest's refits."
            )
        return ensemble
    plan.require_rows(panel)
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


def _mean_scaled_error(panel: Panel, results: Sequence[Ensemble | str]) -> float | None:
    """The mean validation error of the series' models, each in its own series' scale."""
    target, errors = panel.schema.targets[0], []
    for series, model in zip(panel.series, results, strict=True):
        if isinstance(model, Ensemble) and model.validation_error is not None:
            (scale,) = naive_scale(Panel(panel.schema, [series]), target)
            errors.append(model.validation_error / scale if scale > 0 else 0.0)
    return float(np.mean(errors)) if errors else None


def _fit_or_reason(panel: Panel, monitor: Monitor, plan: Plan) -> Ensemble | str:
    try:
        return fit_ensemble(panel, plan, monitor)
    except CannotWrite:
        raise
    except LagwiseError as error:
        return str(error)
