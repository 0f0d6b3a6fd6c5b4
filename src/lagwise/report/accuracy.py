"""Held-out scores, arranged for reading."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from lagwise.data.panel import Panel
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.scores import ROUNDING, baselines_in

SERIES_SHOWN = 3
# What makes a series the worst: its loss against the baseline, and among equals what it missed.
SEVERITY = ["loss", "missed"]
NO_SERIES = pd.DataFrame(columns=["forecast", "rival", "won", *SEVERITY], dtype=float)


def rows_of(table: pd.DataFrame, **keys: object) -> pd.DataFrame:
    """The rows with these keys. Tables leave out a key that has only one value."""
    for name, value in keys.items():
        if name in table:
            table = table[table[name] == value]
    return table


def method_name(method: str) -> str:
    return "lagwise" if method == "forecast" else method.replace("_", " ")


def coverage_in(scores: Mapping[str, Any]) -> dict[str, float]:
    """Of some scores, those that say how often each level's intervals held."""
    return {
        name.removeprefix("coverage_"): value
        for name, value in scores.items()
        if name.startswith("coverage_") and value is not None
    }


class Accuracy:
    """The scores of the main target. A method is "forecast" or a baseline.

    Attributes:
        forecasts: The target's held-out forecasts, indexed by their place in the backtest.
        scored: Those that have a truth.
    """

    def __init__(self, backtest: Backtest, target: str, many: bool) -> None:
        self.backtest, self.target, self.many = backtest, target, many
        self.forecasts = rows_of(backtest.forecasts.reset_index(drop=True), target=target)
        self.scored = self.forecasts.dropna(subset="truth")
        self.methods = ["forecast", *baselines_in(self.forecasts)]

    @classmethod
    def of(cls, backtest: Backtest | None, panel: Panel) -> "Accuracy | None":
        """None if nothing was held out, or nothing was observed in what was."""
        accuracy = backtest and cls(backtest, panel.schema.target, panel.many_series)
        return accuracy if accuracy and accuracy.error("forecast") is not None else None

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.backtest.summary()

    @property
    def measure(self) -> str:
        """Over many series the MAE would speak of the largest alone, so the MASE stands in."""
        return "mase" if self.many and self.summary["overall"]["mase"] is not None else "mae"

    @property
    def rival(self) -> str:
        """The baseline that is harder to beat."""
        scored = (name for name in self.methods[1:] if self.error(name) is not None)
        return min(scored, key=self.error, default="naive")  # type: ignore[arg-type]

    @property
    def coverage(self) -> dict[str, float]:
        """For each level, the percentage of held-out values that its intervals held."""
        return coverage_in(self.summary["overall"])

    def scores(self, method: str, target: str | None = None) -> dict[str, Any]:
        scores = self.summary.get("targets", {}).get(target, self.summary)
        return scores.get(method, scores)

    def error(self, method: str) -> float | None:
        return self.scores(method)["overall"][self.measure]

    @cached_property
    def by_series(self) -> pd.DataFrame:
        """Each scored series' error under "forecast" and "rival", and whether it "won".

        "missed" is the sum of its absolute errors, and "loss" any excess of that over the rival's.
        They are volumes, so that a tiny series is never the worst.
        """
        if not self.many or "id" not in self.forecasts:
            return NO_SERIES
        ours = rows_of(self.backtest.by_series, target=self.target).set_index("id")
        count, excess = self.scored["id"].value_counts(), ours["mae"] - ours[f"{self.rival}_mae"]
        excess = excess.mask(abs(excess) < ROUNDING * ours["mae"], 0)
        return pd.DataFrame(
            {
                "forecast": ours[self.measure],
                "rival": ours[f"{self.rival}_{self.measure}"],
                "won": excess < 0,
                "loss": excess.clip(0) * count,
                "missed": ours["mae"] * count,
            }
        ).dropna(subset="loss")

    @cached_property
    def extremes(self) -> dict[str, pd.Series]:
        """The errors of the few "best" and "worst" series. If any lost, only such are the worst."""
        table, few = self.by_series, min(SERIES_SHOWN, len(self.by_series) // 2)
        losers = table[table["loss"] > 0]
        worst = (table if losers.empty else losers).nlargest(few, SEVERITY)["forecast"]
        return {"best": table["forecast"].drop(worst.index).nsmallest(few), "worst": worst}
