"""Inferring each column's type, using the other columns as evidence where it is ambiguous."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data.names import fold, quoted
from lagwise.data.reading.cells import Cells, is_one_of, matches, sample
from lagwise.data.reading.date_numbers import UNIX_TIME, dates_from_numbers, names_time
from lagwise.data.reading.date_parts import dates_from_parts, time_of_day
from lagwise.data.reading.dates import Dates, mostly_dates, require_dates
from lagwise.data.reading.inference import text_column, typed_column
from lagwise.data.reading.layout import Layout
from lagwise.data.reading.numbers import bare, evident_decimal, is_number, mostly_numbers
from lagwise.data.reading.options import ReadOptions
from lagwise.errors import LagwiseError


def typed_frame(
    layout: Layout, separator: str | None, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    cells = layout.columns
    dates = _date_columns(cells, options, notes)
    numeric = {n: c for n, c in cells.items() if n not in dates and mostly_numbers(c)}
    shown = options.decimal or evident_decimal(sample(c, 2000) for c in numeric.values())
    if shown == ",":
        notes.append("Read numbers with a decimal comma.")
    pointed_dates = any(matches(sample(cells[name]), r"\d\d?\.\d.*").all() for name in dates)

    columns: dict[str, pd.Series] = {}
    for name, column in cells.items():
        if name in dates:
            columns[name] = pd.Series(dates[name].stamps)
        elif name in numeric and _holds_codes(name, column):
            columns[name] = text_column(column)
        else:
            likely = shown
            if name in numeric and shown is None:
                likely = _likely_decimal(name, column, separator, pointed_dates, notes)
            columns[name] = typed_column(name, column, options.decimal, likely)
            if name in numeric and columns[name].dtype.kind == "O":
                notes.append(f"Column {quoted(name)} is text: not all its cells are numbers.")
    spellings = {} if dates else _read_numeric_time(columns, layout.has_header, options)
    notes += [f"Read {quoted(name)} as {spelling}." for name, spelling in spellings.items()]
    merged = _merge_time_of_day(columns, notes)

    frame = pd.DataFrame(columns)
    # Drop empty rows only if there are dates. Without them, an empty row marks a missing step.
    if any(column.dtype.kind == "M" and column.hasnans for column in columns.values()):
        empty = np.all([is_one_of(column, ("",)) for column in cells.values()], axis=0)
        if empty.any():
            kept = {name: column.filter(~empty) for name, column in cells.items()}
            return typed_frame(replace(layout, columns=kept), separator, options, notes)
    orders = [found.dayfirst for found in dates.values() if found.dayfirst is not None]
    frame.attrs = {
        "notes": list(dict.fromkeys(notes)),
        "header": layout.has_header,
        "dayfirst": next(iter(orders), options.dayfirst),
        "merged": merged,
        "utc": [name for name, spelling in spellings.items() if spelling == UNIX_TIME],
    }
    return frame


def _date_columns(
    cells: dict[str, Cells], options: ReadOptions, notes: list[str]
) -> dict[str, Dates]:
    """Parse the columns that hold mostly dates.

    One that fails to parse stays text. Its error is raised instead if no other column has dates,
    or if it is the first column and is named like a time.
    """
    dates, faults = {}, {}
    for name, column in cells.items():
        if mostly_dates(column, options):
            try:
                dates[name] = require_dates(name, column, options)
            except LagwiseError as error:
                faults[name] = error
    for name, fault in faults.items():
        if not dates or (name == next(iter(cells)) and names_time(name)):
            raise fault
        notes.append(f"Column {quoted(name)} is text: not all its cells are clear dates.")
    notes.extend(note for found in dates.values() for note in found.notes)
    return dates


def _holds_codes(name: str, cells: Cells) -> bool:
    """Whether digits are labels, whose leading zeros matter."""
    labelled = re.search(r"(?:id|code|sku|zip|store|item)$", fold(name))
    return bool(labelled and matches(cells, r"\d*").all() and matches(cells, r"0\d+").any())


def _likely_decimal(
    name: str, cells: Cells, separator: str | None, pointed_dates: bool, notes: list[str]
) -> str | None:
    """Guess the decimal mark of values such as 1,234, when no number in the table settles it.

    Returns None if there is too little evidence.
    """
    picked = sample(cells, 2000)
    picked = bare(picked.filter(is_number(picked)))
    points, commas = matches(picked, r".*\.\d{3}"), matches(picked, r".*,\d{3}")
    marked = points | commas
    if not marked.any() or evident_decimal([cells]):
        return "."
    # 987 beside 1.234 looks like thousands; decimals would be written 987.000.
    mixed = matches(picked, r"-?\d{3}").any()
    if points.any():
        likely = "." if separator == "," or not (mixed or pointed_dates) else None
    elif separator == "," or (mixed and separator != ";"):
        likely = "."
    else:
        likely = "," if separator == ";" and not mixed else None
    if likely and (commas.any() or separator == ";"):
        role = "decimal" if points.any() or likely == "," else "thousands"
        example = quoted(picked[int(marked.argmax())])
        notes.append(f"Took {example} in {quoted(name)} to have a {role} mark; see data.decimal.")
    return likely


def _read_numeric_time(
    columns: dict[str, pd.Series], has_header: bool, options: ReadOptions
) -> dict[str, str]:
    """Convert the first numeric time column to dates, in place. Returns {its name: its format}."""
    if len(columns) == 1 or dates_from_parts(columns):
        return {}
    candidates = [name for name in columns if names_time(name)] if has_header else list(columns)[:1]
    for name in candidates:
        column = columns[name]
        if column.dtype.kind in "if" and (
            found := dates_from_numbers(name, column, options.date_format)
        ):
            columns[name] = pd.Series(found[0])
            return {name: found[1]}
    return {}


def _merge_time_of_day(columns: dict[str, pd.Series], notes: list[str]) -> dict[str, str]:
    """Add a time-of-day column to the dates, in place. Returns {its name: the dates' name}."""
    dated = [name for name, column in columns.items() if column.dtype.kind == "M"]
    texts = {name: column for name, column in columns.items() if column.dtype.kind == "O"}
    if not dated or not (found := time_of_day(pd.DatetimeIndex(columns[dated[0]]), texts)):
        return {}
    columns[dated[0]] = pd.Series(found[1])
    del columns[found[0]]
    notes.append(f"Joined the time of day in {quoted(found[0])} to {quoted(dated[0])}.")
    return {found[0]: dated[0]}
