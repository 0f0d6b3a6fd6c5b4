"""Totals from past origins, each beside what came true, and their scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lagwise.data.panel import Origins, Panel, by_target
from lagwise.evaluation import scores as quantile_scores
from lagwise.evaluation.naive import naive_forecasts
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.joint.futures import require_dependence
from lagwise.forecasting.joint.sums import Summing, Sums
from lagwise.forecasting.joint.totals import forecast_totals
from lagwise.forecasting.repairs import as_known
from lagwise.forecasting.request import Request
from lagwise.notices import Notice
from lagwise.thresholds import THRESHOLDS

PATHS = THRESHOLDS.paths[0]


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
    most = max(THRESHOLDS.sampled_values // (PATHS * len(fitted.outputs)), 1)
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
    known = as_known(panel, drawn) if fitted.robust else (panel, drawn)
    tables = []
    for own, columns in zip(
        sums, forecast_totals(fitted, *known, sums, request, PATHS), strict=True
    ):
        places = targets[own.target][0]
        columns |= {name: own.of(values[:, places]) for name, values in given.items()}
        seen = own.over_series(own.over_steps(np.ones((len(drawn), len(places), 1)))[:, :, 0])
        columns["truth"] = np.where(seen > 0, columns["truth"], np.nan)
        tables.append(own.table(columns, with_origin=True))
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
