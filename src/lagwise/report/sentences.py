"""Numbers and lists as people write them, and the sentences of the report's details."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagwise.names import quoted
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
    levels, shares = [f"{level}%" for level in coverage], [f"{n:.0f}%" for n in coverage.values()]
    return f"{joined(levels)} intervals held {joined(shares)}"


def too_narrow(coverage: Mapping[str, float]) -> bool:
    return any(share < float(level) - COVERAGE_SLACK for level, share in coverage.items())


def alike(values: ArrayLike) -> Callable[..., str]:
    """A format with the decimals that tell these values apart, however far they lie from 0."""
    size = float(np.nanmax(np.abs(values)))
    spread = float(np.nanmax(values) - np.nanmin(values))
    # Values that differ by rounding alone need no more digits than one of them.
    spread = spread if spread > 1e-9 * size else size or 1.0
    decimals = max(1 - int(np.floor(np.log10(spread))), 0)

    def show(value: float, signed: bool = False) -> str:
        form = f"z,.{decimals}f" if size < 1e12 and decimals < 9 else "z.3g"
        return f"{value:{'+' * signed}{form}}"

    return show


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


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
