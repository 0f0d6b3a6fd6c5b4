"""Why a series has several rows for one time, and what would put it right."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from lagwise.core.clock import to_stamps
from lagwise.core.names import fold, listing, quoted
from lagwise.data.ids import Ids, respelling
from lagwise.data.source import Source
from lagwise.data.timeline import Timeline
from lagwise.io.cells import all_match, glance, matches
from lagwise.io.date_numbers import names_time, part_named
from lagwise.io.dates import CLOCK, MONTHS, holds_dates

_PERIOD_NAME = re.compile(r"week|wk|period|season|semester|interval|slot|dekad|^(?:mm|dd|hh|min)$")
_PERIODS_IN_A_YEAR = (4, 12, 13, 24, 26, 36, 52, 53, 365, 366)
_PERIODS_IN_A_DAY = (24, 25, 48, 50, 96, 100)  # the day that clocks go back has an hour more
_MOST_COLUMNS = 50


def remedy_for_repeats(source: Source, timeline: Timeline, ids: Ids, used: Collection[str]) -> str:
    """Aggregation is offered only where nothing suggests that the rows are of different things."""
    if warning := respelling(source, ids.columns):
        return warning
    usable = timeline.present & (ids.codes >= 0)
    times = pd.factorize(timeline.ticks[usable], sort=True)[0]
    groups = _paired(ids.codes[usable], times)  # one for each time of each series
    counts = np.bincount(groups)
    unused = [
        name for name in source.columns if name not in {*used, *timeline.columns, *ids.columns}
    ]
    codes = {name: _codes(source.columns[name])[usable] for name in unused[:_MOST_COLUMNS]}
    stamps = to_stamps(timeline.ticks[usable], None) if timeline.dated else None
    yearly = stamps is not None and (stamps.day_of_year == 1).all()
    daily = stamps is not None and stamps.is_normalized
    periods = _PERIODS_IN_A_YEAR if yearly else _PERIODS_IN_A_DAY if daily else ()
    few_repeats = len(groups) - len(counts) <= max(1, 0.1 * len(groups))

    splitting = [name for name in codes if _count_pairs(groups, codes[name]) > len(counts)]
    for name in splitting:
        unique_in_series = _count_pairs(ids.codes[usable], codes[name]) == len(groups)
        if unique_in_series and holds_dates(source.columns[name]):
            return f"Each row has a date of its own in {quoted(name)}: set data.time to it."
    for name in [] if few_repeats else splitting:
        if _is_part_of_time(name, source):
            return (
                f"The time is only partly understood: {quoted(name)} seems to be a part of it. "
                "List the parts in data.time, from the year down."
            )
    if labels := _labels(groups, times, {name: codes[name] for name in splitting}, source):
        names = ",".join([*ids.columns, *labels])
        option = f"data.id=[{names}]" if len(ids.columns) + len(labels) > 1 else f"data.id={names}"
        for name in labels:
            if codes[name].max() in periods and _counts_up(source, name):
                return (
                    f"They differ in {quoted(name)}, which may count the periods of each "
                    f"{'year' if yearly else 'day'}. If so, the time is only partly understood: "
                    f"list its parts in data.time. If it names series, set {option}."
                )
        return f"They differ in {listing(labels)}: to forecast each series, set {option}."
    usual = np.bincount(counts).argmax()
    if not few_repeats and (yearly or (usual > 1 and np.mean(counts == usual) >= 0.8)):
        return (
            f"Most times have {int(np.median(counts))} rows, so the table seems to lack a finer "
            "part of the time, or a column that names each series. Add it."
        )
    return (
        "Correct them or, if they belong together, set data.aggregate: sum for events such as "
        "orders, mean or last for readings."
    )


def _codes(column: pd.Series) -> np.ndarray:
    return pd.factorize(column.astype(str) if column.dtype == object else column)[0] + 1


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each distinct pair of codes."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _count_pairs(first: np.ndarray, second: np.ndarray) -> int:
    return int(_paired(first, second).max()) + 1


def _is_part_of_time(name: str, source: Source) -> bool:
    column = source.columns[name]
    if holds_dates(column) or not len(cells := glance(column)):
        return False
    if part_named(name) or names_time(name) or _PERIOD_NAME.search(fold(name)):
        return all_match(cells, r"\D*\d+\D*") or source.kind(name) == "text"
    months = all(fold(text) in MONTHS for text in cells.to_pylist())
    return months or all_match(cells, rf"(?:{CLOCK}).*|[qw]\d\d?")


def _counts_up(source: Source, name: str) -> bool:
    """Whether a column's values are 1, 2, 3 and so on, perhaps after a letter, or start at 0."""
    digits = pd.Series(source.labels(name)[1]).str.extract(r"^\D?(\d{1,3})$")[0]
    return bool(digits.notna().all() and digits.astype(int).max() <= len(digits))


def _labels(
    groups: np.ndarray, times: np.ndarray, codes: dict[str, np.ndarray], source: Source
) -> list[str]:
    """The fewest columns that tell all rows of a time apart, and name series that last."""
    rows = len(groups)
    candidates = [
        name for name in codes if not matches(glance(source.columns[name]), r"-?\d*\.\d+").any()
    ]
    candidates.sort(key=lambda name: source.kind(name) != "text")
    chosen, series = [], np.zeros(rows, dtype=np.int64)
    while candidates and groups.max() + 1 < rows:
        best = max(candidates, key=lambda name: _count_pairs(groups, codes[name]))
        candidates.remove(best)
        split = _paired(series, codes[best])
        spans = pd.Series(times).groupby(split).agg(["min", "max"])
        # A series has rows at most times from its first to its last, unlike a customer or a price.
        lasting = rows >= max(0.3 * (spans["max"] - spans["min"] + 1).sum(), 3 * len(spans))
        if lasting and _count_pairs(groups, codes[best]) > groups.max() + 1:
            chosen.append(best)
            series, groups = split, _paired(groups, codes[best])
    return chosen if groups.max() + 1 >= rows - rows // 1000 else []
