"""Where series are cut into an older part to learn from and a newer part to score."""

from dataclasses import dataclass, replace

import numpy as np

from lagwise.core.errors import LagwiseError, require_number
from lagwise.core.limits import TINY
from lagwise.data.panel import Origins, Panel
from lagwise.data.series import Series

# Cutting all series at one moment must leave this share of their training rows.
MIN_SHARE_BEFORE_COMMON_CUT = 2 / 3


def check_tail(option: str, tail: float) -> None:
    require_number(option, tail)
    if tail >= 1 and (tail % 1 or (tail == 1 and isinstance(tail, float))):
        raise LagwiseError(f"{option} is a share below 1, or a count of rows; got {tail}.")


def rows_before_tail(lengths: np.ndarray, tail: float) -> np.ndarray:
    """Each series' rows without its `tail`, which is a share or a count."""
    held = np.full_like(lengths, tail) if tail >= 1 else np.ceil(lengths * tail - 1e-9)
    return (lengths - held.astype(int)).clip(0)


def at_one_time(panel: Panel, cuts: np.ndarray) -> np.ndarray:
    """Each series' rows before the cut of the longest among those that end last."""
    ends = panel.ticks(panel.ends)
    longest = (panel.lengths * (ends == ends.max())).argmax()
    (moment,) = panel.series[longest].grid.ticks(cuts[longest, None])
    return np.array([_rows_before(series, moment) for series in panel.series])


@dataclass(frozen=True, eq=False)
class Split:
    """Each series' first `training` rows are learned from, and rows `start` to `stop` are scored.

    Validation, backtests and the DataModule all split in this way.
    """

    training: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def at(
        cls, panel: Panel, cuts: np.ndarray, stop: np.ndarray | None = None, shared: bool = True
    ) -> "Split":
        """At each series' cut; or, for a `shared` model, at a moment that they have in common."""
        stop = panel.lengths if stop is None else stop
        training = np.minimum(_shared_rows(panel, cuts) if shared else cuts, stop)
        return cls(training, np.maximum(cuts, training), stop)

    def origins(self, history: int = 1) -> Origins:
        """Those whose first step is scored, and that have so many rows of `history`."""
        return Origins.between(np.maximum(self.start, history) - 1, self.stop - 1)


def _shared_rows(panel: Panel, cuts: np.ndarray) -> np.ndarray:
    """Each series' rows that a shared model may learn from, if each is to be scored after its cut.

    Series that overlap in time stop at one moment, so that none is scored on a time that another
    was trained on. That moment is their earliest cut that leaves enough to learn from. A series is
    then scored after the later of its own cut and that moment, and so not at all if it ends first.
    """
    if len(panel.series) == 1 or panel.schema.time is None:
        return cuts
    first, cut, last = (
        panel.ticks(replace(panel.ends, position=rows))
        for rows in (0 * cuts, cuts, panel.lengths - 1)
    )
    stops = cuts.copy()
    for group in _overlapping(first, last):
        moments = np.unique(cut[group][cuts[group] < panel.lengths[group]])
        if not len(moments) or (cut[group] == moments[0]).all():
            continue
        # Counted as if all steps were equally long, which is near enough to choose by.
        rate = (panel.lengths[group] - 1) / np.maximum(last[group] - first[group], TINY)
        needed = MIN_SHARE_BEFORE_COMMON_CUT * cuts[group].sum()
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
