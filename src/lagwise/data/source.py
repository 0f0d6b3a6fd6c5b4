"""A user's table, in whatever form it came, as named and typed columns. It is never modified."""

import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from lagwise.data import limits
from lagwise.data.names import distinct, match_name, quoted, require_name
from lagwise.data.reading import read_table
from lagwise.data.reading.cells import as_cells, tidy_text
from lagwise.data.reading.date_order import AmbiguousDatesError
from lagwise.data.reading.inference import typed_column
from lagwise.data.reading.numbers import mostly_numbers, require_numbers
from lagwise.data.reading.options import ReadOptions
from lagwise.errors import LagwiseError, require_choice

Table: TypeAlias = pd.DataFrame | pd.Series | np.ndarray | list | tuple | str | os.PathLike
UNNAMED_SERIES = "value"


class Source:
    """An input table of any supported type, as named columns whose types are inferred on demand.

    Args:
        table: The table, or the path of its file.
        reading: Keyword arguments of `read_table`.
        usual_dayfirst: The order of day and month to assume if the dates are ambiguous.
    """

    def __init__(
        self,
        table: Table,
        reading: Mapping[str, Any] | None = None,
        usual_dayfirst: bool | None = None,
    ) -> None:
        reading = dict(reading or {})
        for option in reading:
            require_choice(
                "An option of reading", option, [one.name for one in fields(ReadOptions)]
            )
        self.name = ""
        if isinstance(table, str | os.PathLike):
            self.name = Path(table).name.partition(".")[0]
            table = _read(table, reading, usual_dayfirst)
        frame = _as_frame(table)
        limits.require_table_size("The table", *frame.shape)
        if frame.empty:
            raise LagwiseError(
                "The table has no rows." if frame.shape[1] else "The table is empty."
            )
        self.options = ReadOptions(**reading)
        self.usual_dayfirst = usual_dayfirst
        self.rows = len(frame)
        self.notes: list[str] = list(frame.attrs.get("notes", ()))
        self.dayfirst: bool | None = frame.attrs.get("dayfirst", self.options.dayfirst)
        self.merged: dict[str, str] = dict(frame.attrs.get("merged", {}))
        self.in_utc: set[str] = set(frame.attrs.get("utc", ()))
        named = [(_label(name), column) for name, column in frame.items()]
        levels = _index_columns(frame.index)
        names = distinct(name for name, _ in named + levels)
        self.columns = dict(zip(names, (column for _, column in named + levels), strict=True))
        self.value_names, self.index_names = names[: len(named)], names[len(named) :]
        # A series with no header or table around it may stand in for a column of any name.
        headless = frame.attrs.get("header") is False
        self.anonymous = headless or not isinstance(table, pd.DataFrame | Mapping)
        self._typed: dict[str, pd.Series] = {}

    def find(self, wanted: object) -> str | None:
        return match_name(_label(wanted), self.columns)

    def require(self, wanted: object, option: str) -> str:
        return require_name(_label(wanted), self.columns, option)

    def typed(self, name: str) -> pd.Series:
        """The column, with text that spells numbers or true/false read as such."""
        if name not in self._typed:
            column = self.columns[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.astype(object)
            if types.is_string_dtype(column.dtype):
                column = column.infer_objects()
            if types.is_string_dtype(column.dtype):
                column = typed_column(name, as_cells(column), self.options.decimal)
            self._typed[name] = column
        return self._typed[name]

    def kind(self, name: str) -> str:
        """One of "number", "flag", "date", "text" and "empty"."""
        column = self.typed(name)
        if column.isna().all():
            return "empty"
        if types.is_bool_dtype(column.dtype):
            return "flag"
        if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
            return "date"
        # A stray word among numbers should be reported as an error, not make the column text.
        numeric = types.is_numeric_dtype(column.dtype) or mostly_numbers(as_cells(column))
        return "number" if numeric else "text"

    def numbers(self, name: str) -> np.ndarray:
        column = self.typed(name)
        if column.dtype.kind == "c":
            raise LagwiseError(f"Column {quoted(name)} holds complex numbers; give real ones.")
        if types.is_numeric_dtype(column.dtype):
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        return require_numbers(name, as_cells(column), self.options.decimal).astype(np.float64)

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A code for each row, -1 where missing, and the text of each code."""
        cells = tidy_text(as_cells(self.columns[name])).dictionary_encode()
        return cells.indices.fill_null(-1).to_numpy(), cells.dictionary.to_pylist()


def _read(path: str | os.PathLike, reading: dict[str, Any], dayfirst: bool | None) -> pd.DataFrame:
    try:
        return read_table(path, **reading)
    except AmbiguousDatesError:
        if dayfirst is None:
            raise
        return read_table(path, **{**reading, "dayfirst": dayfirst})


def _as_frame(table: object) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame(UNNAMED_SERIES if table.name is None else table.name)
    try:
        if isinstance(table, Mapping):
            return pd.DataFrame(table)
        if np.ma.isMaskedArray(table):
            table = np.ma.filled(np.ma.asarray(table, dtype=float), np.nan)
        values = np.asarray(table)
    except (ValueError, TypeError) as error:
        raise LagwiseError(f"The data do not form a table: {error}") from None
    if values.ndim == 1 or (values.ndim == 2 and values.shape[1] == 1):
        return pd.DataFrame({UNNAMED_SERIES: values.ravel()})
    got = f"an array of shape {values.shape}" if values.ndim else type(table).__name__
    raise LagwiseError(f"The data must be a DataFrame, a Series, a 1-D array or a path; got {got}.")


def _index_columns(index: pd.Index) -> list[tuple[str, pd.Series]]:
    """The index levels as columns, except unnamed numeric ones, which only number the rows."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [
        (_level_name(level), pd.Series(level))
        for level in levels
        if level.name is not None or not types.is_numeric_dtype(level.dtype)
    ]


def _level_name(level: pd.Index) -> str:
    if level.name is not None:
        return _label(level.name)
    return "time" if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex) else "index"


def _label(name: object) -> str:
    if isinstance(name, tuple):
        return " ".join(str(part) for part in name if part != "")
    return str(name)
