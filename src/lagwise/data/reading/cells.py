"""Columns of text, held in Arrow arrays so that matching and casting are vectorised."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Cells: TypeAlias = pa.Array

_NO_TEXT = (
    *("", "n/a", "#n/a", "#na", "<na>", "nan", "nat", "null", "\\n"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv", "#n/d", "#wert!"),
)
# The letters by which statistical offices mark a value as provisional, estimated and so on.
FLAGS = "bcdefnprsuz"
# Missing-value markers for numbers and dates. Text uses only _NO_TEXT, since "NA" may be Namibia.
NO_VALUE = (
    *_NO_TEXT,
    *("na", "n.a.", "n.a", "n/d", "n.d.", "nd", "none", "nil", "missing", "no data", "nodata"),
    *("-nan", "-", "--", "---", "–", "—", "?", ".", "..", "...", ":", "k.a.", "unknown"),
    *("*" * count for count in range(1, 9)),
    *(f": {flag}" for flag in FLAGS),
)
_NOISE = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b\ufeff]")


@dataclass(frozen=True)
class TextTable:
    """Named columns of cells, with what their file tells of how to read them."""

    columns: dict[str, Cells]
    has_header: bool = True
    remarks: tuple[str, ...] = ()  # the lines around the table
    separator: str | None = None
    since_1904: bool = False  # serial dates count from 1904, as in old Mac workbooks


def as_cells(column: pd.Series) -> Cells:
    """Any column as trimmed text, with "" where it has no value."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = factorized(column)
        return as_cells(distinct).take(pa.array(codes, mask=codes < 0)).fill_null("")
    try:
        cells = pa.array(column, type=pa.string(), from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError):
        missing = column.isna().tolist()
        texts = ["" if gap else as_text(v) for v, gap in zip(column, missing, strict=True)]
        cells = pa.array(texts, type=pa.string())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))


def factorized(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Of a categorical column: each row's code, -1 where missing, and the values that occur."""
    codes, distinct = pd.factorize(column)
    return codes, pd.Series(np.asarray(distinct, dtype=object))


def as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)


def sample(cells: Cells, size: int = 200) -> Cells:
    """Roughly `size` cells that are not missing, spread evenly over the column."""
    for stride in (max(len(cells) // size, 1), 1):
        picked = cells.take(np.arange(0, len(cells), stride))
        picked = picked.filter(~is_missing(picked))
        if len(picked) >= size // 10:
            break
    return picked.take(np.arange(0, len(picked), max(len(picked) // size, 1)))


def is_missing(cells: Cells) -> np.ndarray:
    return is_one_of(cells, NO_VALUE)


def is_one_of(cells: Cells, lower_case: tuple[str, ...]) -> np.ndarray:
    return to_mask(pc.is_in(pc.utf8_lower(cells), pa.array(lower_case)))


def matches(cells: Cells, pattern: str) -> np.ndarray:
    r"""Which cells match as a whole, in any case. Keep `\pL` and `\PL` out of square brackets."""
    # The letters of all scripts take milliseconds to compile, and most columns need only ASCII.
    plain = pattern.replace(r"\pL", "[a-z]").replace(r"\PL", "[^a-z]")
    if plain != pattern and _all_ascii(cells):
        pattern = plain
    return to_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True))


def to_mask(flags: pa.Array) -> np.ndarray:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def blanked(cells: Cells, where: np.ndarray) -> Cells:
    # Not by if_else, which garbles the text of a sliced array before pyarrow 24.
    return cells.take(pa.array(np.arange(len(cells)), mask=where)) if where.any() else cells


def map_distinct(cells: Cells, change: Callable[[str], str]) -> Cells:
    encoded = cells.dictionary_encode()
    changed = [change(text) for text in encoded.dictionary.to_pylist()]
    return pa.array(changed, type=pa.string()).take(encoded.indices)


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
    return bool(pc.all(pc.string_is_ascii(cells), min_count=0).as_py())
