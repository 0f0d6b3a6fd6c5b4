"""Parquet, whose columns come with their types: a file, or a folder of files as one table."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, chain
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.files import is_hidden
from lagwise.core.names import distinct, quoted
from lagwise.io.frames import from_arrow
from lagwise.io.reading import refusing_damage

PARQUET_MARK = b"PAR1"
_ROWS_AT_ONCE = 1 << 20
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
            with _reading(path), _open(path) as file:
                rows += file.metadata.num_rows
                of_file = pa.schema(map(_plain_field, file.schema_arrow))
            try:
                schema = pa.unify_schemas([schema, of_file], promote_options="permissive")
            except pa.ArrowException as error:
                raise LagwiseError(f"{path} does not fit the files before it: {error}.") from None
        for name in dict.fromkeys(chain(*files.values())):
            if name not in schema.names:
                values = (partition.get(name) or "0" for partition in files.values())
                # 007 is a name, and stays text.
                whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values)
                schema = schema.append(pa.field(name, "int64" if whole else "string"))
        # pandas saves an unnamed index as a column. It is the time, or only numbers the rows.
        kept = (
            field
            for field in schema
            if pa.types.is_temporal(field.type) or not _UNNAMED_INDEX.fullmatch(field.name)
        )
        return cls(files, pa.schema(kept), rows)

    @property
    def columns(self) -> list[str]:
        return distinct(_UNNAMED_INDEX.sub("time", name) for name in self.schema.names)

    @property
    def _empty(self) -> pa.Table:
        return self.schema.empty_table().rename_columns(self.columns)

    def parts(self, rows: int = _ROWS_AT_ONCE) -> Iterator[pa.Table]:
        """The rows in order, at least so many at a time.

        The scanner of `pyarrow.dataset` reads ahead of a slow consumer, with no bound on memory.
        """
        held, count = [], 0
        for path, partition in self.files.items():
            with _reading(path), _open(path) as file:
                for batch in file.iter_batches(min(rows, _ROWS_AT_ONCE)):
                    held.append(self._conformed(batch, partition))
                    if (count := count + len(batch)) >= rows:
                        yield pa.concat_tables(held)
                        held, count = [], 0
        if held or not self.rows:
            yield pa.concat_tables(held or [self._empty])

    def write(self, path: Path) -> None:
        """As one Parquet file."""
        import pyarrow.parquet as pq

        with pq.ParquetWriter(path, self._empty.schema) as writer:
            for part in self.parts():
                writer.write_table(part)

    def _conformed(self, batch: pa.RecordBatch, partition: Mapping[str, str | None]) -> pa.Table:
        columns = [
            batch[field.name].cast(field.type)
            if field.name in batch.schema.names
            else pa.repeat(pa.scalar(partition.get(field.name)).cast(field.type), len(batch))
            for field in self.schema
        ]
        return pa.table(columns, self.columns)


def read_folder(path: Path) -> pa.Table:
    """Its files as one table. Text is in dictionaries, so that an id is not held in each row."""
    files, what, parts, size = ParquetFiles.at(path), f"The folder {path}", [], 0
    limits.require_table_size(what, files.rows, len(files.schema))
    stored = sum(file.stat().st_size for file in files.files)
    limits.require_within(what, stored, limits.MAX_FILE_BYTES, "bytes")
    for part in files.parts():
        limits.require_expansion(what, size := size + part.nbytes, stored)
        columns = [
            column.dictionary_encode() if column.type == "large_string" else column
            for column in part.columns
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
    return {
        unquote(name): None if text in ("", _HIVE_NULL) else unquote(text) for name, text in pairs
    }


def _plain_field(field: pa.Field) -> pa.Field:
    """In a type that does not depend on how one file happens to store its values."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    text = str(kind) in ("string", "large_string", "string_view")
    return pa.field(field.name, "large_string" if text else kind)


def _open(source: Path | pa.BufferReader, as_dictionary: list[str] | None = None) -> Any:
    import pyarrow.parquet as pq

    # In nanoseconds, the int96 times of Spark and Hive would wrap around after 2262.
    return pq.ParquetFile(source, read_dictionary=as_dictionary, coerce_int96_timestamp_unit="us")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (OSError, pa.ArrowException) as error:
        reason = os.strerror(number) if (number := getattr(error, "errno", 0)) else quoted(error)
        raise LagwiseError(f"Cannot read {path}: {reason}.") from None


def read_parquet(content: bytes | pa.Table, compact: bool) -> pd.DataFrame:
    """If `compact`, text is categorical, so that an id is held once and not in each of its rows."""
    with refusing_damage("The Parquet file cannot be read"):
        if isinstance(content, bytes):
            content = _arrow_table(content, compact)
        elif not compact:
            content = content.cast(pa.schema(map(_plain_field, content.schema)))
        frame = from_arrow(content)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    unnamed = all(name is None or name in frame.columns for name in frame.index.names)
    return frame.reset_index(drop=unnamed)


def _arrow_table(content: bytes, compact: bool) -> pa.Table:
    source = pa.BufferReader(content)
    file = _open(source)
    about = file.metadata
    limits.require_table_size("The file", about.num_rows, about.num_columns)
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    limits.require_within("The file, unpacked,", size, limits.MAX_FILE_BYTES, "bytes")
    texts = [
        field.name
        for field in file.schema_arrow
        if str(field.type) in ("string", "large_string") and _fits_dictionary(source, field.name)
    ]
    for size in accumulate(_expanded_sizes(_open(source, texts), about.num_rows)):
        limits.require_expansion("The file", size, len(content))
    return _open(source, texts if compact else None).read()


def _fits_dictionary(source: pa.BufferReader, name: str) -> bool:
    """Whether Arrow can read a column of text into a dictionary. Delta-encoded text it cannot."""
    try:
        next(_open(source, [name]).iter_batches(1, columns=[name]), None)
    except (pa.ArrowException, OSError):
        return False
    return True


def _expanded_sizes(file: Any, rows: int) -> Iterator[int]:
    """The bytes that the values take once each is spelled out, counted a part at a time."""
    for column in file.schema_arrow:
        coded = pa.types.is_dictionary(column.type)
        if pa.types.is_primitive(column.type) and column.type != "null":
            yield rows * column.type.bit_width // 8
            continue
        # With no dictionary, values are spelled out as they are read, so take few at once.
        for batch in file.iter_batches(_ROWS_AT_ONCE if coded else 1 << 10, columns=[column.name]):
            yield batch.nbytes
            if coded:
                cells = batch.column(0)
                yield pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
