"""Numbers as people write them: either decimal mark, grouped, with units, or -999 for no value."""

import re
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from lagwise.core.errors import LagwiseError
from lagwise.core.names import column_error, counted, quoted
from lagwise.io.cells import (
    EXACT_BELOW,
    FLAGS,
    Cells,
    bad_cell,
    blanked,
    first_quoted,
    is_missing,
    matches,
    plain_digits,
    rewritten,
    sample,
)
from lagwise.io.reading import Facts

MOSTLY = 0.75  # of its cells, for a column to count as numbers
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
_FOOTNOTE = rf" ?[*#†‡§]+| [{FLAGS}]{{1,3}}| [PR]| ?E| ?\([a-zEPR]\)| ?\[[a-z\d]\]"
_BELOW = r"< ?\.?\d.*"
_PLAIN = r"-?[\d.,]*(?:e0)?"
_REWRITES = (
    (rf"([\d%])(?:{_FOOTNOTE})$|{AS_PERCENT}$", r"\1"),
    (r"^< ?(\.?\d)", r"\1"),
    (r"[−–‒]", "-"),
    (r"∞", "inf"),
    (r"^'|^=\"(.*)\"$", r"\1"),
    # The accounting format writes zero as $ -.
    (rf"^(?:{_CURRENCY} *[-—]|[-—] *{_CURRENCY})$", "0"),
    (rf"^([(+-]?) ?{_CURRENCY} *", r"\1"),
    (rf" ?(?:{_CURRENCY}|%|°[CF]?)([)-]?)$", r"\1"),
    (r"(\d[.,])-+$", r"\1"),  # a round price, as 12,-
    (r"^\((.+)\)$|^([^-]+)-$", r"-\1\2"),
    (r"^([+-]) ", r"\1"),
)

_LEAST_CODE = 99  # a smaller number must be negative, and recur, to pass for a code
_NETCDF_FILL = 9.96921e36
_NINES = [
    float(f"{'9' * whole}.{'9' * fraction}")
    for whole in range(1, 10)
    for fraction in range(5)
    if whole + fraction > 1
]
_USUAL = [
    *(-nines for nines in _NINES),
    *(nines for nines in _NINES if nines >= _LEAST_CODE),
    -200, -777, -888, -7777, -8888, -32767, -32768, 32767, 65535,
    1e20, 1e30, -1e30, _NETCDF_FILL, -_NETCDF_FILL,
]  # fmt: skip
_DECLARATION = re.compile(r"(?i)missing|no[ _]?data|fill[ _]?value|not available|fehlwert")
# Other numbers in such a line are counts and years.
_CODE = re.compile(r"(?<![\w.)-])(?:-\d+(?:\.\d+)?|99+(?:\.(?:9+0*|0+))?)(?![\w%]|[.-]\d| %)")


def as_stored(number: str) -> str:
    """A number that was stored as one. An exponent keeps its point from marking thousands."""
    return f"{number}e0" if "." in number and "e" not in number.lower() else number


def as_written(cells: Cells) -> Cells:
    """The inverse of `as_stored`, for numbers that serve as labels."""
    return pc.replace_substring_regex(cells, r"^(-?\d+\.\d+)e0$", r"\1")


def bare(cells: Cells) -> Cells:
    """The cells with no currency, percent sign or footnote, and any minus as a leading hyphen."""
    return cells if matches(cells, _PLAIN).all() else rewritten(plain_digits(cells), *_REWRITES)


def is_number(cells: Cells) -> np.ndarray:
    return matches(bare(cells), "|".join(_SPELLED.values()))


def mostly_numbers(cells: Cells) -> bool:
    picked = sample(cells)
    return bool(len(picked) and is_number(picked).mean() >= MOSTLY)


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
    mark = (
        decimal
        or evident_decimal(sample(present, MARK_SAMPLE))
        or evident_decimal(present)
        or likely
    )
    # Either mark will do for a column in which no number has one.
    if (
        not mark
        and (marked := matches(stripped, r".*\d[.,]\d.*") & ~matches(stripped, _SCIENTIFIC)).any()
    ):
        raise AmbiguousNumbersError(
            f"In column {quoted(name)}, {first_quoted(stripped, marked)} could hold a decimal "
            "mark or a thousands mark. Set data.decimal=comma or data.decimal=point."
        )
    if mark == ",":
        stripped = pc.replace_substring_regex(stripped, f"(?i)^{_SCIENTIFIC}$", r"\1,\2")
    missing |= is_missing(stripped)
    if (faults := ~(matches(stripped, _SPELLED[mark or "."]) | missing)).any():
        row = faults.argmax()
        advice = (
            "Check data.decimal, or correct it."
            if is_number(cells.take([row]))[0]
            else "Correct it or, if it stands for no value, list it in data.missing."
        )
        raise bad_cell(name, cells, row, "a number", advice)
    for grouping in ". '’+" if mark == "," else ", '’+":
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


def _cast(cells: Cells) -> np.ndarray | None:
    """Parse plain numbers, or return None. Integers stay int64, to keep long ids exact."""
    numbers = None
    with suppress(pa.ArrowInvalid):
        numbers = np.array(cells.cast("float64"))
        if np.isfinite(numbers).all() and not (numbers % 1).any():
            numbers = np.array(cells.cast("int64"))
    return numbers


def require_code(code: object) -> float | str:
    """A user's code, as a number if it is one."""
    if isinstance(code, bool) or not isinstance(code, str | Real):
        raise LagwiseError(f"data.missing must list numbers or words, as in [-200]; got {code!r}.")
    with suppress(ValueError):
        if np.isfinite(number := float(code)):
            return number
    return str(code).strip()


def declared_codes(remarks: Iterable[str]) -> tuple[float, ...]:
    """The codes that lines such as "Missing value: -999" declare."""
    clauses = (clause for line in remarks for clause in re.split(r";|[.,] +(?=[A-Z])", line))
    return tuple(map(float, _CODE.findall(";".join(filter(_DECLARATION.search, clauses)))))


def is_code(numbers: np.ndarray, codes: ArrayLike) -> np.ndarray:
    """Which numbers are among the codes, also where -999.9 was stored in single precision."""
    with np.errstate(over="ignore"):
        single = np.asarray(codes, dtype=np.float32)
    # 9999.9999 would round to 10000, which is an ordinary number.
    recognisable = (single != single.round()) | (abs(single) >= 1e19)
    return pd.Index(numbers).isin(np.append(codes, single[recognisable]))


def show_code(code: float) -> str:
    """The code without the digits that single precision adds."""
    return str(int(code)) if code % 1 == 0 and abs(code) < EXACT_BELOW else f"{code:.7g}"


def evident_codes(
    numbers: np.ndarray, name: str = "", settled: tuple[float, ...] = ()
) -> list[float]:
    """The usual codes that occur among a column's numbers and lie far from all the others.

    Raises if one could as well be a value, unless it is among the `settled` codes.
    """
    suspect = is_code(numbers, _USUAL)
    if not suspect.any() or len(others := np.unique(numbers[~suspect & np.isfinite(numbers)])) < 2:
        return []
    codes, counts = np.unique(numbers[suspect], return_counts=True)
    low, high = others[0], others[-1]
    size, newest = max(high, -low), numbers[np.isfinite(numbers)][-1]

    def is_far(code: float, count: int) -> bool:
        if code > 0:
            # A price or a peak may well be 99 or 999, so it must stand out more.
            apart = code >= 999 and code - high > high - low
            stands_out = code > (1.5 if apart else 3) * size
            return len(others) >= 5 and stands_out and (count > 1 or code >= 999)
        if code < low - (high - low) and code < 2 * low:
            return code <= -_LEAST_CODE or (count > 1 and low >= 0)
        # The only negative value, again and again, unless it is the refund of a usual price.
        return code <= -_LEAST_CODE and low >= 0 and count >= 3 and -code not in codes

    far = codes[[*map(is_far, codes, counts)]]
    # The newest value may be a new level, and so is doubted further out.
    doubtful = (far > 0) & (far < np.where(far == newest, 30, 10) * size) & ~is_code(far, settled)
    if doubtful.any():
        code = show_code(far[doubtful][0])
        raise column_error(
            name,
            f"has {code}, which could be a value or a code for a missing one. "
            f"Fit with data.missing=[{code}] if it is a code, or data.missing=[] if it is not.",
        )
    return far.tolist()
