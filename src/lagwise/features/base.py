"""What a family of generated features receives and returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from lagwise.records import Component, Record

# For each source, finite float64 values of shape (rows, window length), the newest first.
Windows = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Column(Record, tag="column"):
    """One candidate input. `lag` is the newest lag that it reads; 0 is the forecast's own time.

    A column that is the mean or the sum of lags `lag` to `last_lag` says so in `aggregate`, which
    lets a linear model's weights be read lag by lag. A plain lag is the mean of one value.
    """

    name: str
    source: str
    lag: int
    last_lag: int | None = None
    aggregate: Literal["mean", "sum"] | None = None

    @property
    def width(self) -> int:
        """How many lags a mean or a sum covers."""
        return 1 if self.last_lag is None else self.last_lag - self.lag + 1


def span_name(source: str, first_lag: int, last_lag: int) -> str:
    """Name a stretch of a series: "load over lags 1 to 24", or "load lag 3" for one value."""
    if first_lag == last_lag:
        return f"{source} lag {first_lag}"
    return f"{source} over lags {first_lag} to {last_lag}"


def lag_column(source: str, lag: int) -> Column:
    return Column(span_name(source, lag, lag), source, lag, lag, "mean")


def mean_column(source: str, first_lag: int, last_lag: int) -> Column:
    return _aggregate_column("mean", source, first_lag, last_lag)


def sum_column(source: str, first_lag: int, last_lag: int) -> Column:
    return _aggregate_column("sum", source, first_lag, last_lag)


def _aggregate_column(
    aggregate: Literal["mean", "sum"], source: str, first_lag: int, last_lag: int
) -> Column:
    # Equal columns get equal names, whichever family makes them, so duplicates can be dropped.
    if first_lag == last_lag:
        return lag_column(source, first_lag)
    name = f"{aggregate} of {span_name(source, first_lag, last_lag)}"
    return Column(name, source, first_lag, last_lag, aggregate)


@dataclass(frozen=True)
class Window(Record, tag="window"):
    """The stretch of one series that features see: lags `first_lag` to `last_lag`."""

    source: str
    first_lag: int
    length: int

    @property
    def last_lag(self) -> int:
        return self.first_lag + self.length - 1


@dataclass(frozen=True, eq=False)
class Block(Record, ABC):
    """A fitted family: named columns, and the means to compute any of them."""

    columns: tuple[Column, ...]

    @abstractmethod
    def compute(self, values: Windows, keep: np.ndarray) -> np.ndarray:
        """Return the finite columns numbered `keep`, as (rows, len(keep)), and compute no others.

        A row's result depends on that row alone.
        """


class Family(Component, ABC):
    """Settings of one kind of generated feature."""

    # Whether the target's window arrives with its recent level removed, where the forecaster does
    # that. Families whose functions have a domain, such as logarithms, want the user's own units.
    relative: ClassVar[bool] = True

    @abstractmethod
    def fit(
        self, windows: Sequence[Window], values: Windows, target: np.ndarray, seed: int
    ) -> Block:
        """Name the columns, and learn what they need from training rows.

        The target's window comes first. `target` holds each row's value at the first step ahead.
        """
