"""The layout of the training table, saved so that later tables give the same channels and ids."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from lagwise.core.frequency import Frequency
from lagwise.core.names import distinct
from lagwise.core.notices import SeriesId
from lagwise.core.records import Record
from lagwise.data import gaps
from lagwise.data.closures import ClosedDays
from lagwise.data.grid import TimeGrid
from lagwise.data.placement import Placement

# A series' value in each id column. It is empty in a table of one series.
Key: TypeAlias = tuple[str | int, ...]
_INTEGER = "0|-?[1-9][0-9]*"  # as Python would write it again
# Outputs are known by these columns even where they lack one, so an id column may not pose as it.
OUTPUT_COLUMNS = frozenset({"target", "origin", "truth", "driver", "contribution"})


@dataclass(frozen=True)
class ChannelSpec(Record, tag="channel_spec"):
    """How one channel, a numeric series that the model reads, is derived from a column."""

    name: str
    source: str  # the user's column
    role: str  # "target", "past", "known" or "static"
    indicator: bool = False  # a 0/1 encoding of text or of true/false
    frequency: Frequency | None = None  # of an extra series, which keeps its own rate
    category: str | None = None  # the text that this indicator stands for
    sparse: bool = False  # only events are marked, so an empty cell means 0 and is no gap
    table: int = 0  # 0 for the main table, then the extra ones in order
    missing: tuple[float, ...] = ()  # the codes that stood for a missing value in training
    # How 12% was read: as 12, "percent"; as 0.12, "fraction". "number" if no cell had the sign.
    unit: str | None = None
    magnitude: float | None = None  # the mean power of ten of its values, to check that unit by
    # The texts of a hierarchy's column that has too many to be inputs. Its channel numbers them.
    groups: tuple[str, ...] = ()

    @property
    def known(self) -> bool:
        return self.role == "known"

    @property
    def texts(self) -> tuple[str, ...]:
        return self.groups if self.category is None else (self.category,)


def columns_of(specs: Iterable[ChannelSpec]) -> list[str]:
    """The user's columns that these channels come from, each once."""
    return list(dict.fromkeys(spec.source for spec in specs))


@dataclass(frozen=True)
class Schema(Record, tag="schema"):
    """The time and id columns, the frequency and the channels of a dataset."""

    time: str | None
    id: str | None
    frequency: Frequency
    targets: tuple[str, ...]  # channel names, the main one first
    channels: tuple[ChannelSpec, ...]
    zone: str | None = None
    aggregate: str | None = None
    resampled: bool = False  # the user chose the frequency, so rows may come at another rate
    dayfirst: bool | None = None  # the training dates' order, used if later ones are ambiguous
    time_ignored: bool = False  # the user asked for row order
    country: str | None = None  # whose public holidays are known inputs
    ids: tuple[str, ...] = ()  # the id columns, read as written; `id` joins their names
    text_ids: tuple[str, ...] = ()  # those that do not hold integers
    layout: str | None = None  # the option of reading; None guesses
    missing: tuple[float | str, ...] | None = None  # the user's codes; None looks for some
    events: bool = False  # a period with no rows is 0 or, under "last", keeps the value
    thinned: bool = False  # the target is slower than the rows, and those between are left out
    closes: bool = False  # the rows keep opening hours, so a day is whole without its night
    cumulative: bool = False  # the targets are running totals, and their changes are forecast
    ignored_periods: tuple[tuple[str, ...], ...] = ()  # the first and the last time of each
    ignored_by: ChannelSpec | None = None  # a column that marks further ones
    hierarchy: tuple[tuple[str, ...], ...] = ()  # the columns of each level; the total's are none
    longest_quiet: float = 0  # of events: the longest that a whole period went on after its last
    numeric_ids: bool = False  # a file's ids are numbers, as 1.1 for 1.10, unless any is as 007
    code_page: str = "cp1252"  # of files that are not Unicode
    gap_repeats: int = gaps.REPEATS  # how many earlier seasons a gap is estimated from
    decimal: str | None = "."  # the mark that the training file showed, for unclear later ones
    time_parts: tuple[str, ...] = ()  # the columns that the user listed; `time` joins their names
    totals: tuple[str, ...] = ()  # a wide table's columns that were left out, as sums of others
    closing: bool = False  # a stamp labels the end of its period, in tables at the main one's rate
    moving_holidays: bool = False  # earlier years are read where the country's holidays lay
    days_off: bool = False  # a series is closed on a weekday for which it has long had no row
    closed_days: ClosedDays | None = None  # of rows that are gathered into weeks or longer
    compared: tuple[ChannelSpec, ...] = ()  # columns with somebody else's forecasts, never inputs

    @property
    def target(self) -> str:
        """The main one."""
        return self.targets[0]

    def stamped(self, grid: TimeGrid) -> TimeGrid:
        return (
            replace(grid, closing=True)
            if self.closing and grid.frequency == self.frequency
            else grid
        )

    @property
    def placement(self) -> Placement:
        return Placement(
            self.frequency,
            self.aggregate,
            self.resampled,
            self.thinned,
            self.closes,
            self.closed_days,
        )

    def frequency_of(self, spec: ChannelSpec) -> Frequency:
        return spec.frequency or self.frequency

    def channel(self, name: str) -> ChannelSpec:
        return {spec.name: spec for spec in self.channels}[name]

    def gap_seasons(self, name: str) -> tuple[int, ...]:
        """The seasons that a channel's gaps are filled from. Only a target has any."""
        return self.frequency_of(self.channel(name)).seasons if name in self.targets else ()

    def filled(self, name: str, values: np.ndarray) -> np.ndarray:
        """A channel's values, with an estimate in each gap."""
        return gaps.filled(values, self.gap_seasons(name), self.gap_repeats)

    def of_table(self, table: int) -> list[ChannelSpec]:
        return [spec for spec in self.channels if spec.table == table]

    @property
    def extra_tables(self) -> list[int]:
        return sorted({spec.table for spec in self.channels} - {0})


def series_id(key: Key) -> SeriesId:
    """One value that names the series. Those of several columns are joined, as in "3/milk"."""
    if len(key) < 2:
        return key[0] if key else None
    joined = io.StringIO()
    csv.writer(joined, delimiter="/").writerow(key)
    return joined.getvalue().removesuffix("\r\n")


def key_of(id: SeriesId, schema: Schema) -> Key:
    """The inverse of `series_id`."""
    if id is None or len(schema.ids) < 2:
        return () if id is None else (id,)
    return typed_key(next(csv.reader([str(id)], delimiter="/")), schema.ids, schema)


def with_id_columns(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """An output table with each of several id columns after its `id`."""
    if len(schema.ids) < 2 or "id" not in table:
        return table
    codes, ids = pd.factorize(table["id"])
    names = distinct([*OUTPUT_COLUMNS.union(table), *schema.ids])[-len(schema.ids) :]
    keys = pd.DataFrame([key_of(id, schema) for id in ids], columns=names)
    keys = keys.take(codes).set_axis(table.index)
    return pd.concat([table[["id"]], keys, table.drop(columns="id")], axis=1)


def typed_key(labels: Iterable[str | int], columns: Iterable[str], schema: Schema) -> Key:
    """The labels of some id columns, in the types that they had in training."""
    return tuple(
        int(text) if name not in schema.text_ids and re.fullmatch(_INTEGER, text) else text
        for text, name in zip(map(str, labels), columns, strict=False)
    )
