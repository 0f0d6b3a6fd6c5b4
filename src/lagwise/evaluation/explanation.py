"""Splits forecasts among their drivers, by forecasting again with some of them as usual.

The shares are asymmetric Shapley values (Frye, Rowat and Feige, 2020), sampled in one order and
its reverse. That is exact where no more than two drivers of a tier interact.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage, counting
from lagwise.data.panel import Panel, by_target
from lagwise.evaluation.drivers import USUAL_LEVEL, Driver, Drivers
from lagwise.forecasting import history
from lagwise.forecasting.fitted import Ensemble, Fitted
from lagwise.forecasting.member import Member
from lagwise.forecasting.pipelines import within
from lagwise.forecasting.request import Request
from lagwise.forecasting.tables import forecast_table

RECONCILIATION = "agreeing with the groups"
# Gives the (series, outputs) forecasts with only some drivers at work.
Forecast = Callable[[frozenset[Driver]], np.ndarray]


def explain(fitted: Fitted, panel: Panel, point: str, warnings: list[Notice]) -> pd.DataFrame:
    """A row for each driver of each row of the forecast from a `prepared` panel."""
    begin_stage("explaining")
    request = Request(point="mean" if fitted.hierarchy else point)
    # No more than a model file keeps, so that a saved model finds the same things usual.
    panel = Panel(panel.schema, history.recent(panel, fitted))
    parts = [
        (part, _contributions(ensemble, part, request, warnings))
        for ensemble, part in fitted.parts(panel)
    ]
    if (new := panel.only(fitted.new(panel, panel.ends))).series:
        parts.append((new, {USUAL_LEVEL: fitted.unreconciled(new, new.ends, request)}))
    if fitted.hierarchy:
        parts.append((panel, {RECONCILIATION: fitted.reconciled(panel, panel.ends)[1]}))
    rows = forecast_table(panel, panel.ends, fitted.outputs, {})
    rows_of_series = rows.index.to_numpy().reshape(len(panel.series), -1)
    places = dict(zip(panel.series, rows_of_series, strict=True))
    tables = []
    for part, named in parts:
        index = np.hstack([places[series] for series in part.series])
        tables += [
            pd.DataFrame({"driver": name, "contribution": values.ravel()}, index)
            for name, values in named.items()
        ]
    drivers = pd.concat(tables).dropna().sort_index(kind="stable")
    return rows.take(drivers.index).assign(**drivers).reset_index(drop=True)


def shares(forecast: Forecast, tiers: Sequence[Sequence[Driver]]) -> dict[Driver, np.ndarray]:
    """What each driver adds to the forecast. Together they lead from none of them to all."""
    added: dict[Driver, np.ndarray] = {}
    earlier = frozenset[Driver]()
    for tier in counting(tiers, "groups of drivers"):
        for order in (tier, tier[::-1]):
            for place, driver in enumerate(order):
                before = earlier.union(order[:place])
                change = forecast(before | {driver}) - forecast(before)
                added[driver] = added.get(driver, 0) + change / 2
        earlier = earlier.union(tier)
    return added


def _partial_forecasts(ensemble: Ensemble, drivers: Drivers) -> Forecast:
    """Gives an ensemble's forecasts with only some drivers at work.

    The members keep the weights that they have in the real forecast. One is not run again for a
    column that it does not read.
    """
    real, everything = drivers.panel, frozenset(chain(*drivers.tiers))
    blends = [ensemble.blend(target, real, real.ends) for target in by_target(ensemble.outputs)]
    unread, made = {}, {}
    for member in ensemble.members:
        panel = Panel(real.schema, real.series)
        forecast = member.forecast(panel, panel.ends, ensemble.bounds)
        read = {panel.specs[name].source for name in panel.channels_read}
        unread[member] = {d for d in everything if d.kind == "column" and d.name not in read}
        made[member, everything - unread[member]] = forecast

    @cache
    def with_only(active: frozenset[Driver]) -> np.ndarray:
        panel = drivers.only(active)

        def of_member(member: Member) -> np.ndarray:
            if (key := (member, active - unread[member])) not in made:
                made[key] = member.forecast(panel, panel.ends, ensemble.bounds)
            return made[key]

        averages = []
        for blend in blends:
            forecasts = [of_member(member)[:, blend.places] for member in blend.members]
            with np.errstate(over="ignore", invalid="ignore"):
                averages.append(blend.average(forecasts))
        return within(np.hstack(averages), ensemble.outputs, ensemble.bounds)

    return with_only


def _contributions(
    ensemble: Ensemble, panel: Panel, request: Request, warnings: list[Notice]
) -> dict[str, np.ndarray]:
    """Each driver's, as (series, outputs), with NaN where it is not one of that output's."""
    whole = rest = ensemble.unreconciled(panel, panel.ends, request)[0]
    # Splitting a costly member among the drivers would take dozens of its forecasts.
    costly = dict.fromkeys(member.description for member in ensemble.members if member.costly)
    if costly:
        ensemble = ensemble.without_costly()
        (rest,) = ensemble.unreconciled(panel, panel.ends, request)
    drivers = Drivers(ensemble, panel)
    warnings += [warning for warning in drivers.warnings() if warning not in warnings]
    added = shares(_partial_forecasts(ensemble, drivers), drivers.tiers)
    if (over := ensemble.interruptions.over(panel, panel.ends, ensemble.outputs)).any():
        others = Drivers(ensemble, ensemble.interruptions.removed(panel))
        for driver, share in shares(_partial_forecasts(ensemble, others), drivers.tiers).items():
            added[driver][over] = share[over]
    # With the step from the members' average to the median or the mean.
    named = {USUAL_LEVEL: rest - sum(added.values())}
    if not np.isfinite(named[USUAL_LEVEL]).all():
        raise LagwiseError("The forecast cannot be explained: the model overflows on usual values.")
    for driver, values in added.items():
        for target, (places, _) in by_target(ensemble.outputs).items():
            total = named.setdefault(drivers.label(driver, target), np.full_like(rest, np.nan))
            total[:, places] = np.nan_to_num(total[:, places]) + values[:, places]
    if costly:
        named[" and ".join(costly).removeprefix("the ")] = whole - rest
    return named
