"""Columns of text, held in Arrow arrays so that matching and casting are vectorised."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core.errors import LagwiseError
from lagwise.core.names import column_error, quoted

Cells: TypeAlias = pa.Array  # an empty cell is "", until `blanked` makes it null for a cast
Columns: TypeAlias = dict[str, Cells]

SAMPLE = 200  # cells or rows that are enough to judge a column or a file by
EXACT_BELOW = 1e15  # a float, and so a spreadsheet, keeps every digit of a smaller whole number
PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}|"  # as int64 would write it again; or nothing
_NO_TEXT = (
    "", "n/a", "#n/a", "#na", "<na>", "nan", "nat", "null", "\\n",
    "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv", "#n/d", "#wert!",
)  # fmt: skip
# The letters by which statistical offices mark a value as provisional, estimated and so on.
FLAGS = "bcdefnprsuz"
# Missing-value markers for numbers and dates. Text uses only _NO_TEXT, since "NA" may be Namibia.
NO_VALUE = (
    *_NO_TEXT,
    "na", "n.a.", "n.a", "n/d", "n.d.", "nd", "none", "nil", "missing", "no data", "nodata",
    "-nan", "-", "--", "---", "–", "—", "?", ".", "..", "...", ":", "k.a.", "unknown",
    *("*" * count for count in range(1, 9)),
    *(f": {flag}" for flag in FLAGS),
)  # fmt: skip
_NOISE = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b\ufeff]")


def as_cells(column: pd.Series) -> Cells:
    """Any column as trimmed text, with "" where it has no value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = factorized(column)
        return as_cells(distinct).take(pa.array(codes, mask=codes < 0)).fill_null("")
    try:
        cells = pa.array(column, "string")
    except (pa.ArrowException, TypeError, ValueError):
        cells = pa.array([*map(as_text, column)], "string", mask=column.isna().to_numpy())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    return pc.utf8_trim_whitespace(cells.cast("string").fill_null(""))


def factorized(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Of a categorical column: each row's code, -1 where missing, and the values that occur."""
    codes, distinct = pd.factorize(column)
    return codes, pd.Series(np.asarray(distinct, dtype=object))


def as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_BELOW:
        return str(int(value))
    return str(value)


def as_floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def thinned(items: Any, size: int = SAMPLE) -> Any:
    """Roughly `size` of the items, evenly spread."""
    return items[:: max(len(items) // size, 1)]


def sample(cells: Cells, size: int = SAMPLE) -> Cells:
    """Roughly `size` cells that are not missing, spread evenly over the column."""
    picked = without_missing(thinned(cells, size))
    return thinned(picked if len(picked) >= size // 10 else without_missing(cells), size)


def glance(column: pd.Series) -> Cells:
    """A sample of a column of any type, without converting all of it to text."""
    return sample(as_cells(thinned(column)))


def all_match(cells: Cells, pattern: str) -> bool:
    """Whether there are cells, and each matches."""
    return bool(len(cells) and matches(cells, pattern).all())


def first_quoted(cells: Cells, where: np.ndarray) -> str:
    """The first of the marked cells, as an example for a message."""
    return quoted(cells[where.argmax()])


def bad_cell(
    name: str, cells: Cells, row: int | np.integer, expected: str, advice: str
) -> LagwiseError:
    return column_error(
        name, f"has {quoted(cells[row])} in data row {row + 1:,}, which is not {expected}. {advice}"
    )


def without_missing(cells: Cells) -> Cells:
    return cells.filter(~is_missing(cells))


def is_missing(cells: Cells) -> np.ndarray:
    return is_one_of(cells, NO_VALUE)


def is_equal(cells: Cells, text: str) -> np.ndarray:
    return np.array(pc.equal(cells, text))


def is_one_of(cells: Cells, lower_case: tuple[str, ...]) -> np.ndarray:
    return np.array(pc.is_in(pc.utf8_lower(cells), pa.array(lower_case)))


def matches(cells: Cells, pattern: str) -> np.ndarray:
    r"""Which cells match as a whole, in any case. Keep `\pL` and `\PL` out of square brackets."""
    # The letters of all scripts take milliseconds to compile, and most columns need only ASCII.
    plain = pattern.replace(r"\pL", "[a-z]").replace(r"\PL", "[^a-z]")
    if plain != pattern and _all_ascii(cells):
        pattern = plain
    return np.array(pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True))


def rewritten(cells: Cells, *rules: tuple[str, str]) -> Cells:
    """With each rule's pattern replaced in turn."""
    for pattern, replacement in rules:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def blanked(cells: Cells, where: np.ndarray) -> Cells:
    # Not by if_else, which garbles the text of a sliced array before pyarrow 24.
    return cells.take(pa.array(np.arange(len(cells)), mask=where)) if where.any() else cells


def map_distinct(cells: Cells, change: Callable[[Any], object], kind: str = "string") -> pa.Array:
    """Call `change` once for each distinct text. `kind` is the Arrow type of its results."""
    encoded = cells.dictionary_encode()
    return pa.array(map(change, encoded.dictionary.to_pylist()), kind).take(encoded.indices)


def tidy(text: str) -> str:
    """Normalise text so that look-alikes compare equal: composed accents, single plain spaces."""
    return " ".join(unicodedata.normalize("NFC", _NOISE.sub("", text)).split())


def tidy_text(cells: Cells) -> Cells:
    cells = map_distinct(cells, tidy)
    return blanked(cells, is_one_of(cells, _NO_TEXT))


def plain_digits(cells: Cells) -> Cells:
    """Full-width digits and no-break spaces in their plain forms."""
    if _all_ascii(cells):
        return cells
    return map_distinct(cells, lambda text: unicodedata.normalize("NFKC", text))


def _all_ascii(cells: Cells) -> bool:
    return not pc.string_is_ascii(cells).false_count
