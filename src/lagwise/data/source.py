"""A user's table, in whatever form it came, as named and typed columns. It is never modified."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from lagwise.data import limits
from lagwise.data.reading.cells import Cells, as_cells, blanked, factorized, is_one_of, tidy_text
from lagwise.data.reading.codes import evident_codes
from lagwise.data.reading.columns import stays_text
from lagwise.data.reading.date_order import AmbiguousDatesError
from lagwise.data.reading.files import File, Loaded, is_file, load
from lagwise.data.reading.frames import (
    ArrowStream,
    as_frame,
    column_name,
    frame_columns,
    rearranged_frame,
)
from lagwise.data.reading.inference import typed_column
from lagwise.data.reading.numbers import as_written, marks_in, mostly_numbers, require_numbers
from lagwise.data.reading.options import Named, ReadOptions
from lagwise.data.reading.table import as_named, read_file
from lagwise.errors import LagwiseError, require_choice
from lagwise.names import match_name, no_such_name, quoted

Table: TypeAlias = pd.DataFrame | pd.Series | ArrowStream | np.ndarray | list | tuple | File
Missing: TypeAlias = tuple[float | str, ...] | None
# Notes with these words may be why a column is absent or empty.
_SUSPECTS = ("data.encoding", "data.header", "data.sheet", "layout", "formula", "second table")


class Source:
    """An input table of any supported type, as named columns whose types are inferred on demand.

    Args:
        table: The table, the path of its file, or that file opened.
        reading: Keyword arguments of `read_table`.
        usual_dayfirst: The order of day and month to assume if the dates are ambiguous.
        named: The columns that will be asked for.
        missing: The numbers and words that stand for a missing value. None looks for such numbers.
    """

    def __init__(
        self,
        table: Table,
        reading: Mapping[str, Any] | None = None,
        usual_dayfirst: bool | None = None,
        named: Named | None = None,
        missing: Missing = (),
    ) -> None:
        reading = dict(reading or {})
        for option in reading:
            require_choice(
                "An option of reading", option, [one.name for one in fields(ReadOptions)]
            )
        self.name, self.options, named = "", ReadOptions(**reading), named or Named()
        if is_file(table):
            file = load(table)
            self.name = Path(file.path).name.partition(".")[0]
            frame, bare = _read(file, self.options, named, usual_dayfirst), False
        else:
            frame, bare = as_frame(table)
            frame = as_named(frame, named)
            limits.require_table_size("The table", *frame.shape)
            # A result of `read_table` has had its layout settled, unless it is asked to be wide.
            if "notes" not in frame.attrs or self.options.layout == "wide":
                frame = rearranged_frame(frame, self.options.layout, named)
        if frame.empty:
            raise LagwiseError(
                "The table has no rows." if frame.shape[1] else "The table is empty."
            )
        self.missing = missing
        self.from_file = "notes" in frame.attrs
        self.respelled: list[str] = frame.attrs.get("respelled", [])
        self.usual_dayfirst = usual_dayfirst
        self.rows = len(frame)
        self.notes: list[str] = list(frame.attrs.get("notes", ()))
        self.dayfirst: bool | None = frame.attrs.get("dayfirst", self.options.dayfirst)
        self.merged: dict[str, str] = dict(frame.attrs.get("merged", {}))
        self.in_utc: set[str] = set(frame.attrs.get("utc", ()))
        self.since_1904: bool = frame.attrs.get("since_1904", False)
        self.gathered: str | None = frame.attrs.get("values")  # the column made of a wide table
        self.columns, self.index_names = frame_columns(frame)
        self.value_names = [name for name in self.columns if name not in self.index_names]
        # A series with no header or table around it may stand in for a column of any name.
        self.anonymous = bare or frame.attrs.get("header") is False or self.gathered is not None
        self._declared: list[float] = list(frame.attrs.get("missing", ()))
        self._units: dict[str, str | None] = {
            name: unit
            for name, (unit, peak) in frame.attrs.get("percentages", {}).items()
            if name in self.columns and not _rescaled(self.columns[name], peak)
        }
        self._decimals: dict[str, str | None] = frame.attrs.get("decimals", {})
        self._typed: dict[str, pd.Series] = {}

    def find(self, wanted: object) -> str | None:
        return match_name(column_name(wanted), self.columns)

    def require(self, wanted: object, option: str) -> str:
        if (found := self.find(wanted)) is None:
            raise self.explained(str(no_such_name(column_name(wanted), self.columns, option)))
        return found

    def explained(self, message: str) -> LagwiseError:
        """An error about a column, with any guess of the reader that may have caused it."""
        causes = [note for note in self.notes if any(word in note for word in _SUSPECTS)]
        return LagwiseError("\n".join([message, *causes]))

    def typed(self, name: str) -> pd.Series:
        """The column, with text that spells numbers or true/false read as such."""
        if name not in self._typed:
            column = self.columns[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = self._decoded(name, column)
            if types.is_string_dtype(column.dtype):
                column = column.infer_objects()
            if types.is_string_dtype(column.dtype):
                cells = self._cells(column)
                column = typed_column(
                    name, cells, self.options.decimal, self._decimals.get(name, ".")
                )
                if column.dtype.kind in "if":
                    self.notes[:] = [note for note in self.notes if note != stays_text(name)]
                    self._units[name] = marks_in(name, cells, self.notes)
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

    def unit(self, name: str) -> str:
        """The unit of a column of numbers, as `ChannelSpec.unit` has it."""
        self.typed(name)
        return self._units.get(name) or "number"

    def codes(self, name: str) -> tuple[float, ...]:
        """The numbers that stand for a missing value in a column."""
        if self.missing is None:
            return tuple(sorted({*self._declared, *evident_codes(self.numbers(name))}))
        return tuple(code for code in self.missing if not isinstance(code, str))

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A code for each row, -1 where missing, and the text of each code."""
        column, rows = self.columns[name], None
        if isinstance(column.dtype, pd.CategoricalDtype):
            rows, column = factorized(column)
        cells = tidy_text(as_written(as_cells(column))).dictionary_encode()
        codes = cells.indices.fill_null(-1).to_numpy()
        return codes if rows is None else np.append(codes, -1)[rows], cells.dictionary.to_pylist()

    def _cells(self, column: pd.Series) -> Cells:
        """The column as text, without the words that stand for a missing value."""
        cells = as_cells(column)
        if words := tuple(code.lower() for code in self.missing or () if isinstance(code, str)):
            return blanked(cells, is_one_of(cells, words)).fill_null("")
        return cells

    def _decoded(self, name: str, column: pd.Series) -> pd.Series:
        """A categorical column's plain values. Text stays categorical, to save memory."""
        rows, distinct = factorized(column)
        if types.infer_dtype(distinct) == "string":
            likely = self._decimals.get(name, ".")
            typed = typed_column(name, self._cells(distinct), self.options.decimal, likely)
            if types.is_string_dtype(typed.dtype):
                codes, texts = pd.factorize(typed)
                return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[rows], texts))
        return column.astype(object)


def _rescaled(column: pd.Series, peak: float) -> bool:
    """Whether the user has multiplied or divided a column by 100 since `read_table` read it."""
    return column.dtype.kind not in "if" or not 0.0101 * peak <= column.abs().max() <= peak


def _read(file: Loaded, options: ReadOptions, named: Named, dayfirst: bool | None) -> pd.DataFrame:
    try:
        return read_file(file, options, named, compact=True)
    except AmbiguousDatesError:
        if dayfirst is None:
            raise
        return read_file(file, replace(options, dayfirst=dayfirst), named, compact=True)
