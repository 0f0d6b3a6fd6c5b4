"""Finds what in a series' past is no guide to its future.

At each jump, the earlier series is carried on as over a gap, and the departure from that path is
followed. If it comes back, its values are set aside, as wild values or as an episode. If it lasts,
it is a shift of level. If it is too new to tell, it is set aside. In both cases the other level
stays possible for a time. A jump that a known event explains, or that recurs, is left as it is.
Leading zeros may be the time before a launch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from lagwise.core.records import Record
from lagwise.data import gaps
from lagwise.data.jumps import Jump, JumpRules, Jumps, find_jumps, never_falls


@dataclass(frozen=True)
class DisturbanceRules(JumpRules, tag="rules.disturbances"):
    """What a jump is taken for. A model keeps the rules that it was fitted under."""

    # A series with fewer values is not examined.
    min_examined_values: int = 10
    # A series with more jumps is made of them, and is examined no further.
    max_jumps: int = 200
    # The path of an undisturbed series is estimated from so many earlier seasons.
    gap_repeats: int = gaps.REPEATS
    # A departure has ended once it is below this share of its depth.
    departure_share: float = 1 / 3
    # A wild value needs this many times the largest change,
    wild_ratio: float = 5.0
    # and a run of them that is as long as an episode this many times.
    wild_run_ratio: float = 25.0
    # Such a run has at most so many values.
    max_wild_run: int = 7
    # An episode has at most so many, or two seasons; and never more than a year.
    max_episode: int = 60
    # Zeros at the end are an outage for so many days, and after that the end of the series.
    max_outage_days: int = 7
    # A yearly event may move by this share of a year.
    moving_feast_years: float = 0.1
    # A known column explains a jump where it moves by this many times its mean change.
    event_ratio: float = 3.0
    # A launch needs so many zeros before it,
    min_zeros_before_launch: int = 6
    # and so many values after it.
    min_values_after_launch: int = 8
    # Among many series that were seen to be launched, any leading zeros will do.
    launches: bool = False
    # The greatest value is a ceiling if the series has risen to it so many times,
    min_ceiling_hits: int = 4
    # and if it is commoner than so many of the next greatest together.
    below_ceiling: int = 3


@dataclass(frozen=True)
class PossibleShift(Record, tag="possible_shift"):
    """The level that is not forecast: the values times `factor`, plus any one of `offsets`.

    Attributes:
        since: The position of the jump.
        half_life: The chance that the jump will pass halves in so many steps.
        back: Whether the new level is forecast, so that this is the way back to the old one.
        least_chance: That of a new level, however young.
    """

    factor: float
    offsets: tuple[float, ...]
    since: int = 0
    half_life: float = np.inf
    back: bool = False
    least_chance: float = 0.25

    def chance(self, newest: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """That it holds so many `steps` after the `newest` positions. It is never the likelier."""
        age = newest + 1 - self.since
        passing = 0.5 ** (age / self.half_life)
        # What passes is as likely to end within its age as later.
        ended = passing * steps / (age + steps)
        return np.minimum(ended if self.back else (1 - passing).clip(self.least_chance), 0.5)


@dataclass(frozen=True)
class Disturbances(Record, tag="disturbances"):
    """Positions in one target.

    Attributes:
        launch: The first after the zeros before a launch.
        wild: Those of wild values.
        shifts: Each with a factor and an offset, which take earlier values to the new level.
        episodes: The first of each, and the one after its last.
        possible_shift: If the newest jump has not come back, what else may come of it.
        settled: Any history that reaches this position has the same findings.
    """

    launch: int | None = None
    wild: tuple[int, ...] = ()
    shifts: tuple[tuple[int, float, float], ...] = ()
    episodes: tuple[tuple[int, int], ...] = ()
    possible_shift: PossibleShift | None = None
    settled: int = 0

    def __bool__(self) -> bool:
        return bool(self.launch is not None or self.wild or self.shifts or self.episodes)

    def moved(self, steps: int) -> "Disturbances":
        """The same findings in a series that starts so many steps later."""
        return Disturbances(
            self.launch - steps if self.launch is not None and self.launch > steps else None,
            tuple(position - steps for position in self.wild if position >= steps),
            tuple((at - steps, factor, offset) for at, factor, offset in self.shifts if at > steps),
            tuple(
                (max(start - steps, 0), stop - steps)
                for start, stop in self.episodes
                if stop > steps
            ),
            (shift := self.possible_shift) and replace(shift, since=shift.since - steps),
            max(self.settled - steps, 0),
        )

    def revised(
        self, before: "Disturbances", after: "Disturbances", corrected: set[int]
    ) -> "Disturbances":
        """These findings of a whole history, changed as new rows changed those of its end alone.

        The end alone cannot tell as well what is usual, so only that change is taken from it. A
        finding about `corrected` positions stands only if it is made again.
        """

        def merged(field: str, span: Callable[[Any], range]) -> tuple:
            held, old, new = (set(getattr(findings, field)) for findings in (self, before, after))
            withdrawn = {span(finding).start for finding in old ^ new}
            standing = {
                finding
                for finding in held
                if span(finding).start not in withdrawn
                and (finding in new or corrected.isdisjoint(span(finding)))
            }
            return tuple(sorted(standing | (new - old)))

        return Disturbances(
            self.launch if before.launch == after.launch else after.launch,
            merged("wild", lambda at: range(at, at + 1)),
            merged("shifts", lambda shift: range(shift[0], shift[0] + 1)),
            merged("episodes", lambda episode: range(*episode)),
            after.possible_shift,
            max(self.settled, after.settled),
        )

    def with_gaps(self, values: np.ndarray) -> np.ndarray:
        """With a gap for each wild value and episode."""
        values = values.copy()
        values[list(self.wild)] = np.nan
        for start, stop in self.episodes:
            values[start:stop] = np.nan
        return values

    def repair(self, values: np.ndarray) -> np.ndarray:
        """With those gaps, and with the values before a shift moved to the new level."""
        values = self.with_gaps(values)
        for position, factor, offset in self.shifts:
            values[:position] = values[:position] * factor + offset
        return values


def find_disturbances(
    parts: Sequence[np.ndarray],
    seasons: tuple[int, ...],
    year: float | None,
    explained: Sequence[Callable[[int], bool]],
    rules: DisturbanceRules,
) -> list[Disturbances]:
    """Of each series' values. `year` is a year in steps.

    For each series, `explained` says if a known event begins at a position.
    """
    found, searched = [], []
    for number, values in enumerate(parts):
        launch, settled = _launch(values, min(seasons, default=1), rules)
        at = np.flatnonzero(~np.isnan(values))
        at = at[at >= (launch or 0)]
        # Until the opening is complete, each new value can change the usual size of a change.
        found.append(
            Disturbances(launch, settled=max([settled, *at[: rules.opening_values].tolist()]))
        )
        if len(at) >= rules.min_examined_values:
            searched.append((number, int(at[0])))
    tails = [parts[number][first:] for number, first in searched]
    for place, jumps in find_jumps(tails, seasons, rules):
        number, first = searched[place]
        later = _Search(
            tails[place], first, jumps, seasons, year, explained[number], rules
        ).findings()
        settled = max(found[number].settled, later.settled)
        found[number] = replace(later, launch=found[number].launch, settled=settled)
    return found


def ceilings(recent: np.ndarray, rules: DisturbanceRules) -> np.ndarray:
    """As a column: the greatest of each line if its values pile up there, and else infinity."""
    descending = -np.sort(-recent)
    top = descending[:, :1]
    ranks = (np.diff(descending, prepend=top) < 0).cumsum(axis=1)
    at_top, near = recent == top, (ranks <= rules.below_ceiling).sum(axis=1)
    piled = near < np.minimum(2 * at_top.sum(axis=1), recent.shape[1])
    hits = (at_top[:, 1:] & (recent[:, :-1] < top)).sum(axis=1)
    return np.where((piled & (hits >= rules.min_ceiling_hits))[:, None], top, np.inf)


class _Departure(NamedTuple):
    """The observed positions that lie away from the path, and the first after them, if any."""

    run: np.ndarray
    back: int | None
    depth: float
    wild: bool = False


class _Search:
    """One walk through a series' `values` from its position `first` on, which is observed."""

    def __init__(
        self,
        values: np.ndarray,
        first: int,
        jumps: Jumps,
        seasons: tuple[int, ...],
        year: float | None,
        explained: Callable[[int], bool],
        rules: DisturbanceRules,
    ) -> None:
        self.values, self.seasons, self.explained, self.rules = values, seasons, explained, rules
        self.season, self.year = min(seasons, default=1), year if year and year > 1 else None
        self.first, self.jumps, self.observed = first, jumps, np.flatnonzero(~np.isnan(values))
        longest = min(max(rules.max_episode, 2 * max(seasons, default=1)), year or np.inf)
        self.longest = int(max(longest, rules.max_wild_run))
        outage = rules.max_outage_days * (year / 365 if year else 1)
        self.longest_outage = int(max(outage, rules.min_lasting_values))
        self.aside: list[_Departure] = []
        self.shifts: list[tuple[int, float, float]] = []
        self.possible_shift: PossibleShift | None = None
        self.settled = 0

    def findings(self) -> Disturbances:
        for jump in islice(self.jumps, self.rules.max_jumps):
            start = jump.position + 1 - jump.span
            # An episode may have begun gently, a little before its jump.
            repaired = [aside.back or 0 for aside in self.aside] + [at for at, *_ in self.shifts]
            onset = max(start - self.rules.min_lasting_values, 0, *repaired) + 1
            departure = self._departure(jump, min(onset, start))
            if not departure or departure.back is None or departure.run[0] >= start:
                departure = self._departure(jump, start)
            if departure:
                self._judge(jump, departure)
        return self._found().moved(-self.first)

    def _found(self) -> Disturbances:
        return Disturbances(
            None,
            tuple(int(at) for departure in self.aside if departure.wild for at in departure.run),
            tuple(self.shifts),
            tuple(
                (int(departure.run[0]), int(departure.run[-1]) + 1)
                for departure in self.aside
                if not departure.wild
            ),
            self.possible_shift,
            self.settled,
        )

    def _reaches(self, position: float) -> bool:
        """Whether the series reaches a position. If so, a shorter one may have other findings."""
        reached = position < len(self.values)
        if reached:
            self.settled = max(self.settled, int(position))
        return reached

    def _depends_on(self, position: float) -> None:
        """Note that each value up to this position can change the findings."""
        self._reaches(min(position, len(self.values) - 1))

    def _path(self, start: int, positions: np.ndarray) -> np.ndarray:
        """What these would hold had the repaired values before `start` gone on."""
        past = self._found().repair(self.values)[:start]
        oldest = gaps.first_read(~np.isnan(past), self.seasons, self.rules.gap_repeats)
        carried = np.append(past[oldest:], np.full(positions[-1] + 1 - start, np.nan))
        return gaps.filled(carried, self.seasons, self.rules.gap_repeats)[positions - oldest]

    def _departure(self, jump: Jump, start: int) -> _Departure | None:
        """How the series leaves the path of its values before `start`. None if that jumps too."""
        self._depends_on(jump.position)
        ended = self.rules.departure_share
        later = self.observed[np.searchsorted(self.observed, start) :]
        trigger = int(np.searchsorted(later, jump.position))
        # Zeros are followed to their end, however far off that is.
        zeros = int(np.argmax(np.append(self.values[later[trigger:]], 1) != 0))
        ahead = later[: trigger + max(self.longest, zeros) + jump.span]
        departures = self.values[ahead] - self._path(start, ahead)
        if not (depth := departures[trigger]) / jump.size > ended:
            return None
        shares = departures / depth
        near = (shares < ended) & ((self.values[ahead] != 0) | (not zeros))
        first = np.flatnonzero(near[:trigger]).max(initial=-1) + 1
        # It is back once the mean of a whole span is.
        means = np.convolve(shares, np.ones(jump.span) / jump.span)[jump.span - 1 : len(shares)]
        back = near[: len(means)] & (means < ended)
        back[: trigger + 1] = False
        if not back.any():
            return _Departure(ahead[first:], None, depth)
        stop = int(back.argmax())
        self._depends_on(ahead[stop + jump.span - 1])
        return _Departure(ahead[first:stop], int(ahead[stop]), depth)

    def _judge(self, jump: Jump, departure: _Departure) -> None:
        run, back, rules = departure.run, departure.back, self.rules
        start, zeros, plausible = int(run[0]), not self.values[run].any(), jump.ratio < np.inf
        if back is None:
            if jump.span > 1:
                return  # A gradual change that lasts is a trend, which the models follow.
            self._depends_on(run[: max(self.season, rules.max_wild_run) + 1][-1])
            if start == self.observed[1]:
                # Nothing came before the first value, so it is that one which stands apart.
                self._set_aside(_Departure(self.observed[:1], start, -departure.depth, wild=True))
                return
            if plausible and never_falls([self.values[: start + 1]], rules.min_rises):
                falls = self.observed[1:][np.diff(self.values[self.observed]) < 0]
                if not self._reaches(min(falls, default=np.inf)):
                    return  # A running total keeps all that it has gained.
        begun = range(max(start - (jump.span > 1), 1), jump.position + 1)
        if self._recurs(jump, departure) or any(self.explained(self.first + at) for at in begun):
            self.jumps.skip(back or start)
            return
        short = len(run) <= rules.max_wild_run
        lasting = len(run) >= rules.min_lasting_values
        least = rules.wild_run_ratio if lasting else 0 if zeros else rules.wild_ratio
        wild = short and jump.span == 1 and jump.ratio > least
        departure = departure._replace(wild=wild)
        if back is not None:
            if wild or (len(run) > 1 and self._had_time_to_recur(start, back)):
                self._set_aside(departure)
            self.jumps.skip(back)
            return
        # A new level is steady beside the jump to it.
        wobble = np.abs(self.jumps.surprises[1][run[1 : rules.max_wild_run + 1]])
        steady = len(run) > 1 and wobble.max() < abs(jump.size) / 2 and plausible
        if zeros:
            shifted = self._reaches(start + self.longest_outage)
        else:
            shifted = not short or (steady and lasting)
        factor, offset = (0.0, 0.0) if zeros else self._shift(run)
        possible = PossibleShift(factor, (offset,), start, self.longest_outage, shifted)
        if shifted:
            if zeros:
                # Zeros keep nothing of the old level, so its last values stand for it.
                old = self._found().repair(self.values)[:start]
                offsets = old[~np.isnan(old)][-rules.gap_repeats * self.longest_outage :].tolist()
                self.possible_shift = replace(possible, offsets=tuple(offsets))
            else:
                self.possible_shift = replace(
                    possible, factor=1 / factor, offsets=(-offset / factor,)
                )
            self.shifts.append((start, factor, offset))
            self.jumps.set_aside(start, start)
        elif steady or zeros or jump.ratio > rules.wild_ratio:
            self._set_aside(departure)
            self.possible_shift = possible if plausible else None

    def _set_aside(self, departure: _Departure) -> None:
        self.aside.append(departure)
        self.jumps.set_aside(departure.run[0], departure.back or len(self.values))

    def _shift(self, run: np.ndarray) -> tuple[float, float]:
        """The factor and the offset that take the values before a run to those in it."""
        ahead = run[: max(self.season, self.rules.max_wild_run + 1)]
        before, after = self._path(run[0], ahead), self.values[ahead]
        offset = float((after - before).mean())
        if (before > 0).all() and (after > 0).all():
            factor = float(after.sum() / before.sum())
            if np.abs(after - factor * before).sum() < np.abs(after - before - offset).sum():
                return factor, 0.0
        return 1.0, offset

    def _recurs(self, jump: Jump, departure: _Departure) -> bool:
        """Whether it has its like a season or a year away, or twice before at a steady interval."""

        def alike(sizes: np.ndarray | float, size: float) -> np.ndarray:
            return np.abs(np.log(np.clip(sizes / size, 1e-9, None))) < np.log(self.rules.jump_ratio)

        changes, at = self.jumps.changes[jump.span], jump.position
        others = at + np.outer((-1, 1), self.seasons).ravel().astype(int)
        others = others[(others > 0) & (others < len(self.values))]
        likes = others[alike(changes[others] - (changes[at] - jump.size), jump.size)]
        if self.year:
            others = np.flatnonzero(alike(self.jumps.surprises[jump.span], jump.size))
            # In the first of many seasons a year, ordinary swings still look like surprises.
            others = others[(others > self.season + 2 * jump.span) | (2 * self.season > self.year)]
            apart = np.abs(others - at) / self.year
            likes = np.append(likes, others[np.abs(apart - 1) < self.rules.moving_feast_years])
        if not self.values[at]:
            likes = likes[self.values[likes] == 0]
        if len(likes):
            return self._reaches(likes.min())
        start = departure.run[0]
        earlier = [aside.run[0] for aside in self.aside if alike(aside.depth, departure.depth)]
        steady = [(a, b) for a, b in pairwise(earlier) if abs((start - a) / (start - b) - 2) < 0.12]
        self.aside = [aside for aside in self.aside if aside.run[0] not in np.ravel(steady)]
        return bool(steady)

    def _had_time_to_recur(self, start: int, stop: int) -> bool:
        """Whether the series shows that time of each season, and of the year, once more."""
        cycles: list[float] = [*self.seasons]
        # Under a year of history, no model expects anything a year later.
        if self.year and self._reaches(self.year):
            cycles.append(self.year)
        return all(start > cycle or self._reaches(stop + cycle) for cycle in cycles)


def _launch(values: np.ndarray, season: int, rules: DisturbanceRules) -> tuple[int | None, int]:
    """The first position after leading zeros unlike what follows; and the last one that tells."""
    first = int(np.append(abs(values) > 0, False).argmax())
    if rules.launches:
        return first or None, first
    if first < max(rules.min_zeros_before_launch, season + 1):
        return None, 0
    zeros = values[first : first + rules.opening_values] == 0
    chance = ((zeros.sum() + 1) / (len(zeros) + 2)) ** min(first, rules.opening_values)
    launched = chance < 1e-6 and len(zeros) >= rules.min_values_after_launch
    return first if launched else None, first + len(zeros) - 1
