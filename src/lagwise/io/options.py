"""The options that override what is detected about a file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from lagwise.core.errors import LagwiseError, require_choice, require_flag, require_integer
from lagwise.core.names import fold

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

    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    header: bool | int | None = None
    layout: str | None = None
    code_page: str = WESTERN  # of text that is not Unicode, if no `encoding` is given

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

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, (*self.targets, *self.labels, *self.others))

    def has_target(self, names: Iterable[str]) -> bool:
        return not set(map(fold, self.targets)).isdisjoint(map(fold, names))

    def is_label(self, name: str) -> bool:
        return fold(name) in map(fold, self.labels)
