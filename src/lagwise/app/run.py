"""The tables that a run gives. A table that is read whole is a run of one batch."""

import json
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from lagwise.app.batches import Batch, Batches
from lagwise.core.compute import Compute
from lagwise.core.files import write_file
from lagwise.core.monitor import Monitor
from lagwise.core.notices import Notice, gathered
from lagwise.core.parallel import as_finished
from lagwise.core.progress import begin_stage
from lagwise.data.events import Periods
from lagwise.data.ingestion import Reading
from lagwise.data.schema import Schema, with_id_columns
from lagwise.ensemble.schedule import score_once
from lagwise.evaluation.outlook import Outlook
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.history import MissingFuture
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing
from lagwise.forecasting.totals import SHARE, joined_shares
from lagwise.io.frames import from_arrow
from lagwise.io.parquet import ParquetFiles
from lagwise.io.writing import parquet_bytes

BASELINES = ("naive", "seasonal_naive")


@dataclass(frozen=True)
class Wanted:
    """`tables` holds any of "forecast" and "explanation". The other fields ask for the rest."""

    tables: Collection[str]
    summing: Summing | None = None
    paths: int | None = None
    seed: int = 0

    def of(self, outlook: Outlook, in_batches: bool = False) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each table, after its name."""
        yield from ((name, getattr(outlook, name)) for name in self.tables)
        if self.paths is not None:
            yield "sample", outlook.sample(self.paths, self.seed)
        if self.summing:
            yield "totals", outlook.totals(self.summing, in_batches)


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
    warnings: list[Notice]

    def as_json(self) -> str:
        return json.dumps([self.series, self.end, [vars(notice) for notice in self.warnings]])

    @classmethod
    def from_json(cls, text: str) -> "Outcome":
        series, end, notices = json.loads(text)
        return cls(series, end, [Notice(**notice.pop("values"), **notice) for notice in notices])


@dataclass(frozen=True)
class BatchWork:
    """What is done with each batch, in whichever process. `periods` are the whole table's."""

    fitted: Fitted
    schema: Schema
    reading: Reading
    periods: Periods | None
    request: Request
    origin: object
    wanted: Wanted
    scoring: Scoring | None = None

    def __call__(self, batch: Batch, monitor: Monitor) -> tuple[Outcome, dict[str, bytes]]:
        """The tables are Parquet, by name."""
        panel = batch.panel(self.schema, self.reading, self.periods)
        outlook = Outlook(self.fitted, panel, self.request, self.origin, panel.warnings)
        tables, series, end = dict(self._scores(outlook)), 0, None
        try:
            tables |= self.wanted.of(outlook, in_batches=True)
            ready = outlook.prepared
            series, end = len(ready.series), float(ready.ticks(ready.ends).max())
        except MissingFuture as missing:
            outlook.warnings.append(missing.notice)
        if (drivers := tables.get("explanation")) is not None:
            tables["explanation"] = drivers[drivers["contribution"] != 0]
        if (totals := tables.get("totals")) is not None:
            shared = totals[SHARE].notna()
            tables |= {"shares": totals[shared], "totals": totals[~shared].drop(columns=SHARE)}
        contents = {name: parquet_bytes(table) for name, table in tables.items() if len(table)}
        return Outcome(series, end, list(dict.fromkeys(outlook.warnings))), contents

    def _scores(self, outlook: Outlook) -> Iterator[tuple[str, pd.DataFrame]]:
        if (scoring := self.scoring) is None:
            return
        if scores := score_once(
            scoring.fitted, outlook.panel, scoring.test, scoring.earliest, self.request
        ):
            outlook.warnings.extend(scores.warnings)
            present = (name for name in BASELINES if name in scores.forecasts)
            rivals = {f"{of}_mase": scores.scores_by("id", of=of)["mase"] for of in present}
            yield "scores", with_id_columns(scores.scores_by("id").assign(**rivals), self.schema)


@dataclass(frozen=True)
class BatchResults:
    """The `folder` has each batch's tables and then, to mark it as done, its outcome."""

    work: BatchWork
    folder: Path
    count: int

    @classmethod
    def of(
        cls, work: BatchWork, batches: Batches, name: str, compute: Compute, monitor: Monitor
    ) -> "BatchResults":
        """Batches that were done under the same `name` are not done again."""
        results = cls(work, batches.folder / name, len(batches.each))
        left = [n for n in range(results.count) if not results._outcome(n).is_file()]
        waiting = [batches.each[n] for n in left]
        finishing = as_finished(work, waiting, compute, monitor, "batches") if left else ()
        for place, (outcome, tables) in finishing:
            for table, content in tables.items():
                write_file(results._part(table, left[place]), content)
            write_file(results._outcome(left[place]), outcome.as_json())
        return results

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return [Outcome.from_json(self._outcome(n).read_text()) for n in range(self.count)]

    @property
    def series(self) -> int:
        return sum(outcome.series for outcome in self.outcomes)

    def write(self, table: str, destination: AbstractContextManager[Path]) -> bool:
        """All batches' rows as one Parquet file. Returns whether there are any."""
        import pyarrow.parquet as pq

        begin_stage(f"writing the {table}")
        parts = self._parts(table)
        if table == "totals" and self._parts("shares") and self._end_together:
            # pandas would read long ids beside empty ones as floats, which merges them.
            shares = (from_arrow(pq.read_table(part)) for part in self._parts("shares"))
            groups = joined_shares(shares, self.work.request)
            parts.insert(0, self.folder / "groups.parquet")
            write_file(parts[0], parquet_bytes(groups))
        if parts:
            with destination as temporary:
                ParquetFiles.of({part: {} for part in parts}).write(temporary)
        return bool(parts)

    @cached_property
    def scores(self) -> dict[str, float]:
        """Each score's mean over the series, for the main target; and the count of `series`."""
        sums, counts = pd.Series(dtype=float), pd.Series(dtype=float)
        for part in self._parts("scores"):
            table, target = pd.read_parquet(part), self.work.schema.targets[0]
            if "target" in table:
                table = table[table["target"] == target]
            table = table.loc[:, "mae":]
            sums = sums.add(table.sum(), fill_value=0)
            counts = counts.add(table.count(), fill_value=0)
        means = (sums / counts).dropna().to_dict()
        return means and {"series": int(counts["mae"])} | means

    @property
    def words(self) -> str:
        batches = "1 batch" if self.count == 1 else f"{self.count:,} batches"
        return f"{self.series:,} series were forecast, in {batches}."

    @property
    def warnings_by_batch(self) -> pd.DataFrame:
        rows = (
            (batch, str(notice), notice.kind)
            for batch, outcome in enumerate(self.outcomes)
            for notice in outcome.warnings
        )
        return pd.DataFrame(rows, columns=["batch", "warning", "kind"])

    @cached_property
    def warnings(self) -> list[Notice]:
        """As for the whole table."""
        warnings = gathered(notice for outcome in self.outcomes for notice in outcome.warnings)
        if self._end_together or not self._parts("shares"):
            return warnings
        text = (
            "The batches do not all end at one time, so there are no totals of several series. Set "
            "origin to the time that all series are to be forecast from."
        )
        return [Notice("no_totals", text), *warnings]

    @property
    def _end_together(self) -> bool:
        return len({outcome.end for outcome in self.outcomes} - {None}) <= 1

    def _outcome(self, batch: int) -> Path:
        return self.folder / f"{batch:03}.json"

    def _part(self, table: str, batch: int) -> Path:
        return self.folder / f"{table}.{batch:03}.parquet"

    def _parts(self, table: str) -> list[Path]:
        return [path for n in range(self.count) if (path := self._part(table, n)).is_file()]
