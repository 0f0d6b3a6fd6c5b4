"""Kinds of day, such as the last of a month, as inputs; and which of them a target responds to."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lagwise.data.days import FEASTS, OF_WHOLE_MONTHS, WITHIN_A_MONTH, count_days
from lagwise.data.panel import Origins, Panel
from lagwise.data.time.frequency import DAY, MONTH, SECOND
from lagwise.design.holidays import shown
from lagwise.design.reader import Reader
from lagwise.design.section import LocalScales, Section
from lagwise.features.base import Column
from lagwise.sampling import sample
from lagwise.thresholds import THRESHOLDS

SPECIAL_DAYS = "special days"
# The search reads so many of the newest rows of so many series.
SEARCHED_ROWS, SEARCHED_SERIES = 200_000, 100


@dataclass(frozen=True, eq=False)
class Days(Section, tag="section.days"):
    """For each of `steps`, which may be past, a column that counts the days of each of `kinds`."""

    kinds: tuple[str, ...]
    steps: np.ndarray

    @classmethod
    def of(cls, kinds: Sequence[str], steps: Sequence[int], seasons: Sequence[int]) -> "Days":
        every = sorted({own for step in steps for own in (step, *_earlier(step, seasons))})
        columns = tuple(
            Column(
                f"{kind} at step {n}" if n > 0 else f"{kind} lag {1 - n}",
                SPECIAL_DAYS,
                max(1 - n, 0),
            )
            for n in every
            for kind in kinds
        )
        return cls(columns, tuple(kinds), np.array(every))

    def for_step(self, step: int, seasons: Sequence[int] | None = None) -> np.ndarray:
        """The step's own columns; with `seasons`, also those of the lags that bear such marks."""
        steps = [step] if seasons is None else [step, *_earlier(step, seasons)]
        return np.flatnonzero(np.repeat(np.isin(self.steps, steps), len(self.kinds)))

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        places, kinds = np.divmod(keep, len(self.kinds))
        steps, columns = np.unique(self.steps[places], return_inverse=True)
        positions = reader.origins.position[:, None] + reader.shift + steps
        return days_at(reader.panel, reader.origins, positions, self.kinds)[kinds, :, columns].T


def days_at(
    panel: Panel, origins: Origins, positions: np.ndarray, kinds: Sequence[str]
) -> np.ndarray:
    """The days of each kind in (origins, any) positions, as (kinds, origins, any)."""
    days = panel.days(origins, positions)
    counts = np.array([count_days(kind, *days, panel.schema.country) for kind in kinds])
    return np.where(shown(panel, origins, positions, SPECIAL_DAYS), counts, np.nan)


def telling_days(panel: Panel) -> tuple[str, ...]:
    """The kinds that move the main target beyond chance and beyond its season, the surest first.

    They are found by forward selection, in a regression of the target's changes on theirs.
    """
    seconds = panel.schema.frequency.seconds
    if seconds is None or seconds * SECOND > 3 * MONTH:
        return ()
    monthly = panel.schema.frequency.unit == "month"
    kinds = [*(OF_WHOLE_MONTHS if monthly else WITHIN_A_MONTH), *FEASTS]
    stretches, y = _mean_changes(panel)
    first = stretches[:, 2]
    if monthly:
        phases = first.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    else:
        phases = first % 7 * (seconds * SECOND <= DAY)
    if (spare := len(y) - len(np.unique(phases))) < THRESHOLDS.opening_values:
        return ()
    counts = (
        count_days(k, stretches[:, ::2], stretches[:, 1::2], panel.schema.country) for k in kinds
    )
    table = np.column_stack([y, *(np.diff(own) for own in counts)])
    for phase in np.unique(phases):
        table[phases == phase] -= table[phases == phase].mean(axis=0)
    # Neighbouring changes share a value, which makes an estimate up to 1.5 times as variable.
    least = 1.5 * NormalDist().inv_cdf(THRESHOLDS.false_day_rate / len(kinds) / 2) ** 2
    return tuple(kinds[n] for n in _forward(table[:, 1:], table[:, 0], least, spare))


def _earlier(step: int, seasons: Sequence[int]) -> list[int]:
    """The origin, and the step's newest counterpart in each season."""
    return [0, *(-(-step % season) for season in seasons)]


def _forward(x: np.ndarray, y: np.ndarray, least: float, spare: int) -> list[int]:
    """The columns that join in turn, each with a squared t-statistic of at least `least`."""
    chosen: list[int] = []
    negligible = 1e-9 * np.abs(y).mean()
    while len(chosen) < THRESHOLDS.max_kinds_of_day and (size := np.abs(y).mean()) > negligible:
        # Cut off, so that an effect must recur: Christmas says nothing of other 25ths.
        evened = y.clip(-1.5 * size, 1.5 * size)
        squares = np.square(x).sum(axis=0)
        explained = (evened @ x) ** 2 / np.where(squares > 1e-6, squares, np.inf)
        best = int(explained.argmax())
        if explained[best] * (spare - len(chosen)) < least * (evened @ evened - explained[best]):
            break
        chosen.append(best)
        unit = x[:, best] / squares[best] ** 0.5
        x, y = x - np.outer(unit, unit @ x), y - unit * (unit @ y)
    return chosen


def _mean_changes(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of neighbouring stretches of days, as (pairs, 4); and the series' mean change in each.

    Steps within one day are averaged first. Each series counts in its own typical change.
    """
    parts = panel.channel(panel.schema.targets[0]).parts
    pairs, changes = [np.empty((0, 4), dtype=int)], [np.empty(0)]
    for number in sample(len(parts), SEARCHED_SERIES):
        at = np.flatnonzero(~np.isnan(parts[number]))[-SEARCHED_ROWS // min(len(parts), 10) :]
        if len(at) < 2:
            continue
        values = parts[number][at]
        first, stop = (own[0] for own in panel.days(panel.ends[[number]], at[None]))  # type: ignore[index]
        _, starts, stretch = np.unique(first, return_index=True, return_inverse=True)
        means = np.bincount(stretch, values) / np.bincount(stretch)
        own = np.diff(np.log(means) if means.min() > 0 else means)
        if own.any():
            days = np.column_stack([first[starts], stop[starts]])
            pairs.append(np.hstack([days[:-1], days[1:]]))
            changes.append(own / np.abs(own).mean())
    stretches, numbers = np.unique(np.vstack(pairs), axis=0, return_inverse=True)
    counts = np.bincount(numbers.ravel())
    # A mean of more series is surer, and counts for more.
    return stretches, np.bincount(numbers.ravel(), np.hstack(changes)) / counts**0.5
