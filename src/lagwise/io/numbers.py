"""Numbers as people write them: either decimal mark, grouped, signed in any way, with units."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core.errors import LagwiseError
from lagwise.core.names import counted, quoted
from lagwise.io.cells import (
    FLAGS,
    Cells,
    blanked,
    first_quoted,
    is_missing,
    matches,
    plain_digits,
    sample,
)
from lagwise.io.result import Facts

MARK_SAMPLE = 2000  # cells of a column among which its decimal mark is looked for
_CURRENCY = (
    r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|PLN|JPY|CNY|INR|SEK|NOK|DKK|CZK|zł|Kč|kr\.?|руб\.?)"
)


def _spelling(mark: str, group: str) -> str:
    thousands = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+"
    return rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)"


_SPELLED = {".": _spelling(".", ","), ",": _spelling(",", ".")}
# The numbers of a workbook or of JSON take this form, which is valid whatever the decimal mark.
_SCIENTIFIC = r"(-?\d+)\.(\d+e[+-]?\d+)"
# A workbook stores 12% as 0.12. Its cell ends in this, to be told from the 12 of a text file.
AS_PERCENT = "×100%"
STORED_NUMBER = re.compile(rf"-?[\d.]+(?:e[+-]?\d+)?(?:{AS_PERCENT})?")
_FOOTNOTE = rf" ?[*#†‡§]+| [{FLAGS}]{{1,3}}| [EPR]| ?\([a-zEPR]\)| ?\[[a-z\d]\]"
_BELOW = r"< ?\.?\d.*"
_PLAIN = r"-?[\d.,]*(?:e0)?"
_REWRITES = (
    (rf"([\d%])(?:{_FOOTNOTE})$|{AS_PERCENT}$", r"\1"),
    (r"^< ?(\.?\d)", r"\1"),
    (r"[−–‒]", "-"),
    (r"∞", "inf"),
    (r"^'|^=\"(.*)\"$", r"\1"),
    (rf"^([(+-]?) ?{_CURRENCY} ?", r"\1"),
    (rf" ?(?:{_CURRENCY}|%|°[CF]?)([)-]?)$", r"\1"),
    (r"^\((.+)\)$|^([^-]+)-$", r"-\1\2"),
    (r"^([+-]) ", r"\1"),
)


def as_stored(number: str) -> str:
    """A number that was stored as one. An exponent keeps its point from marking thousands."""
    return f"{number}e0" if "." in number and "e" not in number.lower() else number


def as_written(cells: Cells) -> Cells:
    """The inverse of `as_stored`, for numbers that serve as labels."""
    return pc.replace_substring_regex(cells, r"^(-?\d+\.\d+)e0$", r"\1")


def bare(cells: Cells) -> Cells:
    """The cells with no currency, percent sign or footnote, and any minus as a leading hyphen."""
    if matches(cells, _PLAIN).all():
        return cells
    cells = plain_digits(cells)
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def is_number(cells: Cells) -> np.ndarray:
    return matches(bare(cells), "|".join(_SPELLED.values()))


def mostly_numbers(cells: Cells) -> bool:
    picked = sample(cells)
    return bool(len(picked) and is_number(picked).mean() >= 0.75)


def evident_decimal(*columns: Cells) -> str | None:
    """The decimal mark, if some cells can be read with one mark only and none with the other."""
    point = comma = 0
    for cells in map(bare, columns):
        as_point, as_comma = matches(cells, _SPELLED["."]), matches(cells, _SPELLED[","])
        point += (as_point & ~as_comma & ~matches(cells, _SCIENTIFIC)).sum()
        comma += (as_comma & ~as_point).sum()
    # Accept a ten-to-one majority, so that a few typos do not prevent detection.
    if point > 10 * comma:
        return "."
    return "," if comma > 10 * point else None


class AmbiguousNumbersError(LagwiseError):
    """1,234 could be more than a thousand or less than two."""


def require_numbers(
    name: str, cells: Cells, decimal: str | None = None, likely: str | None = "."
) -> np.ndarray:
    """Parse the column as int64 or float64, and raise if a cell is not a number.

    `decimal` is the mark that the user set. `likely` is the mark that the rest of the table
    suggests, used only if the column itself could be read both ways.
    """
    missing = is_missing(cells)
    if decimal != "," and likely == "." and (plain := _cast(blanked(cells, missing))) is not None:
        return plain
    stripped = bare(cells)
    present = stripped.filter(~missing)
    mark = decimal or evident_decimal(sample(present, MARK_SAMPLE)) or evident_decimal(present)
    mark = mark or likely or _mark_if_immaterial(name, stripped)
    if mark == ",":
        stripped = pc.replace_substring_regex(stripped, f"(?i)^{_SCIENTIFIC}$", r"\1,\2")
    missing |= is_missing(stripped)
    if (faults := ~(matches(stripped, _SPELLED[mark]) | missing)).any():
        row = faults.argmax()
        advice = (
            "Check data.decimal, or correct it."
            if is_number(cells.slice(row, 1))[0]
            else "Correct it or, if it stands for no value, list it in data.missing."
        )
        raise LagwiseError(
            f"Column {quoted(name)} has {quoted(cells[row])} in data row {row + 1:,}, "
            f"which is not a number. {advice}"
        )
    for grouping in ", '’+" if mark == "." else ". '’+":
        stripped = pc.replace_substring(stripped, grouping, "")
    numbers = _cast(blanked(pc.replace_substring(stripped, ",", "."), missing))
    assert numbers is not None
    if (below := matches(cells, _BELOW)).any():
        numbers = np.where(below, numbers / 2, numbers)
    if (stored := matches(cells, f".*{AS_PERCENT}")).any():
        numbers = np.where(matches(cells, ".*%") & ~stored, numbers / 100, numbers)
    return numbers


def marks_in(name: str, cells: Cells, facts: Facts) -> str | None:
    """Note the footnotes and limits among a column's numbers, and return its unit.

    That is "percent" if 12% was read as 12, "fraction" if it was read as 0.12, and otherwise None.
    """
    cells = cells.filter(~matches(cells, _PLAIN))
    for pattern, reading in (
        (rf".*[\d%](?-i:{_FOOTNOTE})", "without the footnote mark"),
        (_BELOW, "as half the limit"),
    ):
        if (marked := matches(cells, pattern)).any():
            facts.note(
                f"Read {counted(marked.sum(), 'number')} of {quoted(name)} {reading}, "
                f"such as {first_quoted(cells, marked)}."
            )
    if matches(cells, f".*{AS_PERCENT}").any():
        return "fraction"
    return "percent" if matches(plain_digits(cells), r".*\d ?%.*").any() else None


def _mark_if_immaterial(name: str, cells: Cells) -> str:
    """Either mark will do for a column in which no number has one."""
    marked = matches(cells, r".*\d[.,]\d.*") & ~matches(cells, _SCIENTIFIC)
    if marked.any():
        raise AmbiguousNumbersError(
            f"In column {quoted(name)}, {first_quoted(cells, marked)} could hold a decimal "
            "mark or a thousands mark. Set data.decimal=comma or data.decimal=point."
        )
    return "."


def _cast(cells: Cells) -> np.ndarray | None:
    """Parse plain numbers, or return None. Integers stay int64, to keep long ids exact."""
    numbers = None
    with suppress(pa.ArrowInvalid):
        numbers = np.array(cells.cast("float64"))
        if np.isfinite(numbers).all() and not (numbers % 1).any():
            numbers = np.array(cells.cast("int64"))
    return numbers
