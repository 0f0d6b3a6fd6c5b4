"""Splitting a table into its series, and finding the frequency that they share."""

from collections import Counter

import numpy as np
import pandas as pd

from lagwise.data.names import counted, quoted
from lagwise.data.source import Source
from lagwise.data.time.frequency import Frequency
from lagwise.data.time.merging import Rows, run_starts
from lagwise.data.time.spacing import detect_frequency
from lagwise.data.timeline import Timeline
from lagwise.errors import LagwiseError

SeriesId = str | int | None
_VOTERS = 25


def series_codes(source: Source, column: str | None) -> tuple[np.ndarray, list[SeriesId]]:
    """A code for each row, -1 where it has no id, and the ids in order of first appearance."""
    if column is None:
        return np.zeros(source.rows, dtype=np.int64), [None]
    codes, labels = pd.factorize(source.columns[column])
    return codes, [_plain_id(label) for label in labels]


def _plain_id(label: object) -> SeriesId:
    if isinstance(label, int | float | np.integer | np.floating) and label % 1 == 0:
        return int(label)
    return str(label)


def split_rows(
    timeline: Timeline,
    codes: np.ndarray,
    ids: list[SeriesId],
    values: np.ndarray,
    roles: tuple[str, ...],
    warnings: list[str],
) -> dict[SeriesId, Rows]:
    """Each series' rows in order of time. Rows of one time keep the table's order."""
    ticks = timeline.ticks
    usable = timeline.present & (codes >= 0)
    if not usable.all():
        if lost := np.count_nonzero(~usable & ~np.isnan(values).all(axis=1)):
            lacking = "no id" if timeline.present.all() else f"no valid {quoted(timeline.name)}"
            warnings.append(f"Dropped {counted(int(lost), 'row')} with {lacking}.")
        ticks, codes, values = ticks[usable], codes[usable], values[usable]
    if not len(ticks):
        raise LagwiseError("No row has both a time and an id.")
    next_series = np.diff(codes)
    if not ((next_series > 0) | ((next_series == 0) & (np.diff(ticks) >= 0))).all():
        order = np.lexsort((ticks, codes))
        ticks, codes, values = ticks[order], codes[order], values[order]
    starts = run_starts(codes)
    groups = {}
    for start, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
        own = ticks[start:stop] if timeline.name else np.arange(stop - start, dtype=np.float64)
        rows = Rows(own, values[start:stop], roles, timeline.dated, timeline.zone)
        groups[ids[codes[start]]] = rows
    return groups


def shared_frequency(groups: dict[SeriesId, Rows]) -> Frequency:
    """The finest of the frequencies commonly detected in a sample of the series.

    A frequency is common if it has more than half as many series as the most frequent one.
    """
    members = [rows for rows in groups.values() if len(rows.ticks) > 2] or list(groups.values())
    votes: Counter[Frequency] = Counter()
    errors = []
    for rows in members[:: max(len(members) // _VOTERS, 1)]:
        try:
            votes[detect_frequency(rows.ticks[run_starts(rows.ticks)], rows.dated, rows.zone)] += 1
        except LagwiseError as error:
            errors.append(error)
    if not votes:
        raise errors[0]
    most = max(votes.values())
    common = [frequency for frequency, count in votes.items() if 2 * count > most]
    finest = min(common, key=lambda frequency: frequency.span)
    # Business-day series fit on a daily grid, but daily series do not fit on a business-day one.
    if finest.unit == "workday" and sum(vote.span == finest.span for vote in votes) > 1:
        return Frequency("day")
    return finest
