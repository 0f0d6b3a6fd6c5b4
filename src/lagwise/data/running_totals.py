"""Running totals, such as meter readings, as their change in each step."""

from dataclasses import replace

import numpy as np

from lagwise.data.names import counted, listing
from lagwise.data.schema import Schema
from lagwise.data.series import Series


def as_changes(
    schema: Schema, series: list[Series], notes: list[str], warnings: list[str]
) -> list[Series]:
    """Each target as its change since the step before. A fall is a reset, and leaves a gap."""
    result, resets, steps = [], 0, 0
    for one in series:
        channels = dict(one.channels)
        for target in schema.targets:
            changes = np.diff(channels[target].values, prepend=np.nan)
            resets, steps = resets + int((changes < 0).sum()), steps + len(changes)
            changes[changes < 0] = np.nan
            channels[target] = replace(channels[target], values=changes)
        result.append(replace(one, channels=channels))
    notes.append(f"The forecast is of the change of {listing(schema.targets)} in each step.")
    if resets:
        warnings.append(
            f"The running total falls at {resets:,} of {counted(steps, 'step')}. These are taken "
            "as resets, whose change is unknown."
        )
    return result
