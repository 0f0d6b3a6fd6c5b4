"""Running totals, such as meter readings, as their change in each step."""

from dataclasses import replace

import numpy as np

from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.data.schema import Schema
from lagwise.data.series import Channel, Series


def as_changes(
    schema: Schema, series: list[Series], notes: list[str], warnings: list[Notice]
) -> list[Series]:
    """Each target as its change since the step before. A fall is a reset, and leaves a gap."""
    result, resets, steps = [], 0, 0
    for member in series:
        channels, readings = dict(member.channels), {}
        for target in schema.targets:
            readings[target] = replace(channels[target], grid=channels[target].grid or member.grid)
            changes = np.diff(channels[target].values, prepend=np.nan)
            resets, steps = resets + int((changes < 0).sum()), steps + len(changes)
            changes[changes < 0] = np.nan
            channels[target] = replace(channels[target], values=changes)
        result.append(replace(member, channels=channels, readings=readings))
    notes.append(
        Notice(
            "cumulative",
            f"The forecast is of the change of {listing(schema.targets)} in each step.",
        )
    )
    warnings += describe_resets(resets, steps)
    return result


def describe_resets(resets: int, steps: int) -> list[Notice]:
    template = (
        "The running total falls at {resets} of {steps:step}. These are taken as resets, whose "
        "change is unknown."
    )
    return [Notice("resets", template, resets=resets, steps=steps)] if resets else []


def readings_of(series: Series, target: str) -> Channel:
    """The readings behind a target's changes, from the step before its first.

    Those that the series does not hold are NaN.
    """
    channel = series.channels[target]
    grid = (channel.grid or series.grid).shifted(-1)
    values = np.full(len(channel.values) + 1, np.nan)
    if held := (series.readings or {}).get(target):
        assert held.grid is not None
        at = np.arange(len(values)) + grid.first - held.grid.first
        values = np.append(held.values, np.nan)[at.clip(-1, len(held.values))]
    return Channel(values, grid)
