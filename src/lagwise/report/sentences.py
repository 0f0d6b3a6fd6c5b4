"""Numbers, times and lists as people write them, and the sentences of the report's details."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.core.names import quoted
from lagwise.report.accuracy import rows_of
from lagwise.report.explanation import Explanation, nearest_and_farthest
from lagwise.report.findings import Findings

INPUTS_NAMED = 3
# A lag with less than this share of the leading one's squared derivatives is not named.
NEGLIGIBLE_LAG = 0.02
# Percentage points by which intervals may miss their level before the reader is told.
COVERAGE_SLACK = 10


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


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:,.0%}"


def held(coverage: Mapping[str, float]) -> str:
    """As "80% and 95% intervals held 78% and 96%"."""
    levels = joined(f"{level}%" for level in coverage)
    return f"{levels} intervals held {joined(f'{share:.0f}%' for share in coverage.values())}"


def too_narrow(coverage: Mapping[str, float]) -> bool:
    return any(share < float(level) - COVERAGE_SLACK for level, share in coverage.items())


def decimals_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Those that give two digits of the distance from `low` to `high`."""
    size = np.maximum(-low, high)
    # Values that differ by rounding alone need no more digits than one of them.
    spread = np.where(high - low > 1e-9 * size, high - low, size)
    return (1 - np.floor(np.log10(np.where(spread > 0, spread, 1)))).clip(0, 20).astype(int)


def alike(values: ArrayLike) -> Callable[..., str]:
    """A format with the decimals that tell these values apart, however far they lie from 0."""
    low, high = np.nanmin(values), np.nanmax(values)
    decimals = decimals_between(low, high)
    form = f"z,.{decimals}f" if max(-low, high) < 1e12 and decimals < 9 else "z.3g"

    def show(value: float, signed: bool = False) -> str:
        return format(value, f"+{form}" if signed else form)

    return show


def joined(words: Iterable[str]) -> str:
    """As "a, b and c"."""
    *first, last = list(words) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def time_labels(times: pd.Index) -> list[str]:
    """Local times, as short as they can be. One that the clocks repeat gets its offset."""
    if not isinstance(times, pd.DatetimeIndex):
        return [f"{time:.15g}" for time in times]
    local = times.tz_localize(None)
    labels = local.astype(str)
    if not (local.second.any() or local.microsecond.any()):
        labels = labels.str[: len("2024-01-31 23:59")]
    labels = labels.tolist()
    for place in np.flatnonzero(local.duplicated(keep=False)):
        labels[place] += f" {times[place]:%z}"
    return labels


def point_name(findings: Findings) -> str:
    return "mean forecast" if findings.request.point == "mean" else "forecast"


def quantile_names(findings: Findings) -> dict[str, str]:
    """The label of each column of a quantile that was asked for."""
    asked = findings.request.quantiles.items()
    return {name: f"{100 * p:g}% quantile" for name, p in asked if name.startswith("quantile_")}


def telling_lags(findings: Findings) -> str:
    """A sentence, after a space, on the target's lags that the nearest step responds to most."""
    explanation, frequency = findings.explanation, findings.schema.frequency
    if explanation.member is None:
        return ""
    step = min(explanation.selections)
    inputs = explanation.shares.get(step, rows_of(explanation.kept, step=step))
    # A single lag, or the mean of a few. Other inputs, such as features, keep their own names.
    spans = inputs["input"].str.extract(
        rf"^(?:mean of )?{re.escape(findings.target)} (?:over )?lags? (\d+(?: to \d+)?)$"
    )[0]
    if "ssd" in inputs:
        spans = spans[inputs["ssd"] >= NEGLIGIBLE_LAG * inputs["ssd"][spans.notna()].max()]
    names = spans.dropna().head(INPUTS_NAMED).tolist()
    if not names:
        return ""
    whose = "" if explanation.id is None else f" in {quoted(explanation.id)}"
    which = "lags that matter most" if " " in joined(names) else "lag that matters most"
    return (
        f" The {which}{whose}, {frequency.duration(step)} ahead: {joined(names)} "
        f"(1 is the newest {frequency.step_name.replace('step', 'value')})."
    )


def leading_inputs(explanation: Explanation) -> list[str]:
    whose = "" if explanation.id is None else f" of series {quoted(explanation.id)}"
    if explanation.member is None:
        baselines = joined([member.description for member in explanation.model.groups[0]])
        return [f"The forecast{whose} uses no trained model: it is {baselines}."]
    ahead = explanation.panel.schema.frequency.duration
    if explanation.shares:
        return [
            f"{ahead(step)} ahead, the trained model{whose} responds most to {_leading(shares)}."
            for step, shares in explanation.shares.items()
        ]
    kept = explanation.kept
    return [
        f"{ahead(step)} ahead, the selection{whose} starts with "
        f"{_leading(rows_of(kept, step=step))}."
        for step in nearest_and_farthest(kept["step"].tolist())
    ]


def _leading(inputs: pd.DataFrame) -> str:
    return joined([f"“{name}”" for name in inputs["input"].head(INPUTS_NAMED)])
