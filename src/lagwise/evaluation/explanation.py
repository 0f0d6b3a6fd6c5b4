"""Splits forecasts among their drivers, by forecasting again with some of them as usual.

The shares are asymmetric Shapley values (Frye, Rowat and Feige, 2020), sampled in one order and
its reverse. That is exact where no more than two drivers of a tier interact.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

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


def explain(fitted: Fitted, panel: Panel, point: str, warnings: list[Notice]) -> pd.DataFrame:
    """A row for each driver of each row of the forecast from a `prepared` panel."""
    begin_stage("explaining")
    point = "mean" if fitted.hierarchy else point
    # No more than a model file keeps, so that a saved model finds the same things usual.
    panel = Panel(panel.schema, history.recent(panel, fitted))
    parts = [_table(ensemble, part, point, warnings) for ensemble, part in fitted.parts(panel)]
    further = []
    if (new := fitted.new(panel, panel.ends)).any():
        subset = panel.only(new)
        further.append(
            (subset, USUAL_LEVEL, fitted.unreconciled(subset, subset.ends, Request(point=point)))
        )
    if fitted.hierarchy:
        further.append((panel, RECONCILIATION, fitted.reconciled(panel, panel.ends)[1]))
    for subset, driver, values in further:
        rows = forecast_table(subset, subset.ends, fitted.outputs, {})
        parts.append(rows.assign(driver=driver, contribution=values.ravel()))
    table = pd.concat(parts, ignore_index=True)
    if not further:
        return table
    places = {series.id: place for place, series in enumerate(panel.series)}
    targets = table["target"].factorize()[0] if "target" in table else 0 * table["step"]
    order = np.lexsort((table["step"], targets, table["id"].map(places)))
    return table.iloc[order].reset_index(drop=True)


def shares(
    forecast: Callable[[frozenset[Driver]], np.ndarray], tiers: Sequence[Sequence[Driver]]
) -> dict[Driver, np.ndarray]:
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


class _Forecasts:
    """An ensemble's forecasts with only some drivers at work.

    The members keep the weights that they have in the real forecast. One is not run again for a
    column that it does not read.
    """

    def __init__(self, ensemble: Ensemble, drivers: Drivers) -> None:
        self._ensemble, self._drivers = ensemble, drivers
        real, targets = drivers.panel, by_target(ensemble.outputs)
        self._blends = {target: ensemble.blend(target, real, real.ends) for target in targets}
        self._unread: dict[Member, frozenset[Driver]] = {}
        self._made: dict[tuple[Member, frozenset[Driver]], np.ndarray] = {}
        everything = frozenset(driver for tier in drivers.tiers for driver in tier)
        for member in ensemble.members:
            panel = Panel(drivers.panel.schema, drivers.panel.series)
            forecast = member.forecast(panel, panel.ends, ensemble.bounds)
            read = {panel.specs[name].source for name in panel.channels_read}
            unread = frozenset(d for d in everything if d.kind == "column" and d.name not in read)
            self._unread[member], self._made[member, everything - unread] = unread, forecast

    def with_only(self, active: frozenset[Driver]) -> np.ndarray:
        ensemble, panel, ready = self._ensemble, self._drivers.only(active), {}
        for member, unread in self._unread.items():
            if (key := (member, active - unread)) not in self._made:
                self._made[key] = member.forecast(panel, panel.ends, ensemble.bounds)
            ready[member] = self._made[key]
        values = np.empty((len(panel.series), len(ensemble.outputs)))
        for target, (places, _) in by_target(ensemble.outputs).items():
            blend = self._blends[target]
            forecasts = [ready[member][:, blend.places] for member in blend.members]
            with np.errstate(over="ignore", invalid="ignore"):
                values[:, places] = blend.average(forecasts)
        return within(values, ensemble.outputs, ensemble.bounds)


def _table(ensemble: Ensemble, panel: Panel, point: str, warnings: list[Notice]) -> pd.DataFrame:
    (whole,) = ensemble.unreconciled(panel, panel.ends, Request(point=point))
    # Splitting a costly member among the drivers would take dozens of its forecasts.
    costly = " and ".join(
        dict.fromkeys(member.description for member in ensemble.members if member.costly)
    )
    ensemble, rest = ensemble.without_costly(), whole
    if costly:
        (rest,) = ensemble.unreconciled(panel, panel.ends, Request(point=point))
    drivers, outputs = Drivers(ensemble, panel), ensemble.outputs
    warnings += [warning for warning in drivers.warnings() if warning not in warnings]
    added = shares(cache(_Forecasts(ensemble, drivers).with_only), drivers.tiers)
    if (over := ensemble.interruptions.over(panel, panel.ends, outputs)).any():
        others = Drivers(ensemble, ensemble.interruptions.removed(panel))
        without = shares(cache(_Forecasts(ensemble, others).with_only), drivers.tiers)
        added = {driver: np.where(over, without[driver], share) for driver, share in added.items()}
    if not all(np.isfinite(values).all() for values in added.values()):
        raise LagwiseError("The forecast cannot be explained: the model overflows on usual values.")
    # NaN where a name is not one of that output's drivers.
    named: dict[str, np.ndarray] = defaultdict(lambda: np.full(whole.shape, np.nan))
    # With the step from the members' average to the median or the mean.
    named[USUAL_LEVEL] = rest - sum(added.values())
    for driver, values in added.items():
        for target, (places, _) in by_target(outputs).items():
            contributions = named[drivers.label(driver, target)]
            contributions[:, places] = np.nan_to_num(contributions[:, places]) + values[:, places]
    if costly:
        named[costly.removeprefix("the ")] = whole - rest
    rows = forecast_table(panel, panel.ends, outputs, {})
    table = rows.loc[rows.index.repeat(len(named))].assign(
        driver=np.tile(np.array(list(named), dtype=object), len(rows)),
        contribution=np.stack(list(named.values()), axis=-1).ravel(),
    )
    return table.dropna(subset="contribution").reset_index(drop=True)
