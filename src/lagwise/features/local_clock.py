"""Hands series to the members by the local clock, on which every day has 24 hours.

A season counts steps, but people keep to the clock when it changes. So the hour that is skipped
becomes a gap, and the hour that repeats is read once. A series whose own history shows that it
ignores the clock, as sunshine does, is handed on as it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lagwise.core.clock import to_wall
from lagwise.core.frequency import DAY, HOUR, MONTH
from lagwise.data import gaps
from lagwise.data.grid import TimeGrid
from lagwise.data.panel import Origins, Output, Panel, PanelChannel, by_target
from lagwise.data.series import Series, values_at
from lagwise.features.reader import Reader

# A series keeps to the clock until that has cost it as much as so many hours of forecasts that
# are an hour off. A mere difference of level between two weeks seldom adds up to that.
DOUBT_HOURS = 6


def local_season(series: Series, target: str) -> int:
    """The longest season, if changes of the clock move the target's by whole steps; else 0."""
    grid, step = series.grid, series.grid.frequency
    if not _has_changed(grid.zone) or grid.wall or series.channels[target].grid or HOUR % step.span:
        return 0
    return step.seasons[-1] if DAY / step.span in step.seasons else 0


def seasonal_misses(series: Series, target: str) -> tuple[np.ndarray, np.ndarray]:
    """How far each value is from that of a season before: counted in steps, and by the clock."""
    values, season = series.channels[target].values, local_season(series, target)
    by_steps = values_at(values, np.arange(len(values)) - season)
    by_clock = values_at(_moved(series.grid, values), _places(series.grid, len(values)) - season)
    return abs(values - by_steps), abs(values - by_clock)


def clock_gains(series: Series, target: str) -> np.ndarray:
    """Up to each row: by how much the clock has repeated the last season better than steps have."""
    gains = np.subtract(*seasonal_misses(series, target))
    return series.channels[target].clock_gain + np.nancumsum(gains)


class LocalView(NamedTuple):
    """The series of some origins, each by the clock if it had kept to that until then.

    `origins` are the same moments in them. The `outputs` lie so many steps `ahead` of each.
    """

    panel: Panel
    origins: Origins
    outputs: Sequence[Output]
    ahead: np.ndarray

    @classmethod
    def of(cls, panel: Panel, origins: Origins, outputs: Sequence[Output]) -> "LocalView":
        """The first output's target tells whether a series keeps to the clock."""
        target, steps = outputs[0].target, np.array([output.step for output in outputs])
        season = panel.schema.zone and len(origins) and local_season(panel.series[0], target)
        if not season:
            return cls(panel, origins, outputs, steps[None])
        if target not in panel.views:
            panel.views[target] = PanelChannel([clock_gains(each, target) for each in panel.series])
        now, step = origins.position[:, None], panel.schema.frequency
        hour = int(HOUR // step.span)
        doubt = DOUBT_HOURS * hour * Reader(panel, origins).typical_change(target, season, hour)
        ignores = (panel.views[target].values(origins.owner, now) < -doubt) | (now < 0)
        # Odd numbers stand for the series as they are.
        numbers, owner = np.unique(2 * origins.owner + ignores[:, 0], return_inverse=True)
        if (key := numbers.tobytes()) not in panel.views:
            series = [
                panel.series[n // 2] if n % 2 else _on_clock(panel.series[n // 2]) for n in numbers
            ]
            # With no zone in its schema, it is not put on the clock again.
            panel.views[key] = Panel(replace(panel.schema, zone=None), series)
        places = now + np.append(0, steps)
        seconds = panel.clock(origins, places) - panel.clock(origins, 0 * now)
        places = np.where(ignores, places, seconds // step.seconds).astype(int).clip(0)
        origins = Origins(owner, places[:, 0])
        return cls(panel.views[key], origins, outputs, places[:, 1:] - places[:, :1])

    def retimed(self, forecasts: np.ndarray) -> np.ndarray:
        """Gives each step of (any, origins, outputs) the forecast for its local time, in place.

        Where a change of the clock puts that outside the outputs, the nearest one is moved by the
        usual difference between the two times.
        """
        for target, (places, steps) in by_target(self.outputs).items():
            rows, columns = np.nonzero(self.ahead[:, places] != steps)
            if len(rows) and not self.panel.specs[target].frequency:
                moved, origins = (rows, places[columns]), self.origins[rows]
                nearest = steps[:-1].searchsorted(self.ahead[moved])
                season = self.panel.schema.frequency.seasons[-1]
                past = origins.position[:, None] - season * np.arange(gaps.REPEATS)
                there, here = (
                    self.panel.channel(target).values(origins.owner, past - -step[:, None] % season)
                    for step in (self.ahead[moved], steps[nearest])
                )
                usual = np.nan_to_num(gaps.median(there - here, axis=1))
                forecasts[..., *moved] = forecasts[..., rows, places[nearest]] + usual
        return forecasts


def _on_clock(series: Series) -> Series:
    grid = series.grid
    channels = {
        name: channel if channel.grid else replace(channel, values=_moved(grid, channel.values))
        for name, channel in series.channels.items()
    }
    local = replace(grid, wall=True, origin=to_wall(grid.ticks([0]), grid.zone)[0], first=0)
    return Series(series.id, local, _places(grid, series.length)[-1] + 1, channels)


def _moved(grid: TimeGrid, values: np.ndarray) -> np.ndarray:
    """Of two values with one local time the first is kept, so that no origin sees a later one."""
    places, rows = np.unique(_places(grid, len(values)), return_index=True)
    moved = np.full(places.max(initial=0) + 1, np.nan)
    moved[places] = values[rows]
    return moved


@lru_cache
def _places(grid: TimeGrid, rows: int) -> np.ndarray:
    """How many steps after the first row each one lies by the clock."""
    times = to_wall(grid.ticks(np.arange(rows)), grid.zone)
    return ((times - times[:1]) // int(grid.frequency.span)).clip(0)


@lru_cache
def _has_changed(zone: str | None) -> bool:
    """Whether its clocks have changed in the 80 years from 1970."""
    months = np.arange(1000) * MONTH
    return np.ptp(to_wall(months, zone) - months) > 0
