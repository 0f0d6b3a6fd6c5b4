"""A row for each year, with its months or quarters as columns."""

import re

import numpy as np
import pandas as pd

from lagwise.data.reading.cells import as_cells, matches
from lagwise.data.reading.date_numbers import YEAR, YEAR_CELL
from lagwise.data.reading.date_parts import part_named
from lagwise.data.reading.date_spellings import MONTHS
from lagwise.data.reading.layouts.melting import (
    LEADING,
    Rearranged,
    UnclearLayoutError,
    gathered,
    glance,
    hold_numbers,
    melt,
)
from lagwise.data.reading.options import Named
from lagwise.names import fold, quoted

_TWO_YEARS = rf"{YEAR} ?[-/–] ?\d\d(?:\d\d)?"


def months_across(table: pd.DataFrame, named: Named) -> Rearranged:
    part, numbers = _periods(list(table))
    year = _year_column(table, numbers) if numbers else None
    if year is None or not hold_numbers(table, list(numbers)):
        return None
    # A financial year, such as July to June, runs into the next calendar year.
    next_year = np.cumsum(np.diff(list(numbers.values()), prepend=0) < 0)
    two_years = matches(glance(table[year]), _TWO_YEARS).all()
    if next_year[-1] != two_years:
        raise UnclearLayoutError(
            f"The columns start at {quoted(next(iter(numbers)))}, and {quoted(year)} does not say "
            "in which calendar year each falls. Name them as months, and write a year that runs "
            "into the next as 2023/24; or set data.layout=long."
        )
    first_years = pd.to_numeric(as_cells(table[year]).to_pandas().str[:4], errors="coerce")
    labels = {name: str(number) for name, number in numbers.items()}
    long = melt(table.drop(columns=year), labels, part)
    long[year if part_named(year) else "year"] = np.add.outer(
        first_years.to_numpy(dtype=float, na_value=np.nan), next_year
    ).ravel()
    return long, gathered(labels, f"the {part}s of each year")


def _periods(names: list[str]) -> tuple[str, dict[str, int]]:
    """The part of the year that the columns stand for, and each one's number."""
    months = {name: MONTHS[word] for name in names if (word := fold(name).strip(".")) in MONTHS}
    numbered = {n: int(m[1]) for n in names if (m := re.fullmatch(r"m?(\d\d?)", fold(n)))}
    quarters = {n: int(m[1]) for n in names if (m := re.fullmatch(r"q(?:tr)?([1-4])", fold(n)))}
    if len(set(months.values())) == len(months) >= 4:
        return "month", months
    if list(numbered.values()) == list(range(1, 13)):
        return "month", numbered
    return "quarter", quarters if list(quarters.values()) == [1, 2, 3, 4] else {}


def _year_column(table: pd.DataFrame, periods: dict[str, int]) -> str | None:
    others = [name for name in table.columns[:LEADING] if name not in periods]
    if any(part_named(name) in ("month", "quarter") for name in table if name not in periods):
        return None  # the rows are months already, and the columns may be their indicators
    for name in [name for name in table if part_named(name) == "year"] or others:
        cells = glance(table[name])
        if len(cells) and matches(cells, f"{YEAR_CELL}|{_TWO_YEARS}").all():
            return name
    return None
