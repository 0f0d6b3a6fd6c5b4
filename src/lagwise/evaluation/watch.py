"""How a model has done on the rows that came after its fit."""

from itertools import compress

import numpy as np
import pandas as pd

from lagwise.core.notices import Notice
from lagwise.data.gaps import quotient
from lagwise.data.panel import Origins, Panel, by_target
from lagwise.data.schema import Schema
from lagwise.data.series import Series
from lagwise.evaluation.backtest import Backtest, evaluate
from lagwise.evaluation.scores import naive_scale
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Ensemble, Fitted
from lagwise.forecasting.history import main_horizon
from lagwise.forecasting.request import MEDIAN, Request


def last_forecasts(
    fitted: Fitted, panel: Panel, seen: np.ndarray, request: Request
) -> Backtest | None:
    """From the end of the rows that were `seen` of each series, and from each horizon after it."""
    wanted = (seen > 0) & (seen < panel.lengths) & fitted.covers(panel)
    if not wanted.any():
        return None
    panel, seen = panel.only(wanted), seen[wanted]
    origins = Origins.between(seen - 1, panel.lengths - 1, main_horizon(panel, fitted.outputs))
    if np.isnan(panel.truth(origins, fitted.outputs)).all():
        return None
    return evaluate(fitted, panel.until(seen), panel, origins, request)


def decline(fitted: Fitted, panel: Panel, seen: np.ndarray) -> list[Notice]:
    """A warning if the first target's newest errors are clearly larger than those of validation.

    The rows of earlier updates count too, so that rows which come one by one are judged together.
    """
    target = panel.schema.target
    horizon = main_horizon(panel, fitted.outputs)
    by_id = fitted.ensembles
    models = [by_id.get(None) or by_id.get(series.id) for series in panel.series]
    wanted = (seen > 0) & [bool(model and model.validation_error) for model in models]
    if not (wanted & (seen < panel.lengths)).any():
        return []
    panel, seen = panel.only(wanted), seen[wanted]
    ensembles = list(filter(None, compress(models, wanted)))
    # Models of the first releases have intervals of another kind.
    intervals = (model.intervals.get(target) for model in ensembles)
    distributions = [found if isinstance(found, Distribution) else None for found in intervals]
    frequency, alarm = panel.schema.frequency, ensembles[0].alarm
    rows = max(alarm.horizons * horizon, alarm.min_rows, *frequency.seasons)
    trained = list(map(_trained_rows, distributions, panel.series, seen))
    most = alarm.max_costly_origins if fitted.costly else alarm.max_origins
    first = np.maximum(trained, panel.lengths - rows).clip(1) - 1
    stop = np.where(seen < panel.lengths, panel.lengths - 1, 0)
    origins = Origins.between(first, stop, most=most)
    if not len(origins := origins[~fitted.new(panel, origins)]):
        return []

    places, steps = by_target(fitted.outputs)[target]
    known = fitted.repairs.as_of(panel, origins)
    errors = np.abs(fitted.unreconciled(*known, MEDIAN)[0] - panel.truth(origins, fitted.outputs))
    usual = np.array([model.validation_error for model in ensembles])
    if _in_naive_scale(fitted, distributions[0], panel.schema):
        usual = usual * naive_scale(panel.until(seen), target)
    ratios = quotient(errors[:, places], usual[origins.owner, None])
    if not (scored := ~np.isnan(ratios)).any():
        return []
    # The error at each time, which several origins forecast, counts once.
    back = (panel.lengths[origins.owner] - origins.position)[:, None] - steps
    both = pd.DataFrame({"capped": ratios[scored].clip(max=alarm.max_error), "all": ratios[scored]})
    by_time = both.groupby(back[scored]).mean()
    capped, ratio = by_time.mean()
    # What one error gives the logarithm of a mean error, given how alike neighbours are. A model
    # that does not know is taken to have one independent normal error in each horizon.
    noise = [found.adaptation.noise for found in distributions if found]
    variance = np.mean(noise or (np.pi / 2 - 1) * horizon)
    # Further series add little evidence, as they share their times.
    spread = (variance / len(by_time) / len(np.unique(origins.owner)) ** 0.25) ** 0.5
    threshold = max(alarm.error_ratio, np.exp(alarm.standard_errors * spread))
    if not capped > threshold:
        return []
    return [
        Notice(
            "worse",
            "The model is clearly worse than at its validation: over the newest "
            f"{frequency.duration(int(np.ptp(by_time.index)) + 1)} its errors were {ratio:,.1f} "
            "times as large. Check the new rows and, if they are right, fit again.",
        )
    ]


def _trained_rows(distribution: Distribution | None, series: Series, seen: int) -> int:
    """How many of a series' rows its model was trained on. If it does not say, all `seen`."""
    if not distribution or (end := distribution.replay.ends.get(str(series.id))) is None:
        return seen
    return series.grid.nearest(np.array([end], series.grid.ticks([0]).dtype))[0] + 1


def _in_naive_scale(fitted: Fitted, distribution: Distribution | None, schema: Schema) -> bool:
    """Whether validation scaled its errors as MASE does, as with several series or targets."""
    if schema.targets[1:]:
        return True
    if distribution:
        return len(distribution.replay.ends) > 1
    return schema.id is not None and isinstance(fitted, Ensemble)
