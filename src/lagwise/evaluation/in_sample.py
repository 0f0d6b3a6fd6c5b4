"""Forecasts of each value of a history from the ones before it, and the values that stand out.

A fit learns the far quantiles from its validation errors, outliers included, so a few of them can
hide each other. The middle of the distribution is little moved. Each error is therefore also
measured against that, and compared with the other errors of its series.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
import pandas as pd

from lagwise.core.names import counted
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.series import Series
from lagwise.evaluation.positions import position_table
from lagwise.forecasting import history, repairs
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Ensemble, Fitted, PerSeries
from lagwise.forecasting.request import Request

MIDDLE = (0.1, 0.25, 0.5, 0.75, 0.9)
# An error is gross if even exponential tails would give its like less often than this.
GROSS_CHANCE = 0.01

Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Fence:
    """`limits` holds the greatest usual distance for each series and output."""

    level: float
    limits: pd.DataFrame

    @staticmethod
    def request(level: float) -> Request:
        """The columns that it reads, beside `truth`."""
        return Request((level,), MIDDLE)

    @classmethod
    def of(cls, level: float, values: Columns, owner: np.ndarray) -> "Fence":
        """The `level` quantile of the distances that are not gross, or that of normal errors."""
        distances = pd.DataFrame(np.abs(_distances(values)))
        # With exponential tails, a distance over d has the chance 0.2 ** d.
        gross = np.log(min(GROSS_CHANCE, 1 - level / 100)) / np.log(0.2)
        usual = distances.where(distances <= gross).groupby(owner)
        limits = usual.quantile(level / 100, interpolation="higher").fillna(gross)
        score = NormalDist().inv_cdf
        return cls(level, limits.clip(lower=score(0.5 + level / 200) / score(0.9)))

    def sides(self, values: Columns, owner: np.ndarray) -> np.ndarray:
        """1 above the fence, -1 below it and 0 within it, as (origins, outputs)."""
        truth, distances = values["truth"], _distances(values)
        lower, upper = (values[name] for name in Request((self.level,)).quantiles)
        limits = self.limits.loc[owner].to_numpy()
        outside = (truth < lower) | (truth > upper) | (np.abs(distances) > limits)
        errors = truth - values["quantile_0.5"]
        # Rounding alone must not put a value outside an interval of no width.
        return np.where(outside & (np.abs(errors) > 1e-9 * np.abs(truth)), np.sign(errors), 0)


def _distances(values: Columns) -> np.ndarray:
    """From the median, where the 80% interval ends at -1 and 1.

    It is NaN where a quartile equals the median, as in sparse counts: that middle has no spread.
    """
    q10, q25, median, q75, q90 = (values[f"quantile_{p}"] for p in MIDDLE)
    errors = values["truth"] - median
    quartile, width = np.abs(np.where(errors > 0, (q75, q90), (q25, q10)) - median)
    return errors / np.where(quartile > 0, width, np.nan)


DEFAULT_LEVELS = (80, 95)
ANOMALY_LEVEL = 99
# A warning is due if errors on new rows are so many times those on training rows.
MOST_OPTIMISM = 1.5


@dataclass(frozen=True, eq=False)
class InSample:
    """Forecasts at each target's nearest step, which is 1 unless the horizon lists others.

    Attributes:
        level: That of the interval which an anomaly lies outside.
        most: The most origins. They are the newest of each series, or one in each of the first.
    """

    fitted: Fitted
    panel: Panel
    request: Request
    level: float = ANOMALY_LEVEL
    most: int | None = None

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        panel: Panel,
        request: Request,
        warnings: list[Notice],
        level: float = ANOMALY_LEVEL,
        most: int | None = None,
    ) -> "InSample":
        """In-sample forecasts of the series that have a model."""
        panel = history.served(panel, fitted, warnings)
        panel = fitted.repairs.examined(panel)
        return cls(_replayable(fitted), panel, request, level, most)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The requested columns, and `truth`."""
        names, parts = ("forecast", *self.request.quantiles, "truth"), {}
        for place, output in enumerate(self._outputs):
            rows = self._distinct[:, place]
            columns = {name: self._values[name][rows, place] for name in names}
            columns = {"step": np.full(rows.sum(), output.step)} | columns
            parts[output.target] = pd.DataFrame(columns, self._positions(place))
        return position_table(self.panel, parts)

    @cached_property
    def anomalies(self) -> pd.DataFrame:
        """`time`, `value`, `expected` and `kind`, by series, target and time."""
        sides, parts = self._sides(), {}
        for place, output in enumerate(self._outputs):
            rows, at, target = self._distinct[:, place], self._positions(place), output.target
            outside = pd.Series(sides[rows, place], at).map({1: "high", -1: "low"}).dropna()
            kinds = repairs.set_aside(self.panel, target)
            kinds = dict(sorted((outside.to_dict() | kinds).items()))
            owner, index = np.array(list(kinds), dtype=int).reshape(-1, 2).T
            found = pd.MultiIndex.from_arrays([owner, index])
            expected = pd.Series(self._values["forecast"][rows, place], at).reindex(found)
            if expected.isna().any():
                channel = repairs.with_gaps(self.panel).channel(target)
                expected = expected.where(
                    expected.notna(), channel.values(owner, index[:, None])[:, 0]
                )
            values = self.panel.channel(target).observed(owner, index[:, None])[:, 0]
            columns = {
                "value": values,
                "expected": expected,
                "kind": np.array([*kinds.values()], str),
            }
            parts[target] = pd.DataFrame(columns, found)
        return position_table(self.panel, parts)

    @property
    def bound(self) -> str:
        """The rows that `most` leaves, in words, unless that is all of them."""
        (first, stop), counts = self._span, np.bincount(self._origins.owner)
        if len(self._origins) == (stop - first).clip(0).sum():
            return ""
        rows = f"the newest {counted(counts.max(), 'row')}"
        if (stop > first)[len(counts) :].any():
            rows += f" of the first {len(counts):,} series"
        return rows

    @property
    def warnings(self) -> list[Notice]:
        """What would mislead a reader of either table."""
        (first, stop), found = self._span, []
        if (short := first >= stop).any():
            many = self.panel.schema.id is not None
            whose = "Series {series} are" if many else "The history is"
            found.append(
                Notice(
                    "in_sample",
                    f"{whose} too short for in-sample forecasts, which begin after the "
                    f"{self._window:,} rows that the model reads.",
                    self.panel.ids(short),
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

    @cached_property
    def _places(self) -> list[int]:
        """The place of each target's nearest step among the model's outputs."""
        targets = by_target(self.fitted.outputs).values()
        return [int(places[steps.argmin()]) for places, steps in targets]

    @cached_property
    def _outputs(self) -> list[Output]:
        return [self.fitted.outputs[place] for place in self._places]

    @cached_property
    def _window(self) -> int:
        return max(history.window_rows(self.panel, self.fitted))

    @cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' first origin, and the one after its last."""
        first = np.array([self._first_origin(series) for series in self.panel.series])
        return first, self.panel.lengths - self._outputs[0].step

    def _first_origin(self, series: Series) -> int:
        """It follows a whole window, and a value of each target that was not set aside."""
        launch = repairs.launch(series)
        firsts, positions = [launch + self._window - 1], np.arange(series.length)
        for target in self.panel.schema.targets:
            channel, found = series.channels[target], (series.disturbances or {}).get(target)
            usable = ~np.isnan(found.with_gaps(channel.values) if found else channel.values)
            usable[: launch if channel.grid is None else 0] = False
            index = np.append(usable, True).argmax()
            firsts.append(int(np.searchsorted(series.newest(target, positions), index)))
        return max(firsts)

    @cached_property
    def _origins(self) -> Origins:
        first, stop = self._span
        if self.most is not None:
            first = np.maximum(first, stop - max(self.most // len(stop), 1))
        return Origins.between(first, stop)[: self.most]

    @cached_property
    def _indexes(self) -> np.ndarray:
        """The positions of the values that are forecast, as (origins, outputs)."""
        newest = [
            self.panel.newest(output.target, self._origins) + output.step
            for output in self._outputs
        ]
        return np.column_stack(newest)

    @cached_property
    def _distinct(self) -> np.ndarray:
        """A slower target's value is forecast from several origins. This marks the last of them."""
        last = np.diff(self._origins.owner, append=-1) != 0
        return (np.diff(self._indexes, axis=0, append=-1) != 0) | last[:, None]

    def _positions(self, place: int) -> pd.MultiIndex:
        """The series and the index of each distinct value of one output."""
        rows = self._distinct[:, place]
        return pd.MultiIndex.from_arrays([self._origins.owner[rows], self._indexes[rows, place]])

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        begin_stage("forecasting the history")
        request = self.request
        if calibrated(self.fitted):
            fence = Fence.request(self.level)
            request = Request.of(
                request.levels + fence.levels,
                request.probabilities + fence.probabilities,
                request.point,
            )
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
        origins = self._origins
        if not (calibrated(self.fitted) and len(origins)):
            return np.zeros(self._indexes.shape)
        fence = Fence.of(self.level, self._values, origins.owner)
        sides = fence.sides(self._values, origins.owner) * self._distinct
        rows = np.flatnonzero(sides.any(axis=1))
        later = rows[1:][np.diff(origins.owner[rows]) == 0]
        again = self._forecast(
            self._with_gaps(sides != 0), origins[later], fence.request(self.level)
        )
        sides[later] *= fence.sides(again, origins.owner[later]) == sides[later]
        return sides

    def _with_gaps(self, odd: np.ndarray) -> Panel:
        """The panel without the values in a mask of (origins, outputs)."""
        series = list(self.panel.series)
        for owner, rows in self._origins.by_owner():
            for place in np.flatnonzero(odd[rows].any(axis=0)):
                channels, target = dict(series[owner].channels), self._outputs[place].target
                values = channels[target].values.copy()
                values[self._indexes[rows, place][odd[rows, place]]] = np.nan
                channels[target] = replace(channels[target], values=values)
                series[owner] = replace(series[owner], channels=channels)
        return Panel(self.panel.schema, series)

    def _optimism(self) -> float:
        """The median over the series whose first origin here lies among their training rows."""
        starts = self._origins[np.diff(self._origins.owner, prepend=-1) != 0]
        ensembles, found = self.fitted.ensembles, []
        for owner, tick in zip(starts.owner, self.panel.ticks(starts), strict=True):
            id = self.panel.series[owner].id
            model = ensembles.get(id) or ensembles.get(None)
            errors = model and model.intervals.get(self._outputs[0].target)
            if isinstance(errors, Distribution) and tick < errors.replay.ends.get(str(id), -np.inf):
                found.append(errors.adaptation.optimism)
        return float(np.median(found)) if found else 1.0


def calibrated(fitted: Fitted) -> bool:
    """Whether it can give intervals."""
    return all(model.intervals for model in fitted.ensembles.values())


def with_intervals(request: Request, fitted: Fitted) -> Request:
    """The request, with intervals even if it has none, where the fit can give them."""
    return replace(request, levels=(request.levels or DEFAULT_LEVELS) if calibrated(fitted) else ())


def _replayable(fitted: Fitted) -> Fitted:
    """Without what is never replayed: a costly member such as a pretrained one, and a hierarchy."""
    if isinstance(fitted, PerSeries):
        models = [model.without_costly() for model in fitted.models]
        return replace(fitted, models=models, hierarchy=None)
    return (
        replace(fitted.without_costly(), hierarchy=None) if isinstance(fitted, Ensemble) else fitted
    )
