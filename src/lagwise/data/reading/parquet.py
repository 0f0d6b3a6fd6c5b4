"""A Parquet file, whose columns come with their types."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data import limits
from lagwise.data.reading.folders import plain_field
from lagwise.data.reading.frames import from_arrow
from lagwise.errors import LagwiseError
from lagwise.names import quoted

_TEXT = (pa.string(), pa.large_string())


def read_parquet(content: bytes | pa.Table, compact: bool) -> pd.DataFrame:
    """If `compact`, text is categorical, so that an id is held once and not in each of its rows."""
    try:
        if isinstance(content, bytes):
            content = _arrow_table(content, compact)
        elif not compact:
            content = content.cast(pa.schema(map(plain_field, content.schema)))
        frame = from_arrow(content)
    except (LagwiseError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in Arrow, or in the description for pandas
        raise LagwiseError(f"The Parquet file cannot be read: {quoted(error)}.") from None
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    unnamed = all(name is None or name in frame.columns for name in frame.index.names)
    return frame.reset_index(drop=unnamed)


def _arrow_table(content: bytes, compact: bool) -> pa.Table:
    import pyarrow.parquet as pq

    # In nanoseconds, the int96 times of Spark and Hive would wrap around after 2262.
    opened = partial(pq.ParquetFile, pa.BufferReader(content), coerce_int96_timestamp_unit="us")
    file = opened()
    about = file.metadata
    limits.require_table_size("The file", about.num_rows, about.num_columns)
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    limits.require_within("The file, unpacked,", size, limits.MAX_FILE_BYTES, "bytes")
    texts = [c.name for c in file.schema_arrow if c.type in _TEXT and _codable(opened, c.name)]
    for size in accumulate(_expanded_sizes(opened(read_dictionary=texts), about.num_rows)):
        limits.require_expansion("The file", size, len(content))
    return opened(read_dictionary=texts if compact else None).read()


def _codable(opened: Callable[..., Any], name: str) -> bool:
    """Whether Arrow can read a column of text into a dictionary. Delta-encoded text it cannot."""
    try:
        next(opened(read_dictionary=[name]).iter_batches(1, columns=[name]), None)
    except (pa.ArrowException, OSError):
        return False
    return True


def _expanded_sizes(file: Any, rows: int) -> Iterator[int]:
    """The bytes that the values take once each is spelled out, counted a part at a time."""
    for column in file.schema_arrow:
        coded = pa.types.is_dictionary(column.type)
        if pa.types.is_primitive(column.type) and column.type != pa.null():
            yield rows * column.type.bit_width // 8
            continue
        # With no dictionary, values are spelled out as they are read, so take few at once.
        for batch in file.iter_batches(1 << 20 if coded else 1 << 10, columns=[column.name]):
            yield batch.nbytes
            if coded:
                cells = batch.column(0)
                yield pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
