"""What is usual for a column: the values that an explanation measures the real ones against."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lagwise.data import gaps
from lagwise.data.panel import Panel
from lagwise.models.smoothing.effects import effect_sizes
from lagwise.models.smoothing.local import SEASONS

if TYPE_CHECKING:
    from lagwise.models.smoothing.season import Season

LEAST_ROWS = 48
# A column that has one value this often rests at it, as a promotion rests at 0.
RESTING_SHARE = 0.4
# A column repeats if no more than this share of its variance differs from one cycle to the next.
REPEAT_SLACK = 0.05


@dataclass(frozen=True, eq=False)
class Usual:
    """One channel of each series, as its newest values show it.

    `rest` is the value that an explanatory column mostly has, or NaN if it has none such. Others
    follow a `level` and a seasonal pattern for each period.
    """

    level: np.ndarray
    patterns: "dict[int, Season]"
    rest: np.ndarray

    @classmethod
    def of(cls, panel: Panel, name: str, periods: Sequence[int]) -> "Usual":
        from lagwise.models.smoothing.season import Season

        rows, patterns = _rows(periods), {}
        if panel.specs[name].role == "target":
            values, rest = _without_events(panel, name, rows), np.full(len(panel.series), np.nan)
        else:
            values, rest = _newest(panel, name, rows), _resting_value(panel, name, rows)
        for period in periods:
            patterns[period] = Season.of(values, period)
            values = patterns[period].remove(values)
        return cls(gaps.median(values, axis=1), patterns, rest)

    def at(self, steps: np.ndarray, periods: Sequence[int]) -> np.ndarray:
        """(series, steps), with the patterns of these periods alone. Step 0 is the newest value."""
        values = np.repeat(self.level[:, None], len(steps), axis=1)
        for period in sorted(periods, reverse=True):
            values = self.patterns[period].restore(values, steps)
        return np.where(np.isnan(self.rest)[:, None], values, self.rest[:, None])


def repeats(panel: Panel, name: str, period: int) -> bool:
    """Whether a channel varies, but in the same way in each cycle."""
    values = np.ma.masked_invalid(_newest(panel, name, _rows([period])))
    changes = np.square(values[:, period:] - values[:, :-period]) / 2
    variance = values.var(axis=1).sum()
    return bool(
        np.ptp(values, axis=1).any() and changes.mean(axis=1).sum() < REPEAT_SLACK * variance
    )


def _rows(periods: Sequence[int]) -> int:
    return max(SEASONS * max(periods, default=1), LEAST_ROWS)


def _newest(panel: Panel, name: str, rows: int) -> np.ndarray:
    """(series, rows), the oldest first, with NaN before a series begins."""
    index = panel.newest(name, panel.ends)[:, None] + np.arange(1 - rows, 1)
    return panel.channel(name).values(panel.ends.owner, index)


def _without_events(panel: Panel, target: str, rows: int) -> np.ndarray:
    """The newest values less the marks of promotions and the like, which belong to no season."""
    values = _newest(panel, target, rows)
    events = [
        _newest(panel, spec.name, rows) - _resting_value(panel, spec.name, rows)[:, None]
        for spec in panel.schema.of_table(0)
        if spec.role == "known" and panel.specs[target].frequency is None
    ]
    if not events:
        return values
    sizes = np.nan_to_num(np.stack(events, axis=1))
    return values - np.einsum("sc,scr->sr", effect_sizes(sizes, values), sizes)


def _resting_value(panel: Panel, name: str, rows: int) -> np.ndarray:
    spec = panel.specs[name]
    if spec.category is not None and not spec.sparse:
        categories = [one.name for one in panel.schema.channels if one.source == spec.source]
        counts = [np.nansum(_newest(panel, category, rows), axis=1) for category in categories]
        return (np.argmax(counts, axis=0) == categories.index(name)).astype(float)
    values = _newest(panel, name, rows)
    often = RESTING_SHARE * np.isfinite(values).sum(axis=1).clip(1)
    median = gaps.median(values, axis=1)
    rest = np.where((values == median[:, None]).sum(axis=1) >= often, median, np.nan)
    return np.where((values == 0).sum(axis=1) >= often, 0.0, rest)
