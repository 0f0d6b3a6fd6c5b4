"""Layouts other than a row for each time.

A layout is a function of a table, whose columns may be text or typed, and of the columns that the
user named. It returns the table rearranged and a sentence that says how, or None if it does not
fit. Before these are tried, `workbooks` joins the sheets that continue each other.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import timedelta
from itertools import compress, dropwhile, pairwise, product
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.core import limits
from lagwise.core.clock import to_ticks
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, HOUR, MONTHS_A_YEAR
from lagwise.core.names import counted, distinct, fold, listing, match_name, quoted
from lagwise.io.cells import (
    all_match,
    as_cells,
    as_floats,
    blanked,
    glance,
    is_equal,
    is_missing,
    matches,
    rewritten,
    thinned,
    without_missing,
)
from lagwise.io.date_numbers import (
    COUNTER_NAMES,
    TIME_OF_DAY,
    YEAR,
    YEAR_CELL,
    YEAR_LABEL,
    dates_from_parts,
    names_time,
    part_columns,
    part_named,
    words_of,
)
from lagwise.io.dates import CLOCK, MONTHS, holds_dates, is_date, read_clock, write_clock
from lagwise.io.numbers import is_number, mostly_numbers, require_numbers
from lagwise.io.reading import Facts, Named

Rearranged: TypeAlias = tuple[pd.DataFrame, str] | None
VALUE = "value"
SERIES = "unique_id"
TOTAL_WORDS = {
    "total", "totals", "totale", "totaal", "subtotal", "sum", "summe", "suma", "somme",
    "gesamt", "insgesamt", "razem", "итого", "всего", "合计", "合計", "总计",
}  # fmt: skip
_LEADING = 10  # the columns among which a table's time is looked for
_TWO_YEARS = rf"{YEAR} ?[-/–] ?\d\d(?:\d\d)?"
# The parts of a date, and the least and most time between rows that confirms them.
_DAILY, _HOURLY = (DAY, DAY), (HOUR, DAY / 2)
_PART_ORDERS = {
    ("year", "month"): (28 * DAY, 31 * DAY),
    ("year", "month", "day"): _DAILY,
    ("year", "month", "day", "hour"): _HOURLY,
    ("year", "day of year"): _DAILY,
    ("year", "day of year", "hour"): _HOURLY,
}
_PERIOD_CODE = "M0[1-9]|M1[0-3]|Q0[1-5]|S0[1-3]|A01"
_WHOLE_YEAR = "M13|Q05|S03|A01"  # the code after a year's last period
_PERIODS = {
    "years": rf"{YEAR}(?:\W?m13)?",
    "half-years": rf"{YEAR}\W?[hs]0?[12]",
    "quarters": rf"{YEAR}\W?q0?[1-4]|q[1-4]\W?{YEAR}",
    "months": rf"{YEAR}(?:[-/m]\d\d?|\Wm\d\d?|\W\pL{{3,}})|(?:\pL{{3,}}\W|\d\d?[-/]){YEAR}",
}
_ANY_PERIOD = "|".join(_PERIODS.values())


class UnclearLayoutError(LagwiseError):
    """The columns are periods, but do not show which times their cells belong to."""


def rearranged(table: pd.DataFrame, option: str | None, named: Named, facts: Facts) -> pd.DataFrame:
    """The table with a row for each time, or the same object if it has that already."""
    if option == "long" or table.empty or table.shape[1] == 1:
        return table

    if wide := option == "wide" and SERIES not in table:
        facts.totals = _totals(table, named) if named.totals is None else named.totals
        if totals := [name for name in table if match_name(name, facts.totals)]:
            facts.note(f"Left out {listing(totals)}, which other columns add up to.")
            table = table.drop(columns=totals)
    across = (_dates_across, _months_across, _series_across, _times_across, _steps_across)
    melted = False
    for layout in (
        _stray_row,
        _dates_once,
        _unnamed_parts,
        _coded_periods,
        *across,
        _stacked_periods,
    ):
        melts, guessed = layout in across, layout is not _series_across
        # Whoever names a target means the table as it stands, so a guess must not melt it.
        wanted = not (melts and named.has_target(table)) if guessed else wide
        if not wanted or (melts and melted) or not (found := layout(table, named)):
            continue
        result, how = found
        if guessed and any(map(named.has, set(table) - set(result))):
            continue
        facts.note(f"{how}; data.layout=long turns this off." if guessed else f"{how}.", guessed)
        table = result
        if melts:
            melted, facts.gathered = True, VALUE
    return table


def _stray_row(table: pd.DataFrame, named: Named) -> Rearranged:
    """A first row that is no part of the history, such as a live quote above daily prices."""
    dated = _date_columns(table)
    if len(dated) != 1:
        return None
    first = as_cells(table[dated[0]].head(1))
    # A time of day or words. Other digits may be a mistyped date, which is for the user to correct.
    if not all_match(without_missing(first), rf"(?:{CLOCK})(?: \pL+)?|\D+"):
        return None
    how = f"Left out the first row, which has {quoted(first[0])} in place of a date"
    return table.iloc[1:].reset_index(drop=True), how


def _dates_once(table: pd.DataFrame, named: Named) -> Rearranged:
    """A date that is written once, beside the first of its day's times."""

    def empty(column: pd.Series) -> np.ndarray:
        return is_equal(as_cells(column), "")

    head = table.iloc[:2000, :_LEADING]
    if not any(part_named(name) == "hour" or _is_text_like(head[name], CLOCK) for name in head):
        return None
    dated = [name for name, column in head.items() if holds_dates(column[~empty(column)])]
    if len(dated) != 1 or empty(head[dated[0]]).mean() < 0.5:
        return None
    dates = table[dated[0]]
    how = f"Took each date in {quoted(dated[0])} to hold for the empty cells below it"
    return table.assign(**{dated[0]: dates.mask(empty(dates)).ffill()}), how


def _unnamed_parts(table: pd.DataFrame, named: Named) -> Rearranged:
    """A year and its month or day, in a table with no header. They are known by how they count."""
    names = table.columns[:_LEADING]
    if len(table) < 6 or any(
        name not in (f"column {n + 1}", str(n)) for n, name in enumerate(names)
    ):
        return None
    from_year = [*dropwhile(lambda name: not matches(glance(table[name]), YEAR_CELL).all(), names)]
    for parts, (least, most) in _PART_ORDERS.items():
        renamed = dict(zip(from_year, parts, strict=False))
        found = dates_from_parts({part: table[name] for name, part in renamed.items()})
        if not found or found[0] != parts:
            continue
        stamps = found[1]
        # A calendar reaches December before a new year, unlike a count of shops.
        fills_years = stamps.year.nunique() == 1 or stamps.month.max() == MONTHS_A_YEAR
        gaps = pd.Series(abs(np.diff(to_ticks(stamps))))
        if fills_years and gaps.between(least, most).mean() >= 0.7:
            return table.rename(columns=renamed), f"Read {listing(renamed)} as {', '.join(parts)}"
    return None


def _coded_periods(table: pd.DataFrame, named: Named) -> Rearranged:
    """A year beside a code such as M01 or Q04. `_stacked_periods` then keeps the finest."""
    years = _named_like(table, "year")
    for name in table if years else ():
        of_time = (names_time(name) or part_named(name)) and not named.is_label(name)
        if of_time and _is_text_like(table[name], _PERIOD_CODE):
            joined = pc.binary_join_element_wise(
                as_cells(table[years[0]]), as_cells(table[name]), ""
            )
            periods = rewritten(joined, (rf"(?i)\.0+(?:e0)?|{_WHOLE_YEAR}", ""))
            how = f"Joined {quoted(years[0])} to the periods in {quoted(name)}"
            return table.assign(**{name: pd.arrays.ArrowExtensionArray(periods)}), how
    return None


def _dates_across(table: pd.DataFrame, named: Named) -> Rearranged:
    """Dates or years as columns, and a row for each series."""
    labels = {}
    for name, dated in zip(table, is_date(pa.array(list(table))), strict=True):
        if (year := re.fullmatch(YEAR_LABEL, name)) or dated:
            labels[name] = year[1] if year else name
    if not _hold_values(table, labels):
        return None
    others = [name for name in table if name not in labels]
    years = all(map(str.isdecimal, labels.values()))
    if years and _named_like(others, "month", "quarter", "day of year"):
        return _melt(table, labels, "year", "years")
    if others and (names_time(others[0]) or holds_dates(table[others[0]])):
        return None  # the rows are times already
    # A row with no name and one filled cell gives the unit of the rows below it.
    first, second, *_ = labels
    empty = [is_equal(as_cells(table[name]), "") for name in (*others, second)]
    if others and (units := np.all(empty, axis=0)).any():
        table = table[~units | is_number(as_cells(table[first]))]
    if years:
        labels = {name: f"{year}-01-01" for name, year in labels.items()}
    return _melt(table, labels, "time", "years" if years else "dates")


def _months_across(table: pd.DataFrame, named: Named) -> Rearranged:
    """A row for each year, with its months or quarters as columns."""
    part, numbers = _periods_of_year(table.columns)
    # If the rows are months already, the columns may be their indicators.
    if not _hold_values(table, numbers) or _named_like(table, "month", "quarter"):
        return None
    candidates = _named_like(table, "year") or [
        name for name in table.columns[:_LEADING] if name not in numbers
    ]
    pattern = f"{YEAR_CELL}|{_TWO_YEARS}"
    year = next((name for name in candidates if all_match(glance(table[name]), pattern)), None)
    if year is None:
        return None
    # A financial year, such as July to June, runs into the next calendar year.
    next_year = np.cumsum(np.diff(list(numbers.values()), prepend=0) < 0)
    if next_year[-1] != all_match(glance(table[year]), _TWO_YEARS):
        raise UnclearLayoutError(
            f"The columns start at {quoted(next(iter(numbers)))}, and {quoted(year)} does not say "
            "in which calendar year each falls. Name them as months, and write a year that runs "
            "into the next as 2023/24; or set data.layout=long."
        )
    first_years = pd.to_numeric(as_cells(table[year]).to_pandas().str[:4], errors="coerce")
    long, how = _melt(table.drop(columns=year), numbers, part, f"the {part}s of each year")
    long[year if part_named(year) else "year"] = np.add.outer(
        as_floats(first_years), next_year
    ).ravel()
    return long, how


def _periods_of_year(names: pd.Index) -> tuple[str, dict[str, int]]:
    """The part of the year that the columns stand for, and each one's number."""
    months = {name: MONTHS[word] for name in names if (word := fold(name).strip(".")) in MONTHS}
    if len(set(months.values())) == len(months) >= 4:
        return "month", months
    if months := _counting(names, r"m?(\d\d?)", 1, MONTHS_A_YEAR):
        return "month", months
    return "quarter", _counting(names, r"q(?:tr)?([1-4])", 1, 4)


def _series_across(table: pd.DataFrame, named: Named) -> Rearranged:
    """A column for each of many series. It looks like a target with inputs, so is never guessed."""
    if named.has_target(table.columns.difference([VALUE])):
        raise LagwiseError(
            f"data.layout=wide forecasts every column, so leave out data.target: "
            f"{listing(named.targets)}."
        )
    labels = {name: name for name in _series_columns(table, named)}
    return _melt(table, labels, SERIES, "series") if labels else None


def _series_columns(table: pd.DataFrame, named: Named) -> list[str]:
    parts = part_columns(list(table)).values()
    return [
        name
        for name, column in table.items()
        if not (names_time(name) or fold(name) in COUNTER_NAMES or name in parts)
        and (name == VALUE or not named.has(name))
        and mostly_numbers(glance(column))
    ]


def _totals(table: pd.DataFrame, named: Named) -> tuple[str, ...]:
    """The series that add up all the others or, if titled as totals, those beside them."""
    if len(names := _series_columns(table, named)) < 2:
        return ()
    cells = as_cells(pd.concat([thinned(table[name], 30) for name in names]))
    cells = blanked(cells, ~is_number(cells)).fill_null("")
    titled = np.array([bool(words_of(name) & TOTAL_WORDS) for name in names])
    titled &= ~titled.all()  # "Total north" and "Total south" say nothing
    found = np.zeros_like(titled)
    for mark in ".,":
        with suppress(LagwiseError):
            numbers = np.nan_to_num(require_numbers("", cells, mark)).reshape(len(names), -1)
            parts = numbers[~titled]
            sections = pd.DataFrame(parts).groupby(titled.cumsum()[~titled]).sum().to_numpy()
            for added in (whole := parts.sum(axis=0), *sections):
                found |= titled & _nearly(numbers, added, 0.02)
            # With no title to show it, the sum must be closer, and hold in enough rows.
            untitled = _nearly(numbers, whole / 2, 1e-3)
            if untitled.sum() == 1 and (np.count_nonzero(parts, axis=0) > 2).sum() >= 5:
                found |= untitled
    return tuple(compress(names, found))


def _nearly(rows: np.ndarray, wanted: np.ndarray, share: float) -> np.ndarray:
    """Which rows equal the wanted one but for rounding."""
    return abs(rows - wanted).sum(axis=1) < share * abs(wanted).sum()


def _times_across(table: pd.DataFrame, named: Named) -> Rearranged:
    """A row for each day, with its times as columns."""
    clocks = _times_of_day(table.columns)
    if not _hold_values(table, clocks):
        return None
    if not (_date_columns(table) or any(names_time(name) or part_named(name) for name in table)):
        return None
    *_, last = clocks
    # A last 0:00 is the midnight that ends the day.
    clocks[last] = clocks[last] or timedelta(days=1)
    for earlier, name in pairwise(clocks):
        if clocks[name] < clocks[earlier]:
            raise UnclearLayoutError(
                f"The times in the header start again at {quoted(name)}, so their day is unclear. "
                "Give each day's times in order, or set data.layout=long."
            )
    labels = {name: write_clock(clock) for name, clock in clocks.items()}
    return _melt(table, labels, TIME_OF_DAY, "the times of each day")


def _times_of_day(names: pd.Index) -> dict[str, timedelta]:
    """The columns named like 14:30, or else the numbered hours, or their halves or quarters."""
    # A span of time is stamped with its start.
    spans = (re.fullmatch(rf"(?i)({CLOCK})(?: ?(?:[-–]|to) ?(?:{CLOCK}))?", name) for name in names)
    if written := {
        span[0]: clock for span in spans if span and (clock := read_clock(span[1])) is not None
    }:
        return written
    for first, count in product((0, 1), (24, 48, 96)):
        if numbered := _counting(names, r"(?:h|he|hh|hr|hour|period)?(\d\d?)h?", first, count):
            return {name: timedelta(days=place) / count for place, name in enumerate(numbered)}
    return {}


def _steps_across(table: pd.DataFrame, named: Named) -> Rearranged:
    """A row for each series, with numbered columns for its steps and no dates, as in M4's files."""
    steps = _numbered_steps(table)
    if steps and (named.is_label(steps[0]) or not mostly_numbers(glance(table[steps[0]]))):
        steps.pop(0)  # the names of the series are numbered along, as V1
    others = [name for name in table if name not in steps]
    if not others or any(map(named.has, steps)) or not _hold_values(table, steps):
        return None
    if any(map(names_time, others)) or _date_columns(table):
        return None  # the rows are times already
    ids = [*filter(named.is_label, others)]
    if table.duplicated(ids or others[0]).any() or (
        not ids and mostly_numbers(glance(table[others[0]]))
    ):
        return None
    if not ids:
        raise UnclearLayoutError(
            f"If each row is a series, with {quoted(steps[0])} to {quoted(steps[-1])} as its "
            f"steps, set data.id={others[0]}. If each row is a time, set data.target, or "
            "data.layout=wide to forecast every column."
        )
    # Shorter series are padded to the longest.
    lengths = np.ones(len(table), dtype=np.int64)
    for length, name in enumerate(steps, start=1):
        lengths[~is_missing(as_cells(table[name]))] = length
    labels = {name: step for step, name in enumerate(steps)}
    return _melt(table, labels, "step", "steps", lengths)


def _numbered_steps(table: pd.DataFrame) -> list[str]:
    """The columns that count up under one name, as V2, V3 and V4 do, if most columns do so."""
    stems: dict[str, dict[int, str]] = {}
    for name in table:
        if found := re.fullmatch(r"(\D*)(\d{1,4})", name):
            stems.setdefault(found[1], {})[int(found[2])] = name
    names = max(stems.values(), key=len, default={})
    counts_up = 2 * len(names) > table.shape[1] and max(names) - min(names) == len(names) - 1
    return [names[number] for number in sorted(names)] if counts_up else []


def _stacked_periods(table: pd.DataFrame, named: Named) -> Rearranged:
    """Years, quarters and months in one column, each a summary of the next. The finest are kept."""
    for name in dict.fromkeys([*table.columns[:_LEADING], *table.columns[-2:]]):
        if not _is_text_like(table[name], _ANY_PERIOD):
            continue
        cells = as_cells(table[name])
        rows = {period: matches(cells, pattern) for period, pattern in _PERIODS.items()}
        rows["months"] &= ~rows["years"]  # the 13th month is the year's mean
        present = [period for period in _PERIODS if rows[period].any()]
        if len(present) < 2 or not all_match(without_missing(cells), _ANY_PERIOD):
            continue
        finest = table[rows[present[-1]]].reset_index(drop=True)
        if holds_dates(finest[name]):
            return finest, (
                f"Kept the {present[-1]} of {quoted(name)}, and left out "
                f"{counted(len(table) - len(finest), 'row')} of {' and '.join(present[:-1])}"
            )
    return None


def _is_text_like(column: pd.Series, pattern: str) -> bool:
    return column.dtype.kind in "OU" and all_match(glance(column), pattern)


def _date_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns[:_LEADING] if holds_dates(table[name])]


def _named_like(names: Iterable[str], *parts: str) -> list[str]:
    return [name for name in names if part_named(name) in parts]


def _counting(names: pd.Index, pattern: str, first: int, count: int) -> dict[str, int]:
    """The names that match, with their numbers, if those are `count` in a row from `first`."""
    numbers = {
        name: int(found[1]) for name in names if (found := re.fullmatch(pattern, fold(name)))
    }
    return numbers if [*numbers.values()] == [*range(first, first + count)] else {}


def _hold_values(table: pd.DataFrame, names: Collection[str]) -> bool:
    """Whether these columns are enough to be gathered, and hold numbers, to judge by a few."""
    return len(names) >= 3 and mostly_numbers(
        glance(pd.concat([table[name] for name in thinned([*names], 10)]))
    )


def _melt(
    table: pd.DataFrame,
    labels: Mapping[str, object],
    name: str,
    meaning: str,
    lengths: np.ndarray | None = None,
) -> tuple[pd.DataFrame, str]:
    """A row for each cell of the `labels` columns: its label under `name`, and its VALUE.

    With `lengths`, only so many cells are taken from each row. `meaning` is for the note.
    """
    names = list(labels)
    lengths = np.full(len(table), len(names)) if lengths is None else lengths
    rest = table.drop(columns=names)
    limits.require_table_size(
        "The table, with a row for each value,", lengths.sum(), rest.shape[1] + 2
    )
    row, place = np.nonzero(np.arange(len(names)) < lengths[:, None])
    values = pd.concat([table[column] for column in names])
    rest.columns = distinct([name, VALUE, *rest])[2:]
    long = rest.take(row).reset_index(drop=True)
    long[name] = pd.array([*map(str, labels.values())], dtype="string[pyarrow]").take(place)
    long[VALUE] = values.array.take(place * len(table) + row)
    return long, (
        f"Read the {len(names):,} columns from {quoted(names[0])} to {quoted(names[-1])} as "
        f"{meaning}, and their cells as {quoted(VALUE)}"
    )
