"""What the terminal and the report both open with, in the same words."""

from collections import Counter

import pandas as pd

from lagwise.core.names import counted, quoted
from lagwise.core.notices import Notice
from lagwise.data.schema import Schema
from lagwise.evaluation.drivers import RECENT_VALUES, USUAL_LEVEL
from lagwise.forecasting.fitted import Fitted, PerSeries
from lagwise.forecasting.member import Member
from lagwise.forecasting.tables import leaderboard_table
from lagwise.report.accuracy import Accuracy, rows_of
from lagwise.report.findings import Findings
from lagwise.report.sentences import (
    COVERAGE_SLACK,
    alike,
    held,
    joined,
    number,
    percent,
    telling_lags,
    time_labels,
    too_narrow,
)
from lagwise.report.tables import column_names, forecast_columns, row_cells
from lagwise.report.totals import held_out_totals, leading_total

BASELINES = {
    "naive": "repeating the last value",
    "seasonal_naive": "repeating the last season",
    "drift": "carrying on the mean change",
}
MEASURES = {"mae": "mean absolute error", "mase": "scaled error (MASE)"}
MODELS = {
    "mlp": "small networks",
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
SERIES_NAMED = 3
# A driver with less than this share of the largest one's size is not worth a mention.
NEGLIGIBLE = 0.03
# The recent values need this share for their lags to be named. Below it, chance picks those.
MAJOR = 0.2
# Errors that differ by less than this share count as the same.
TIE = 0.005
# Two fits differ if so much of the weight lies on other kinds of model.
OTHER_FIT = 1 / 3


def title(findings: Findings) -> str:
    return f"Forecast of {joined(findings.schema.targets)}"


def subtitle(findings: Findings) -> str:
    steps, frequency = findings.steps(findings.target), findings.schema.frequency
    if len(steps) == steps[-1]:
        ahead = frequency.duration(len(steps))
    elif frequency.dated:
        ahead = joined(map(frequency.duration, steps))
    else:
        ahead = f"{'steps' if len(steps) > 1 else 'step'} {joined(map(str, steps))}"
    if not findings.many:
        return f"{ahead} ahead"
    sample = "a sample of " if findings.data.is_sample else ""
    return f"{ahead} ahead, for {sample}{len(findings.series):,} series"


def example(findings: Findings) -> str:
    """Whose values stand for the rest, where there is a choice."""
    if findings.many:
        median = ", of median error" if len(findings.ranked) > 2 else ""
        return f"Series {quoted(findings.example)}{median}"
    return f"Target {quoted(findings.target)}" if len(findings.schema.targets) > 1 else ""


def first_values(findings: Findings) -> tuple[list[str], list[list[str]]]:
    """The headers and the rows of a table."""
    assert findings.forecast is not None
    rows = rows_of(findings.forecast, id=findings.example, target=findings.target)
    columns = forecast_columns(findings)
    show = alike(rows[column_names(columns)].to_numpy())
    first = rows.assign(time=time_labels(pd.Index(rows["time"]))).head(FIRST_STEPS)
    cells = [[row["time"], *row_cells(row, columns, show)] for row in first.to_dict("records")]
    return [findings.schema.time or "row", *columns], cells


def paragraphs(findings: Findings) -> list[str]:
    """How good the forecast is, what drives it, and what makes it."""
    if (accuracy := findings.accuracy) is None:
        found = ["No held-out values were scored, so the error against the baselines is unknown."]
    else:
        found = [
            verdict(accuracy),
            doubts(accuracy, findings.request.point),
            held_out_totals(accuracy),
        ]
    texts = (
        findings.preface,
        leading_total(findings),
        *found,
        _drivers(findings),
        _model(findings),
    )
    return [text for text in texts if text]


def verdict(accuracy: Accuracy) -> str:
    rank, error = _error(accuracy)
    if not rank:
        return f"On held-out data {error}"
    return f"{rank} than the best simple baseline: on held-out data {error}"


def last_forecasts(accuracy: Accuracy, schema: Schema) -> list[str]:
    """How they did against the rows that have come since. So few prove nothing of the intervals."""
    if accuracy.error("forecast") is None:
        return []
    values = counted(accuracy.values_scored, "new value")
    known = any(spec.role == "known" for spec in schema.channels)
    given = ", given the known columns as they came" if known else ""
    words = f"The last forecasts against {values}{given}: {_error(accuracy)[1]}"
    if accuracy.coverage:
        words += f" The {held(accuracy.coverage)} of the values."
    return [words]


def _error(accuracy: Accuracy) -> tuple[str, str]:
    """How it ranks against the best baseline, if there is one; and the end of a sentence."""
    ours, theirs = accuracy.error("forecast") or 0.0, accuracy.error(accuracy.rival)
    whose = f" for {quoted(accuracy.target)}" if "targets" in accuracy.summary else ""
    error = f"the {MEASURES[accuracy.measure]}{whose} was {number(ours)}"
    share = ""
    if (relative := accuracy.relative_error) is not None:
        share = f" The errors were {percent(relative)} of the values."
    if theirs is None:
        return "", f"{error}.{share}"
    if abs(ours - theirs) <= TIE * theirs:
        rank, compared = "No better", "the same as"
    else:
        rank, side = ("Better", "less") if ours < theirs else ("Worse", "more")
        compared = f"{abs(ours / theirs - 1):,.0%} {side} than" if theirs else "more than"
    rival = f"{BASELINES[accuracy.rival]} ({number(theirs)})"
    return rank, f"{error}, {compared} {rival}.{share}"


def doubts(accuracy: Accuracy, point: str) -> str:
    """What the overall error does not show: the worst series, the intervals, and the totals."""
    words = []
    if len(errors := accuracy.by_series) > 1:
        wins = (errors["forecast"] < errors["rival"]).sum()
        worst = errors.index[::-1][: min(SERIES_NAMED, len(errors) // 2)]
        words.append(
            f"It beat that baseline on {wins:,} of {len(errors):,} series, and did worst on "
            f"{joined(map(quoted, worst))}."
        )
    if coverage := accuracy.coverage:
        words.append(f"The {held(coverage)} of the held-out values{_width_verdict(accuracy)}.")
    if point == "mean" and (share := accuracy.share_of_total) is not None:
        words.append(f"The mean forecasts added up to {share:,.0%} of the held-out total.")
    return " ".join(words)


def _width_verdict(accuracy: Accuracy) -> str:
    if too_narrow(accuracy.coverage):
        return ", so they were too narrow"
    for level in accuracy.coverage:
        if round(accuracy.strictly_within(level)) > float(level) + COVERAGE_SLACK:
            return ", so they were too wide"
    return ""


def warnings(findings: Findings) -> list[Notice]:
    """Those about the forecast come first, then those about the data and about the scores."""
    scored = findings.backtest.warnings if findings.backtest else []
    # What the fit or the batches said of all series need not be said again of some.
    told = {warning.topic for warning in findings.data.warnings}
    ahead = [warning for warning in findings.forecast_warnings if warning.topic not in told]
    found = [*ahead, *_other_fit(findings), *findings.data.warnings, *scored]
    return list(dict.fromkeys(found))


def _drivers(findings: Findings) -> str:
    if (table := findings.contributions) is None:
        return ""
    table = rows_of(table, target=findings.target)
    by_driver = table["contribution"].groupby(table["driver"], sort=False)
    columns = {spec.source for spec in findings.schema.channels}
    level = by_driver.get_group(USUAL_LEVEL).mean()
    # Over many series, squares would let a few odd ones choose the drivers.
    sizes = driver_sizes(table, power=1 if findings.many else 2)
    sizes = sizes[sizes > max(NEGLIGIBLE * sizes.max(), 1e-9 * abs(level))].head(DRIVERS_NAMED)
    if sizes.empty:
        return "No driver moves the forecast from its usual level."
    effects = []
    show = alike([level, level + sizes.max()])
    for name in sizes.index:
        if findings.many:
            effect = show(sizes[name])
        else:
            ends = by_driver.get_group(name).agg(["min", "max"])
            effect = " to ".join(dict.fromkeys(show(end, signed=True) for end in ends))
        effects.append(f"{quoted(name) if name in columns else name} ({effect})")
    lags = telling_lags(findings) if sizes.get(RECENT_VALUES, 0) > MAJOR * sizes.max() else ""
    if findings.many:
        return f"Main drivers, with the mean size of each over all series: {joined(effects)}.{lags}"
    return f"Main drivers, from a usual level of {show(level)}: {joined(effects)}.{lags}"


def driver_sizes(contributions: pd.DataFrame, power: int = 2) -> pd.Series:
    """Of each but the usual level, the largest first: by default, the root mean square."""
    powers = contributions["contribution"].abs() ** power
    sizes = powers.groupby(contributions["driver"], sort=False).mean() ** (1 / power)
    return sizes.drop(USUAL_LEVEL).sort_values(ascending=False, kind="stable")


def _model(findings: Findings) -> str:
    fitted = findings.fitted
    whose = (
        "Each series has its own model. On average" if isinstance(fitted, PerSeries) else "Model"
    )
    words = f"{whose}: {_listed(_kinds(fitted))}."
    counts = [
        len(columns)
        for ensemble in fitted.ensembles.values()
        if any(member.trained for member in ensemble.groups[0])
        for output, columns in ensemble.used()
        if output.target == findings.target
    ]
    if not counts:
        return words
    about = "about " if min(counts) < max(counts) else ""
    return f"{words} A step reads {about}{counted(round(sum(counts) / len(counts)), 'input')}."


def _other_fit(findings: Findings) -> list[Notice]:
    if findings.scored is None or findings.accuracy is None:
        return []
    scored = _kinds(findings.scored)
    if (scored - _kinds(findings.fitted)).total() < OTHER_FIT:
        return []
    return [
        Notice(
            "simpler_fit",
            f"The scores are of a fit without the held-out tail, which chose {_listed(scored)}.",
        )
    ]


def leaderboard(findings: Findings) -> tuple[list[str], list[list[str]]]:
    """The headers and the rows of the explained model's members."""
    table = leaderboard_table(findings.explanation.model, findings.schema)
    table = rows_of(table, target=findings.target).astype(object)
    rows = [
        [row.member, number(row.validation_error), f"{row.weight:.0%}", _seconds(row.seconds)]
        for row in table.where(table.notna(), None).itertuples()
    ]
    return ["member", "validation error", "weight", "seconds"], rows


def _seconds(seconds: float | None) -> str:
    return number(None) if seconds is None else f"{seconds:,.1f}"


def _kinds(fitted: Fitted) -> Counter[str]:
    """The weight on each kind of model of the main target, averaged over series."""
    weights: Counter[str] = Counter()
    for ensemble in fitted.ensembles.values():
        for member in ensemble.groups[0]:
            weights[_kind(member)] += member.weight / len(fitted.ensembles)  # type: ignore[assignment]
    return weights


def _kind(member: Member) -> str:
    if member.model is None:
        return member.description
    return MODELS.get(member.model, "a trained model")


def _listed(weights: Counter[str]) -> str:
    # A member that only stands by would show as 0%.
    kinds = {kind: weight for kind, weight in weights.most_common() if weight >= 0.005}
    if len(kinds) == 1:
        return joined(kinds)
    return joined(f"{kind} ({weight:.0%})" for kind, weight in kinds.items())
