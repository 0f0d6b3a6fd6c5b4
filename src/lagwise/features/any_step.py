"""Inputs for a model that serves every step, from a row for each origin and step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lagwise.core.sampling import sample
from lagwise.data.panel import Origins
from lagwise.features.base import Column
from lagwise.features.lags import Lags, Term
from lagwise.features.reader import LocalScales, Reader, Section

SOURCE = "step"


@dataclass(frozen=True, eq=False)
class Cells(Origins):
    """Origins that each come with one step."""

    step: np.ndarray

    @classmethod
    def of(cls, origins: Origins, steps: np.ndarray, most: int | None = None) -> Self:
        """Each step of each origin in turn, or a sample of `most` of these."""
        rows, places = np.divmod(sample(len(origins) * len(steps), most), len(steps))
        return cls(origins.owner[rows], origins.position[rows], steps[places])

    def __getitem__(self, rows: slice | np.ndarray) -> "Cells":
        return Cells(self.owner[rows], self.position[rows], self.step[rows])


@dataclass(frozen=True, eq=False)
class Moved(Section, tag="section.moved"):
    """A `section` of step `period`, read so far back that any step lies whole periods ahead.

    An origin is never moved forward, so nothing later can be seen. `step` serves plain origins.
    """

    section: Section
    period: int
    step: int = 0

    @classmethod
    def of(cls, section: Section, period: int) -> Self:
        columns = (
            Column(f"{column.name} (as for step {period})", column.source, column.lag)
            for column in section.columns
        )
        return cls(tuple(columns), section, period)

    def at(self, step: int) -> Self:
        """For this step alone, with its columns under their usual names."""
        back = -step % self.period
        if isinstance(self.section, Lags):
            columns = [
                Term(column.source, first + back, last + back, stride, ahead and step).column()
                for column, (first, last, stride, ahead) in zip(
                    self.columns, self.section.terms.tolist(), strict=True
                )
            ]
        else:
            columns = []
            for column in self.section.columns:
                lag = column.lag and column.lag + back
                name = column.name.replace(f"step {self.period}", f"step {step}")
                name = name.replace(f"lag {column.lag}", f"lag {lag}")
                columns.append(Column(name, column.source, lag))
        return replace(self, columns=tuple(columns), step=step)

    @property
    def history(self) -> int:
        oldest = self.section.terms.max(initial=0) if isinstance(self.section, Lags) else 0
        return int(oldest) + self.section.history + self.period

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        back = -getattr(reader.origins, "step", self.step) % self.period
        # With no seasons to repeat, a long mean is of the values that a series has.
        moved = replace(reader, origins=reader.origins.later(-back), seasons={})
        return self.section.read(moved, scales, keep)


@dataclass(frozen=True, eq=False)
class Steps(Section, tag="section.steps"):
    """The logarithm of the step, and how far the step lies before the end of each of `periods`."""

    periods: np.ndarray
    step: int = 0

    @classmethod
    def of(cls, periods: Sequence[int]) -> Self:
        names = ["log of the step", *(f"place of the step in {period}" for period in periods)]
        return cls(tuple(Column(name, SOURCE, 0) for name in names), np.array(periods))

    def at(self, step: int) -> Self:
        return replace(self, step=step)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        steps = getattr(reader.origins, "step", np.full(len(reader.origins), self.step))[:, None]
        return np.hstack([np.log(steps), -steps % self.periods])[:, keep]
