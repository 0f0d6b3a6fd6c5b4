"""Whether a run's tables are taken in batches, and their copies on disk."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.files import stamp, user_path, write_file
from lagwise.core.names import match_name, require_name
from lagwise.data.batches import BATCH_ROWS, count_batches, write_batches
from lagwise.data.columns import as_list
from lagwise.data.events import Periods, periods_of_events
from lagwise.data.ingestion import Reading, conform, open_main
from lagwise.data.new_rows import with_future
from lagwise.data.panel import Panel
from lagwise.data.rows import observed_times
from lagwise.data.schema import Schema
from lagwise.io.files import File, load
from lagwise.io.parquet import ParquetFiles, is_parquet

# Unless data.batch_rows is set, a folder of up to so many rows is read whole.
WHOLE_FOLDER_ROWS = 4 * BATCH_ROWS
_COPIES = "batches-" + "[0-9a-f]" * 20


@dataclass(frozen=True)
class Batch:
    """The tables of some whole series."""

    table: File
    extra: tuple[File, ...] = ()
    future: File | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the files' content, not their paths, so that a worker needs no shared disk."""
        future = None if self.future is None else load(self.future)
        return Batch, (load(self.table), tuple(map(load, self.extra)), future)

    def panel(self, schema: Schema, reading: Reading, periods: Periods | None = None) -> Panel:
        panel = conform(schema, self.table, extra=self.extra, reading=reading, periods=periods)
        return with_future(panel, self.future, reading=reading)


@dataclass(frozen=True)
class LargeTable:
    """A main table that is to be taken in `count` batches, by its `ids` columns."""

    path: Path
    files: ParquetFiles
    ids: Sequence[str]
    count: int

    @classmethod
    def of(
        cls, name: str | None, rows: int | None, ids: Sequence[str], obstacle: str = ""
    ) -> "LargeTable | None":
        """None if it is read whole. An `obstacle` is an option that needs all series at once."""
        if name is None or not is_parquet(path := user_path(name)):
            if rows is not None:
                raise LagwiseError("data.batch_rows needs a Parquet file or folder as data.path.")
            return None
        if rows is not None and obstacle:
            raise LagwiseError(f"{obstacle} needs all series at once: leave out data.batch_rows.")
        if rows is None and (obstacle or not _is_large(path)):
            return None
        files = ParquetFiles.at(path)
        ids = ids or [*filter(None, [match_name("unique_id", files.columns)])]
        if not ids:
            if rows is None:
                return None
            raise LagwiseError("data.batch_rows splits a table by its series: see data.id.")
        ids = [require_name(name, files.columns, "data.id") for name in ids]
        return cls(path, files, ids, count_batches(files, BATCH_ROWS if rows is None else rows))

    def split(self, extra: Sequence[str], future: str | None, checkpoints: Path) -> "Batches":
        """The copies that an earlier run made of the same files are used as they are."""
        further = [*extra, *as_list(future)]
        tables = [(self.files, self.ids), *map(self._by_series, further)]
        paths = [path for files, _ in filter(None, tables) for path in files.files]
        whole = {n: load(name) for n, name in enumerate(further, start=1) if tables[n] is None}
        contents = [file.checksum() for file in whole.values()]
        folder = checkpoints / f"batches-{fingerprint(paths, contents, self.ids, self.count)}"
        if fresh := not (record := folder / "split.json").is_file():
            discard_batches(checkpoints)
            try:
                names = [Path(name).name.partition(".")[0] for name in (str(self.path), *further)]
                copies = [
                    source
                    and write_batches(*source, self.count, folder / str(n) / (names[n] or "table"))
                    for n, source in enumerate(tables)
                ]
                found = [
                    None if copy is None else {n: path.name for n, path in copy.items()}
                    for copy in copies
                ]
                write_file(record, json.dumps(found))
            except BaseException:
                discard_batches(checkpoints)
                raise
        files_by_table: list[dict[str, File]] = []
        for n, names_by_batch in enumerate(json.loads(record.read_text())):
            if names_by_batch is None:
                files_by_table.append(dict.fromkeys(files_by_table[0], whole[n]))
            else:
                files_by_table.append(
                    {number: folder / str(n) / name for number, name in names_by_batch.items()}
                )
        futures = {} if future is None else files_by_table.pop()
        batches = [
            Batch(
                table,
                tuple(by_batch[n] for by_batch in files_by_table[1:] if n in by_batch),
                futures.get(n),
            )
            for n, table in files_by_table[0].items()
        ]
        if not batches:
            raise LagwiseError("The table has no rows.")
        return Batches(batches, folder, fresh)

    def _by_series(self, name: str) -> tuple[ParquetFiles, list[str]] | None:
        """A further table and its id columns, if it can be split too. Else each batch gets it."""
        if not is_parquet(user_path(name)):
            return None
        files = ParquetFiles.at(user_path(name))
        ids = [*filter(None, (match_name(id_column, files.columns) for id_column in self.ids))]
        return (files, ids) if len(ids) == len(self.ids) else None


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
            (part,) = open_main(schema, batch.table, reading, []).parts((), schema.zone, [])
            series = list(part.groups.values())
            observed = observed_times(series)
            times = observed if times is None else np.union1d(times, observed)
        events = replace(series[0], ticks=times, values=np.ones((len(times), 1)), roles=("target",))
        return periods_of_events([events], schema.frequency, schema.resampled)

    def panels(self, schema: Schema, reading: Reading) -> Iterator[Panel]:
        return (batch.panel(schema, reading) for batch in self.each)


def _is_large(path: Path) -> bool:
    """A file is large only if it is too big to read whole. A faulty one fails later, when read."""
    try:
        rows = ParquetFiles.at(path).rows
    except LagwiseError:
        return False
    if path.is_dir():
        return rows > WHOLE_FOLDER_ROWS
    return rows > limits.MAX_ROWS or path.stat().st_size > limits.MAX_FILE_BYTES


def fingerprint(files: Sequence[Path], *settings: object) -> str:
    """A hash that changes when any of the files or the settings does."""
    stamps = [(str(file), file.resolve(), stamp(file)) for file in files]
    return hashlib.sha256(repr((stamps, settings)).encode()).hexdigest()[:20]


def discard_batches(checkpoints: Path) -> None:
    for folder in checkpoints.glob(_COPIES):
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        checkpoints.rmdir()
