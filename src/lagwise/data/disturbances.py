"""Finds what in a series' past is no guide to its future: wild values, shifts, and a launch."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lagwise.records import Record
from lagwise.thresholds import THRESHOLDS


@dataclass(frozen=True, eq=False)
class Disturbances(Record, tag="disturbances"):
    """Positions in one target. At a shift, earlier values times `factor` plus `offset` match later.

    `revision_points` are where a shorter history could have led to other findings.
    """

    launch: int | None = None
    wild: tuple[int, ...] = ()
    shifts: tuple[tuple[int, float, float], ...] = ()
    revision_points: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.launch is not None or self.wild or self.shifts)

    def moved(self, steps: int) -> "Disturbances":
        """The same findings in a series that starts so many steps later."""
        return Disturbances(
            self.launch - steps if self.launch is not None and self.launch > steps else None,
            tuple(position - steps for position in self.wild if position >= steps),
            tuple((at - steps, *rest) for at, *rest in self.shifts if at > steps),  # type: ignore[misc]
        )

    def repair(self, values: np.ndarray) -> np.ndarray:
        """Wild values become gaps, and values before a shift are moved to the new level."""
        values = values.copy()
        values[list(self.wild)] = np.nan
        for position, factor, offset in self.shifts:
            values[:position] = values[:position] * factor + offset
        return values


def find_disturbances(
    values: np.ndarray, season: int, year: float | None, explained: Callable[[int], bool]
) -> Disturbances:
    """`year` is a year in steps. `explained` says if a known event accounts for a position."""
    launch, revision_points = _launch(values, season)
    at = np.flatnonzero(~np.isnan(values))
    at = at[at >= (launch or 0)]
    # Until the opening is complete, each new value can change the usual size of a change.
    revision_points += at[: THRESHOLDS.opening_values].tolist()
    if len(at) < THRESHOLDS.min_examined_values:
        return Disturbances(launch, revision_points=tuple(revision_points))
    changes = np.zeros(len(values))
    changes[at[1:]] = np.diff(values[at])
    surprises = _surprises(changes, at, season)
    # The four largest of the opening could be the ways to and from two wild values.
    usual = 2 * np.sort(surprises[: THRESHOLDS.opening_values])[-5]
    # Where most values repeat, as in intermittent demand, a far larger change is still ordinary.
    moving = np.maximum(
        np.cumsum(changes[at] != 0), np.count_nonzero(changes[at[: THRESHOLDS.opening_values]])
    )
    allowance = (
        np.maximum(np.arange(len(at)), len(at[: THRESHOLDS.opening_values]) - 1) / moving.clip(1)
    ) ** 2
    # The first season's ordinary swings look like surprises, and must not raise the bar for good.
    bar = np.where(at - at[0] <= season, np.minimum(surprises, usual), surprises)
    sizes = np.abs(values[at])
    wild: list[np.ndarray] = []
    shifts: list[tuple[int, float, float]] = []
    start, longest = 1, max(THRESHOLDS.max_episode, 2 * season)
    for _ in range(THRESHOLDS.max_jumps):
        before = np.maximum.accumulate(np.append(usual, bar[start:]))[:-1]
        size = np.maximum.accumulate(sizes)[start - 1 : -1].clip(
            np.median(sizes[: THRESHOLDS.opening_values])
        )
        # A flat series has no changes to go by, but a value can still dwarf all before it.
        enormous = (surprises[start:] > THRESHOLDS.jump_value_ratio * size) & (size > 0)
        jumped = (surprises[start:] > THRESHOLDS.jump_ratio * before * allowance[start:]) & (
            before > 0
        )
        if not len(jumps := np.flatnonzero(jumped | enormous)):
            break
        first, usual = start + int(jumps[0]), before[jumps[0]]
        position, ahead = int(at[first]), at[first : first + longest + 1]
        departures = values[ahead] - _carried_on(values, at[:first], ahead, season)
        back = departures / changes[position] < 0.5
        back[0] = False
        run = ahead[: back.argmax()] if back.any() else ahead
        recurrences = _recurrences(changes, position, season, year, wild)
        revision_points += [
            *at[first : first + max(len(run), season, 8) + 1].tolist(),
            *recurrences,
        ]
        start, real = first + 1, bool(recurrences) or explained(position)
        gross = (
            enormous[jumps[0]]
            or surprises[first] > THRESHOLDS.wild_ratio * usual * allowance[first]
        )
        # A new level has lasted, and is steady beside the jump to it.
        steady = len(run) > 1 and surprises[first + 1 : first + 8].max() < surprises[first] / 2
        lasting = len(run) > THRESHOLDS.max_wild_run or (steady and not enormous[jumps[0]])
        if first == 1 and not back.any():
            # Nothing came before the first value, so it is that one which stands apart.
            wild.append(at[:1])
            sizes[0] = 0
        elif lasting and not back.any() and not real:
            shifts.append((position, *_shift(values, position, season)))
        elif gross and not real and len(run) <= THRESHOLDS.max_wild_run:
            wild.append(run)
            sizes[first : first + len(run)] = 0
            start += len(run)
        else:
            wild = [earlier for earlier in wild if earlier[0] not in recurrences]
            start += len(run)
            usual = max(usual, bar[first:start].max())
    positions = tuple(int(position) for run in wild for position in run)
    return Disturbances(launch, positions, tuple(shifts), tuple(sorted(set(revision_points))))


def _surprises(changes: np.ndarray, at: np.ndarray, season: int) -> np.ndarray:
    """The size of the change to each observed value, or less if a recent season had its like."""
    surprises = np.abs(changes)
    # Two seasons, since the last may itself have been disturbed.
    for lag in (season, 2 * season) if season > 1 else ():
        surprises[lag:] = np.minimum(surprises[lag:], np.abs(changes[lag:] - changes[:-lag]))
    # Over a gap, a series may wander as far as a random walk would.
    return surprises[at] / np.sqrt(np.diff(at, prepend=at[0] - 1))


def _carried_on(values: np.ndarray, past: np.ndarray, ahead: np.ndarray, season: int) -> np.ndarray:
    """What the positions `ahead` would hold had the last season of the `past` ones gone on."""
    last = past[-1]
    earlier = ahead - season * -((last - ahead) // season)
    repeated = np.where(earlier >= past[0], values[earlier.clip(0)], np.nan)
    return np.where(np.isnan(repeated), values[last], repeated)


def _launch(values: np.ndarray, season: int) -> tuple[int | None, list[int]]:
    """The first position after leading zeros that are unlike what follows; and revision points."""
    active = np.flatnonzero(np.nan_to_num(values))
    if not len(active) or active[0] < max(THRESHOLDS.min_zeros_before_launch, season + 1):
        return None, []
    first = int(active[0])
    zeros = values[first : first + THRESHOLDS.opening_values] == 0
    unlikely = ((zeros.sum() + 1) / (len(zeros) + 2)) ** min(
        first, THRESHOLDS.opening_values
    ) < 1e-6
    launched = unlikely and len(zeros) >= THRESHOLDS.min_values_after_launch
    return first if launched else None, list(range(first, first + len(zeros)))


def _recurrences(
    changes: np.ndarray, position: int, season: int, year: float | None, wild: list[np.ndarray]
) -> list[int]:
    """Where a jump has its like: a season or a year away, or twice before at a steady interval."""
    ratios = changes / changes[position]
    alike = np.flatnonzero((ratios > 1 / 3) & (ratios < 3))
    apart = np.abs(alike - position)
    # A feast may move by some weeks from year to year.
    yearly = np.abs(apart / year - 1) < 0.1 if year and year > 1 else False
    found = alike[((apart == season) & (season > 1)) | yearly].tolist()
    earlier = [int(run[0]) for run in wild if run[0] in alike]
    for older, newer in pairwise(earlier):
        if abs((position - older) / (position - newer) - 2) < 0.12:
            found += [older, newer]
    return found


def _shift(values: np.ndarray, position: int, season: int) -> tuple[float, float]:
    """The factor and the offset that take the values before a shift to those after it."""
    at = np.flatnonzero(~np.isnan(values[: position + max(season, 8)]))
    past, ahead = at[at < position], at[at >= position]
    # Without a season, a few values say more of the old level than the last one does.
    before = _carried_on(values, past, ahead, season if season > 1 else 3)
    after = values[ahead]
    offset = float((after - before).mean())
    if (before > 0).all() and (after > 0).all():
        factor = float(after.sum() / before.sum())
        if np.abs(after - factor * before).sum() < np.abs(after - before - offset).sum():
            return factor, 0.0
    return 1.0, offset
