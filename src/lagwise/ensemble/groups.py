"""Fits a model to the groups of a hierarchy, and validates the ways of reconciling with it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.core.limits import TINY
from lagwise.core.notices import Notice
from lagwise.core.progress import Monitor
from lagwise.core.sampling import sample
from lagwise.data.groups import Membership, group_names, grouped, schema_of_groups, summed
from lagwise.data.panel import Panel, by_target
from lagwise.ensemble.fit import fit_ensemble
from lagwise.ensemble.folds import VALIDATION_SERIES, ensemble_weights
from lagwise.forecasting import repairs
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.hierarchy import TRUST, Hierarchy
from lagwise.forecasting.history import rows_read, served
from lagwise.forecasting.plan import Plan
from lagwise.forecasting.prediction import at_latest_end, ending_together

# The ways of reconciling are validated at as many times as give so many forecasts, within these.
HIERARCHY_ORIGINS, HIERARCHY_TIMES = 6000, (4, 40)
ERRORS_OF_A_LEVEL = 4000


def with_hierarchy(
    fitted: Ensemble | PerSeries, earlier: Fitted, panel: Panel, plan: Plan, monitor: Monitor
) -> Fitted:
    """`earlier` is the same fit as it was before its newest fold."""
    horizon, schema = plan.steps_for(panel.schema)[-1], schema_of_groups(panel.schema)
    panel = ending_together(served(panel, fitted, []).in_id_order(), horizon, [])
    panel = panel.only(at_latest_end(panel))
    panel = repairs.repaired(plan.repairs.examined(panel))
    groups = Membership.of([group_names(panel, level) for level in panel.schema.hierarchy])
    if not groups.names:
        note = Notice(
            "no_effect", "data.hierarchy has no group of several series, so nothing is reconciled."
        )
        return replace(fitted, notes=[*fitted.notes, note])
    sums = summed(panel, panel.ends, groups, int(panel.lengths.max()), horizon)
    names = {name for spec in schema.channels for name in (spec.name, spec.source)}
    windows = {
        name: length for name, length in (plan.recipe.windows or {}).items() if name in names
    }
    # The user's bounds are those of one series.
    recipe = replace(plan.recipe, bounds=None, windows=windows or None)
    monitor.begin("fitting the groups")
    # Its training is no part of the curves and the checkpoints of the series' own.
    fit = fit_ensemble(Panel(schema, sums), replace(plan, recipe=recipe), Monitor())
    assert fit.earlier is not None
    hierarchy = Hierarchy(fit.ensemble, rows_read(fit.ensemble), np.ones(len(TRUST)) / len(TRUST))
    monitor.begin("reconciling")
    start = max(_trained_until(earlier), _trained_until(fit.earlier))
    weights = _weights(replace(hierarchy, model=fit.earlier), earlier, panel, start, horizon)
    return replace(fitted, hierarchy=replace(hierarchy, weights=weights))


def _trained_until(fitted: Fitted) -> float:
    """The time at which most series' training ended."""
    firsts = (next(iter(model.intervals.values())) for model in fitted.ensembles.values())
    return float(np.median([end for errors in firsts for end in errors.replay.ends.values()]))  # type: ignore[attr-defined]


def _weights(
    hierarchy: Hierarchy, fitted: Fitted, panel: Panel, start: float, horizon: int
) -> np.ndarray:
    """By the main target's errors from `start` on, in which each level counts alike."""
    panel = panel.sample(VALIDATION_SERIES)
    rows = (panel.ends.position - panel.nearest(np.array([start]))[:, 0]).max()
    count = np.clip(HIERARCHY_ORIGINS // len(panel.series), *HIERARCHY_TIMES)
    back = rows - sample(max(rows, 0), int(count))
    origins, _ = panel.ends.distinct_after(-back)
    origins = origins[origins.position >= 0]
    if not len(origins):
        return hierarchy.weights
    _, forecasts = fitted.ways(hierarchy, panel, origins)
    places, _ = by_target(fitted.outputs)[panel.schema.target]
    errors = np.nan_to_num(forecasts - panel.truth(origins, fitted.outputs))[:, :, places]
    times = panel.ticks(origins)
    levels = [grouped(panel, level)[0] for level in panel.schema.hierarchy]
    level_errors = [
        _of_level(errors, codes[origins.owner], times) for codes in (*levels, panel.ends.owner)
    ]
    horizons = min(rows / horizon, len(back)) * len(level_errors)
    return ensemble_weights(np.hstack(level_errors), horizons, hierarchy.weights)


def _of_level(errors: np.ndarray, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The errors of the groups' sums, by way of reconciling, scaled to a total size of 1."""
    sums = np.array(
        [
            pd.DataFrame(way_errors).groupby([groups, times]).sum().to_numpy().ravel()
            for way_errors in errors
        ]
    )
    # As many of each level, since the weights are fitted to a sample of them all.
    sums = sums[:, np.resize(sample(sums.shape[1], ERRORS_OF_A_LEVEL), ERRORS_OF_A_LEVEL)]
    return sums / max(np.abs(sums[0]).sum(), TINY)
