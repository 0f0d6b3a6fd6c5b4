"""Parquet files as one table, which is read a part at a time."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from lagwise.data import limits
from lagwise.errors import LagwiseError
from lagwise.files import is_hidden
from lagwise.names import distinct, quoted

PARQUET_MARK = b"PAR1"
ROWS_AT_ONCE = 1 << 20
# Beside one of these logs lie files that are no longer part of the table.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def is_parquet(path: Path) -> bool:
    """Whether it is a folder, or a Parquet file. A pipe is neither, and is left unread."""
    if not path.is_file():
        return path.is_dir()
    with _reading(path), path.open("rb") as file:
        return file.read(len(PARQUET_MARK)) == PARQUET_MARK


@dataclass(frozen=True)
class ParquetFiles:
    """`files` has the values that each file's folders give, as store=7/year=2024 does.

    `schema` has the columns of all files and folders, each in a type that holds all its values.
    """

    files: Mapping[Path, Mapping[str, str | None]]
    schema: pa.Schema
    rows: int

    @classmethod
    def at(cls, path: Path) -> "ParquetFiles":
        """All files in a folder, however deep; or one file."""
        if not path.is_dir():
            return cls.of({path: {}})
        with _reading(path):
            files = sorted(_files_in(path), key=_in_natural_order)
        if not files:
            raise LagwiseError(f"The folder {path} holds no Parquet files.")
        return cls.of({file: _partition(file.relative_to(path)) for file in files})

    @classmethod
    def of(cls, files: Mapping[Path, Mapping[str, str | None]]) -> "ParquetFiles":
        schema, rows = pa.schema([]), 0
        for path in files:
            with _opened(path) as file:
                rows += file.metadata.num_rows
                own = pa.schema(map(plain_field, file.schema_arrow))
            try:
                schema = pa.unify_schemas([schema, own], promote_options="permissive")
            except pa.ArrowException as error:
                raise LagwiseError(f"{path} does not fit the files before it: {error}.") from None
        for name in dict.fromkeys(name for own in files.values() for name in own):
            if name not in schema.names:
                values = (own.get(name) or "0" for own in files.values())
                # 007 is a name, and stays text.
                whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values)
                schema = schema.append(pa.field(name, pa.int64() if whole else pa.string()))
        return cls(files, schema, rows)

    @property
    def columns(self) -> list[str]:
        return _without_index(self.schema.empty_table()).column_names

    def parts(self, rows: int = ROWS_AT_ONCE) -> Iterator[pa.Table]:
        """The rows in order, at least so many at a time.

        The scanner of `pyarrow.dataset` reads ahead of a slow consumer, with no bound on memory.
        """
        held, count = [], 0
        for path, partition in self.files.items():
            with _opened(path) as file:
                for batch in file.iter_batches(min(rows, ROWS_AT_ONCE)):
                    held.append(self._conformed(batch, partition))
                    if (count := count + len(batch)) >= rows:
                        yield pa.concat_tables(held)
                        held, count = [], 0
        if held or not self.rows:
            yield pa.concat_tables(held or [_without_index(self.schema.empty_table())])

    def write(self, path: Path) -> None:
        """As one Parquet file."""
        import pyarrow.parquet as pq

        with pq.ParquetWriter(path, _without_index(self.schema.empty_table()).schema) as writer:
            for part in self.parts():
                writer.write_table(part)

    def _conformed(self, batch: pa.RecordBatch, partition: Mapping[str, str | None]) -> pa.Table:
        columns = [
            batch[field.name].cast(field.type)
            if field.name in batch.schema.names
            else pa.repeat(pa.scalar(partition.get(field.name)).cast(field.type), len(batch))
            for field in self.schema
        ]
        return _without_index(pa.table(columns, schema=self.schema))


def read_folder(path: Path) -> pa.Table:
    """Its files as one table. Text is in dictionaries, so that an id is not held in each row."""
    files, what, parts, size = ParquetFiles.at(path), f"The folder {path}", [], 0
    limits.require_table_size(what, files.rows, len(files.schema))
    stored = sum(file.stat().st_size for file in files.files)
    limits.require_within(what, stored, limits.MAX_FILE_BYTES, "bytes")
    for part in files.parts():
        limits.require_expansion(what, size := size + part.nbytes, stored)
        columns = [
            c.dictionary_encode() if c.type == pa.large_string() else c for c in part.columns
        ]
        parts.append(pa.table(columns, part.column_names))
    return pa.concat_tables(parts)


def _files_in(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.name in _LOGS:
            raise LagwiseError(
                f"{folder} is a {_LOGS[path.name]} table, whose files include outdated rows. "
                "Export it as plain Parquet."
            )
        if is_hidden(path):
            continue
        if not is_parquet(path):
            raise LagwiseError(
                f"{folder} is a folder, and {quoted(path.name)} in it is no Parquet file. Name one "
                "file, or a folder that holds only Parquet files."
            )
        yield from _files_in(path) if path.is_dir() else [path]


def _in_natural_order(path: Path) -> list[str]:
    """So that part-2 comes before part-10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]


def _partition(relative: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in relative.parent.parts if "=" in part)
    return {unquote(k): None if v in ("", _HIVE_NULL) else unquote(v) for k, v in pairs}


def plain_field(field: pa.Field) -> pa.Field:
    """In a type that does not depend on how one file happens to store its values."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    text = str(kind) in ("string", "large_string", "string_view")
    return pa.field(field.name, pa.large_string() if text else kind)


def _without_index(table: pa.Table) -> pa.Table:
    """pandas saves an unnamed index as a column. It is the time, or only numbers the rows."""
    unnamed = [one for one in table.schema if _UNNAMED_INDEX.fullmatch(one.name)]
    if not unnamed:
        return table
    table = table.drop_columns([one.name for one in unnamed if not pa.types.is_temporal(one.type)])
    names = distinct(_UNNAMED_INDEX.sub("time", name) for name in table.column_names)
    return table.rename_columns(names)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow.parquet as pq

    # In nanoseconds, the int96 times of Spark and Hive would wrap around after 2262.
    with _reading(path), pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        yield file


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (OSError, pa.ArrowException) as error:
        reason = os.strerror(number) if (number := getattr(error, "errno", 0)) else quoted(error)
        raise LagwiseError(f"Cannot read {path}: {reason}.") from None
