"""What the reader is told about a table, and what it learns besides the values."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd

from lagwise.core.errors import LagwiseError, require_choice, require_flag, require_integer
from lagwise.core.names import fold, quoted

WHITESPACE = " "
WESTERN = "cp1252"
_SEPARATOR_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}
_DECIMAL_NAMES = {"point": ".", "dot": ".", "comma": ","}
_NUMERIC_DATES = ("unix", "excel", "number")


@dataclass
class ReadOptions:
    """The options of `read_table`, which documents them. None means detect."""

    sheet: str | int | list[str | int] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    header: bool | int | None = None
    layout: str | None = None
    code_page: str = WESTERN  # of text that is not Unicode, if no `encoding` is given
    # What a model's first table showed, for a later one that is unclear.
    usual_decimal: str | None = None
    usual_dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            self.separator = _SEPARATOR_NAMES.get(str(self.separator), str(self.separator))
            if not re.fullmatch(r'(?!["\r\n])[\x00-\x7f]', self.separator):
                raise LagwiseError(
                    "data.separator must be one character, or comma, semicolon, tab or space; "
                    f"got {self.separator!r}."
                )
        if self.decimal is not None:
            require_choice("data.decimal", self.decimal, (*_DECIMAL_NAMES, ".", ","))
            self.decimal = _DECIMAL_NAMES.get(self.decimal, self.decimal)
        if self.layout is not None:
            require_choice("data.layout", self.layout, ("long", "wide"))
        if self.dayfirst is not None:
            require_flag("data.dayfirst", self.dayfirst)
        if self.header is not None and not isinstance(self.header, bool):
            require_integer("data.header (true, false, or the row of the names)", self.header)
        if self.date_format is not None and "%" not in str(self.date_format):
            require_choice(
                "data.date_format (unless as in %d/%m/%Y)", self.date_format, _NUMERIC_DATES
            )


@dataclass(frozen=True)
class Named:
    """The columns that the user or a model asks for. No guess may take them away."""

    targets: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # ids and categories, which are kept as they were written
    others: tuple[str, ...] = ()
    time_parts: tuple[str, ...] = ()  # the columns that spell the time, from the year down
    totals: tuple[str, ...] | None = None  # a wide table's columns that are no series; None looks

    def has(self, name: str) -> bool:
        return fold(name) in map(
            fold, (*self.targets, *self.labels, *self.others, *self.time_parts)
        )

    def has_target(self, names: Iterable[str]) -> bool:
        return not set(map(fold, self.targets)).isdisjoint(map(fold, names))

    def is_label(self, name: str) -> bool:
        return fold(name) in map(fold, self.labels)


def is_autogluon(columns: Collection[str]) -> bool:
    """Whether a table has AutoGluon's names. Alone, each of them is too common to go by."""
    return {"item_id", "timestamp", "target"}.issubset(columns) and "unique_id" not in columns


def usual_id(columns: Collection[str]) -> str:
    """The column that tells series apart, if the table has it and the user names none."""
    return "item_id" if is_autogluon(columns) else "unique_id"


@dataclass
class Facts:
    """Each stage of the reader adds to these. They are plain values, which JSON can hold.

    Args:
        notes: All that was detected or dropped.
        guesses: The notes that may explain why a column is absent or empty.
        from_file: Whether the table was read from a file, now or by `read_table`.
        has_header: Whether the file named its columns.
        separator: What separated its columns, which hints at its decimal mark.
        decimal: The decimal mark that was given, or that its numbers showed.
        dayfirst: Whether its dates had the day first.
        since_1904: Whether serial dates count from 1904, as in old Mac workbooks.
        declared_codes: The numbers that the file says stand for a missing value.
        percentages: The unit and the largest size of each column of percentages.
        decimals: The likely decimal mark of each column that is still text.
        respelled: The columns whose numbers do not give their text back, as with 007.
        in_utc: The columns whose times have no zone, but are known to be in UTC.
        merged: For each column of times of day, the column of dates that it was added to.
        gathered: The column into which the cells of a wide table were gathered.
        totals: The columns of a wide table that were left out, as sums of others.
        levels: The columns that were the index of a frame.
        original: The file, if a guessed layout took some of its columns away.
    """

    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    from_file: bool = False
    has_header: bool = True
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    since_1904: bool = False
    declared_codes: tuple[float, ...] = ()
    percentages: dict[str, tuple[str, float]] = field(default_factory=dict)
    decimals: dict[str, str | None] = field(default_factory=dict)
    respelled: tuple[str, ...] = ()
    in_utc: tuple[str, ...] = ()
    merged: dict[str, str] = field(default_factory=dict)
    gathered: str | None = None
    totals: tuple[str, ...] = ()
    levels: Sequence[str] = ()
    original: str | None = None

    def note(self, text: str, guess: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if guess:
                self.guesses.append(text)


Reading = tuple[pd.DataFrame, Facts]


@contextmanager
def refusing_damage(message: str) -> Iterator[None]:
    """A damaged file fails in any layer of a library, and with any kind of error."""
    try:
        yield
    except (LagwiseError, MemoryError):
        raise
    except Exception as error:
        reason = os.strerror(number) if (number := getattr(error, "errno", 0)) else quoted(error)
        raise LagwiseError(f"{message}: {reason}.") from None
