"""A table that is too large for memory: its batches on disk, the work on each, and the results."""

import hashlib
import json
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from os.path import relpath
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lagwise import __version__
from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.files import stamp, user_path, write_file
from lagwise.core.names import match_name, require_name
from lagwise.core.notices import Notice, SeriesId, gathered
from lagwise.core.parallel import Compute, as_finished
from lagwise.core.progress import Monitor, begin_stage
from lagwise.data.batches import BATCH_ROWS, batch_numbers, count_batches, write_batches
from lagwise.data.columns import as_list
from lagwise.data.events import Periods, periods_of_events
from lagwise.data.ingestion import Reading, conform, open_main
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Panel
from lagwise.data.rows import observed_times
from lagwise.data.schema import Schema, key_of, with_id_columns
from lagwise.evaluation.backtest import Backtest
from lagwise.evaluation.outlook import Outlook
from lagwise.evaluation.scores import with_percentages
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.history import MissingFuture
from lagwise.forecasting.request import Request
from lagwise.forecasting.sums import Summing
from lagwise.forecasting.totals import SHARE, joined_shares
from lagwise.io.files import File, load
from lagwise.io.frames import from_arrow
from lagwise.io.parquet import ParquetFiles, is_parquet
from lagwise.io.reading import usual_id
from lagwise.io.writing import parquet_bytes

# Unless data.batch_rows is set, a folder of up to so many rows is read whole.
WHOLE_FOLDER_ROWS = 4 * BATCH_ROWS
_DIGITS = 20  # of a fingerprint
# Written after a batch's tables, to mark it as done.
_OUTCOME = "outcome.json"


@dataclass(frozen=True)
class Batch:
    """The tables of some whole series. It is batch `number` of `count`."""

    table: File
    extra: Sequence[File]
    future: File | None
    number: int
    count: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the files' content, not their paths, so that a worker needs no shared disk."""
        future = self.future and load(self.future)
        return Batch, (
            load(self.table),
            tuple(map(load, self.extra)),
            future,
            self.number,
            self.count,
        )

    def panel(self, schema: Schema, reading: Reading, periods: Periods | None = None) -> Panel:
        panel = conform(schema, self.table, extra=self.extra, reading=reading, periods=periods)

        def belonging(ids: Collection[SeriesId]) -> Iterable[SeriesId]:
            keys = pd.DataFrame([key_of(id, schema) for id in ids], columns=schema.ids)
            numbers = batch_numbers(pa.table(keys.astype(str)), schema.ids, self.count)
            return compress(ids, numbers == self.number)

        return with_future(panel, self.future, reading=reading, belonging=belonging)


@dataclass(frozen=True)
class LargeTable:
    """A main table that is to be taken in `count` batches, by its `ids` columns."""

    name: str
    files: ParquetFiles
    ids: Sequence[str]
    count: int

    @classmethod
    def of(
        cls, name: str | None, rows: int | None, ids: Sequence[str], needs_all: Mapping[str, object]
    ) -> "LargeTable | None":
        """None if it is read whole. `needs_all` says of some options if they rule batches out."""
        obstacle = next(filter(needs_all.get, needs_all), None)
        if rows is None and (name is None or obstacle or not _is_large(user_path(name))):
            return None
        if name is None or not is_parquet(path := user_path(name)):
            raise LagwiseError("data.batch_rows needs a Parquet file or folder as data.path.")
        if obstacle:
            raise LagwiseError(f"{obstacle} needs all series at once: leave out data.batch_rows.")
        files = ParquetFiles.at(path)
        if ids := ids or as_list(match_name(usual_id(files.columns), files.columns)):
            ids = [require_name(column, files.columns, "data.id") for column in ids]
            return cls(name, files, ids, count_batches(files, BATCH_ROWS if rows is None else rows))
        if rows is not None:
            raise LagwiseError("data.batch_rows splits a table by its series: see data.id.")
        return None

    def split(self, extra: Sequence[str], future: str | None, checkpoints: Path) -> "Batches":
        """The copies that an earlier run made of the same files are used as they are."""
        further = [*extra, *as_list(future)]
        by_series = {name: table for name in further if (table := self._by_series(name))}
        whole = {name: load(name) for name in further if name not in by_series}
        by_series[self.name] = self.files, self.ids
        paths = [path for files, _ in by_series.values() for path in files.files]
        contents = [file.checksum() for file in whole.values()]
        folder = checkpoints / f"batches-{fingerprint(paths, contents, self.ids, self.count)}"
        if fresh := not (record := folder / "split.json").is_file():
            discard_batches(checkpoints)
            try:
                written = [
                    write_batches(*table, self.count, folder / str(n) / _stem(name))
                    for n, (name, table) in enumerate(by_series.items())
                ]
                write_file(record, json.dumps(written, default=partial(relpath, start=folder)))
            except BaseException:
                discard_batches(checkpoints)
                raise
        copies = dict(zip(by_series, json.loads(record.read_text()), strict=True))

        def part(name: Any, batch: str) -> Any:
            """What a batch has of a table, or None."""
            copy = copies.get(name, {}).get(batch)
            return folder / copy if copy else whole.get(name)

        batches = [
            Batch(
                part(self.name, n),
                [*filter(None, (part(name, n) for name in extra))],
                # With no rows of a batch's series, another's part says that they are left out.
                part(future, n) or part(future, min(copies.get(future or "", ()), default=n)),
                int(n),
                self.count,
            )
            for n in copies[self.name]
        ]
        if not batches:
            raise LagwiseError("The table has no rows.")
        return Batches(batches, folder, fresh)

    def _by_series(self, name: str) -> tuple[ParquetFiles, Sequence[str]] | None:
        """A further table and its id columns, if it can be split too. Else each batch gets it."""
        if not is_parquet(path := user_path(name)):
            return None
        files = ParquetFiles.at(path)
        ids: list[Any] = [match_name(column, files.columns) for column in self.ids]
        return None if None in ids else (files, ids)


@dataclass(frozen=True)
class Batches:
    """The `folder` holds their files. It is `fresh` unless an earlier run left it."""

    each: Sequence[Batch]
    folder: Path
    fresh: bool
    events: Periods | None = None  # its `periods`, once they are known

    def periods(self, schema: Schema, reading: Reading) -> Periods | None:
        """Where a table of events begins and ends, which no one batch shows."""
        if not schema.events:
            return None
        times: Any = None
        for batch in self.each:
            (part,) = open_main(schema, batch.table, reading).parts((), schema.zone, [])
            series = list(part.groups.values())
            observed = observed_times(series).ticks
            times = observed if times is None else np.union1d(times, observed)
        events = replace(series[0], ticks=times, values=np.ones((len(times), 1)), roles=("target",))
        return periods_of_events([events], schema.frequency, schema.resampled)


@dataclass(frozen=True)
class Wanted:
    """`tables` may name "forecast" and "explanation". The other fields ask for the rest."""

    tables: Collection[str]
    summing: Summing | None = None
    paths: int | None = None
    seed: int = 0

    def of(self, outlook: Outlook, in_batches: bool = False) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each table, after its name."""
        if "forecast" in self.tables:
            yield "forecast", outlook.forecast
        if "explanation" in self.tables:
            yield "explanation", outlook.explanation
        if self.paths is not None:
            yield "sample", outlook.sample(self.paths, self.seed)
        if self.summing:
            yield "totals", outlook.totals(self.summing, in_batches)


@dataclass
class BatchWork:
    """What is done with each batch, in whichever process.

    `periods` are the whole table's. `score` scores a panel's held-out tail.
    """

    fitted: Fitted
    schema: Schema
    reading: Reading
    periods: Periods | None
    request: Request
    origin: object
    wanted: Wanted
    score: Callable[..., Backtest | None] | None = None

    def on(
        self, batches: Batches, settings: object, compute: Compute, monitor: Monitor
    ) -> "BatchResults":
        """Batches that were done under the same `settings` are not done again."""
        root = batches.folder / fingerprint([], settings)
        folders = [root / str(n) for n in range(len(batches.each))]
        if left := [n for n, folder in enumerate(folders) if not (folder / _OUTCOME).is_file()]:
            waiting = [batches.each[n] for n in left]
            for place, files in as_finished(self, waiting, compute, monitor, "batches"):
                for name, content in files.items():
                    write_file(folders[left[place]] / name, content)
        return BatchResults(self, folders)

    def __call__(self, batch: Batch, monitor: Monitor) -> dict[str, str | bytes]:
        """The content of the batch's files, by name."""
        panel = batch.panel(self.schema, self.reading, self.periods)
        outlook = Outlook(self.fitted, panel, self.request, self.origin, panel.warnings)
        tables, series, end = {}, 0, None
        if self.score and (backtest := self.score(panel, request=self.request)):
            outlook.warnings.extend(backtest.warnings)
            tables["scores"] = with_id_columns(backtest.by_series, self.schema)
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
        files = {name: parquet_bytes(table) for name, table in tables.items() if len(table)}
        notices = list(map(vars, dict.fromkeys(outlook.warnings)))
        return {**files, _OUTCOME: json.dumps({"series": series, "end": end, "warnings": notices})}


class BatchResults:
    """What the `work` left in each batch's folder, as for the whole table."""

    def __init__(self, work: BatchWork, folders: Sequence[Path]) -> None:
        self.work, self.folders = work, folders
        outcomes = [json.loads((folder / _OUTCOME).read_text()) for folder in folders]
        self.series = sum(outcome["series"] for outcome in outcomes)
        self.ends = {outcome["end"] for outcome in outcomes} - {None}
        notices = [
            (batch, Notice(**fields.pop("values"), **fields))
            for batch, outcome in enumerate(outcomes)
            for fields in outcome["warnings"]
        ]
        rows = [(batch, str(notice), notice.kind) for batch, notice in notices]
        self.warnings_by_batch = pd.DataFrame(rows, columns=["batch", "warning", "kind"])
        self.warnings = gathered(notice for _, notice in notices)
        if self._parts("shares") and len(self.ends) > 1:
            text = (
                "The batches do not all end at one time, so there are no totals of several series. "
                "Set origin to the time that all series are to be forecast from."
            )
            self.warnings.insert(0, Notice("no_totals", text))

    def __str__(self) -> str:
        batches = "1 batch" if len(self.folders) == 1 else f"{len(self.folders):,} batches"
        return f"{self.series:,} series were forecast, in {batches}."

    def write(self, table: str, destination: AbstractContextManager[Path]) -> bool:
        """All batches' rows as one Parquet file. Returns whether there are any."""
        import pyarrow.parquet as pq

        begin_stage(f"writing the {table}")
        parts = self._parts(table)
        if table == "totals" and len(self.ends) <= 1 and (files := self._parts("shares")):
            # pandas would read long ids beside empty ones as floats, which merges them.
            shares = map(from_arrow, map(pq.read_table, files))
            parts.insert(0, self.folders[0] / "groups")
            write_file(parts[0], parquet_bytes(joined_shares(shares, self.work.request)))
        if parts:
            with destination as temporary:
                ParquetFiles.of({part: {} for part in parts}).write(temporary)
        return bool(parts)

    @cached_property
    def scores(self) -> dict[str, float]:
        """Each score's mean over the series, for the main target; and the count of `series`."""
        sums = counts = pd.Series(dtype=float)
        for part in self._parts("scores"):
            # A series' first row is that of the main target.
            table = pd.read_parquet(part).drop_duplicates("id").loc[:, "mae":]
            sums = sums.add(table.sum(), fill_value=0)
            counts = counts.add(table.count(), fill_value=0)
        if not counts.get("mae"):
            return {}
        return {"series": int(counts["mae"])} | with_percentages(sums / counts).dropna().to_dict()

    def _parts(self, table: str) -> list[Path]:
        return [path for folder in self.folders if (path := folder / table).is_file()]


def _is_large(path: Path) -> bool:
    """A file is large only if it is too big to read whole. A faulty one fails later, when read."""
    try:
        if not is_parquet(path):
            return False
        rows = ParquetFiles.at(path).rows
    except LagwiseError:
        return False
    if path.is_dir():
        return rows > WHOLE_FOLDER_ROWS
    return rows > limits.MAX_ROWS or path.stat().st_size > limits.MAX_FILE_BYTES


def _stem(name: str) -> str:
    """Messages call a further table by it."""
    return Path(name).name.partition(".")[0] or "table"


def fingerprint(files: Sequence[Path], *settings: object) -> str:
    """A hash that changes when any of the files, the settings or the release does."""
    stamps = [(str(file), file.resolve(), stamp(file)) for file in files]
    return hashlib.sha256(repr((stamps, settings, __version__)).encode()).hexdigest()[:_DIGITS]


def discard_batches(checkpoints: Path) -> None:
    for folder in checkpoints.glob("batches-" + "[0-9a-f]" * _DIGITS):
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        checkpoints.rmdir()
