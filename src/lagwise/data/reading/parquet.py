"""A Parquet file, whose columns come with their types."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data import limits
from lagwise.data.names import quoted
from lagwise.data.reading.frames import from_arrow
from lagwise.errors import LagwiseError

PARQUET_MARK = b"PAR1"
_TEXT = (pa.string(), pa.large_string())
_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}  # in bytes; the others take 8


def read_parquet(content: bytes, compact: bool) -> pd.DataFrame:
    """If `compact`, text is categorical, so that an id is held once and not in each of its rows."""
    import pyarrow.parquet as pq

    # In nanoseconds, the int96 times of Spark and Hive would wrap around after 2262.
    opened = partial(pq.ParquetFile, pa.BufferReader(content), coerce_int96_timestamp_unit="us")
    try:
        file = opened()
        about = file.metadata
        limits.require_table_size("The file", about.num_rows, about.num_columns)
        groups = [about.row_group(group) for group in range(about.num_row_groups)]
        size = sum(group.total_byte_size for group in groups)
        limits.require_within("The file, unpacked,", size, limits.MAX_FILE_BYTES, "bytes")
        chunks = [group.column(place) for group in groups for place in range(about.num_columns)]
        # Arrow cannot read delta-encoded text into a dictionary.
        deltas = {c.path_in_schema for c in chunks if "DELTA" in "".join(c.encodings)}
        flat = {column.path for column in file.schema}.intersection(file.schema_arrow.names)
        codable = list(flat - deltas)
        size, most = 0, max(limits.MAX_FILE_BYTES, limits.MAX_EXPANSION * len(content))
        for part in _expanded_sizes(opened(read_dictionary=codable), chunks, codable):
            if (size := size + part) > most:
                raise limits.LimitError(f"The file expands to over the limit of {most:,} bytes.")
        texts = [c.name for c in file.schema_arrow if c.type in _TEXT and c.name in codable]
        frame = from_arrow(opened(read_dictionary=texts if compact else None).read())
    except (pa.ArrowException, OSError) as error:
        raise LagwiseError(f"The Parquet file cannot be read: {quoted(error)}.") from None
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    unnamed = all(name is None or name in frame.columns for name in frame.index.names)
    return frame.reset_index(drop=unnamed)


def _expanded_sizes(file: Any, chunks: list[Any], codable: list[str]) -> Iterator[int]:
    """The bytes that the values take once each is spelled out, counted a part at a time."""
    lengths = {column.path: column.length for column in file.schema}
    for chunk in chunks:
        width = lengths[chunk.path_in_schema] or _WIDTHS.get(chunk.physical_type, 8)
        yield chunk.num_values * width
    for path in {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}:
        # Text that comes with no dictionary is spelled out as it is read, so take little at once.
        for batch in file.iter_batches(1 << 20 if path in codable else 1 << 8, columns=[path]):
            for cells in batch.columns:
                if pa.types.is_dictionary(cells.type):
                    yield (
                        pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
                    )
                else:
                    yield cells.nbytes
