"""Fits one series or many: a shared model, or one for each. A bad series is named and skipped."""

from dataclasses import replace
from functools import partial
from statistics import fmean

import numpy as np

from lagwise.core.deadline import time_allowed
from lagwise.core.errors import CannotWrite, LagwiseError
from lagwise.core.notices import Notice, gathered, skipped
from lagwise.core.parallel import spread
from lagwise.core.progress import Monitor
from lagwise.data.panel import Panel
from lagwise.ensemble.calibration import dependence_of
from lagwise.ensemble.effort import fit_in_time
from lagwise.ensemble.fit import Fit, fit_ensemble
from lagwise.ensemble.groups import with_hierarchy
from lagwise.evaluation.scores import naive_scale
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.history import without_short
from lagwise.forecasting.new_series import NewSeries, launches_in
from lagwise.forecasting.plan import Plan


def fit_panel(panel: Panel, monitor: Monitor, plan: Plan) -> Fitted:
    if panel.schema.hierarchy and not plan.recipe.validate:
        raise LagwiseError("data.hierarchy is reconciled by validation: set recipe.validate=true.")
    with time_allowed(plan.time_limit):
        return fit_in_time(partial(_fit_panel, panel, monitor), plan)


def _fit_panel(panel: Panel, monitor: Monitor, plan: Plan) -> Fitted:
    """Series with too few values for a model are not learned from."""
    whole = panel
    panel = without_short(panel, [])
    launches = launches_in(ordered := panel.in_id_order())
    plan = replace(plan, launches=bool(launches))
    fitted, fits = _fit_models(panel, monitor, plan)
    with np.errstate(over="ignore", invalid="ignore"):
        dependence = dependence_of(fitted, ordered, [fit.errors for fit in fits])
    fitted = replace(fitted, dependence=dependence)
    if panel.schema.id is None:
        return fitted
    new_series = NewSeries.learn(ordered, launches, fitted.outputs, plan.bounds(panel))
    fitted = replace(fitted, new_series=new_series)
    if not (models := [fit.earlier for fit in fits if fit.earlier]):
        return fitted
    earlier = replace(fitted, models=models) if isinstance(fitted, PerSeries) else models[0]
    return with_hierarchy(fitted, replace(earlier, new_series=new_series), whole, plan, monitor)


def _fit_models(
    panel: Panel, monitor: Monitor, plan: Plan
) -> tuple[Ensemble | PerSeries, list[Fit]]:
    if plan.shared or panel.schema.id is None:
        fit = fit_ensemble(panel, plan, monitor)
        if plan.compute.jobs != 1 or plan.compute.ray is not None:
            fit.ensemble.notes.append(
                Notice(
                    "no_effect",
                    "trainer.jobs and trainer.ray have no effect on a single fit. They spread the "
                    "series of shared=false, a backtest's refits, and the batches of a large "
                    "table.",
                )
            )
        return fit.ensemble, [fit]
    plan.require_rows(panel)
    singles = [Panel(panel.schema, [series]) for series in panel.series]
    results = spread(partial(_fit_or_reason, plan=plan), singles, plan.compute, monitor)
    fits, reasons, errors = {}, {}, []
    for series, single, result in zip(panel.series, singles, results, strict=True):
        if isinstance(result, str):
            reasons[series.id] = result
            continue
        fits[series.id] = result
        if (error := result.ensemble.validation_error) is not None:
            # Errors of several series compare only in each one's own scale.
            # With several targets they are in it already.
            (scale,) = (
                [1] if single.schema.targets[1:] else naive_scale(single, single.schema.target)
            )
            errors.append(error / scale if scale > 0 else 0.0)
    failures = skipped(reasons)
    if not fits:
        raise LagwiseError(f"No series could be fitted. {failures[0]}")
    notes = gathered(
        note if note.series else note.within("Series {series}: ", [id])
        for id, fit in fits.items()
        for note in fit.ensemble.notes
    )
    models = [fit.ensemble for fit in fits.values()]
    error = fmean(errors) if errors else None
    return PerSeries([*fits], models, error, failures + notes), [*fits.values()]


def _fit_or_reason(panel: Panel, monitor: Monitor, plan: Plan) -> Fit | str:
    try:
        return fit_ensemble(panel, plan, monitor)
    except CannotWrite:
        raise
    except LagwiseError as error:
        return str(error)
