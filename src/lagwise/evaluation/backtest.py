"""Rolling validation: forecasts and totals from past origins, each beside what came true."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.names import distinct, require_name
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.gaps import quotient
from lagwise.data.jumps import never_falls
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.schema import OUTPUT_COLUMNS
from lagwise.data.series import values_at
from lagwise.evaluation import scores
from lagwise.evaluation.bootstrap import REPLICATIONS, bootstrap_mse
from lagwise.evaluation.comparison import compare_losses
from lagwise.evaluation.scores import baseline_forecasts, baselines_in, naive_scale, series_seasons
from lagwise.forecasting.dependence import MIN_PATHS, SAMPLED_VALUES
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing, Sums
from lagwise.forecasting.tables import forecast_table, stamps
from lagwise.forecasting.totals import forecast_totals, require_dependence

SUMMARY_REPLICATIONS = 200
COMPARISON = ["of", "rows", "mae", "their_mae", "difference", "low", "high", "won", "lost"]


@dataclass(frozen=True, eq=False)
class Backtest:
    """Forecasts from past origins, and their scores.

    Attributes:
        forecasts: A row for each origin and step. Its `truth` is NaN where none was observed.
        scale: Each row's divisor for MASE.
        season: The lag at which that was taken; the commonest, if series differ.
        warnings: Whatever changed what was scored, such as series left out or a fit that fell back
            to a baseline.
        crps: Each row's CRPS, if intervals or quantiles were asked for.
        ranks: In that case, how many of the CRPS's quantiles lie below each row's truth, and how
            many not above it.
        totals: If sums were asked for: a row for each origin and sum, as in `Forecaster.totals`,
            with its `truth` and the baselines. Steps with no observed value are left out of each.
        compared: The columns of `forecasts` that hold somebody else's.
    """

    forecasts: pd.DataFrame
    scale: np.ndarray
    season: int
    warnings: list[Notice] = field(default_factory=list)
    crps: np.ndarray | None = None
    ranks: np.ndarray | None = None
    totals: pd.DataFrame | None = None
    compared: tuple[str, ...] = ()

    @cached_property
    def overall(self) -> scores.Scores:
        """The main target's scores."""
        return _records(self.scores_by().loc[:, "mae":])[0]

    @cached_property
    def by_step(self) -> pd.DataFrame:
        """The scores of each step ahead."""
        return self.scores_by("step")

    @cached_property
    def by_origin(self) -> pd.DataFrame:
        """The scores of each origin."""
        return self.scores_by(*self.forecasts.filter(["id", "origin"]))

    @cached_property
    def by_series(self) -> pd.DataFrame:
        """The scores of each series, and the MAE and MASE of each baseline and compared column."""
        keys = list(self.forecasts.filter(["id"]))
        table = self.scores_by(*keys)
        for rival in self.rivals:
            table = table.join(
                self.scores_by(*keys, of=rival)[["mae", "mase"]].add_prefix(f"{rival}_")
            )
        return table

    @property
    def rivals(self) -> list[str]:
        """The columns of `forecasts` that are scored beside ours: compared ones, and baselines."""
        return [*self.compared, *baselines_in(self.forecasts)]

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """Our errors beside those of each `compared` column, on the rows that have both.

        `difference` is that of our `mae` from `their_mae`, where -0.1 is 10% less. `low` and `high`
        bound its 95% interval. `won` and `lost` list the series, the largest margin first.
        """
        lines = []
        for name in self.compared:
            table = self.forecasts.dropna(subset=["truth", name])
            ours, theirs = (abs(table[of] - table["truth"]) for of in ("forecast", name))
            excess = (ours - theirs).groupby(table.reindex(columns=["id"])["id"]).sum()
            excess = excess.sort_values(kind="stable")
            won, lost = excess.index[excess < 0].tolist(), excess.index[excess > 0].tolist()[::-1]
            difference = compare_losses(ours, theirs, table)
            lines.append((name, len(table), ours.mean(), theirs.mean(), *difference, won, lost))
        return pd.DataFrame(lines, columns=COMPARISON)

    @cached_property
    def total_scores(self) -> pd.DataFrame:
        """The scores of the `totals`, with a row for each target and way of grouping."""
        if self.totals is None:
            raise LagwiseError('No sums were scored. Pass over="horizon" to backtest.')
        table = self.totals.dropna(subset="truth")
        truth = table["truth"]
        bias = table["forecast"] - truth
        rivals = {f"{name}_mae": abs(table[name] - truth) for name in table.filter(self.rivals)}
        terms = pd.DataFrame(
            {"mae": abs(bias), "bias": bias, "size": abs(truth), **rivals, **scores.terms(table)}
        )
        keys = [table[name] for name in table.filter(["target", "by", "statistic"])]
        groups = terms.groupby(keys or np.zeros(len(terms)), sort=False)
        means = groups.mean()
        means.insert(0, "count", groups.size())
        means.insert(2, "percent_error", quotient(100 * means["mae"], means.pop("size")))
        return means.reset_index(drop=not keys)

    def scores_by(self, *keys: str, of: str = "forecast") -> pd.DataFrame:
        """Scores for each value of some columns of `forecasts`.

        Args:
            keys: The columns to group by, such as "id".
            of: "forecast"; a baseline's column, such as "naive" or "seasonal_naive"; or a
                compared one, which is scored on the rows that it has.

        Returns:
            A row of scores for each group.
        """
        table, by = self.forecasts, self._keys(*keys)
        groups = table.groupby(by or np.zeros(len(table)), sort=False, dropna=False)
        forecast, truth = table[require_name(of, ["forecast", *self.rivals], "of")], table["truth"]
        truth = truth.where(forecast.notna()) if of in self.compared else truth
        terms = {"bias": forecast - truth, "volume": abs(truth)}
        if of == "forecast":
            terms |= scores.terms(table.drop(columns=self.rivals))
            if self.crps is not None:
                terms["crps"] = self.crps
        values = scores.score_groups(
            groups.ngroup(), forecast, truth, table["naive"], self.scale, terms
        )
        scored = scores.with_percentages(pd.DataFrame(values, dtype=float))
        return groups.head(1)[by].reset_index(drop=True).join(scored)

    def bootstrap_mse(self, replications: int = REPLICATIONS, seed: int = 0) -> pd.DataFrame:
        """How uncertain each step's MSE is.

        Args:
            replications: How many times the errors are resampled.
            seed: Seeds the resamples.

        Returns:
            Each step's `mse_mean` and `mse_std`.
        """
        keys = self._keys("step")
        rows = [
            (*key, *bootstrap_mse(part["forecast"] - part["truth"], replications, seed))
            for key, part in self.forecasts.groupby(keys, sort=False)
        ]
        return pd.DataFrame(rows, columns=[*keys, "mse_mean", "mse_std"])

    def summary(self) -> dict[str, Any]:
        """All scores and warnings as plain values. Further targets are under `targets`."""
        spreads = self.bootstrap_mse(SUMMARY_REPLICATIONS)["mse_std"]
        summaries = self._summaries("forecast", mse_std=spreads)
        for baseline in baselines_in(self.forecasts):
            for target, summary in self._summaries(baseline).items():
                summaries[target][baseline] = summary
        main = next(iter(summaries.values())) | {"mase_season": self.season}
        if self.totals is not None:
            main["totals"] = _records(self.total_scores)
        if self.compared:
            main["compared"] = _records(self.comparison)
        main["warnings"] = list(self.warnings)
        return main | ({"targets": summaries} if len(summaries) > 1 else {})

    def _summaries(self, of: str, **of_steps: pd.Series) -> dict[str | None, dict[str, Any]]:
        """The scores of column `of`, overall and by step, for each target (None if just one)."""
        summaries: dict[str | None, dict[str, Any]] = {
            row.pop("target", None): {"overall": row, "by_step": []}
            for row in _records(self.scores_by(of=of))
        }
        for row in _records(self.scores_by("step", of=of).assign(**of_steps)):
            summaries[row.pop("target", None)]["by_step"].append(row)
        return summaries

    def _keys(self, *keys: str) -> list[str]:
        """Targets are never scored together."""
        return list(dict.fromkeys([*self.forecasts.filter(["target"]), *keys]))


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """As plain values, with None for a score that is undefined."""
    return table.replace({np.nan: None, np.inf: None}).to_dict("records")


def evaluate(
    fitted: Fitted,
    reference: Panel,
    panel: Panel,
    origins: Origins,
    request: Request,
    summing: Summing | None = None,
) -> Backtest:
    """Forecast from origins of `panel`. `reference`, a part of it, gives the seasons and scales."""
    begin_stage("scoring")
    covered, outputs, main = fitted.covers(panel), fitted.outputs, panel.schema.target
    if not len(origins := origins[covered[origins.owner]]):
        raise LagwiseError("There is no model for any of these series, so nothing can be scored.")
    seasons = {target: series_seasons(reference, target) for target in panel.schema.targets}
    scales = {target: naive_scale(reference, target, seasons[target]) for target in seasons}
    scale = np.column_stack([scales[output.target] for output in outputs])[origins.owner]
    given = {"truth": panel.truth(origins, outputs)}
    given |= baseline_forecasts(reference, panel, origins, outputs, seasons)
    if not never_falls(reference.channel(main).parts):
        del given["drift"]
    taken = {*OUTPUT_COLUMNS, *given, *request.quantiles, "id", "time", "step", "forecast"}
    compared = tuple(distinct([*taken, *panel.compared])[len(taken) :])
    for column, name in zip(compared, panel.compared, strict=True):
        given[column] = _theirs(panel, name, origins, outputs)

    # The CRPS needs further quantiles, which are not kept.
    even = Request(probabilities=scores.CRPS_PROBABILITIES if request.quantiles else ())
    both = replace(request, probabilities=request.probabilities + even.probabilities)
    values = fitted.forecast(*fitted.repairs.as_of(panel, origins), both)
    crps = ranks = totals = None
    if quantiles := {probability: values[name] for name, probability in even.quantiles.items()}:
        crps = scores.crps(quantiles, given["truth"])
        ranks = scores.ranks(quantiles, given["truth"])
    kept = {name: values[name] for name in ("forecast", *request.quantiles)}
    table = forecast_table(panel, origins, outputs, kept | given)
    times = stamps(panel, origins.owner, {main: origins.position})
    table.insert(table.columns.get_loc("time"), "origin", times.repeat(len(outputs)))

    warnings = list(_caveats(panel, covered, seasons[main], scales[main]))
    if summing:
        totals = _past_totals(fitted, panel, origins, given, summing, request, warnings)
    season = int(np.bincount(seasons[main]).argmax())
    return Backtest(table, scale.ravel(), season, warnings, crps, ranks, totals, compared)


def _theirs(panel: Panel, name: str, origins: Origins, outputs: Sequence[Output]) -> np.ndarray:
    """A compared column at each output of the main target, and NaN where it has no value."""
    theirs = {series.id: series for series in panel.compared[name]}
    values = np.full((len(origins), len(outputs)), np.nan)
    places, steps = by_target(outputs)[panel.schema.target]
    for owner, rows in origins.by_owner():
        if other := theirs.get((series := panel.series[owner]).id):
            ticks = series.grid.ticks(origins.position[rows, None] + steps)
            values[rows, places] = values_at(other.values(name), other.grid.nearest(ticks))
    return values


def _caveats(
    panel: Panel, covered: np.ndarray, seasons: np.ndarray, scales: np.ndarray
) -> Iterator[Notice]:
    """Which series were scored, and how. The arrays have an item for each."""
    if not covered.all():
        yield Notice(
            "not_scored", "Series {series} have no model, and were not scored.", panel.ids(~covered)
        )
    if len(scales) > 1 and not scales.all():
        yield Notice(
            "mase",
            "MASE leaves out series {series}: their naive error is zero.",
            panel.ids(scales == 0),
        )
    if np.ptp(seasons):
        yield Notice(
            "mase",
            f"MASE uses each series' own season, from {min(seasons)} to {max(seasons)} steps.",
        )


def _past_totals(
    fitted: Fitted,
    panel: Panel,
    origins: Origins,
    given: Mapping[str, np.ndarray],
    summing: Summing,
    request: Request,
    warnings: list[Notice],
) -> pd.DataFrame:
    """Beside the sums of what is `given`: the truth and the baselines."""
    require_dependence(fitted)
    outputs = fitted.outputs
    most = max(SAMPLED_VALUES // (MIN_PATHS * len(outputs)), 1)
    together = summing.by or fitted.hierarchy
    drawn = panel.sample_of_times(origins, most) if together else origins.sample(most)
    if len(drawn) < len(origins):
        warnings.append(
            Notice("sample", f"Totals were scored from {len(drawn):,} of {len(origins):,} origins.")
        )
    places = origins.places_of(drawn)
    given = {name: values[places] for name, values in given.items() if name != "drift"}
    # A series with no model is in no group, not even with its past values.
    covered = fitted.covers(panel)
    panel, drawn = panel.only(covered), Origins(covered.cumsum()[drawn.owner] - 1, drawn.position)
    sums = [Sums(summing, panel, drawn, outputs, target, given) for target in by_target(outputs)]
    known = fitted.repairs.as_of(panel, drawn)
    table = forecast_totals(fitted, *known, sums, request, MIN_PATHS)
    if table.empty:
        warnings.append(
            Notice(
                "not_scored",
                "No total was scored, as no period lies within the horizon of an origin.",
            )
        )
    return table
