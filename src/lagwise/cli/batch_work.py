"""The tables that one batch of series gives, wherever it is worked on."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lagwise.data.future import with_future
from lagwise.data.ids import with_id_columns
from lagwise.data.ingestion import conform
from lagwise.data.panel import Panel
from lagwise.data.reading.files import File, load
from lagwise.data.schema import Schema
from lagwise.data.writing import parquet_bytes
from lagwise.evaluation.explanation import explain
from lagwise.fitting.backtest import score_once
from lagwise.forecasting import prediction, repairs
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.history import MissingFuture
from lagwise.forecasting.joint.futures import require_dependence, sample_table
from lagwise.forecasting.joint.prediction import predict_totals
from lagwise.forecasting.joint.sums import Summing
from lagwise.forecasting.joint.totals import SHARE
from lagwise.forecasting.request import Request
from lagwise.runtime.monitor import Monitor

BASELINES = ("naive", "seasonal_naive")


@dataclass(frozen=True)
class Batch:
    """The tables of some whole series."""

    table: File
    extra: tuple[File, ...] = ()
    future: File | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as the files' content, so that a worker needs no shared disk."""
        future = None if self.future is None else load(self.future)
        return Batch, (load(self.table), tuple(map(load, self.extra)), future)


@dataclass(frozen=True)
class Scoring:
    """A fit without the `test` tail, which learned nothing after the `earliest` time."""

    fitted: Fitted
    test: float
    earliest: float


@dataclass(frozen=True)
class Outcome:
    """How many `series` were forecast, and the time that the latest of them were forecast from."""

    series: int
    end: float | None
    warnings: list[str]


@dataclass(frozen=True)
class BatchWork:
    """`tables` holds any of "forecast" and "explanation". The other fields ask for the rest."""

    fitted: Fitted
    schema: Schema
    reading: Mapping[str, Any]
    origin: object
    request: Request
    tables: Collection[str]
    summing: Summing | None = None
    paths: int | None = None
    seed: int = 0
    scoring: Scoring | None = None

    def __call__(self, batch: Batch, monitor: Monitor) -> tuple[Outcome, dict[str, bytes]]:
        """The tables are Parquet, by name."""
        data = conform(self.schema, batch.table, extra=batch.extra, reading=self.reading)
        if batch.future is not None:
            data = with_future(data, batch.future, reading=self.reading)
        panel, warnings = data, list(data.warnings)
        if self.fitted.robust:
            # Once, for all the tables.
            panel = repairs.examined(panel)
            # That file has the sample's alone.
            warnings += [one.replace("anomalies.csv, or ", "") for one in repairs.describe(panel)]
        tables = {name: parquet_bytes(own) for name, own in self._scores(panel, warnings)}
        try:
            ready = prediction.prepared(self.fitted, panel, self.origin, warnings)
        except MissingFuture as missing:
            return Outcome(0, None, [*warnings, f"A whole batch was skipped. {missing}"]), tables
        tables |= {name: parquet_bytes(own) for name, own in self._ahead(panel, ready, warnings)}
        end = float(ready.ticks(ready.ends).max())
        return Outcome(len(ready.series), end, list(dict.fromkeys(warnings))), tables

    def _ahead(
        self, panel: Panel, ready: Panel, warnings: list[str]
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        fitted, request = self.fitted, self.request
        if "forecast" in self.tables:
            yield "forecast", prediction.predict_prepared(fitted, ready, request)
        if "explanation" in self.tables:
            table = explain(fitted, ready, request.point, warnings)
            yield "explanation", table[table["contribution"] != 0]
        if self.paths:
            require_dependence(fitted)
            short = prediction.shortened(fitted, ready)
            yield "sample", sample_table(fitted, short, self.paths, self.seed)
        if self.summing:
            table = predict_totals(
                fitted, panel, self.origin, self.summing, request, warnings, True
            )
            if (shared := table[SHARE].notna()).any():
                yield "shares", table[shared]
            if not shared.all():
                yield "totals", table[~shared].drop(columns=SHARE)

    def _scores(self, panel: Panel, warnings: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
        own = self.scoring
        if own and (scores := score_once(own.fitted, panel, own.test, own.earliest, self.request)):
            warnings += scores.warnings
            table = scores.scores_by("id")
            present = (name for name in BASELINES if name in scores.forecasts)
            rivals = {f"{of}_mase": scores.scores_by("id", of=of)["mase"] for of in present}
            yield "scores", with_id_columns(table.assign(**rivals), self.schema)
