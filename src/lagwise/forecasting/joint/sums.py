"""Which values go into each total, and the table that names the totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.groups import Grouping, grouped, require_groupings
from lagwise.data.ids import OUTPUT_COLUMNS, with_id_columns
from lagwise.data.panel import Origins, Panel
from lagwise.data.schema import Schema
from lagwise.forecasting.joint.spans import Over, Spans, require_over
from lagwise.names import distinct


@dataclass(frozen=True)
class Summing:
    """What is added up: `over` which steps, and in which groups. None keeps the series apart."""

    over: Over = "horizon"
    by: tuple[Grouping, ...] | None = None

    @classmethod
    def of(cls, over: object, by: object, schema: Schema) -> "Summing":
        """From a user's arguments."""
        groupings = None if by is None else tuple(require_groupings(by, schema, "by"))
        return cls(require_over(over), groupings)

    @classmethod
    def asked(cls, over: object, by: object, schema: Schema) -> "Summing | None":
        """The same where totals are optional. Either argument asks for them."""
        return None if over is by is None else cls.of(over or "horizon", by, schema)


class Sums:
    """The sums of one target from some origins. A `row` is one group at one origin time.

    `recorded` holds the same series and origins before any repair, as they are to be counted.
    If a mask of (origins, steps) is `counted`, the others are left out of every sum.
    """

    def __init__(
        self,
        summing: Summing,
        recorded: Panel,
        origins: Origins,
        target: str,
        steps: np.ndarray,
        counted: np.ndarray | None = None,
    ) -> None:
        self.summing, self.panel, self.origins = summing, recorded, origins
        self.target, self.steps, self.counted = target, steps, counted
        self.spans = Spans.of(summing.over, recorded, origins, target, steps)
        # Under each grouping, the row that each origin goes into.
        self.rows, self.keys = [np.arange(len(origins))], list[dict[str, Any]]()
        if summing.by is not None:
            _, times = np.unique(recorded.ticks(origins), return_inverse=True)
            self.rows = []
            for grouping in summing.by:
                groups, labels = grouped(recorded, grouping)
                keys = groups[origins.owner] * len(origins) + times
                found, numbers = np.unique(keys, return_inverse=True)
                self.rows.append(len(self.keys) + numbers)
                own = (labels[group] for group in found // len(origins))
                self.keys += [dict(zip(grouping, key, strict=True)) for key in own]
        count = int(self.rows[-1].max()) + 1
        # Each row's last origin stands for all of them, as they have the same times.
        self.last_member = np.empty(count, dtype=int)
        for rows in self.rows:
            self.last_member[rows] = np.arange(len(origins))

    @property
    def of_groups(self) -> np.ndarray:
        """The mask of the rows that are not those of single series."""
        ids = set(self.panel.schema.ids)
        grouping = [not ids <= key.keys() for key in self.keys]
        return np.array(grouping or [False] * len(self.last_member))

    @cached_property
    def observed(self) -> np.ndarray:
        """(origins, sums): what a period that has begun holds already, with estimates in gaps."""
        history = np.nan_to_num(self.before(self.panel.channel(self.target).values))
        running = np.pad(history.cumsum(axis=1), ((0, 0), (1, 0)))
        return np.take_along_axis(running, self.rows_before, axis=1)

    @cached_property
    def rows_before(self) -> np.ndarray:
        """(origins, sums): how many rows of the history each sum holds."""
        return np.where(self.spans.whole, 1 - self.spans.first, 0).clip(0)

    def before(self, read: Any) -> np.ndarray:
        """What a channel's method gives for the summed rows of the history, the newest first."""
        newest = self.panel.newest(self.target, self.origins)
        return read(self.origins.owner, newest[:, None] - np.arange(self.rows_before.max()))

    def over_steps(self, values: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """From the (origins, steps, paths) of a part of the origins to (origins, sums, paths)."""
        if self.counted is not None:
            values = np.where(self.counted[part, :, None], values, 0)
        if self.summing.over == "step":
            return values
        if self.summing.over == "horizon":
            return values.sum(axis=1, keepdims=True)
        running, every = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0), (0, 0))), len(self.steps)
        origins = np.arange(len(values))[:, None]
        last, first = (own[part].clip(0, every) for own in (self.spans.last, self.spans.first - 1))
        return running[origins, last] - running[origins, first]

    def over_series(self, values: np.ndarray) -> np.ndarray:
        """From (origins, sums) to (rows, sums)."""
        sums = np.zeros((len(self.last_member), values.shape[1]))
        for rows in self.rows:
            np.add.at(sums, rows, values)
        return sums

    def of(self, values: np.ndarray) -> np.ndarray:
        """From (origins, steps) to (rows, sums), with what was observed before them."""
        return self.over_series(self.over_steps(values[:, :, None])[:, :, 0] + self.observed)

    def table(self, columns: Mapping[str, np.ndarray], with_origin: bool = False) -> pd.DataFrame:
        """A line for each whole sum. `columns` are (rows, sums)."""
        row, place = np.nonzero(self.spans.whole[self.last_member])
        member, schema = self.last_member[row], self.panel.schema
        first, last = self.spans.first[member, place], self.spans.last[member, place]
        table = pd.DataFrame({"target": self.target} if schema.targets[1:] else {}, range(len(row)))
        if with_origin:
            table["origin"] = self._stamps(member, 0 * first)
        table["time"], table["end"] = self._stamps(member, first), self._stamps(member, last)
        table["step"] = last
        if not isinstance(self.summing.over, str):
            table["observed"] = self.over_series(self.observed)[row, place]
        table = table.assign(**{name: own[row, place] for name, own in columns.items()})
        if self.summing.by is None:
            if schema.id is not None:
                ids = pd.Index([one.id for one in self.panel.series])
                table.insert(0, "id", ids[self.origins.owner[member]])
            return with_id_columns(table, schema)
        return pd.concat([self._names(table).take(row).set_axis(table.index), table], axis=1)

    def _names(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row's labels. Among several groupings, `by` says which a row is of."""
        several = len(self.summing.by or ()) > 1
        names = pd.DataFrame(self.keys, dtype=object if several else None)
        taken = OUTPUT_COLUMNS.union(table, ["by"] * several)
        names.columns = distinct([*taken, *names])[len(taken) :]
        if several:
            names.insert(0, "by", [", ".join(key) or "all" for key in self.keys])
        return names

    def _stamps(self, members: np.ndarray, steps: np.ndarray) -> pd.Index:
        origins = self.origins[members]
        index, parts, places = self.panel.newest(self.target, origins) + steps, [], []
        for grid, rows, starts in self.panel.by_grid(origins.owner, self.target):
            parts.append(grid.stamps(index[rows] + starts))
            places.append(rows)
        if not parts:
            return self.panel.series[0].grid.stamps([])
        return parts[0].append(parts[1:])[np.argsort(np.concatenate(places))]
