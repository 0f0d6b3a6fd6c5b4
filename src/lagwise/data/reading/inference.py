"""Telling numbers, true/false and text apart."""

import pandas as pd

from lagwise.data.reading.cells import Cells, is_missing, is_one_of, sample, tidy_text
from lagwise.data.reading.numbers import (
    AmbiguousNumbersError,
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
    return text_column(cells)


def text_column(cells: Cells) -> pd.Series:
    return tidy_text(cells).to_pandas()
