"""Forecasts of each value of a history from the ones before it, and the values that stand out.

A fit learns the far quantiles from its validation errors, outliers included, so a few of them can
hide each other. The middle of the distribution is little moved. Each error is therefore also
measured against that, and compared with the other errors of its series.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
import pandas as pd

from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.panel import Origins, Panel, by_target
from lagwise.data.series import Series
from lagwise.evaluation.scores import ROUNDING
from lagwise.forecasting import history, repairs
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Fitted, PerSeries
from lagwise.forecasting.request import Request
from lagwise.forecasting.tables import position_table, recorded_values

MIDDLE = (0.1, 0.25, 0.5, 0.75, 0.9)
# An error is gross if even exponential tails would give its like less often than this.
GROSS_CHANCE = 0.01

Columns = Mapping[str, np.ndarray]


def _usual_distances(level: float, values: Columns, owner: np.ndarray) -> pd.DataFrame:
    """By series: the `level` quantile of the distances that are not gross, or of normal errors."""
    distances = pd.DataFrame(_distances(values))
    share = level / 100
    # With exponential tails, a distance over d has the chance 0.2 ** d.
    gross = math.log(min(GROSS_CHANCE, 1 - share), 2 * MIDDLE[0])
    # The forecast after a gross error has read that value, so its own error is not usual either.
    after_gross = distances.groupby(owner).shift() > gross
    usual = distances.where((distances <= gross) & ~after_gross).groupby(owner)
    limits = usual.quantile(share, interpolation="higher").fillna(gross)
    score = NormalDist().inv_cdf
    return limits.clip(lower=score(0.5 + share / 2) / score(MIDDLE[-1]))


def _outside(level: float, values: Columns, limits: pd.DataFrame) -> np.ndarray:
    """1 above the interval or beyond the distance's limit, -1 below, and else 0."""
    truth = values["truth"]
    lower, upper = map(values.get, Request((level,)).quantiles)
    outside = (truth < lower) | (truth > upper) | (_distances(values) > limits.to_numpy())
    errors = truth - values["quantile_0.5"]
    # Rounding alone must not put a value outside an interval of no width.
    return np.where(outside & (abs(errors) > ROUNDING * abs(truth)), np.sign(errors), 0)


def _distances(values: Columns) -> np.ndarray:
    """From the median, where the 80% interval ends at 1 on either side.

    It is NaN where a quartile equals the median, as in sparse counts: that middle has no spread.
    """
    q10, q25, median, q75, q90 = (values[f"quantile_{p}"] for p in MIDDLE)
    errors = values["truth"] - median
    quartile, width = abs(np.where(errors > 0, (q75, q90), (q25, q10)) - median)
    return abs(errors) / np.where(quartile > 0, width, np.nan)


DEFAULT_LEVELS = (80, 95)
ANOMALY_LEVEL = 99
# A warning is due if errors on new rows are so many times those on training rows.
MOST_OPTIMISM = 1.5


class InSample:
    """Forecasts at each target's nearest step, which is 1 unless the horizon lists others.

    Args:
        warnings: Gains those about series that have no model, and so are left out.
        level: That of the interval which an anomaly lies outside.
        most: The most origins. They are the newest of each series, or one in each of the first.
    """

    def __init__(
        self,
        fitted: Fitted,
        panel: Panel,
        request: Request,
        warnings: list[Notice],
        level: float = ANOMALY_LEVEL,
        most: int | None = None,
    ) -> None:
        panel = history.served(panel, fitted, warnings)
        self.panel = panel = fitted.repairs.examined(panel)
        self.fitted, self.request, self.level = _replayable(fitted), request, level
        self._places = [places[0] for places, _ in by_target(fitted.outputs).values()]
        self._outputs = outputs = [fitted.outputs[place] for place in self._places]
        self._window = max(history.window_rows(panel, self.fitted))
        first = np.array([self._first_origin(series) for series in panel.series])
        stop = panel.lengths - outputs[0].step
        # How many origins each series has, whatever `most`.
        self._available = (stop - first).clip(0)
        if most:
            first = np.maximum(first, stop - max(most // len(stop), 1))
        self._origins = origins = Origins.between(first, stop)[:most]
        # The positions of the values that are forecast, as (origins, outputs).
        self._positions = np.column_stack(
            [panel.newest(output.target, origins) + output.step for output in outputs]
        )
        # A slower target's value is forecast from several origins. This marks the last of them.
        self._distinct = np.diff(self._positions, axis=0, append=-1) != 0
        self._distinct[np.diff(origins.owner, append=-1) != 0] = True

    @cached_property
    def table(self) -> pd.DataFrame:
        """The requested columns, and `truth`."""
        names = ["step", "forecast", *self.request.quantiles, "truth"]
        parts = {target: rows[names] for target, rows in self._by_target(self._values)}
        return position_table(self.panel, parts)

    @cached_property
    def anomalies(self) -> pd.DataFrame:
        """`time`, `value`, `expected` and `kind`, by series, target and time."""
        parts = {}
        for target, rows in self._by_target(self._values | {"side": self._sides()}):
            kinds = rows["side"].map({1: "high", -1: "low"}).dropna().to_dict()
            kinds |= repairs.set_aside(self.panel, target)
            owner, positions = np.array(list(kinds), dtype=int).reshape(-1, 2).T
            found = recorded_values(self.panel, target, owner, positions)
            found["expected"] = rows["forecast"].reindex(found.index)
            if (unknown := found["expected"].isna()).any():
                channel = repairs.with_gaps(self.panel).channel(target)
                found.loc[unknown, "expected"] = channel.values(owner, positions[:, None])[unknown]
            parts[target] = found.assign(kind=np.array([*kinds.values()], str)).sort_index()
        return position_table(self.panel, parts)

    @property
    def is_partial(self) -> bool:
        """Whether `most` has left rows out."""
        return len(self._origins) < self._available.sum()

    @property
    def warnings(self) -> list[Notice]:
        """What would mislead a reader of either table."""
        found = []
        if not self._available.all():
            whose = "Series {series} are" if self.panel.schema.ids else "The history is"
            found.append(
                Notice(
                    "in_sample",
                    f"{whose} too short for in-sample forecasts, which begin after the "
                    f"{self._window:,} rows that the model reads.",
                    self.panel.ids(self._available == 0),
                )
            )
        if (optimism := self._optimism()) > MOST_OPTIMISM:
            found.append(
                Notice(
                    "in_sample",
                    f"The model's errors on new rows are {optimism:.1f} times those on rows that "
                    "it was trained on. In-sample forecasts of those rows flatter it, and "
                    "anomalies among them may be missed.",
                )
            )
        return found

    def _first_origin(self, series: Series) -> int:
        """It follows a whole window, and a value of each target that was not set aside."""
        launch = repairs.launch(series)
        firsts = [launch + self._window - 1]
        positions = np.arange(series.length)
        for target in self.panel.schema.targets:
            channel = series.channels[target]
            usable = series.usable(target)
            usable[: launch if channel.grid is None else 0] = False
            index = np.append(usable, True).argmax()
            firsts.append(int(np.searchsorted(series.newest(target, positions), index)))
        return max(firsts)

    def _by_target(self, values: Columns) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each target's distinct rows of (origins, outputs) columns, by series and position."""
        for place, output in enumerate(self._outputs):
            columns = {name: column[:, place] for name, column in values.items()}
            rows = pd.DataFrame(columns, [self._origins.owner, self._positions[:, place]])
            yield output.target, rows[self._distinct[:, place]].assign(step=output.step)

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        begin_stage("forecasting the history")
        request = self.request
        if calibrated(self.fitted):
            levels = (*request.levels, self.level)
            probabilities = request.probabilities + MIDDLE
            request = Request(levels, probabilities, request.point)
        return self._forecast(self.panel, self._origins, request)

    def _forecast(self, panel: Panel, origins: Origins, request: Request) -> dict[str, np.ndarray]:
        """From the values in `panel`, beside the recorded truth. Each is (origins, outputs)."""
        if not len(origins):
            names = ("forecast", *request.quantiles, "truth")
            return dict.fromkeys(names, np.empty((0, len(self._outputs))))
        values = self.fitted.forecast(*repairs.in_hindsight(panel, origins), request)
        values = {name: column[:, self._places] for name, column in values.items()}
        return values | {"truth": self.panel.truth(origins, self._outputs)}

    def _sides(self) -> np.ndarray:
        """1 for a high value, -1 for a low one and 0 for any other, as (origins, outputs).

        An odd value misleads the forecasts that read it. So a value counts only if it stands out
        again when those before it that stood out are taken as gaps.
        """
        origins, owner, level = self._origins, self._origins.owner, self.level
        if not (calibrated(self.fitted) and len(origins)):
            return np.zeros(self._positions.shape)
        limits = _usual_distances(level, self._values, owner).loc[owner]
        sides = _outside(level, self._values, limits) * self._distinct
        rows = np.flatnonzero(sides.any(axis=1))
        later = rows[1:][np.diff(owner[rows]) == 0]
        again = self._forecast(
            self._with_gaps(sides != 0), origins[later], Request((level,), MIDDLE)
        )
        sides[later] *= _outside(level, again, limits.iloc[later]) == sides[later]
        return sides

    def _with_gaps(self, odd: np.ndarray) -> Panel:
        """The panel without the values in a mask of (origins, outputs)."""
        series = list(self.panel.series)
        for owner, rows in self._origins.by_owner():
            for place in np.flatnonzero(odd[rows].any(axis=0)):
                target = self._outputs[place].target
                values = series[owner].values(target).copy()
                values[self._positions[rows, place][odd[rows, place]]] = np.nan
                series[owner] = series[owner].with_values({target: values})
        return Panel(self.panel.schema, series)

    def _optimism(self) -> float:
        """The median over the series whose first origin here lies among their training rows."""
        ensembles, found, ticks = self.fitted.ensembles, [], self.panel.ticks(self._origins)
        for owner, rows in self._origins.by_owner():
            id = self.panel.series[owner].id
            start = ticks[rows.start]
            model = ensembles.get(id) or ensembles.get(None)
            errors = model and model.intervals.get(self._outputs[0].target)
            if isinstance(errors, Distribution) and start < errors.replay.ends.get(str(id), start):
                found.append(errors.adaptation.optimism)
        return np.median(found or 1)


def calibrated(fitted: Fitted) -> bool:
    """Whether it can give intervals."""
    return all(model.intervals for model in fitted.ensembles.values())


def with_intervals(request: Request, fitted: Fitted) -> Request:
    """The request, with intervals even if it has none, where the fit can give them."""
    return replace(request, levels=(request.levels or DEFAULT_LEVELS) if calibrated(fitted) else ())


def _replayable(fitted: Fitted) -> Fitted:
    """Without what is never replayed: a costly member such as a pretrained one, and a hierarchy."""
    models = [model.without_costly() for model in fitted.ensembles.values()]
    cheap = replace(fitted, models=models) if isinstance(fitted, PerSeries) else models[0]
    return replace(cheap, hierarchy=None)
