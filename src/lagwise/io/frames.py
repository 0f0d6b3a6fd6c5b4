"""A table that is already in memory, in whatever form, as a pandas DataFrame."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from lagwise.core.errors import LagwiseError
from lagwise.core.names import distinct
from lagwise.io.layouts import VALUE


@runtime_checkable
class ArrowStream(Protocol):
    """A table or a column of polars, Arrow or any library that exports Arrow data."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


@runtime_checkable
class Cursor(Protocol):
    """A database cursor, after its query."""

    description: Any

    def fetchall(self) -> list: ...


def is_frame(table: Any) -> bool:
    """Whether it is one table in memory, as against a list of tables."""
    records = isinstance(table, list | tuple) and bool(table) and _is_record(table[0])
    query = hasattr(type(table), "collect") or isinstance(table, Cursor)
    return records or query or isinstance(table, pd.DataFrame | pd.Series | ArrowStream | Mapping)


def _is_record(item: object) -> bool:
    return isinstance(item, Mapping) and not all(map(types.is_list_like, item.values()))


def as_frame(table: Any) -> tuple[pd.DataFrame, bool]:
    """The table, and whether it is a bare series, whose name says nothing."""
    try:
        if hasattr(type(table), "collect"):  # a lazy frame
            table = table.collect()
        if isinstance(table, Cursor):
            names = [column[0] for column in table.description or ()]
            rows = [row if _is_record(row) else tuple(row) for row in table.fetchall()]
            table = pd.DataFrame(rows, columns=names)
        if is_frame(table) and not isinstance(table, pd.DataFrame | pd.Series):
            table = _imported(table) if isinstance(table, ArrowStream) else pd.DataFrame(table)
        if isinstance(table, pd.DataFrame):
            return table, False
        if isinstance(table, pd.Series):
            return table.to_frame(VALUE if table.name is None else table.name), True
        values = np.asanyarray(table)  # pandas makes gaps of a masked array's hidden values
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise LagwiseError(f"The data do not form a table: {error}") from None
    if values.ndim == 1 or values.shape[1:] == (1,):
        return pd.DataFrame({VALUE: np.ravel(values)}), True
    got = f"an array of shape {values.shape}" if values.ndim else type(table).__name__
    raise LagwiseError(f"The data must be a DataFrame, a Series, a 1-D array or a path; got {got}.")


def from_arrow(data: pa.Table | pa.ChunkedArray | pa.Array) -> Any:
    # Integers with gaps would become floats, which round long ids.
    columns = data.columns if isinstance(data, pa.Table) else [data]
    long = any(map(_has_long_integers, columns))
    return data.to_pandas(date_as_object=False, integer_object_nulls=long)


@contextmanager
def releasing_arrow_memory() -> Iterator[None]:
    """Arrow otherwise keeps the memory of a table that is gone, where NumPy cannot use it."""
    yield
    pa.default_memory_pool().release_unused()


def _has_long_integers(column: pa.ChunkedArray | pa.Array) -> bool:
    gapped = pa.types.is_integer(column.type) and 0 < column.null_count < len(column)
    return gapped and pc.max(pc.abs(column)).as_py() > 2**53


def _imported(table: Any) -> pd.DataFrame | pd.Series:
    # polars' own export avoids the string views that pandas cannot take.
    data = table.to_arrow() if hasattr(table, "to_arrow") else table
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return from_arrow(data).rename(getattr(table, "name", None) or None)
    return from_arrow(pa.table(data))


def flattened(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """With the index's levels as its first columns, by distinct names; and those levels' names.

    Unnamed numeric levels only number the rows, and are left out.
    """
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    named = [*frame.items()] + [
        (_level_name(level), level)
        for level in levels
        if level.name is not None or not types.is_numeric_dtype(level.dtype)
    ]
    names = distinct(column_name(name) for name, _ in named)
    columns = {name: _plain(column) for name, (_, column) in zip(names, named, strict=True)}
    of_index = names[frame.shape[1] :]
    return pd.DataFrame(dict.fromkeys(of_index) | columns, copy=False), of_index


def _plain(column: pd.Series | pd.Index) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return from_arrow(pa.array(column.array))
    return pd.Series(column.array, dtype=column.dtype, copy=False)


def _level_name(level: pd.Index) -> object:
    if level.name is not None:
        return level.name
    return "time" if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex) else "index"


def column_name(name: object) -> str:
    if isinstance(name, tuple):
        return " ".join(str(part) for part in name if part != "")
    return str(name)
