"""Rolling validation: forecasts from past origins, each beside what came true."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.panel import Origins, Output, Panel, by_target
from lagwise.data.splits import check_tail, rows_before_tail
from lagwise.errors import require_integer
from lagwise.evaluation.bootstrap import bootstrap_mse
from lagwise.evaluation.naive import naive_forecasts, naive_scale
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.tables import forecast_table, stamps

BASELINES = ("naive", "seasonal_naive")
SUMMARY_REPLICATIONS = 200


@dataclass(frozen=True)
class Schedule:
    """Forecast through the newest `test` rows (a count or a share), every `stride` steps.

    The model is fitted again every `refit` origins (None: never), on the last `window` rows
    (None: on all so far).
    """

    test: float = 0.2
    stride: int = 1
    refit: int | None = None
    window: int | None = None

    def check(self) -> None:
        check_tail("data.test", self.test)
        require_integer("backtest.stride", self.stride)
        for name in ("refit", "window"):
            if getattr(self, name) is not None:
                require_integer(f"backtest.{name}", getattr(self, name))

    def rounds(self, panel: Panel, horizon: int) -> list[tuple[Panel, Origins]]:
        """Each fit's training data, and the origins that it serves.

        Origins go on while a whole horizon fits, but each series has at least one.
        """
        first = rows_before_tail(panel.lengths, self.test) - 1
        stop = np.maximum(panel.lengths - horizon, first + 1)
        span = self.stride * self.refit if self.refit else int((stop - first).max())
        rounds = []
        for offset in range(0, int((stop - first).max()), span):
            ends = np.minimum(first + offset + 1, panel.lengths)
            starts = (ends - self.window).clip(0) if self.window else np.zeros_like(ends)
            origins = Origins.between(
                first + offset, np.minimum(stop, ends - 1 + span), self.stride
            )
            rounds.append((panel.between(starts, ends), origins))
        return rounds


@dataclass(frozen=True, eq=False)
class Backtest:
    """`forecasts` has a row for each origin and step. Its `truth` is NaN where none was observed.

    `scale` holds each row's divisor for MASE, and `season` the lag that it was taken at.
    """

    forecasts: pd.DataFrame
    scale: np.ndarray
    season: int

    @cached_property
    def overall(self) -> dict[str, float | None]:
        """The main target's scores."""
        return self._records(self._keys())[0]["scores"]

    @cached_property
    def by_step(self) -> pd.DataFrame:
        return self.scores_by("step")

    @cached_property
    def by_origin(self) -> pd.DataFrame:
        return self.scores_by(*(["id"] if "id" in self.forecasts else []), "origin")

    def scores_by(self, *keys: str, of: str = "forecast") -> pd.DataFrame:
        """Scores of the forecast or of a baseline, for each value of some of the columns."""
        records = self._records(self._keys(*keys), of)
        table = pd.DataFrame([record["keys"] | record["scores"] for record in records])
        return table.astype(dict.fromkeys(records[0]["scores"], float))

    def bootstrap_mse(self, replications: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Each step's `mse_mean` and `mse_std` over resamples of its errors."""
        keys = self._keys("step")
        errors = self.forecasts["forecast"] - self.forecasts["truth"]
        groups = errors.groupby([self.forecasts[key] for key in keys], sort=False)
        rows = [(*key, *bootstrap_mse(own.to_numpy(), replications, seed)) for key, own in groups]
        return pd.DataFrame(rows, columns=[*keys, "mse_mean", "mse_std"])

    def summary(self) -> dict[str, Any]:
        """All scores as plain values: the main target's, and any others' under `targets`."""
        summaries: dict[Any, dict[str, Any]] = {}
        for of in ("forecast", *(name for name in BASELINES if name in self.forecasts)):
            for record in self._records(self._keys(), of):
                own = summaries.setdefault(record["keys"].get("target"), {})
                own = own if of == "forecast" else own.setdefault(of, {})
                own.update(overall=record["scores"], by_step=[])
            for record in self._records(self._keys("step"), of):
                own = summaries[record["keys"].get("target")]
                line = {"step": int(record["keys"]["step"])} | record["scores"]
                (own if of == "forecast" else own[of])["by_step"].append(line)
        for row in self.bootstrap_mse(SUMMARY_REPLICATIONS).to_dict("records"):
            lines = summaries[row.get("target")]["by_step"]
            line = next(line for line in lines if line["step"] == row["step"])
            line["mse_std"] = row["mse_std"] if np.isfinite(row["mse_std"]) else None
        main = next(iter(summaries.values())) | {"mase_season": self.season}
        return main | ({"targets": summaries} if len(summaries) > 1 else {})

    def _keys(self, *keys: str) -> list[str]:
        return [*(["target"] if "target" in self.forecasts else []), *keys]

    def _records(self, keys: list[str], of: str = "forecast") -> list[dict[str, Any]]:
        from lagwise.evaluation.metrics import score_groups

        table = self.forecasts
        groups = np.zeros(len(table), dtype=int)
        labels: list[dict] = [{}]
        if keys:
            groups = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
            labels = table[keys].iloc[np.unique(groups, return_index=True)[1]].to_dict("records")
        truth = table["truth"].to_numpy()
        scores = score_groups(
            groups, table[of].to_numpy(), truth, table["naive"].to_numpy(), self.scale
        )
        seen = np.bincount(groups, ~np.isnan(truth))
        for lower in (name for name in table if name.startswith("lower_") and of == "forecast"):
            level = lower.removeprefix("lower_")
            inside = (table[lower] <= truth) & (truth <= table[f"upper_{level}"])
            for own, hits, count in zip(scores, np.bincount(groups, inside), seen, strict=True):
                own[f"coverage_{level}"] = float(100 * hits / count) if count else None
        return [{"keys": label, "scores": own} for label, own in zip(labels, scores, strict=True)]


def evaluate(
    fitted: Fitted, training: Panel, panel: Panel, origins: Origins, levels: tuple[float, ...]
) -> Backtest:
    """Forecast from origins of `panel` with a model that was fitted on `training`."""
    origins, outputs = origins[fitted.covers(panel)[origins.owner]], fitted.outputs
    lookbacks = next(iter(fitted.ensembles.values())).lookbacks
    seasons = {target: lookbacks[target].season for target in panel.schema.targets}
    values = fitted.forecast(panel, origins, levels) | {"truth": panel.truth(origins, outputs)}
    values |= naive_forecasts(panel, origins, outputs, seasons)
    table = forecast_table(panel, origins, outputs, values)
    at = stamps(panel, origins, [Output(panel.schema.targets[0], 0)])
    table.insert(table.columns.get_loc("time"), "origin", at.repeat(len(outputs)))
    scale = np.empty((len(origins), len(outputs)))
    for target, (places, _) in by_target(outputs).items():
        scale[:, places] = naive_scale(training, target, seasons[target])[origins.owner, None]
    return Backtest(table, scale.ravel(), seasons[panel.schema.targets[0]])


def joined(parts: Sequence[Backtest]) -> Backtest:
    # A baseline that only some fits had, as they found a season, cannot be scored as a whole.
    table = pd.concat([part.forecasts for part in parts], join="inner", ignore_index=True)
    return Backtest(table, np.concatenate([part.scale for part in parts]), parts[0].season)
