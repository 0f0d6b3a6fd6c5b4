"""Parquet, whose columns come with their types: a file, or a folder of files as one table."""

import re
from base64 import b64decode
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core import limits
from lagwise.core.errors import LagwiseError, T
from lagwise.core.files import is_hidden
from lagwise.core.names import distinct, fold, quoted
from lagwise.io.cells import PLAIN_INTEGER, map_distinct
from lagwise.io.frames import flattened, from_arrow
from lagwise.io.reading import refusing_damage

PARQUET_MARK = b"PAR1"
_ROWS_AT_ONCE = 1 << 20
# Beside one of these logs lie files that are no longer part of the table.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_UUID = "extension<arrow.uuid>"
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
            committed = set[str]()
            # A partition is subject to the log of its table, in a folder further up.
            for folder in reversed(path.resolve().parents):
                committed |= _committed(folder)
            files = sorted(_files_in(path, committed), key=_in_natural_order)
        if not files:
            raise LagwiseError(f"The folder {path} holds no Parquet files.")
        return cls.of({file: _partition(file.relative_to(path)) for file in files})

    @classmethod
    def of(cls, files: Mapping[Path, Mapping[str, str | None]]) -> "ParquetFiles":
        kinds, rows = dict[str, pa.DataType](), 0
        for path in files:
            with _reading(path), _open(path) as file:
                rows += file.metadata.num_rows
                of_file = _column_types(file) | dict.fromkeys(_counters(file), pa.int64())
            for name, kind in _respelled(of_file, kinds).items():
                try:
                    kinds[name] = _common_type(kinds.get(name, kind), kind)
                except pa.ArrowException:
                    raise LagwiseError(
                        f"{path} does not fit the files before it: its column {quoted(name)} "
                        f"holds {kind}, and theirs {kinds[name]}."
                    ) from None
        stored = {*kinds}
        for partition in files.values():
            for name, value in _respelled(partition, kinds).items():
                kinds.setdefault(name, pa.int64())
                # 007 is a name, and stays text.
                if name not in stored and not re.fullmatch(PLAIN_INTEGER, value or ""):
                    kinds[name] = pa.string()
        # pandas saves an unnamed index as a column. It is the time, or only numbers the rows.
        kept = {
            name: kind
            for name, kind in kinds.items()
            if re.search("time|date|duration|period", str(kind))
            or not _UNNAMED_INDEX.fullmatch(name)
        }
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
                counters = _counters(file)
                for batch in file.iter_batches(min(rows, _ROWS_AT_ONCE)):
                    for name, numbers in counters.items():
                        batch = batch.append_column(name, [*islice(numbers, len(batch))])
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
        stored = _respelled(
            dict(zip(batch.schema.names, batch.columns, strict=True)), self.schema.names
        )
        partition = _respelled(partition, self.schema.names)
        columns = [
            _converted(stored[field.name], field.type)
            if field.name in stored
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


def _committed(folder: Path) -> set[str]:
    """The names of the files that a Spark stream has committed, if the folder has its log.

    Raises if it has the log of a table format.
    """
    for log, kind in _LOGS.items():
        if any(folder.glob(log)):
            raise LagwiseError(
                f"{folder} holds a table of {kind}, whose files include outdated rows. "
                "Export it as plain Parquet."
            )
    logs = folder.glob("_spark_metadata/[0-9]*")
    text = "".join(log.read_text(errors="replace") for log in logs)
    return {unquote(name) for name in re.findall(r'"path": ?"[^"]*/([^"/]*)"', text)}


def _files_in(folder: Path, committed: set[str]) -> Iterator[Path]:
    committed = committed | _committed(folder)
    for path in folder.iterdir():
        if is_hidden(path) or (committed and path.is_file() and path.name not in committed):
            continue
        if not is_parquet(path):
            raise LagwiseError(
                f"{folder} is a folder, and {quoted(path.name)} in it is no Parquet file. Name one "
                "file, or a folder that holds only Parquet files."
            )
        yield from _files_in(path, committed) if path.is_dir() else [path]


def _in_natural_order(path: Path) -> list[str]:
    """So that part-2 comes before part-10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]


def _partition(relative: Path) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in relative.parent.parts if "=" in part)
    return {
        unquote(name): None if text in ("", _HIVE_NULL) else unquote(text) for name, text in pairs
    }


def _respelled(columns: Mapping[str, T], known: Collection[str]) -> dict[str, T]:
    """Under the known names, where theirs differ from those only in case or spacing."""
    absent = {fold(name): name for name in known if name not in columns}
    return {
        name if name in known else absent.pop(fold(name), name): column
        for name, column in columns.items()
    }


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """A type that does not depend on how one file happens to store its values."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    text = str(kind) in ("string", "large_string", "string_view", _UUID)
    return pa.large_string() if text else kind


def _column_types(file: Any) -> dict[str, pa.DataType]:
    return {field.name: _plain_type(field.type) for field in file.schema_arrow} | _int96_types(file)


def _int96_types(file: Any) -> dict[str, pa.DataType]:
    """These times have no zone in the file. Spark and Hive store them in UTC.

    Impala and fastparquet store them as they were given, and Arrow notes the zone apart.
    """
    names = {column.path for column in file.schema if column.physical_type == "INT96"}
    if not names or re.match("impala|fastparquet", file.metadata.created_by or ""):
        return {}
    noted = (file.metadata.metadata or {}).get(b"ARROW:schema")
    fields = pa.ipc.read_schema(pa.py_buffer(b64decode(noted))) if noted else file.schema_arrow
    return {
        field.name: pa.timestamp("us", field.type.tz if noted else "UTC")
        for field in fields
        if field.name in names
    }


def _counters(file: Any) -> dict[str, Iterator[int]]:
    """A named index of evenly spaced integers, which pandas describes and does not store."""
    levels = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    return {
        str(level["name"]): iter(numbers)
        for level in levels
        if isinstance(level, dict)
        and level["name"] not in (None, *file.schema_arrow.names)
        and len(numbers := range(level["start"], level["stop"], level["step"]))
        == file.metadata.num_rows
    }


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """One that holds the values of both. Times in two zones take the first."""
    if getattr(first, "tz", None) and getattr(second, "tz", None):
        second = pa.timestamp(second.unit, first.tz)
    if pa.types.is_date(first) and pa.types.is_timestamp(second):
        return second
    if first == second or (pa.types.is_timestamp(first) and pa.types.is_date(second)):
        return first
    schemas = [pa.schema({"": kind}) for kind in (first, second)]
    return pa.unify_schemas(schemas, promote_options="permissive").types[0]


def _converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if str(column.type) == _UUID:
        return map_distinct(column.storage, lambda raw: str(UUID(bytes=raw)), "large_string")
    if pa.types.is_date(column.type) and getattr(kind, "tz", None):
        midnights = column.cast(pa.timestamp(kind.unit))
        return pc.assume_timezone(midnights, kind.tz, ambiguous="earliest", nonexistent="latest")
    return column.cast(kind)


def _open(source: Path | pa.BufferReader, as_dictionary: list[str] | None = None) -> Any:
    import pyarrow.parquet as pq

    pa.array(pd.PeriodIndex([], freq="D").array)  # only now does pandas teach Arrow its periods
    # In nanoseconds, the int96 times of Spark and Hive would wrap around after 2262.
    return pq.ParquetFile(source, read_dictionary=as_dictionary, coerce_int96_timestamp_unit="us")


def _reading(path: Path) -> AbstractContextManager:
    return refusing_damage(f"Cannot read {path}")


def read_parquet(content: bytes | pa.Table, compact: bool) -> pd.DataFrame:
    """If `compact`, text is categorical, so that an id is held once and not in each of its rows."""
    with refusing_damage("The Parquet file cannot be read"):
        if isinstance(content, bytes):
            content = _arrow_table(content, compact)
        elif not compact:
            content = content.cast(pa.schema({f.name: _plain_type(f.type) for f in content.schema}))
        frame = from_arrow(content)
    repeats_columns = set(frame.index.names) <= set(frame)
    return flattened(frame.reset_index(drop=True) if repeats_columns else frame)[0]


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
    table = _open(source, texts if compact else None).read()
    for name, kind in _int96_types(file).items():
        table = table.set_column(table.column_names.index(name), name, table[name].cast(kind))
    return table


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
