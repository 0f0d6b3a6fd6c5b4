"""A user's table, in whatever form it came, as named and typed columns. It is never modified."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from lagwise.core.errors import LagwiseError, require_choice
from lagwise.core.names import column_error, match_name, no_such_name
from lagwise.core.notices import Notice
from lagwise.io.cells import Cells, as_cells, as_floats, blanked, factorized, is_one_of, tidy_text
from lagwise.io.columns import typed_column
from lagwise.io.dates import holds_stamps
from lagwise.io.files import File, is_file, load
from lagwise.io.frames import ArrowStream, Cursor, as_frame, column_name
from lagwise.io.numbers import as_written, evident_codes, marks_in, mostly_numbers, require_numbers
from lagwise.io.reading import Named, ReadOptions
from lagwise.io.table import read_file, read_frame

Table: TypeAlias = (
    pd.DataFrame | pd.Series | ArrowStream | Cursor | np.ndarray | list | tuple | File
)
Missing: TypeAlias = tuple[float | str, ...] | None


class Source:
    """An input table of any supported type, as named columns whose types are inferred on demand.

    Args:
        table: The table, the path of its file, or that file opened.
        reading: Keyword arguments of `read_table`.
        named: The columns that will be asked for.
        missing: The numbers and words that stand for a missing value. None looks for such numbers.
    """

    def __init__(
        self, table: Table, reading: Mapping[str, Any], named: Named, missing: Missing
    ) -> None:
        for option in reading:
            require_choice("An option of reading", option, vars(ReadOptions()))
        self.options, self.missing = ReadOptions(**reading), missing
        self.name, bare = "", False
        if is_file(table):
            file = load(table)
            self.name = Path(file.path).name.partition(".")[0]
            frame, facts = read_file(file, self.options, named, compact=True)
        else:
            frame, bare = as_frame(table)
            frame, facts = read_frame(frame, self.options, named)
        if frame.empty:
            raise LagwiseError("The table is empty: it has no rows.")
        self.rows, self.columns, self.facts = len(frame), dict(frame.items()), facts
        self.value_names = [name for name in frame if name not in facts.levels]
        # A frame whose layout was changed counts as read, like a file.
        facts.from_file |= bool(facts.notes)
        if facts.dayfirst is None:
            facts.dayfirst = self.options.dayfirst
        self._anonymous = bare or not facts.has_header or facts.gathered is not None
        self._units: dict[str, str | None] = {
            name: unit
            for name, (unit, peak) in facts.percentages.items()
            if name in frame and not _rescaled(frame[name], peak)
        }
        self._typed: dict[str, pd.Series] = {}
        self.unseen: dict[str, list[str]] = {}  # by text column, the values that training lacked

    def find(self, wanted: object) -> str | None:
        return match_name(column_name(wanted), self.columns)

    def require(self, wanted: object, option: str) -> str:
        if (found := self.find(wanted)) is None:
            raise self.explained(no_such_name(column_name(wanted), self.columns, option))
        return found

    def stand_in(self, column: str, wanted: str) -> None:
        """A series with no header or table around it may stand in for a column of any name."""
        if self._anonymous and not self.find(wanted):
            self.columns[wanted] = self.columns[column]

    def note(self, kind: str, text: str) -> None:
        self.facts.note(Notice(kind, text))

    def explained(self, message: str | LagwiseError) -> LagwiseError:
        """An error about a column, with any guess of the reader that may have caused it."""
        return LagwiseError("\n".join([str(message), *self.facts.guesses]))

    def typed(self, name: str) -> pd.Series:
        """The column, with text that spells numbers or true/false read as such."""
        if name not in self._typed:
            column = self.columns[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = self._decoded(name, column)
            if types.is_string_dtype(column.dtype):
                column = column.infer_objects()
            if types.is_string_dtype(column.dtype):
                column, cells = self._parsed(name, column)
                if column.dtype.kind in "if":
                    self._units[name] = marks_in(name, cells, self.facts)
            self._typed[name] = column
        return self._typed[name]

    def kind(self, name: str) -> str:
        """One of "number", "flag", "date", "text" and "empty"."""
        column = self.typed(name)
        if column.isna().all():
            return "empty"
        if types.is_bool_dtype(column.dtype):
            return "flag"
        if column.dtype.kind == "m" or holds_stamps(column):
            return "date"
        # A stray word among numbers should be reported as an error, not make the column text.
        numeric = types.is_numeric_dtype(column.dtype) or mostly_numbers(as_cells(column))
        return "number" if numeric else "text"

    def numbers(self, name: str) -> np.ndarray:
        column = self.typed(name)
        if column.dtype.kind == "c":
            raise column_error(name, "holds complex numbers; give real ones.")
        if types.is_numeric_dtype(column.dtype):
            return as_floats(column)
        return require_numbers(name, as_cells(column), self.options.decimal).astype(np.float64)

    def unit(self, name: str) -> str:
        """The unit of a column of numbers, as `ChannelSpec.unit` has it."""
        self.typed(name)
        return self._units.get(name) or "number"

    def codes(self, name: str, trained: tuple[float, ...] = ()) -> tuple[float, ...]:
        """The numbers that stand for a missing value in a column."""
        if self.missing is None:
            settled = (*self.facts.declared_codes, *trained)
            return tuple(sorted({*settled, *evident_codes(self.numbers(name), name, settled)}))
        return tuple(code for code in self.missing if not isinstance(code, str))

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A code for each row, -1 where missing, and the text of each code."""
        column, rows = self.columns[name], None
        if isinstance(column.dtype, pd.CategoricalDtype):
            rows, column = factorized(column)
        cells = tidy_text(as_written(as_cells(column))).dictionary_encode()
        codes = cells.indices.fill_null(-1).to_numpy()
        return codes if rows is None else np.append(codes, -1)[rows], cells.dictionary.to_pylist()

    def _parsed(self, name: str, column: pd.Series) -> tuple[pd.Series, Cells]:
        """A column of text with its type; and its cells, less the words for a missing value."""
        cells = as_cells(column)
        if words := tuple(code.lower() for code in self.missing or () if isinstance(code, str)):
            cells = blanked(cells, is_one_of(cells, words)).fill_null("")
        likely = self.facts.decimals.get(name, ".")
        return typed_column(name, cells, self.options.decimal, likely), cells

    def _decoded(self, name: str, column: pd.Series) -> pd.Series:
        """A categorical column's plain values. Text stays categorical, to save memory."""
        rows, distinct = factorized(column)
        if types.infer_dtype(distinct) == "string":
            typed, _ = self._parsed(name, distinct)
            if types.is_string_dtype(typed.dtype):
                codes, texts = pd.factorize(typed)
                return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[rows], texts))
        return column.astype(object)


def _rescaled(column: pd.Series, peak: float) -> bool:
    """Whether the user has multiplied or divided a column by 100 since `read_table` read it."""
    return column.dtype.kind not in "if" or not 0.0101 * peak <= column.abs().max() <= peak
