"""A sheet for each month or year. It is tried first, as the workbook is read."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.reading.cells import Cells, TextTable
from lagwise.data.reading.date_numbers import YEAR, names_time
from lagwise.data.reading.date_parts import part_columns, part_named
from lagwise.data.reading.date_spellings import MONTHS, read_day
from lagwise.data.reading.dates import mostly_dates
from lagwise.data.reading.options import ReadOptions
from lagwise.names import fold, listing


def title_stem(title: str) -> list[str]:
    """A title without its months and numbers. "Budget" does not continue "Sales 2024"."""
    return [word for word in map(fold, re.findall(r"[^\W\d_]+", title)) if word not in MONTHS]


def joined_sheets(tables: dict[str, TextTable]) -> tuple[TextTable, str] | None:
    """Sheets with the same columns as one table, unless they share times, as two places would."""
    sheets = _aligned([_with_title(title, table.columns) for title, table in tables.items()])
    if not sheets:
        return None
    dated = [name for name, cells in sheets[0].items() if mostly_dates(cells, ReadOptions())]
    time = (
        dated[:1] or [*part_columns(list(sheets[0])).values()] or [*filter(names_time, sheets[0])]
    )
    if not time:
        return None
    times = [pc.binary_join_element_wise(*(own[n] for n in time), " ").unique() for own in sheets]
    shared = sum(map(len, times)) - len(pa.concat_arrays(times).unique())
    # Each sheet may end with the time that the next begins with.
    if shared >= min(len(sheets), max(map(len, times))):
        return None
    columns = {name: pa.concat_arrays([own[name] for own in sheets]) for name in sheets[0]}
    how = f"Joined the sheets {listing(tables)}, which have the same columns and different times"
    return replace(next(iter(tables.values())), columns=columns), how


def _aligned(sheets: list[dict[str, Cells]]) -> list[dict[str, Cells]]:
    """Each sheet under the names of the widest, or none unless that has the columns of all."""
    names = {fold(name): name for name in max(sheets, key=len)}
    aligned = []
    for columns in sheets:
        own = {fold(name): cells for name, cells in columns.items()}
        if not own.keys() <= names.keys() or len(own) < max(len(columns), 2):
            return []
        empty = pa.repeat("", len(next(iter(own.values()))))
        aligned.append({name: own.get(folded, empty) for folded, name in names.items()})
    return aligned


def _with_title(title: str, columns: dict[str, Cells]) -> dict[str, Cells]:
    """The columns, with the year and month of a title such as "Jan 2024" if the rows lack them."""
    parts, added = {part_named(name) for name in columns}, {}
    if "year" in parts or any(mostly_dates(cells, ReadOptions()) for cells in columns.values()):
        return columns
    month = read_day(title).get("month")
    if month and month[0] >= 100 and "day" in parts and "month" not in parts:
        added = {"year": str(month[0]), "month": str(month[1])}
    elif re.fullmatch(YEAR, title) and "month" in parts:
        added = {"year": title}
    rows = len(next(iter(columns.values())))
    return {name: pa.repeat(text, rows) for name, text in added.items()} | columns
