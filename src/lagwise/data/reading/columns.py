"""Inferring each column's type, using the other columns as evidence where it is ambiguous."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import Cells, TextTable, is_one_of, matches, sample
from lagwise.data.reading.codes import declared_codes
from lagwise.data.reading.date_numbers import UNIX_TIME, dates_from_numbers, names_time, words_of
from lagwise.data.reading.date_parts import dates_from_parts, time_of_day
from lagwise.data.reading.dates import Dates, mostly_dates, require_dates
from lagwise.data.reading.inference import label_column, typed_column
from lagwise.data.reading.numbers import bare, evident_decimal, is_number, marks_in, mostly_numbers
from lagwise.data.reading.options import Named, ReadOptions
from lagwise.errors import LagwiseError
from lagwise.names import fold, quoted

# Spellings that a number does not give back. A stored 1.5 comes as 1.5e0, and is none of them.
_RESPELLED = r"\+.*|0\d.*|.*[.,]\d+0(?:e0)?|\d+e[1-9]\d*|\d{19,}"


def stays_text(name: str) -> str:
    return f"Column {quoted(name)} is text: not all its cells are numbers."


def typed_frame(
    table: TextTable, options: ReadOptions, named: Named, notes: list[str]
) -> pd.DataFrame:
    labels = [n for n, c in table.columns.items() if named.is_label(n) or _holds_codes(n, c)]
    cells = {name: column for name, column in table.columns.items() if name not in labels}
    dates = _date_columns(cells, options, notes)
    numeric = {n: c for n, c in cells.items() if n not in dates and mostly_numbers(c)}
    shown = options.decimal or evident_decimal(sample(c, 2000) for c in numeric.values())
    if shown == ",":
        notes.append("Read numbers with a decimal comma.")
    pointed_dates = any(matches(sample(cells[name]), r"\d\d?\.\d.*").all() for name in dates)

    columns: dict[str, pd.Series] = {}
    percentages, decimals, respelled = {}, {}, []
    for name, column in table.columns.items():
        if name in dates:
            columns[name] = pd.Series(dates[name].stamps)
        elif name in labels:
            columns[name] = label_column(column)
        else:
            likely = shown
            if name in numeric and shown is None:
                likely = _likely_decimal(name, column, table.separator, pointed_dates, notes)
            columns[name] = typed_column(name, column, options.decimal, likely)
            if columns[name].dtype.kind == "O":
                decimals[name] = likely if name in numeric else shown or "."
                notes += [stays_text(name)] if name in numeric else []
            elif name in numeric:
                if unit := marks_in(name, column, notes):
                    percentages[name] = [unit, float(columns[name].abs().max())]
                respelled += [name] if matches(column, _RESPELLED).any() else []
    spellings = {} if dates else _read_numeric_time(columns, table, options)
    notes += [f"Read {quoted(name)} as {spelling}." for name, spelling in spellings.items()]
    merged = _merge_time_of_day(columns, labels, notes)

    frame = pd.DataFrame(columns)
    # Drop empty rows only if there are dates. Without them, an empty row marks a missing step.
    if any(column.dtype.kind == "M" and column.hasnans for column in columns.values()):
        empty = np.all([is_one_of(column, ("",)) for column in table.columns.values()], axis=0)
        if empty.any():
            kept = {name: column.filter(~empty) for name, column in table.columns.items()}
            return typed_frame(replace(table, columns=kept), options, named, notes)
    orders = [found.dayfirst for found in dates.values() if found.dayfirst is not None]
    frame.attrs = {
        "notes": list(dict.fromkeys(notes)),
        "header": table.has_header,
        "percentages": percentages,
        "decimals": decimals,
        "respelled": respelled,
        "missing": declared_codes(table.remarks),
        "since_1904": table.since_1904,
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
    """Whether digits are labels that would not survive as numbers: 007, 12E3 or twenty digits."""
    if words_of(name) & {"id", "sku"} and fold(name).endswith(("id", "sku")):
        return mostly_numbers(cells) and not matches(cells, r"-?\d+\.0*(?:e0)?").any()
    labelled = re.search(r"(?:id|code|sku|zip|store|item)$", fold(name))
    telling = r"0\d+|\d{19,}" if labelled else r"\d{20,}"
    digits = all(matches(some, r"\d*").all() for some in (cells[:100], cells))
    return bool(digits and matches(cells, telling).any())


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
    columns: dict[str, pd.Series], table: TextTable, options: ReadOptions
) -> dict[str, str]:
    """Convert the first numeric time column to dates, in place. Returns {its name: its format}."""
    if len(columns) == 1 or dates_from_parts(columns):
        return {}
    candidates = [*filter(names_time, columns)] if table.has_header else list(columns)[:1]
    for name in candidates:
        column = columns[name]
        if column.dtype.kind in "if" and (
            found := dates_from_numbers(name, column, options.date_format, table.since_1904)
        ):
            columns[name] = pd.Series(found[0])
            return {name: found[1]}
    return {}


def _merge_time_of_day(
    columns: dict[str, pd.Series], labels: list[str], notes: list[str]
) -> dict[str, str]:
    """Add a time-of-day column to the dates, in place. Returns {its name: the dates' name}."""
    dated = [name for name, column in columns.items() if column.dtype.kind == "M"]
    texts = {
        n: column for n, column in columns.items() if column.dtype.kind == "O" and n not in labels
    }
    if not dated or not (found := time_of_day(pd.DatetimeIndex(columns[dated[0]]), texts)):
        return {}
    columns[dated[0]] = pd.Series(found[1])
    del columns[found[0]]
    notes.append(f"Joined the time of day in {quoted(found[0])} to {quoted(dated[0])}.")
    return {found[0]: dated[0]}
