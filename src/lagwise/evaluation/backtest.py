"""Rolling validation: forecasts and totals from past origins, each beside what came true."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.core.progress import begin_stage
from lagwise.data.jumps import never_falls
from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.evaluation import scores
from lagwise.evaluation import scores as quantile_scores
from lagwise.evaluation.bootstrap import bootstrap_mse
from lagwise.evaluation.naive import drift_forecasts, naive_forecasts, naive_scale, series_seasons
from lagwise.forecasting.dependence import MIN_PATHS, SAMPLED_VALUES
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing, Sums
from lagwise.forecasting.tables import forecast_table, stamps
from lagwise.forecasting.totals import forecast_totals, require_dependence

PATHS = MIN_PATHS


def past_totals(
    fitted: Fitted,
    panel: Panel,
    origins: Origins,
    seasons: Mapping[str, np.ndarray],
    summing: Summing,
    request: Request,
    warnings: list[Notice],
) -> pd.DataFrame:
    """A step with no observed value is left out of the truth and of every forecast of it."""
    require_dependence(fitted)
    most = max(SAMPLED_VALUES // (PATHS * len(fitted.outputs)), 1)
    apart = summing.by is None and not fitted.hierarchy
    drawn = origins.sample(most) if apart else panel.sample_of_times(origins, most)
    if len(drawn) < len(origins):
        warnings.append(
            Notice("sample", f"Totals were scored from {len(drawn):,} of {len(origins):,} origins.")
        )
    truth, targets = panel.truth(drawn, fitted.outputs), by_target(fitted.outputs)
    given = {"truth": truth} | naive_forecasts(panel, drawn, fitted.outputs, seasons)
    sums = [
        Sums(summing, panel, drawn, target, steps, ~np.isnan(truth[:, places]))
        for target, (places, steps) in targets.items()
    ]
    known = fitted.repairs.as_of(panel, drawn)
    tables = []
    for target_sums, columns in zip(
        sums, forecast_totals(fitted, *known, sums, request, PATHS), strict=True
    ):
        places = targets[target_sums.target][0]
        columns |= {name: target_sums.of(values[:, places]) for name, values in given.items()}
        seen = target_sums.over_series(
            target_sums.over_steps(np.ones((len(drawn), len(places), 1)))[:, :, 0]
        )
        columns["truth"] = np.where(seen > 0, columns["truth"], np.nan)
        tables.append(target_sums.table(columns, with_origin=True))
    table = pd.concat(tables, ignore_index=True)
    if table.empty:
        warnings.append(
            Notice(
                "not_scored",
                "No total was scored, as no period ends within the horizon of an origin.",
            )
        )
    return table


def score_totals(totals: pd.DataFrame) -> pd.DataFrame:
    """Mean errors, those in percent of the mean size of the truth, and the quantiles' scores."""
    table = totals.dropna(subset="truth")
    errors, size = table["forecast"] - table["truth"], table["truth"].abs()
    terms = pd.DataFrame({"mae": errors.abs(), "bias": errors, "size": size})
    for name in ("naive", "seasonal_naive"):
        terms[f"{name}_mae"] = (table[name] - table["truth"]).abs()
    terms = terms.assign(**quantile_scores.terms(table))
    keys = [table[name] for name in ("target", "by") if name in table]
    groups = terms.groupby(keys or np.zeros(len(terms)), sort=False)
    scores = groups.mean()
    size = scores.pop("size")
    scores.insert(0, "count", groups.size())
    scores.insert(2, "percent_error", 100 * scores["mae"] / size.where(size > 0))
    return scores.reset_index(drop=not keys)


BASELINES = ("naive", "seasonal_naive", "drift")
SUMMARY_REPLICATIONS = 200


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
    """

    forecasts: pd.DataFrame
    scale: np.ndarray
    season: int
    warnings: list[Notice] = field(default_factory=list)
    crps: np.ndarray | None = None
    ranks: np.ndarray | None = None
    totals: pd.DataFrame | None = None

    @cached_property
    def overall(self) -> scores.Scores:
        """The main target's scores."""
        return self._scored()[0][1]

    @cached_property
    def by_step(self) -> pd.DataFrame:
        """The scores of each step ahead."""
        return self.scores_by("step")

    @cached_property
    def by_origin(self) -> pd.DataFrame:
        """The scores of each origin."""
        return self.scores_by(*(["id"] if "id" in self.forecasts else []), "origin")

    @cached_property
    def total_scores(self) -> pd.DataFrame:
        """The scores of the `totals`, with a row for each target and way of grouping."""
        if self.totals is None:
            raise LagwiseError('No sums were scored. Pass over="horizon" to backtest.')
        return score_totals(self.totals)

    def scores_by(self, *keys: str, of: str = "forecast") -> pd.DataFrame:
        """Scores for each value of some columns of `forecasts`.

        Args:
            keys: The columns to group by, such as "id".
            of: "forecast", "naive", "seasonal_naive" or, for a target that never falls, "drift".

        Returns:
            A row of scores for each group.
        """
        scored = self._scored(*keys, of=of)
        table = pd.DataFrame([label | values for label, values in scored])
        return table.astype(dict.fromkeys(scored[0][1], float))

    def bootstrap_mse(self, replications: int = 1000, seed: int = 0) -> pd.DataFrame:
        """How uncertain each step's MSE is.

        Args:
            replications: How many times the errors are resampled.
            seed: Seeds the resamples.

        Returns:
            Each step's `mse_mean` and `mse_std`.
        """
        keys = self._keys("step")
        errors = self.forecasts["forecast"] - self.forecasts["truth"]
        groups = errors.groupby([self.forecasts[key] for key in keys], sort=False)
        rows = [(*key, *bootstrap_mse(part.to_numpy(), replications, seed)) for key, part in groups]
        return pd.DataFrame(rows, columns=[*keys, "mse_mean", "mse_std"])

    def summary(self) -> dict[str, Any]:
        """All scores and warnings as plain values. Further targets are under `targets`."""
        summaries = self._summaries("forecast")
        for baseline in (name for name in BASELINES if name in self.forecasts):
            for target, summary in self._summaries(baseline).items():
                summaries[target][baseline] = summary
        for row in self.bootstrap_mse(SUMMARY_REPLICATIONS).to_dict("records"):
            lines = summaries[row.get("target")]["by_step"]
            line = next(line for line in lines if line["step"] == row["step"])
            line["mse_std"] = row["mse_std"] if np.isfinite(row["mse_std"]) else None
        main = next(iter(summaries.values())) | {"mase_season": self.season}
        if self.totals is not None:
            table = self.total_scores.astype(object)
            main["totals"] = table.where(table.notna(), None).to_dict("records")
        main["warnings"] = list(self.warnings)
        return main | ({"targets": summaries} if len(summaries) > 1 else {})

    def _summaries(self, of: str) -> dict[str | None, dict[str, Any]]:
        """The scores of column `of`, overall and by step, for each target (None if just one)."""
        summaries: dict[str | None, dict[str, Any]] = {
            label.get("target"): {"overall": values, "by_step": []}
            for label, values in self._scored(of=of)
        }
        for label, values in self._scored("step", of=of):
            summaries[label.get("target")]["by_step"].append({"step": int(label["step"])} | values)
        return summaries

    def _keys(self, *keys: str) -> list[str]:
        """Targets are never scored together."""
        return ["target", *keys] if "target" in self.forecasts else list(keys)

    def _scored(self, *by: str, of: str = "forecast") -> list[tuple[dict, scores.Scores]]:
        """Each group's values in the columns `by`, with the scores of its column `of`."""
        table, keys = self.forecasts, self._keys(*by)
        groups = np.zeros(len(table), dtype=int)
        labels: list[dict] = [{}]
        if keys:
            groups = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
            labels = table[keys].iloc[np.unique(groups, return_index=True)[1]].to_dict("records")
        terms = scores.terms(table) if of == "forecast" else {}
        if terms and self.crps is not None:
            terms["crps"] = self.crps
        forecast, truth, naive = (table[name].to_numpy() for name in (of, "truth", "naive"))
        values = scores.score_groups(groups, forecast, truth, naive, self.scale, terms)
        return list(zip(labels, values, strict=True))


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
    covered, outputs, targets = fitted.covers(panel), fitted.outputs, panel.schema.targets
    origins = origins[covered[origins.owner]]
    if not len(origins):
        raise LagwiseError("There is no model for any of these series, so nothing can be scored.")
    seasons = {target: series_seasons(reference, target) for target in targets}
    values, crps, ranks = _forecasts_and_crps(fitted, panel, origins, request)
    values |= naive_forecasts(panel, origins, outputs, seasons)
    if never_falls(reference.channel(targets[0]).parts):
        values["drift"] = drift_forecasts(panel, origins, outputs)
    table = forecast_table(panel, origins, outputs, values)
    at = stamps(panel, origins, [Output(targets[0], 0)])
    table.insert(table.columns.get_loc("time"), "origin", at.repeat(len(outputs)))
    scale = np.empty((len(origins), len(outputs)))
    scales = {target: naive_scale(reference, target, seasons[target]) for target in targets}
    for target, (places, _) in by_target(outputs).items():
        scale[:, places] = scales[target][origins.owner, None]

    warnings, main_seasons = [], seasons[targets[0]]
    if not covered.all():
        warnings.append(
            Notice(
                "not_scored",
                "Series {series} have no model, and were not scored.",
                panel.ids(~covered),
            )
        )
    if len(main_seasons) > 1 and (flat := scales[targets[0]] == 0).any():
        warnings.append(
            Notice(
                "mase",
                "MASE leaves out series {series}: their naive error is zero.",
                panel.ids(flat),
            )
        )
    if np.ptp(main_seasons):
        warnings.append(
            Notice(
                "mase",
                f"MASE uses each series' own season, from {main_seasons.min()} to "
                f"{main_seasons.max()} steps.",
            )
        )
    totals = None
    if summing:
        totals = past_totals(fitted, panel, origins, seasons, summing, request, warnings)
    season = int(np.bincount(main_seasons).argmax())
    return Backtest(table, scale.ravel(), season, warnings, crps, ranks, totals=totals)


def _forecasts_and_crps(
    fitted: Fitted, panel: Panel, origins: Origins, request: Request
) -> tuple[dict[str, np.ndarray], np.ndarray | None, np.ndarray | None]:
    """The requested columns and the truth. The CRPS needs further quantiles, which are not kept."""
    even = Request(probabilities=scores.CRPS_PROBABILITIES if request.quantiles else ())
    both = replace(request, probabilities=request.probabilities + even.probabilities)
    values = fitted.forecast(*fitted.repairs.as_of(panel, origins), both)
    truth = panel.truth(origins, fitted.outputs)
    quantiles = {probability: values[name] for name, probability in even.quantiles.items()}
    kept = {name: values[name] for name in ("forecast", *request.quantiles)} | {"truth": truth}
    if not quantiles:
        return kept, None, None
    return kept, scores.crps(quantiles, truth).ravel(), scores.ranks(quantiles, truth)
