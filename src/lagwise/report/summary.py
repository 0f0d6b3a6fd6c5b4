"""What the terminal and the report both open with, in the same words."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import takewhile
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from lagwise.core.names import counted, quoted
from lagwise.core.notices import Notice
from lagwise.data.schema import Schema
from lagwise.evaluation.explanation import RECENT_VALUES, USUAL_LEVEL
from lagwise.evaluation.scores import ROUNDING
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.tables import leaderboard_table
from lagwise.report.accuracy import SERIES_SHOWN, Accuracy, coverage_in, method_name, rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import (
    COVERAGE_SLACK,
    alike,
    column_names,
    forecast_columns,
    held,
    joined,
    number,
    percent,
    row_cells,
    telling_lags,
    timed_rows,
    too_narrow,
)

BASELINES = {
    "naive": "repeating the last value",
    "seasonal_naive": "repeating the last season",
    "drift": "carrying on the mean change",
}
MEASURES = {"mae": "mean absolute error", "mase": "scaled error (MASE)"}
HEADERS = {
    "mae": "MAE",
    "rmse": "RMSE",
    "wape": "WAPE, %",
    "percent_bias": "bias, %",
    "mase": "MASE",
    "crps": "CRPS",
}
MODELS = {
    "mlp": "small networks",
    "quantile": "a quantile network",
    "multi_output": "a network",
    "linear": "linear models",
    "lasso": "linear models",
    "knn": "nearest neighbours",
    "trees": "boosted trees",
    "mixture": "mixtures of models",
    "experts": "mixtures of experts",
}
FIRST_STEPS = 4
DRIVERS_NAMED = 4
# A driver with less than this share of the largest one's size is not worth a mention.
NEGLIGIBLE = 0.03
# The recent values need this share for their lags to be named. Below it, chance picks those.
MAJOR = 0.2
# Errors that differ by less than this share count as the same.
TIE = 0.005
# Two fits differ if so much of the weight lies on other kinds of model.
OTHER_FIT = 1 / 3

# Its headers and its rows.
Table = tuple[list[str], list[list[str]]]


def title(findings: Findings) -> str:
    return f"Forecast of {joined(findings.schema.targets)}"


def horizon(findings: Findings) -> str:
    steps, frequency = findings.steps(findings.target), findings.schema.frequency
    if len(steps) == steps[-1]:
        return frequency.duration(len(steps))
    if len(steps) > max(steps[-1] - steps[0], 1):
        return " to ".join(map(frequency.duration, (steps[0], steps[-1])))
    return joined(map(frequency.duration, steps))


def subtitle(findings: Findings) -> str:
    ahead = f"{horizon(findings)} ahead"
    if not findings.many:
        return ahead
    sample = "a sample of " if findings.data.is_sample else ""
    return f"{ahead}, for {sample}{len(findings.data.series):,} series"


def example(findings: Findings) -> str:
    """Whose values stand for the rest, where there is a choice."""
    if findings.many:
        median = ", of median error" if findings.ranked["forecast"].count() > 2 else ""
        return f"Series {quoted(findings.example)}{median}"
    return f"Target {quoted(findings.target)}" if len(findings.schema.targets) > 1 else ""


def first_values(findings: Findings) -> Table:
    rows = findings.of_example(findings.forecast)
    columns = forecast_columns(findings)
    show = alike(rows[column_names(columns)].to_numpy())
    cells = [
        [row["time"], *row_cells(row, columns, show)] for row in timed_rows(rows)[:FIRST_STEPS]
    ]
    return [findings.schema.time or "row", *columns], cells


def paragraphs(findings: Findings) -> list[str]:
    """How good the forecast is, what drives it, and what makes it."""
    scores = judgement(findings.accuracy, findings.request.point)
    texts = findings.preface, leading_total(findings), *scores, drivers(findings), model(findings)
    return list(filter(None, texts))


def judgement(accuracy: Accuracy | None, point: str) -> list[str]:
    """The paragraphs on held-out data. Some may be empty."""
    if accuracy is None:
        return ["No held-out values were scored, so the error against the baselines is unknown."]
    return [
        verdict(accuracy),
        *comparisons(accuracy),
        doubts(accuracy, point),
        held_out_totals(accuracy),
    ]


def verdict(accuracy: Accuracy) -> str:
    rank, error = _error(accuracy)
    if not rank:
        return f"On held-out data {error}"
    return f"{rank} than the best simple baseline: on held-out data {error}"


def comparisons(accuracy: Accuracy) -> Iterator[str]:
    """A verdict on each forecast of somebody else's."""
    for line in accuracy.backtest.comparison.itertuples():
        name = quoted(line.of)
        if not line.rows:
            yield f"{name} has no forecast of the values that were scored."
            continue
        rank = "Better than" if line.high < 0 else "Worse than" if line.low > 0 else ""
        words = f"{rank} {name}, beyond chance" if rank else f"No clear difference from {name}"
        words += (
            f": over {counted(line.rows, 'forecast')} of both, the mean absolute error was "
            f"{number(line.mae)} against {number(line.their_mae)}"
        )
        if np.isfinite(line.high):
            words += (
                f", or {line.difference:+.0%} (95% interval {line.low:+.0%} to {line.high:+.0%})"
            )
        for how, ids in {"won": line.won, "lost": line.lost}.items():
            if ids:
                most = joined(map(quoted, ids[:SERIES_SHOWN]))
                words += f". It {how} on {len(ids):,} series, led by {most}"
        yield f"{words}."


def last_forecasts(accuracy: Accuracy, schema: Schema) -> str:
    """How they did against the rows that have come since. So few prove nothing of the intervals."""
    values = counted(len(accuracy.scored), "new value")
    known = any(spec.known for spec in schema.channels)
    given = ", given the known columns as they came" if known else ""
    words = f"The last forecasts against {values}{given}: {_error(accuracy)[1]}"
    if accuracy.coverage:
        words += f" The {held(accuracy.coverage)} of the values."
    return " ".join([words, *comparisons(accuracy)])


def in_words(baseline: str) -> str:
    season = baseline.rpartition("_")[2]
    return BASELINES.get(baseline, f"repeating the last season of {season} steps")


def _error(accuracy: Accuracy) -> tuple[str, str]:
    """How it ranks against the best baseline, if there is one; and the end of a sentence."""
    ours, theirs = accuracy.error("forecast") or 0.0, accuracy.error(accuracy.rival)
    whose = f" for {quoted(accuracy.target)}" if "targets" in accuracy.summary else ""
    error = f"the {MEASURES[accuracy.measure]}{whose} was {number(ours)}"
    truth, share = accuracy.scored["truth"], ""
    # Only amounts that are mostly not 0 have errors in percent.
    if min(truth.min(), accuracy.scored["naive"].min()) >= 0 and truth.median() > 0:
        share = f" Forecasts were off by {percent(accuracy.summary['overall']['wape'])} on average."
    if theirs is None:
        return "", f"{error}.{share}"
    if abs(ours - theirs) <= TIE * theirs:
        rank, compared = "No better", "the same as"
    else:
        rank, side = ("Better", "less") if ours < theirs else ("Worse", "more")
        compared = f"{abs(ours / theirs - 1):,.0%} {side} than" if theirs else "more than"
    rival = f"{in_words(accuracy.rival)} ({number(theirs)})"
    return rank, f"{error}, {compared} {rival}.{share}"


def doubts(accuracy: Accuracy, point: str) -> str:
    """What the overall error does not show: the worst series, the intervals, and the totals."""
    words = []
    if len(errors := accuracy.by_series) > 1:
        words.append(
            f"It beat that baseline on {errors['won'].sum():,} of {len(errors):,} series. Worst, "
            f"by {worst_by(accuracy)}: {joined(map(quoted, accuracy.extremes['worst'].index))}."
        )
    if coverage := accuracy.coverage:
        remark = too_narrow(coverage) or _too_wide(accuracy)
        words.append(f"The {held(coverage)} of the held-out values{remark}.")
    truth = accuracy.scored["truth"]
    if point == "mean" and truth.any() and truth.min() >= 0:
        share = accuracy.scored["forecast"].sum() / truth.sum()
        words.append(f"The mean forecasts added up to {share:,.0%} of the held-out total.")
    return " ".join(words)


def worst_by(accuracy: Accuracy) -> str:
    if accuracy.by_series["loss"].any():
        return "the volume lost against the baseline"
    return "the volume missed, as none lost to the baseline"


def _too_wide(accuracy: Accuracy) -> str:
    rows = accuracy.scored
    for level in accuracy.coverage:
        # Counts often lie on a bound, at any width.
        inside = rows["truth"].between(rows[f"lower_{level}"], rows[f"upper_{level}"], "neither")
        if round(100 * inside.mean()) > float(level) + COVERAGE_SLACK:
            return ", so they were too wide"
    return ""


def warnings(findings: Findings) -> list[Notice]:
    """Those about the forecast come first, then those about the data and about the scores."""
    scored = findings.backtest.warnings if findings.backtest else []
    ahead = not_yet_said(findings.forecast_warnings, findings.data.warnings)
    return list(dict.fromkeys([*ahead, *_other_fit(findings), *findings.data.warnings, *scored]))


def not_yet_said(of_some: list[Notice], of_all: list[Notice]) -> list[Notice]:
    """What a fit or the batches said of all series need not be said again of some."""
    topics = {notice.topic for notice in of_all}
    return [notice for notice in of_some if notice.topic not in topics]


def drivers(findings: Findings) -> str:
    if (table := findings.contributions) is None:
        return ""
    table = rows_of(table, target=findings.target)
    by_driver = table.groupby("driver")["contribution"].agg(["min", "max", "mean"])
    columns = {spec.source for spec in findings.schema.channels}
    level = by_driver.pop("mean")[USUAL_LEVEL]
    # Over many series, squares would let a few odd ones choose the drivers.
    sizes = driver_sizes(table, power=1 if findings.many else 2)
    sizes = sizes[sizes > max(NEGLIGIBLE * sizes.max(), ROUNDING * abs(level))].head(DRIVERS_NAMED)
    if sizes.empty:
        return "No driver moves the forecast from its usual level."
    effects = []
    span = [level, level + sizes.max()]
    show = alike(span, sign="" if findings.many else "+")
    for name, size in sizes.items():
        ends = [size] if findings.many else by_driver.loc[name]
        effect = " to ".join(dict.fromkeys(map(show, ends)))
        effects.append(f"{quoted(name) if name in columns else name} ({effect})")
    lags = telling_lags(findings) if sizes.get(RECENT_VALUES, 0) > MAJOR * sizes.max() else ""
    if findings.many:
        return f"Main drivers, with the mean size of each over all series: {joined(effects)}.{lags}"
    return f"Main drivers, from a usual level of {alike(span)(level)}: {joined(effects)}.{lags}"


def driver_sizes(contributions: pd.DataFrame, power: int = 2) -> pd.Series:
    """Of each but the usual level, the largest first: by default, the root mean square."""
    powers = contributions["contribution"].abs() ** power
    sizes = powers.groupby(contributions["driver"], sort=False).mean() ** (1 / power)
    return sizes.drop(USUAL_LEVEL).sort_values(ascending=False, kind="stable")


def model(findings: Findings) -> str:
    fitted = findings.fitted
    whose = "Model" if None in fitted.ensembles else "Each series has its own model. On average"
    words = f"{whose}: {_listed(_kinds(fitted))}."
    counts = [
        len(columns)
        for ensemble in fitted.ensembles.values()
        if ensemble.leaders[0]
        for output, columns in ensemble.used()
        if output.target == findings.target
    ]
    if not counts:
        return words
    about = "about " if min(counts) < max(counts) else ""
    return f"{words} A step reads {about}{counted(round(fmean(counts)), 'input')}."


def _other_fit(findings: Findings) -> list[Notice]:
    if not (findings.scored and findings.accuracy):
        return []
    scored = _kinds(findings.scored)
    if (scored - _kinds(findings.fitted)).total() < OTHER_FIT:
        return []
    text = f"The scores are of a fit without the held-out tail, which chose {_listed(scored)}."
    return [Notice("simpler_fit", text)]


def leaderboard(findings: Findings) -> Table:
    """The explained model's members."""
    table = leaderboard_table(findings.explanation.model, findings.schema)
    rows = [
        [row.member, number(row.validation_error), f"{row.weight:.0%}", number(row.seconds)]
        for row in rows_of(table, target=findings.target).round({"seconds": 1}).itertuples()
    ]
    return ["member", "validation error", "weight", "seconds"], rows


def score_table(accuracy: Accuracy, target: str) -> Table:
    """A row for each method. A baseline lacks the scores of a distribution."""
    scored = accuracy.summary["overall"]
    headers = {name: HEADERS[name] for name in HEADERS if name in scored}
    headers |= {name: name.replace("_", " ") for name in scored if name.startswith("quantile_")}
    rows = [
        [
            method_name(method),
            *map(number, map(accuracy.scores(method, target)["overall"].get, headers)),
        ]
        for method in accuracy.methods
    ]
    return ["all steps", *headers.values()], rows


def _kinds(fitted: Fitted) -> Counter[str]:
    """The weight on each kind of model of the main target, averaged over series."""
    weights: Counter[str] = Counter()
    for ensemble in fitted.ensembles.values():
        for member in ensemble.groups[0]:
            kind = member.description
            if member.model:
                kind = MODELS.get(member.model, "a trained model")
            weights[kind] += member.weight / len(fitted.ensembles)  # type: ignore[assignment]
    return weights


def _listed(weights: Counter[str]) -> str:
    # A member that only stands by would show as 0%.
    kinds = {kind: weight for kind, weight in weights.most_common() if round(weight, 2)}
    return joined(f"{kind} ({kinds[kind]:.0%})" if len(kinds) > 1 else kind for kind in kinds)


def leading_total(findings: Findings) -> str:
    """The one total that leads, with its narrowest interval."""
    if (totals := findings.totals) is None:
        return ""
    if "by" in totals:
        totals = rows_of(totals, by=totals["by"].iloc[0])
    rows = findings.of_example(totals)
    if len(rows) != 1:
        return ""
    (row,), level = timed_rows(rows), f"{min(findings.shown.levels):g}"
    total, low, high = row["forecast"], row[f"lower_{level}"], row[f"upper_{level}"]
    show, whose = alike([total, low, high]), ""
    if findings.many:
        whose = f" of {quoted(findings.example)}" if "id" in rows else " of all series"
    span = f"over the {findings.schema.frequency.duration(row['step'])}"
    if "observed" in rows or findings.steps(findings.target)[0] > 1:
        span = f"from {row['time']} to {row['end']}"
    interval = f"{level}% interval {show(low)} to {show(high)}"
    return f"{_statistic(row).capitalize()}{whose} {span}: {show(total)} ({interval})."


def _statistic(total: Mapping[str, Any]) -> str:
    return {"max": "peak", "min": "trough"}.get(total.get("statistic", ""), "total")


def held_out_totals(accuracy: Accuracy) -> str:
    """How the totals did, under the first way of grouping."""
    line = next(iter(accuracy.summary.get("totals", ())), None)
    if not line or line.get("target") not in (None, accuracy.target):
        return ""
    if (by := line.get("by")) is None:
        whose = " of single series" if accuracy.many else ""
    else:
        whose = " of all series" if by == "all" else f" by {by}"
    share = line["percent_error"]
    off = number(line["mae"]) if share is None else percent(share)
    words = f"Held-out {_statistic(line)}s{whose} were off by {off} on average"
    if coverage := coverage_in(line):
        words += f", and the {held(coverage)}{too_narrow(coverage)}"
    return f"{words}."


def totals_table(findings: Findings, most: int) -> Table | None:
    """The first totals, unless a sentence says all of it."""
    if findings.totals is None:
        return None
    if len(table := rows_of(findings.totals, target=findings.target).head(most)) < 2:
        return None
    labels = takewhile(lambda name: name != "time", table)
    names = ["id"] if "id" in table else [name for name in labels if name not in ("target", "by")]
    columns = forecast_columns(findings, _statistic(table.iloc[0]))
    if table.filter(["observed"]).any(axis=None):
        columns = {"observed": ["observed"]} | columns
    lines = [["series", "period", *columns]]
    for row in timed_rows(table):
        label = "/".join(str(row[name]) for name in names if pd.notna(row[name])) or "all"
        period = " to ".join(dict.fromkeys([row["time"], row["end"]]))
        show = alike([row[column] for column in column_names(columns)])
        lines.append([label, period, *row_cells(row, columns, show)])
    headers, *rows = lines if findings.many else [line[1:] for line in lines]
    return headers, rows
