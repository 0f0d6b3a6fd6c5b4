"""Telling numbers, true/false and text apart."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.reading.cells import (
    Cells,
    blanked,
    is_missing,
    is_one_of,
    matches,
    sample,
    tidy_text,
)
from lagwise.data.reading.numbers import (
    AmbiguousNumbersError,
    as_written,
    evident_decimal,
    mostly_numbers,
    require_numbers,
)
from lagwise.errors import LagwiseError

TRUE = ("true", "yes", "wahr", "vrai", "verdadero", "prawda", "истина")
FALSE = ("false", "no", "falsch", "faux", "falso", "fałsz", "ложь")


def typed_column(
    name: str, cells: Cells, decimal: str | None = None, likely: str | None = "."
) -> pd.Series:
    """Numbers or true/false if every cell is one or is missing; else text."""
    picked = sample(cells)
    if not len(picked):
        return pd.Series(float("nan"), index=range(len(cells)))
    if is_one_of(picked, TRUE + FALSE).all():
        true, missing = is_one_of(cells, TRUE), is_missing(cells)
        if (true | missing | is_one_of(cells, FALSE)).all():
            return pd.Series(pd.arrays.BooleanArray(true, missing) if missing.any() else true)
    if mostly_numbers(picked):
        if likely == "," and decimal is None and evident_decimal([picked]) == ".":
            likely = "."
        try:
            return pd.Series(require_numbers(name, cells, decimal, likely))
        except AmbiguousNumbersError:
            raise
        except LagwiseError:
            pass  # Keep it as text: the error is raised later, and only if the column is used.
    # A stored 1.234 keeps its exponent, in case the column is read as numbers after all.
    return text_column(pc.replace_substring_regex(cells, r"^(-?\d+\.(?:\d\d?|\d{4,}))e0$", r"\1"))


def label_column(cells: Cells) -> pd.Series:
    """Ids as they were written: integers only if each would be written the same way again."""
    if matches(cells, r"0|-?[1-9]\d{0,17}|").all():
        numbers = pc.cast(blanked(cells, is_one_of(cells, ("",))), pa.int64())
        return numbers.to_pandas(integer_object_nulls=True)
    return text_column(as_written(cells))


def text_column(cells: Cells) -> pd.Series:
    return tidy_text(cells).to_pandas()
