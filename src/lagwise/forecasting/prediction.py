"""Moves each series' end to the origin, and checks it, with all that a reader should know."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from lagwise.core import limits
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY
from lagwise.core.names import quoted
from lagwise.core.notices import Notice
from lagwise.data.panel import Origins, Panel
from lagwise.data.series import Series, values_at
from lagwise.data.splits import TIME_OF_DAY, next_time_of_day, positions_at, require_moment
from lagwise.features.reader import Reader
from lagwise.features.special_days import holiday_warnings
from lagwise.forecasting import history, repairs
from lagwise.forecasting.fitted import Ensemble, Fitted
from lagwise.forecasting.known_columns import beyond
from lagwise.forecasting.new_series import kinds_of


def ending_at(panel: Panel, origin: object, warnings: list[Notice]) -> Panel:
    """`origin` is as in `Forecaster.predict`. Steps up to it that have no value are a gap."""
    if str(origin) == "observed":
        return panel
    if str(origin) == "end":
        lengths = panel.lengths + [series.empty_rows for series in panel.series]
    else:
        lengths = positions_at(panel, _moment(panel, origin))[:, 0] + 1
    if (late := lengths < 1).all():
        raise LagwiseError(
            f"origin={origin} lies before the history, which begins at "
            f"{panel.series[0].grid.show(0)}. Pass a history that reaches back to it."
        )
    gaps = (lengths - panel.lengths).clip(0)
    limits.require_within(
        f"The gap before origin={origin}", gaps.max(), limits.MAX_HORIZON, "steps"
    )
    warnings += panel.notices(
        late, "skipped", "Skipped series {series}: they begin after the origin."
    )
    warnings += panel.notices(
        gaps > 0,
        "late",
        f"{panel.subject} no values for up to {panel.schema.frequency.duration(int(gaps.max()))} "
        "before the origin. Estimates stand in for them, and the intervals are wider.",
    )
    return _with_lengths(panel.only(~late), lengths[~late])


def ending_together(panel: Panel, horizon: int, warnings: list[Notice]) -> Panel:
    """Each series moved on to the latest end of any, so that their steps can be added up.

    One that is a whole `horizon` behind has ended, and stays as it is.
    """
    ticks = panel.ticks(panel.ends)
    if not np.ptp(ticks):
        return panel
    if panel.schema.time is None:
        raise LagwiseError(
            "The series have different lengths and no time column, so nothing says which of their "
            "values to add up. Name one with data.time."
        )
    last = panel.series[int(ticks.argmax())]
    lengths = panel.nearest(ticks.max(keepdims=True))[:, 0] + 1
    if apart := panel.ids(panel.ticks(Origins(panel.ends.owner, lengths - 1)) != ticks.max()):
        raise LagwiseError(
            f"Series {quoted(apart[0])} and {quoted(last.id)} have different time stamps, so "
            "they cannot be added up. Set a data.frequency that they share."
        )
    behind = lengths - panel.lengths
    end = last.grid.show(last.length - 1)
    ended = behind >= horizon
    warnings += panel.notices(
        ended,
        "ended",
        f"Series {{series}} end over a horizon before {end}, and are not forecast in a total of "
        "several series. If they go on, set origin to that time.",
    )
    warnings += panel.notices(
        (behind > 0) & ~ended,
        "late",
        f"Series {{series}} lack their values up to {end}, where the others end. "
        "Estimates stand in for them, so that all are forecast for the same times.",
    )
    return _with_lengths(panel, np.where(ended, panel.lengths, lengths))


def at_latest_end(panel: Panel) -> np.ndarray:
    """The mask of the series that end at the latest time."""
    ticks = panel.ticks(panel.ends)
    return ticks == ticks.max()


def _moment(panel: Panel, origin: object) -> np.ndarray:
    """A bare time of day is that nearest to the newest value, however late the readings are."""
    grid = panel.series[0].grid
    if TIME_OF_DAY.fullmatch(str(origin)):
        origin = next_time_of_day("origin", origin, grid, panel.ticks(panel.ends).max() - DAY // 2)
    return require_moment("origin is observed, end", origin, grid)


def _with_lengths(panel: Panel, lengths: np.ndarray) -> Panel:
    return Panel(panel.schema, list(map(_resized, panel.series, lengths.tolist())))


def _resized(series: Series, length: int) -> Series:
    if length <= series.length:
        return series if length == series.length else series.between(0, length)
    channels = {
        name: channel
        if channel.grid or channel.known
        else replace(channel, values=values_at(channel.values, np.arange(length)))
        for name, channel in series.channels.items()
    }
    return replace(series, length=length, channels=channels, empty_rows=0)


def cut(
    fitted: Fitted, panel: Panel, origin: object, warnings: list[Notice], together: bool = False
) -> Panel:
    """The series that can be forecast, each up to its origin. A hierarchy's end `together`."""
    planned = panel.planned
    panel = ending_at(panel, origin, warnings)
    if together or fitted.hierarchy:
        panel = ending_together(panel, history.main_horizon(panel, fitted.outputs), warnings)
    if planned:
        panel = _with_planned(fitted, panel, planned, warnings)
    return history.ready(panel, fitted, warnings)


def _with_planned(
    fitted: Fitted, panel: Panel, planned: Sequence[Series], warnings: list[Notice]
) -> Panel:
    """They are forecast from the others' latest end, if their like has been launched before."""
    coming = Panel(panel.schema, planned)
    model = fitted.new_series
    # A plan for series that the model knows and the history lacks is that of a larger table.
    kinds = model.kinds if model and {series.id for series in planned}.isdisjoint(model.ids) else []
    alike = np.isin(kinds_of(coming), kinds)
    warnings += coming.notices(
        ~alike,
        "skipped",
        "Skipped series {series}: no value to forecast from yet, and no earlier launch to go by.",
    )
    end = panel.ticks(panel.ends).max(keepdims=True)
    return Panel(
        panel.schema,
        [*panel.series, *(_awaited(series, end) for series in compress(planned, alike))],
    )


def _awaited(series: Series, origin: np.ndarray) -> Series:
    """A planned series that begins with its first row or, if that is past, after the origin."""
    rows = series.grid.nearest(origin)[0] + 1
    past = max(rows, 0)
    channels = {
        name: replace(channel, values=channel.values[past:])
        if channel.known and not channel.grid
        else channel
        for name, channel in series.channels.items()
    }
    return Series(series.id, series.grid.shifted(past), rows - past, channels)


def checked(fitted: Fitted, panel: Panel, warnings: list[Notice]) -> Panel:
    """The same series, repaired, with a warning of all that is unusual in them."""
    panel = repairs.repaired(fitted.repairs.examined(panel, warnings))
    for ensemble, part in fitted.parts(panel):
        found = _unseen_inputs(ensemble, part) + ensemble.interruptions.warnings(part)
        warnings += [warning for warning in found if warning not in warnings]
    warnings += holiday_warnings(fitted, panel, max(output.step for output in fitted.outputs))
    return panel


def _unseen_inputs(ensemble: Ensemble, panel: Panel) -> list[Notice]:
    """Names the known columns that leave training's range, and any others that go far beyond it."""
    horizon = history.main_horizon(panel, ensemble.outputs)
    reader = Reader(panel, panel.ends)
    templates: dict[str, str] = {}
    for name, (low, high) in ensemble.ranges.items():
        spec = panel.specs[name]
        if spec.known and beyond(reader.at_steps(name, np.arange(horizon) + 1), low, high).any():
            templates.setdefault(
                spec.source,
                "Future values of {column} lie outside those in training, so the forecast "
                "extrapolates and its intervals are wider.",
            )
        if spec.role != "target" and low < high:
            lags = np.arange(1 - horizon * spec.known, 3)
            if beyond(reader.values(name, lags), low, high).max() > 1:
                templates[spec.source] = (
                    "Values of {column} lie far outside those in training. The model reads them "
                    "as less extreme, so the forecast may be off."
                )
    return [Notice("out_of_range", text, column=quoted(name)) for name, text in templates.items()]
