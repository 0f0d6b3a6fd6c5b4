"""The findings in plain words."""

import pandas as pd

from lagwise.data.names import counted, quoted
from lagwise.report.accuracy import Accuracy, rows_of
from lagwise.report.explanation import Explanation, nearest_and_farthest
from lagwise.report.findings import Findings

BASELINES = {"naive": "repeating the last value", "seasonal_naive": "repeating the last season"}
MEASURES = {"mae": "mean absolute error", "mase": "mean absolute scaled error (MASE)"}
INPUTS_NAMED = 3
# Errors that differ by less than this share count as the same.
TIE = 0.005
# Percentage points by which intervals may miss their level before the reader is told.
COVERAGE_SLACK = 10


def subtitle(findings: Findings) -> str:
    steps = findings.steps(findings.target)
    if len(steps) == steps[-1]:
        ahead = f"{counted(len(steps), 'step')} ahead"
    else:
        ahead = f"Step{'s' * (len(steps) > 1)} {joined([str(step) for step in steps])} ahead"
    return ahead + f", for {len(findings.series):,} series" * findings.many


def summary(findings: Findings) -> list[str]:
    accuracy = findings.accuracy
    if accuracy is None:
        scores = ["No held-out values were scored, so the error against the baselines is unknown."]
    else:
        scores = [_error(accuracy), _coverage(accuracy)]
    return [sentence for sentence in (*scores, *_inputs(findings.explanation)) if sentence]


def warnings(findings: Findings) -> list[str]:
    scored = findings.backtest.warnings if findings.backtest else []
    found = list(dict.fromkeys([*findings.data.warnings, *scored]))
    if findings.forecast is None:
        known = dict.fromkeys(s.source for s in findings.schema.channels if s.role == "known")
        found.append(
            f"There is no forecast yet: it needs future values of {joined([*map(quoted, known)])}. "
            "Add them as rows with an empty target, or pass them with the saved model."
        )
    if accuracy := findings.accuracy:
        ours, theirs = accuracy.error("forecast") or 0, accuracy.error(accuracy.rival) or 0
        if ours > (1 + TIE) * theirs > 0:
            found.append(f"On the held-out values, {BASELINES[accuracy.rival]} beat the model.")
    return found


def scope(findings: Findings) -> str:
    """Whose inputs are shown, where there is a choice."""
    words = []
    if len(findings.schema.targets) > 1:
        words.append(f"These are the inputs for the first target, {quoted(findings.target)}.")
    if (id := findings.explanation.id) is not None:
        words.append(f"Each series has a model of its own, and this is that of {quoted(id)}.")
    return " ".join(words)


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:.3g}"


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _error(accuracy: Accuracy) -> str:
    error = accuracy.error("forecast") or 0.0
    comparisons = [
        f"{_compared(error, theirs)} {BASELINES[name]} ({number(theirs)})"
        for name in accuracy.methods[1:]
        if (theirs := accuracy.error(name)) is not None
    ]
    whose = f" for {quoted(accuracy.target)}" * ("targets" in accuracy.summary)
    words = f"On held-out data the {MEASURES[accuracy.measure]}{whose} was {number(error)}"
    words += f": {joined(comparisons)}." if comparisons else "."
    if len(errors := accuracy.by_series):
        wins = (errors["forecast"] < errors["rival"]).sum()
        words += f" It beat {BASELINES[accuracy.rival]} on {wins:,} of {len(errors):,} series."
    return words


def _compared(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= TIE * theirs:
        return "the same as"
    if theirs == 0:
        return "more than"
    return f"{abs(ours / theirs - 1):,.0%} {'less' if ours < theirs else 'more'} than"


def _coverage(accuracy: Accuracy) -> str:
    coverage = accuracy.coverage
    if not coverage:
        return ""
    held = [f"the {level}% intervals held {share:.0f}%" for level, share in coverage.items()]
    narrow = any(share < float(level) - COVERAGE_SLACK for level, share in coverage.items())
    return f"Of the held-out values, {joined(held)}{', so they were too narrow' * narrow}."


def _inputs(explanation: Explanation) -> list[str]:
    whose = "" if explanation.id is None else f" of series {quoted(explanation.id)}"
    if explanation.member is None:
        baselines = joined([member.description for member in explanation.model.groups[0]])
        return [f"The forecast{whose} uses no trained model: it is {baselines}."]
    if explanation.shares:
        return [
            f"At step {step}, the forecast{whose} responds most to {_leading(shares)}."
            for step, shares in explanation.shares.items()
        ]
    kept = explanation.kept
    return [
        f"At step {step}, the selection{whose} starts with {_leading(rows_of(kept, step=step))}."
        for step in nearest_and_farthest(kept["step"].tolist())
    ]


def _leading(inputs: pd.DataFrame) -> str:
    return joined([f"“{name}”" for name in inputs["input"].head(INPUTS_NAMED)])
