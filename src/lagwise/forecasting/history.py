"""The history that a forecast starts from: what a model keeps of it, and whether it will do."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lagwise.core.errors import LagwiseError, require_integer
from lagwise.core.names import counted, listing, quoted
from lagwise.core.notices import Notice, SeriesId, skipped
from lagwise.data import gaps
from lagwise.data.grid import TimeGrid
from lagwise.data.panel import Origins, Output, Panel
from lagwise.data.schema import ChannelSpec, Schema
from lagwise.data.series import Series, readings_of
from lagwise.features.candidates import Lookback, history_rows
from lagwise.features.local_clock import clock_gains, local_season
from lagwise.features.reader import NEWEST_WEEKS
from lagwise.forecasting.distribution import Distribution
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.new_series import MIN_VALUES

# Rows kept beyond what a forecast needs, over all series, for sensitivities and plots.
SPARE_ROWS = 1000


def without_short(panel: Panel, warnings: list[Notice]) -> Panel:
    """Drop the series with too few values to forecast from, unless all have too few."""
    enough = panel.observed_counts() >= MIN_VALUES
    if enough.all() or not enough.any():
        return panel
    cause = f"fewer than {MIN_VALUES} observed values."
    warnings += skipped(dict.fromkeys(panel.ids(~enough), cause))
    return panel.only(enough)


def served(panel: Panel, fitted: Fitted, warnings: list[Notice]) -> Panel:
    """The series that have a model, or that are too new to need one."""
    panel = panel if fitted.new_series else without_short(panel, warnings)
    if (new := fitted.new(panel, panel.ends)).any():
        warnings.append(
            Notice(
                "too_short",
                f"Series {{series}} have fewer than {MIN_VALUES} values. Each is "
                "forecast from their mean, by how the other series went on from their first "
                "values.",
                panel.ids(new),
            )
        )
    if not (known := new | fitted.covers(panel)).all():
        unknown = Notice(
            "skipped", "No model was fitted for series {series}: skipped.", panel.ids(~known)
        )
        if not known.any():
            raise LagwiseError(
                f"No model was fitted for series {listing(unknown.series)}. Only a shared model "
                "forecasts new series."
            )
        warnings.append(unknown)
    return panel.only(known)


def recent(panel: Panel, fitted: Fitted, spare: int = SPARE_ROWS) -> list[Series]:
    """The end of each series: enough that forecasts from it equal those from the whole."""
    rows, own_rate = rows_kept(fitted, len(panel.series), spare), earlier_values_kept(fitted)
    return [
        _tail(panel.schema, series, rows, own_rate) if series.length > 0 else series
        for series in panel.series
    ]


def rows_held(held: Panel, panel: Panel) -> np.ndarray:
    """For each series of a panel, its rows up to the end of the `held` one; 0 if none is held."""
    ends = {series.id: series.grid.ticks(np.array([series.length - 1])) for series in held.series}
    return np.array(
        [
            series.grid.nearest(ends[series.id])[0] + 1 if series.id in ends else 0
            for series in panel.series
        ]
    )


def stands_alone(held: Panel, batches: Iterable[Panel], fitted: Fitted) -> bool:
    """Whether a table is a history of its own, and not new rows for the `held` series.

    New rows leave out some of what is held. They are too few to forecast from, or go on from it.
    One series may resume long after the others, as a rare item's orders do.
    """
    lengths = {series.id: series.length for series in held.series}
    leaves_out, goes_on, all_few = False, False, True
    for batch in batches:
        if not (familiar := np.array([series.id in lengths for series in batch.series])).any():
            continue
        panel = batch.only(familiar)
        needed, overlap = min(window_rows(panel, fitted)), panel.lengths
        if panel.schema.time and panel.series[0].grid.dated == held.series[0].grid.dated:
            overlap = rows_held(held, panel)
        # A running total repeats its last reading, and a short hole is no new beginning.
        few, after = panel.lengths < needed, overlap <= 1
        if not (few | after).all():
            return True
        all_few &= bool(few.all())
        goes_on |= bool((overlap > -needed).any())
        leaves_out |= bool((overlap < [lengths[series.id] for series in panel.series]).any())
    return not (leaves_out and (goes_on or all_few))


def holds_all_of(held: Panel, panel: Panel) -> bool:
    """Whether each `held` series' values of the first target stand, in order, in the panel's."""
    target = held.schema.targets[0]

    def values(of: Panel) -> dict[object, bytes]:
        return {
            series.id: np.nan_to_num(series.channels[target].values).tobytes()
            for series in of.series
        }

    given = values(panel)
    return all(kept in given.get(id, b"") for id, kept in values(held).items())


def rows_kept(fitted: Fitted, series: int, spare: int = SPARE_ROWS) -> int:
    """How many rows of each of so many `series` a model keeps, and so saves in its file."""
    return rows_read(fitted) + spare // series


def earlier_values_kept(fitted: Fitted) -> int:
    """How many values from before those rows a channel at its own rate keeps."""
    window = max(lookback.window + lookback.delay for lookback in _lookbacks(fitted))
    return max(
        window + 1,
        _beyond_window(fitted) + 1,
        *(errors.rules.max_rows for errors in _distributions(fitted)),
    )


def rows_read(fitted: Fitted) -> int:
    """How far back a forecast and its intervals read, in the main target's steps."""
    window = max(
        math.ceil((lookback.window + lookback.delay) / max(lookback.rate, 1))
        for lookback in _lookbacks(fitted)
    )
    rows = max(window, _beyond_window(fitted)) + 1
    groups = fitted.hierarchy.rows if fitted.hierarchy else 0
    return max(rows, groups, *(errors.rows_read(rows) for errors in _distributions(fitted)))


def _distributions(fitted: Fitted) -> list[Distribution]:
    every = (errors for model in fitted.ensembles.values() for errors in model.intervals.values())
    return [errors for errors in every if isinstance(errors, Distribution)]


def _lookbacks(fitted: Fitted) -> list[Lookback]:
    return [
        lookback for model in fitted.ensembles.values() for lookback in model.lookbacks.values()
    ]


def _beyond_window(fitted: Fitted) -> int:
    members = [member for model in fitted.ensembles.values() for member in model.members]
    return max(pipeline.history for member in members for pipeline in member.pipelines)


def main_horizon(panel: Panel, outputs: Sequence[Output]) -> int:
    """The main target's furthest step."""
    return max(output.step for output in outputs if output.target == panel.schema.targets[0])


def ready(panel: Panel, fitted: Fitted, warnings: list[Notice]) -> Panel:
    """The series that can be forecast. Among many, the others are named in `warnings`."""
    panel = served(panel, fitted, warnings)
    _check_length(panel, fitted, warnings)
    patchy: dict[str, None] = {}
    faults = [_missing_future(panel, n, fitted.outputs, patchy) for n in range(len(panel.series))]
    lacking = np.array([bool(needs) for needs in faults])
    if lacking.all():
        raise MissingFuture(panel.ids(lacking), faults)
    if lacking.any():
        warnings.append(MissingFuture(panel.ids(lacking), faults).notice)
    template = "Some future values of {column} are missing, and take the one before them."
    warnings += [Notice("gaps", template, column=quoted(column)) for column in patchy]
    return panel.only(~lacking)


def require_futures(panel: Panel, outputs: Sequence[Output]) -> None:
    """Raise MissingFuture unless every series has its known columns' values for these outputs."""
    for number in range(len(panel.series)):
        if fault := _missing_future(panel, number, outputs, {}):
            raise MissingFuture([panel.series[number].id], [fault])


def full_windows(panel: Panel, fitted: Fitted, most: int | None = None) -> Origins:
    """The origins after a whole window, and each series' last; or a sample of `most` of them."""
    history = max(window_rows(panel, fitted))
    return Origins.between(np.minimum(history, panel.lengths) - 1, panel.lengths, most=most)


def scorable(
    panel: Panel, fitted: Fitted, start: int | None, stride: int, warnings: list[Notice]
) -> Origins:
    """The origins whose first step is row `start` or later, and that have any truth after them."""
    history = max(window_rows(panel, fitted))
    start = history if start is None else start
    require_integer("start", start, least=history, most=max(int(panel.lengths.max()) - 1, 0))
    require_integer("stride", stride)
    if (short := panel.lengths <= start).any():
        warnings.append(
            Notice(
                "not_scored",
                f"Series {{series}} end before row {start:,}, and were not scored.",
                panel.ids(short),
            )
        )
    return Origins.between(np.full_like(panel.lengths, start - 1), panel.lengths - 1, stride)


class MissingFuture(LagwiseError):
    """Known columns have no values at the times that some series' forecasts need."""

    ADVICE = (
        "Give each of them in rows with an empty target, or as data.future (future= in Python)."
    )

    def __init__(self, ids: Sequence[SeriesId], needs: Sequence[str]) -> None:
        whose = "The forecast" if ids[0] is None else f"Series {quoted(ids[0])}"
        super().__init__(f"{whose} needs the future values of {needs[0]}. {self.ADVICE}")
        template = (
            f"Skipped series {{series}}, for lack of the future values of {{needs}}. {self.ADVICE}"
        )
        self.notice = Notice("skipped", template, ids, needs=[*filter(None, needs)])

    def __reduce__(self) -> tuple[type, tuple]:
        return LagwiseError, self.args


def window_rows(panel: Panel, fitted: Fitted) -> list[int]:
    """The rows of history that each model reads."""
    return [history_rows(model.lookbacks, panel) for model in fitted.ensembles.values()]


def _tail(schema: Schema, series: Series, rows: int, own_rate: int) -> Series:
    """The last `rows`. A channel at its own rate also keeps `own_rate` values from before them."""
    on_grid = [name for name in schema.targets if series.channels[name].grid is None]
    # The hour that the clock skips is estimated from earlier seasons, and a holiday may lie early.
    season = local_season(series, on_grid[0])
    rows += (gaps.REPEATS + 1) * season + NEWEST_WEEKS * schema.moving_holidays
    start = max(series.length - rows, 0)
    start = min(_first_needed(schema, series, name, start) for name in on_grid)
    channels = {}
    for name, channel in series.channels.items():
        first, stop = start, len(channel.values)
        if channel.grid is not None:
            ends = series.newest(name, [start - 1, series.length + series.empty_rows - 1]) + 1
            before, available = ends.clip(0, stop).tolist()
            first, stop = max(before - own_rate, 0), stop if channel.known else available
            first = _first_needed(schema, series, name, first) if name in schema.targets else first
        values = channel.values[first:stop]
        if name not in schema.targets and np.isnan(values[:1]).any():
            # The cut falls in a gap, so the value that fills it takes the first place.
            values = np.append(gaps.filled(channel.values[: first + 1])[-1], values[1:])
        grid = channel.grid and channel.grid.shifted(first)
        channels[name] = replace(channel, values=values, grid=grid)
    tail = replace(series.between(start, series.length), channels=channels)
    for name in on_grid if season else ():
        # What the dropped rows showed of the clock stays with the others.
        whole, kept = (clock_gains(part, name)[-1] for part in (series, tail))
        gain = channels[name].clock_gain + whole - kept
        tail.channels[name] = replace(channels[name], clock_gain=gain)
    readings = series.readings and {name: readings_of(tail, name) for name in series.readings}
    return replace(tail, readings=readings, truncated=series.truncated or start > 0)


def _first_needed(schema: Schema, series: Series, target: str, start: int) -> int:
    """The first position that the gaps of a target from `start` on are estimated from."""
    values, found = series.channels[target].values, (series.disturbances or {}).get(target)
    missing = np.isnan(found.with_gaps(values) if found else values)
    # A forecast from the end of the rows takes the empty ones as a gap.
    missing = np.append(missing, series.empty_rows > 0)
    if not missing[start:].any():
        return start
    last = np.flatnonzero(~missing[: start + missing[start:].argmax()]).max(initial=0)
    return int(
        np.clip(last + 1 - gaps.rows_read(schema.gap_seasons(target), schema.gap_repeats), 0, start)
    )


def _check_length(panel: Panel, fitted: Fitted, warnings: list[Notice]) -> None:
    needed = min(window_rows(panel, fitted))
    short = (panel.lengths < needed) & ~fitted.new(panel, panel.ends)
    if short.any() and panel.schema.id is None:
        raise LagwiseError(
            f"Too few rows of history: {needed:,} are needed and {panel.lengths[0]:,} were found."
        )
    if short.any():
        warnings.append(
            Notice(
                "padded",
                f"Series {{series}} had fewer than the {needed:,} rows that the model reads, and "
                "were padded by repeating their start.",
                panel.ids(short),
            )
        )


def _missing_future(
    panel: Panel, number: int, outputs: Sequence[Output], patchy: dict[str, None]
) -> str:
    """What a series' future lacks, if anything. Columns that only have gaps in it go to `patchy`.

    Only a column with some future values has gaps, and only if some column's rows go on to the end.
    Otherwise it was more likely forgotten.
    """
    series = panel.series[number]
    ahead = series.length + np.arange(main_horizon(panel, outputs))
    needed = {
        spec: np.unique(series.containing(spec.name, ahead.clip(0)))
        for spec in panel.schema.channels
        if spec.role == "known"
    }
    whole = any(len(series.channels[spec.name].values) > at[-1] for spec, at in needed.items())
    lacking: dict[str, list[str]] = {}
    for spec, index in needed.items():
        channel = series.channels[spec.name]
        missing = np.isnan(np.append(channel.values, np.nan)[index.clip(-1, len(channel.values))])
        if not missing.any():
            continue
        if whole and not (missing.all() or _is_in_doubt(spec, channel.values, index[missing])):
            patchy[spec.source] = None
        else:
            times = _stretches(channel.grid or series.grid, index[missing])
            lacking.setdefault(times, []).append(spec.source)
    return "; ".join(f"{listing(dict.fromkeys(names))} at {at}" for at, names in lacking.items())


def _is_in_doubt(spec: ChannelSpec, values: np.ndarray, empty: np.ndarray) -> bool:
    """Whether "as before" and "as usual" differ at any `empty` position, as after a promotion."""
    seen = values[~np.isnan(values)]
    usual = np.median(seen)
    # That a text is mostly not one category says nothing of which it is.
    has_usual = (seen == usual).mean() > 0.5 and (spec.category is None or usual == 1)
    return bool(has_usual and (gaps.filled(values).take(empty, mode="clip") != usual).any())


def _stretches(grid: TimeGrid, positions: np.ndarray) -> str:
    unit = grid.frequency.step_name
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    return ", ".join(
        grid.show(run[0])
        + (f" to {grid.show(run[-1])} ({counted(len(run), unit)})" if run[1:].size else "")
        for run in runs
    )
