"""Choosing the one grid that a table's series share, and how their rows go onto it."""

from collections import Counter
from dataclasses import replace

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import Frequency
from lagwise.core.notices import Notice
from lagwise.data.events import Periods, are_events, periods_of_events
from lagwise.data.grouping import Groups, Part
from lagwise.data.placement import Placement, slower_frequency, with_opening_hours
from lagwise.data.rows import Rows
from lagwise.data.schema import Schema
from lagwise.data.spacing import detect_frequency, detected_or_none

_VOTERS = 25


def chosen_placement(
    groups: Groups,
    chosen: Frequency | None,
    aggregate: str | None,
    events: bool | None,
    notes: list[str],
) -> Placement:
    """How the main table's rows go onto a grid. `chosen` is the user's frequency."""
    series, voters, resampled = list(groups.values()), _voters(groups), chosen is not None
    if events or (events is None and aggregate == "sum" and are_events(voters)):
        periods = periods_of_events(series, chosen, resampled)
        notes.append(
            Notice(
                "events",
                "The rows are events, such as orders, so a period with no rows is 0; "
                "data.events=false makes it a gap.",
            )
        )
        return Placement(periods.grid.frequency, aggregate, resampled, events=periods)
    if aggregate == "sum" and events is None:
        notes.append(
            Notice(
                "events",
                "The rows are steady readings, so a period with no rows is a gap; "
                "data.events=true makes it 0.",
            )
        )
    if chosen is not None and aggregate is None:
        return Placement(chosen, resampled=True)
    slower = None if aggregate else _shared_slower_frequency(voters)
    if slower:
        notes.append(
            Notice(
                "frequency",
                f"The target comes {slower.label} for most of its history, so rows between those "
                "steps are left out. data.frequency sets another step, and data.aggregate "
                "combines its rows.",
            )
        )
    frequency = with_opening_hours(chosen or slower or shared_frequency(groups), series, resampled)
    if frequency.hours:
        notes.append(
            Notice(
                "opening_hours",
                "The target has values in opening hours only, so the steps skip the closed hours. "
                "data.frequency, with no data.aggregate, keeps them as gaps.",
            )
        )
    closes = resampled and any(map(_keeps_opening_hours, voters))
    return Placement(frequency, aggregate, resampled, slower is not None, closes)


def placement_under(schema: Schema, part: Part, periods: Periods | None = None) -> Placement:
    """How a main table goes onto the schema's grid, unless only one of the two has times."""
    timed = part.table.timeline.name is not None
    if timed != (schema.time is not None):
        return Placement(shared_frequency(part.groups) if timed else Frequency())
    if schema.events and periods is None:
        periods = periods_of_events([*part.groups.values()], schema.frequency, schema.resampled)
    return replace(schema.placement, events=periods)


def shared_frequency(groups: Groups) -> Frequency:
    """The finest of the frequencies commonly detected in a sample of the series.

    A frequency is common if it has more than half as many series as the most frequent one.
    """
    votes: Counter[Frequency] = Counter()
    errors = []
    for rows in _voters(groups):
        try:
            votes[detect_frequency(rows.distinct_ticks, rows.dated, rows.zone)] += 1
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


def _voters(groups: Groups) -> list[Rows]:
    members = [rows for rows in groups.values() if len(rows.ticks) > 2] or list(groups.values())
    return members[:: max(len(members) // _VOTERS, 1)]


def _keeps_opening_hours(rows: Rows) -> bool:
    frequency = detected_or_none(rows.distinct_ticks, rows.dated, rows.zone)
    return frequency is not None and bool(
        with_opening_hours(frequency, [rows], gathered=False).hours
    )


def _shared_slower_frequency(voters: list[Rows]) -> Frequency | None:
    votes = Counter(slower_frequency(rows) for rows in voters if np.any(rows.observed))
    return next((slower for slower, count in votes.items() if 2 * count > votes.total()), None)
