"""What a family of generated features receives and returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lagwise.records import Component, Record

# For each source, finite float64 values of shape (rows, window length), the newest first.
Windows = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Column(Record, tag="column"):
    """One candidate input. `lag` is the newest lag that it reads; 0 is the forecast's own time."""

    name: str
    source: str
    lag: int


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
