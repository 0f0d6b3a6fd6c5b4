"""What layouts share: a look at a column, and gathering many columns into one."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from lagwise.data import limits
from lagwise.data.reading.cells import Cells, as_cells, sample
from lagwise.data.reading.dates import mostly_dates
from lagwise.data.reading.numbers import mostly_numbers
from lagwise.data.reading.options import ReadOptions
from lagwise.errors import LagwiseError
from lagwise.names import distinct, quoted

Rearranged: TypeAlias = tuple[pd.DataFrame, str] | None
VALUE = "value"
LEADING = 10  # the columns among which a table's time is looked for


class UnclearLayoutError(LagwiseError):
    """The columns are periods, but do not show which times their cells belong to."""


def glance(column: pd.Series) -> Cells:
    """Some filled cells from all over the column."""
    return sample(as_cells(column.iloc[:: max(len(column) // 200, 1)]))


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "Mbiuf":
        return column.dtype.kind == "M"
    return mostly_dates(glance(column), ReadOptions())


def date_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns[:LEADING] if holds_dates(table[name])]


def hold_numbers(table: pd.DataFrame, names: list[str]) -> bool:
    """Whether these columns hold numbers, to judge by a few."""
    some = names[:: max(len(names) // 10, 1)]
    return mostly_numbers(glance(pd.concat([table[name] for name in some])))


def melt(
    table: pd.DataFrame, labels: Mapping[str, str], name: str, lengths: np.ndarray | None = None
) -> pd.DataFrame:
    """A row for each cell of the `labels` columns: its label under `name`, and its VALUE.

    With `lengths`, only so many cells are taken from each row.
    """
    lengths = np.full(len(table), len(labels)) if lengths is None else lengths
    rest = table.drop(columns=list(labels))
    limits.require_table_size(
        "The table, with a row for each value,", int(lengths.sum()), rest.shape[1] + 2
    )
    row, place = rows_and_places(lengths)
    values = pd.concat([table[column] for column in labels], ignore_index=True)
    rest = rest.set_axis(distinct([name, VALUE, *rest])[2:], axis=1)
    made = {
        name: pd.array(list(labels.values()), dtype="string[pyarrow]").take(place),
        VALUE: values.array.take(place * len(table) + row),
    }
    return rest.take(row).reset_index(drop=True).assign(**made)


def rows_and_places(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of rows of these lengths: its row, and its place in that row."""
    row = np.repeat(np.arange(len(lengths)), lengths)
    return row, np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row]


def gathered(labels: Mapping[str, str], meaning: str) -> str:
    first, last = next(iter(labels)), list(labels)[-1]
    return (
        f"Read the {len(labels):,} columns from {quoted(first)} to {quoted(last)} as {meaning}, "
        f"and their cells as {quoted(VALUE)}"
    )
