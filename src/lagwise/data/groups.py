"""Groups of series, by their id columns and static columns, and the series of their sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from lagwise.core.errors import LagwiseError
from lagwise.core.names import quoted, require_name
from lagwise.core.notices import Notice
from lagwise.data.columns import as_list, as_lists, categories_of
from lagwise.data.panel import Origins, Panel
from lagwise.data.rows import places_of_equals
from lagwise.data.schema import ChannelSpec, Schema, columns_of, key_of
from lagwise.data.series import Channel, Series

SERIES_AT_ONCE = 1000
# The columns that group series. With none, all series are one group.
Grouping = tuple[str, ...]


def grouping_columns(schema: Schema) -> list[str]:
    return [*schema.ids, *columns_of(spec for spec in schema.channels if spec.role == "static")]


def listed_levels(given: object) -> list[Grouping]:
    """A hierarchy's levels. In a plain list of columns, each lies within the one before it."""
    levels = as_lists(given)
    if levels == [as_list(given)]:
        levels = list(accumulate([name] for name in levels[0]))
    return [tuple(map(str, level)) for level in levels]


def require_groupings(given: Any, schema: Schema, option: str) -> list[Grouping]:
    """A user's column, list of them or such lists: each once, and spelled as in the table."""
    groupings, columns = as_lists(given), grouping_columns(schema)
    if any(groupings) and not columns:
        raise LagwiseError(f"{option} groups many series, and this is one: see data.id.")
    kind = "id or static column"
    spelled = (
        tuple(dict.fromkeys(require_name(name, columns, option, kind) for name in grouping))
        for grouping in groupings
    )
    return list({frozenset(grouping): grouping for grouping in spelled}.values())


def with_hierarchy(schema: Schema, levels: Sequence[Grouping]) -> Schema:
    """The schema with a hierarchy of these levels, after the grand total, which is always first."""
    if schema.id is None:
        raise LagwiseError("data.hierarchy groups many series: name their columns with data.id.")
    groupings = require_groupings([(), *levels], schema, "data.hierarchy")
    return replace(schema, hierarchy=tuple(groupings))


def labels(panel: Panel, column: str) -> list[Any]:
    """Each series' value in an id or static column. It is None if missing."""
    schema = panel.schema
    if column in schema.ids:
        place = schema.ids.index(column)
        return [(key_of(series.id, schema)[place:] or [None])[0] for series in panel.series]
    names = [spec.name for spec in schema.channels if spec.source == column]
    values = np.array([[series.values(name)[0] for name in names] for series in panel.series])
    if categories := categories_of(schema.channels, column):
        flagged = np.where(values.max(axis=1) > 0, values.argmax(axis=1), -1)
        numbers = values[:, 0] if panel.specs[names[0]].groups else flagged
        return [
            categories[int(number)] if number >= 0 else series.channels[names[0]].label
            for number, series in zip(numbers, panel.series, strict=True)
        ]
    kind = bool if panel.specs[names[0]].indicator else int if (values % 1 == 0).all() else float
    return [None if np.isnan(number) else kind(number) for number in values[:, 0].tolist()]


def grouped(panel: Panel, grouping: Grouping) -> tuple[np.ndarray, list[tuple]]:
    """Each series' group, and each group's labels, in order of first appearance."""
    numbers: dict[tuple, int] = {}
    rows = zip(panel.series, *(labels(panel, column) for column in grouping), strict=True)
    groups = [numbers.setdefault(row[1:], len(numbers)) for row in rows]
    return np.array(groups), list(numbers)


def unlabelled(panel: Panel, groupings: Sequence[Grouping]) -> list[Notice]:
    """Warnings that name the series which have no value in a grouping column."""
    return [
        Notice(
            "ungrouped",
            "Series {series} have no value of {column}, and form a group of their own.",
            ids,
            column=quoted(column),
        )
        for column in dict.fromkeys(chain(*groupings))
        if (ids := panel.ids(np.array([label is None for label in labels(panel, column)])))
    ]


@dataclass(frozen=True, eq=False)
class Membership:
    """Named groups, and as pairs of numbers, which series lie in which."""

    names: list[str]
    group: np.ndarray
    member: np.ndarray

    @classmethod
    def of(cls, names: Sequence[np.ndarray]) -> "Membership":
        """From each series' group under each grouping.

        A group says nothing new, and is left out, if it is one series or the same as another.
        """
        found: dict[bytes, tuple[str, np.ndarray]] = {}
        for labelled in names:
            for members in places_of_equals(labelled):
                if len(members) > 1:
                    found.setdefault(members.tobytes(), (str(labelled[members[0]]), members))
        kept = [in_group for _, in_group in found.values()]
        group = np.repeat(np.arange(len(kept)), [len(in_group) for in_group in kept])
        return cls([name for name, _ in found.values()], group, np.hstack([group[:0], *kept]))


def group_names(panel: Panel, grouping: Grouping) -> np.ndarray:
    """For each series, a name of its group such as "state=Ohio"."""
    numbers, keys = grouped(panel, grouping)
    names = [", ".join(map("{}={}".format, grouping, key)) or "total" for key in keys]
    return np.array(names)[numbers]


def schema_of_groups(schema: Schema) -> Schema:
    """With no static columns, and the others on the main grid, where a target is a past input."""
    targets = tuple(name for name in schema.targets if schema.channel(name).frequency is None)
    channels = tuple(
        replace(
            spec,
            frequency=None,
            table=0,
            role="past" if spec.role == "target" and spec.name not in targets else spec.role,
        )
        for spec in schema.channels
        if spec.role != "static"
    )
    return replace(
        schema, id="group", ids=("group",), text_ids=("group",), targets=targets, channels=channels
    )


def summed(panel: Panel, ends: Origins, groups: Membership, rows: int, ahead: int) -> list[Series]:
    """Each group's last `rows`, up to the moment that its members' `ends` share.

    A target is the sum over the members, with estimates in their gaps. Any other column is their
    mean, and a known one runs `ahead` so many steps.
    """
    schema, channels = schema_of_groups(panel.schema), {}
    for spec in schema.channels:
        offsets = np.arange(-rows, ahead if spec.known else 0) + 1
        total, count = _sum_and_count(panel, ends, groups, spec, offsets)
        values = total if spec.role == "target" else total / count.clip(1)
        channels[spec.name] = np.where(count > 0, values, np.nan)
    grid = panel.series[ends.owner[0]].grid.shifted(ends.position[0] + 1 - rows)
    firsts = np.isnan(channels[schema.target]).argmin(axis=1)
    return [
        Series(
            name,
            grid,
            rows,
            {
                spec.name: Channel(channels[spec.name][number], known=spec.known)
                for spec in schema.channels
            },
        ).between(firsts[number], rows)
        for number, name in enumerate(groups.names)
    ]


def _sum_and_count(
    panel: Panel, ends: Origins, groups: Membership, spec: ChannelSpec, offsets: np.ndarray
) -> np.ndarray:
    """(2, groups, offsets). The estimates in a target's gaps are added, but not counted."""
    from scipy.sparse import csc_array

    shape, name = (len(groups.names), len(ends)), spec.name
    summing = csc_array((np.ones(len(groups.group)), (groups.group, groups.member)), shape)
    locate, channel = panel.containing if spec.known else panel.newest, panel.channel(name)
    sums = np.zeros((2, len(groups.names), len(offsets)))
    for start in range(0, len(ends), SERIES_AT_ONCE):
        numbers = slice(start, start + SERIES_AT_ONCE)
        chunk, part = ends[numbers], summing[:, numbers]
        positions = chunk.position[:, None] + offsets
        moments = Origins(chunk.owner.repeat(len(offsets)), positions.ravel())
        index = locate(name, moments).reshape(positions.shape)
        values = channel.values(chunk.owner, index)
        counted = channel.observed(chunk.owner, index) if spec.role == "target" else values
        sums += part @ np.nan_to_num(values), part @ np.isfinite(counted)
    return sums
