"""Where series are cut into an older part to learn from and a newer part to score."""

from numbers import Integral

import numpy as np

from lagwise.data.panel import Panel
from lagwise.data.series import Series
from lagwise.errors import LagwiseError, require_number

# Stopping all series at one moment must leave this share of the rows before their own cuts.
LEAST_KEPT = 2 / 3


def check_tail(option: str, tail: float) -> None:
    require_number(option, tail)
    if tail >= 1 and (tail % 1 or (tail == 1 and isinstance(tail, float))):
        raise LagwiseError(f"{option} is a share below 1, or a count of rows; got {tail}.")


def rows_before_tail(lengths: np.ndarray, tail: float) -> np.ndarray:
    """Each series' rows without its `tail`, which is a share or a count."""
    counted = isinstance(tail, Integral) or tail >= 1
    held = np.full_like(lengths, tail) if counted else np.ceil(lengths * tail - 1e-9)
    return (lengths - held.astype(int)).clip(0)


def training_rows(panel: Panel, cuts: np.ndarray) -> np.ndarray:
    """Each series' rows that a shared model may learn from, if each is to be scored after its cut.

    Series that overlap in time stop at one moment, so that none is scored on a time that another
    was trained on. That moment is their earliest cut that leaves enough to learn from. A series is
    then scored after the later of its own cut and that moment, and so not at all if it ends first.
    """
    if len(panel.series) == 1 or panel.schema.time is None:
        return cuts
    marks = zip(panel.series, cuts, strict=True)
    first, cut, last = np.array([s.grid.ticks(np.array([0, n, s.length - 1])) for s, n in marks]).T
    stops = cuts.copy()
    for group in _overlapping(first, last):
        moments = np.unique(cut[group][cuts[group] < panel.lengths[group]])
        if not len(moments) or (cut[group] == moments[0]).all():
            continue
        # Counted as if all steps were equally long, which is near enough to choose by.
        rate = (panel.lengths[group] - 1) / np.maximum(last[group] - first[group], 1e-300)
        needed = LEAST_KEPT * cuts[group].sum()
        for moment in moments:
            if ((moment - first[group]) * rate).clip(0, panel.lengths[group]).sum() >= needed:
                break
        stops[group] = [_rows_before(panel.series[number], moment) for number in group]
    return stops


def _overlapping(first: np.ndarray, last: np.ndarray) -> list[np.ndarray]:
    """The series' numbers, in groups that share no time with each other."""
    order = np.argsort(first, kind="stable")
    apart = first[order][1:] > np.maximum.accumulate(last[order])[:-1]
    return np.split(order, np.flatnonzero(apart) + 1)


def _rows_before(series: Series, moment: float) -> int:
    nearest = series.grid.nearest(np.array([moment]))
    return int(np.clip(nearest + (series.grid.ticks(nearest) < moment), 0, series.length)[0])
