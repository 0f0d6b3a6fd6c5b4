"""Each column's type: numbers, dates, true/false or text. Other columns settle what is unclear."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from lagwise.core.errors import LagwiseError
from lagwise.core.names import fold, quoted
from lagwise.io.cells import (
    PLAIN_INTEGER,
    Cells,
    Columns,
    as_floats,
    blanked,
    first_quoted,
    is_equal,
    is_missing,
    is_one_of,
    matches,
    sample,
    tidy_text,
)
from lagwise.io.date_numbers import (
    ORDERED,
    dates_from_numbers,
    dates_from_parts,
    names_time,
    one_way_share,
    time_of_day,
    words_of,
)
from lagwise.io.dates import distinct_gaps, mostly_dates, require_dates
from lagwise.io.numbers import (
    MARK_SAMPLE,
    AmbiguousNumbersError,
    as_written,
    bare,
    evident_decimal,
    is_number,
    marks_in,
    mostly_numbers,
    require_numbers,
)
from lagwise.io.reading import Facts, Named, ReadOptions, is_autogluon

TRUE = ("true", "yes", "wahr", "vrai", "verdadero", "prawda", "истина")
FALSE = ("false", "no", "falsch", "faux", "falso", "fałsz", "ложь")
# Spellings that a number does not give back. A stored 1.5 comes as 1.5e0, and is none of them.
_RESPELLED = r"\+.*|0\d.*|.*[.,]\d+0(?:e0)?|\d+e[1-9]\d*|\d{19,}"


def typed_frame(table: Columns, options: ReadOptions, named: Named, facts: Facts) -> pd.DataFrame:
    if is_autogluon(table):
        named = replace(named, labels=(*named.labels, "item_id"))
    others = {
        name: cells
        for name, cells in table.items()
        if not (named.is_label(name) or _holds_codes(name, cells))
    }
    dates = _date_columns(others, options, facts)
    numeric = {
        name: sample(cells, MARK_SAMPLE)
        for name, cells in others.items()
        if name not in dates and mostly_numbers(cells)
    }
    facts.decimal = evident = options.decimal or evident_decimal(*numeric.values())
    if evident == ",":
        facts.note("Read numbers with a decimal comma.")
    pointed_dates = any(matches(sample(table[name]), r"\d\d?\.\d.*").all() for name in dates)

    columns: dict[str, pd.Series] = {}
    for name, cells in table.items():
        if name in dates:
            columns[name] = dates[name]
        elif name not in others:
            columns[name] = _label_column(cells)
        else:
            likely = evident or (
                _likely_decimal(name, cells, pointed_dates, options.usual_decimal, facts)
                if name in numeric
                else "."
            )
            if not likely and named.has_target(table) and not named.has(name):
                # It stays text, and the question comes only if the column is used.
                columns[name], facts.decimals[name] = cells.to_pandas(), None
                continue
            columns[name] = column = typed_column(name, cells, options.decimal, likely)
            if column.dtype.kind == "O":
                facts.decimals[name] = likely
            if name in numeric:
                _note_spelling(name, cells, column, facts)
    if not (dates or named.time_parts):
        _read_numeric_time(columns, options, facts)
    dated = [name for name, column in columns.items() if column.dtype.kind == "M"]
    if dated and not named.time_parts:
        _merge_time_of_day(columns, dated[0], facts)

    # Drop empty rows only if there are dates. Without them, an empty row marks a missing step.
    if any(columns[name].hasnans for name in dated):
        empty = np.all([is_equal(cells, "") for cells in table.values()], axis=0)
        if empty.any():
            kept = {name: cells.filter(~empty) for name, cells in table.items()}
            return typed_frame(kept, options, named, facts)
    return pd.DataFrame(columns)


def typed_column(name: str, cells: Cells, decimal: str | None, likely: str | None) -> pd.Series:
    """Numbers or true/false if every cell is one or is missing; else text."""
    picked = sample(cells)
    if not len(picked):
        return pd.Series(np.nan, index=range(len(cells)))
    if is_one_of(picked, TRUE + FALSE).all():
        true, missing = is_one_of(cells, TRUE), is_missing(cells)
        if (true | missing | is_one_of(cells, FALSE)).all():
            return pd.Series(pd.arrays.BooleanArray(true, missing) if missing.any() else true)
    if mostly_numbers(picked):
        try:
            return pd.Series(require_numbers(name, cells, decimal, likely))
        except AmbiguousNumbersError:
            raise
        except LagwiseError:
            pass  # Keep it as text: the error is raised later, and only if the column is used.
    # A stored 1.234 keeps its exponent, in case the column is read as numbers after all.
    cells = pc.replace_substring_regex(cells, r"^(-?\d+\.(?:\d\d?|\d{4,}))e0$", r"\1")
    return tidy_text(cells).to_pandas()


def _note_spelling(name: str, cells: Cells, column: pd.Series, facts: Facts) -> None:
    """Of cells that are mostly numbers, `facts` gets what their typed column hides."""
    if column.dtype.kind == "O":
        facts.note(f"Not all cells of {quoted(name)} are numbers.")
        return
    if unit := marks_in(name, cells, facts):
        facts.percentages[name] = unit, float(column.abs().max())
    if matches(cells, _RESPELLED).any():
        facts.respelled += (name,)


def _label_column(cells: Cells) -> pd.Series:
    """Ids as they were written: integers only if each would be written the same way again."""
    if matches(cells, PLAIN_INTEGER).all():
        return (
            blanked(cells, is_equal(cells, "")).cast("int64").to_pandas(integer_object_nulls=True)
        )
    return tidy_text(as_written(cells)).to_pandas()


def _date_columns(columns: Columns, options: ReadOptions, facts: Facts) -> dict[str, pd.Series]:
    """Parse the columns that hold mostly dates.

    One that fails to parse stays text. Its error is raised instead if no other column has dates,
    or if it is the first column and is named like a time.
    """
    dates, faults = {}, {}
    for name, cells in columns.items():
        if mostly_dates(cells, options.date_format):
            try:
                dates[name] = pd.Series(require_dates(name, cells, options, facts))
            except LagwiseError as error:
                faults[name] = error
    for name, fault in faults.items():
        if not dates or (name == next(iter(columns)) and names_time(name)):
            raise fault
        facts.note(f"Column {quoted(name)} is text: not all its cells are clear dates.")
    return dates


def _holds_codes(name: str, cells: Cells) -> bool:
    """Whether digits are labels that would not survive as numbers: 007, 12E3 or twenty digits."""
    if words_of(name) & {"id", "sku"} and fold(name).endswith(("id", "sku")):
        return mostly_numbers(cells) and not matches(cells, r"-?\d+\.0*(?:e0)?").any()
    labelled = re.search(r"(?:id|code|sku|zip|store|item)$", fold(name))
    unlike_number = r"0\d+|\d{19,}" if labelled else r"\d{20,}"
    digits = all(matches(some, r"\d*").all() for some in (cells[:100], cells))
    return bool(digits and matches(cells, unlike_number).any())


def _likely_decimal(
    name: str, cells: Cells, pointed_dates: bool, usual: str | None, facts: Facts
) -> str | None:
    """The decimal mark of values such as 1,234, when no number in the table settles it.

    Returns None if it could be either. `usual` is the mark that a model's first table had.
    """
    picked, separator = sample(cells, MARK_SAMPLE), facts.separator
    picked = bare(picked.filter(is_number(picked)))
    points, commas = matches(picked, r".*\.\d{3}"), matches(picked, r".*,\d{3}")
    if not (points | commas).any() or evident_decimal(cells):
        return "."
    if usual == "," and (separator != "," or commas.any()):
        return usual
    # 987 beside 1.234 looks like thousands; decimals would be written 987.000.
    mixed = matches(picked, r"-?\d{3}").any()
    if points.any():
        # Semicolons and tabs are what spreadsheets write where the comma is the decimal mark.
        # Nor would a writer of 1.200 for 1.2 write 12 with no zeros.
        mixed |= matches(picked, r"-?[1-9]\d?").any() and matches(picked, r".*\.\d\d0").any()
        unclear = mixed or pointed_dates or (separator in (";", "\t") and not usual)
        return None if unclear and separator != "," else "."
    if separator != "," and mixed == (separator == ";"):
        return None
    likely, role = (",", "decimal") if separator == ";" else (".", "thousands")
    example = first_quoted(picked, commas)
    facts.note(f"Took {example} in {quoted(name)} to have a {role} mark; see data.decimal.")
    return likely


def _read_numeric_time(columns: dict[str, pd.Series], options: ReadOptions, facts: Facts) -> None:
    """Convert the first numeric time column to dates, in place."""
    if len(columns) == 1 or dates_from_parts(columns):
        return
    for name in filter(names_time, columns) if facts.has_header else list(columns)[:1]:
        if columns[name].dtype.kind in "if" and _runs_like_time(columns[name]):
            stamps = dates_from_numbers(name, columns[name], options, facts)
            if stamps is not None:
                columns[name] = pd.Series(stamps)
                return


def _runs_like_time(column: pd.Series) -> bool:
    """Whether its numbers are mostly monotonic, or evenly spaced."""
    numbers = as_floats(column[np.isfinite(column)])
    gaps = distinct_gaps(numbers)
    if not len(gaps) or one_way_share(np.diff(numbers)) >= ORDERED:
        return True
    return np.isclose(gaps, np.median(gaps), rtol=1e-3).mean() >= 0.75


def _merge_time_of_day(columns: dict[str, pd.Series], dated: str, facts: Facts) -> None:
    """Add a text column that holds times of day to the `dated` one, in place."""
    texts = {name: columns[name] for name in facts.decimals}
    if found := time_of_day(pd.DatetimeIndex(columns[dated]), texts):
        name, stamps = found
        columns[dated], facts.merged[name] = pd.Series(stamps), dated
        del columns[name]
        facts.note(f"Joined the time of day in {quoted(name)} to {quoted(dated)}.")
