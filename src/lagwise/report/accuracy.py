"""Held-out scores, arranged for reading."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from lagwise.evaluation.backtest import BASELINES, Backtest
from lagwise.evaluation.scores import CRPS_PROBABILITIES

NAMES = {
    "forecast": "lagwise",
    "naive": "naive",
    "seasonal_naive": "seasonal naive",
    "drift": "drift",
}
HEADERS = {"mae": "MAE", "rmse": "RMSE", "smape": "sMAPE, %", "mase": "MASE", "crps": "CRPS"}


def rows_of(table: pd.DataFrame, **keys: object) -> pd.DataFrame:
    """The rows with these keys. Tables leave out a key that has only one value."""
    for name, value in keys.items():
        if name in table:
            table = table[table[name] == value]
    return table


def coverage_in(scores: Mapping[str, Any]) -> dict[str, float]:
    """Of some scores, those that say how often each level's intervals held."""
    return {
        name.removeprefix("coverage_"): value
        for name, value in scores.items()
        if name.startswith("coverage_") and value is not None
    }


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The scores of the main target. A method is "forecast" or a baseline."""

    backtest: Backtest
    target: str
    many: bool

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.backtest.summary()

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """The target's held-out forecasts, indexed by their place in the backtest."""
        return rows_of(self.backtest.forecasts.reset_index(drop=True), target=self.target)

    @property
    def methods(self) -> list[str]:
        return ["forecast", *(name for name in BASELINES if name in self.summary)]

    @property
    def headers(self) -> dict[str, str]:
        """Of the scores that are tabled. A baseline may lack those of a distribution."""
        scored = self.summary["overall"]
        losses = (name for name in scored if name.startswith("quantile_loss_"))
        headers = {name: header for name, header in HEADERS.items() if name in scored}
        return headers | {name: name.replace("_", " ") for name in losses}

    @property
    def measure(self) -> str:
        """Over many series the MAE would speak of the largest alone, so the MASE stands in."""
        return "mase" if self.many and self.summary["overall"]["mase"] is not None else "mae"

    @property
    def rival(self) -> str:
        """The baseline that is harder to beat."""
        errors = {name: self.error(name) for name in self.methods[1:]}
        scored = {name: error for name, error in errors.items() if error is not None}
        return min(scored, key=scored.__getitem__, default="naive")

    @property
    def coverage(self) -> dict[str, float]:
        """For each level, the percentage of held-out values that its intervals held."""
        return coverage_in(self.summary["overall"])

    @cached_property
    def calibration(self) -> pd.DataFrame | None:
        """By a quantile's probability: the share of the truth `under` it, and `up_to` it."""
        if self.backtest.ranks is None:
            return None
        below, not_above = self.backtest.ranks[self._scored.index].T
        shares = [
            ((not_above <= place).mean(), (below <= place).mean())
            for place in range(len(CRPS_PROBABILITIES))
        ]
        return pd.DataFrame(shares, list(CRPS_PROBABILITIES), ["under", "up_to"])

    @property
    def share_of_total(self) -> float | None:
        """The sum of the forecasts over that of the truth, if no true value is negative."""
        rows = self._scored
        total = rows["truth"].sum()
        return rows["forecast"].sum() / total if total > 0 and rows["truth"].min() >= 0 else None

    @property
    def relative_error(self) -> float | None:
        """The absolute errors' sum over the truth's, for amounts that are mostly not 0."""
        truth, rows = self._scored["truth"], self._scored
        if not (min(truth.min(), rows["naive"].min()) >= 0 and truth.median() > 0):
            return None
        return (rows["forecast"] - truth).abs().sum() / truth.sum()

    @property
    def values_scored(self) -> int:
        return len(self._scored)

    def strictly_within(self, level: str) -> float:
        """As `coverage`, without the values on a bound. Counts often are, at any width."""
        rows = self._scored
        inside = rows["truth"].between(rows[f"lower_{level}"], rows[f"upper_{level}"], "neither")
        return 100 * inside.mean()

    @cached_property
    def _scored(self) -> pd.DataFrame:
        return self.forecasts.dropna(subset="truth")

    def scores(self, method: str, target: str | None = None) -> dict[str, Any]:
        scores = self.summary.get("targets", {}).get(target, self.summary)
        return scores if method == "forecast" else scores[method]

    def error(self, method: str) -> float | None:
        return self.scores(method)["overall"][self.measure]

    def by_step(self, method: str) -> pd.Series:
        errors = {row["step"]: row[self.measure] for row in self.scores(method)["by_step"]}
        return pd.Series(errors, dtype=float)

    @cached_property
    def by_series(self) -> pd.DataFrame:
        """Each scored series' error under "forecast" and "rival", the best series first."""
        if not self.many or "id" not in self.backtest.forecasts:
            return pd.DataFrame(columns=["forecast", "rival"])
        errors = {}
        for column, method in (("forecast", "forecast"), ("rival", self.rival)):
            scores = rows_of(self.backtest.scores_by("id", of=method), target=self.target)
            errors[column] = scores.set_index("id")[self.measure]
        return pd.DataFrame(errors).dropna().sort_values("forecast", kind="stable")
