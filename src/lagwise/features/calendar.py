"""Calendar inputs that fit the frequency."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.core.frequency import Frequency
from lagwise.features.base import Column
from lagwise.features.reader import LocalScales, Reader, Section

SOURCE = "calendar"
HOUR, DAY, YEAR = 3600.0, 86400.0, 365.2425 * 86400.0
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
DAY_OF_WEEK = "day of week"
CYCLES = {HOUR: "time of hour", DAY: "time of day", YEAR: "time of year"}
# The first of January 1970 was a Thursday.
EPOCH_WEEKDAY = 3


def steps_in_year(frequency: Frequency) -> float | None:
    if not frequency.seconds:
        return None
    open_days = frequency.workdays.count("1") / 7 if frequency.unit == "workday" else 1
    return YEAR / frequency.seconds * open_days


def cycles_for(step_seconds: float, rows: int) -> Iterator[tuple[float, int]]:
    """Each cycle that the data samples finely and long enough: its length and harmonics."""
    span = step_seconds * rows
    if step_seconds <= 300 and span >= 3 * HOUR:
        yield HOUR, 1
    if step_seconds < DAY and span >= 2 * DAY:
        yield DAY, int(np.clip(DAY / step_seconds // 2, 1, 3))
    # Enough that a whole year lies before the last validation fold.
    if step_seconds <= YEAR / 3.5 and span >= 1.25 * YEAR:
        # Finer waves need more years, or they would learn one year's weather.
        yield YEAR, int(np.clip((span / YEAR + 4.1) // 3, 1, 8))


@dataclass(frozen=True, eq=False)
class Calendar(Section, tag="section.calendar"):
    """Waves, each a `period` in seconds and a `phase`; then each weekday at each of `steps`.

    Waves are read at step 1 and serve every step, since a wave at another step is a fixed mix of
    the same sine and cosine.
    """

    period: np.ndarray
    phase: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, step_seconds: float, rows: int, steps: Sequence[int]) -> "Calendar":
        waves = [
            (f"{CYCLES[period]} ({wave} {harmonic})", period / harmonic, phase)
            for period, harmonics in cycles_for(step_seconds, rows)
            for harmonic in range(1, harmonics + 1)
            for wave, phase in (("sine", 0.0), ("cosine", 0.25))
            # At two samples a period or fewer, a wave is only the jitter of the calendar.
            if period / harmonic > 2.1 * step_seconds
        ]
        weekly = step_seconds < 2 * DAY and step_seconds * rows >= 21 * DAY
        steps = steps if weekly else []
        names = [name for name, _, _ in waves]
        names += [f"{day} at step {step}" for step in steps for day in WEEKDAYS]
        return cls(
            tuple(Column(name, SOURCE, 0) for name in names),
            np.array([period for _, period, _ in waves]),
            np.array([phase for _, _, phase in waves]),
            np.array(steps, dtype=int),
        )

    @property
    def cycles(self) -> list[str]:
        """The cycle that each column describes, such as "time of day"."""
        waves = [CYCLES[min(n for n in CYCLES if n >= period)] for period in self.period]
        return waves + [DAY_OF_WEEK] * (len(self.columns) - len(waves))

    def for_step(self, step: int, seasons: Sequence[int]) -> np.ndarray:
        wanted = np.append(np.ones(len(self.period), bool), np.repeat(self.steps == step, 7))
        return np.flatnonzero(wanted)

    def read(self, reader: Reader, scales: LocalScales, keep: np.ndarray) -> np.ndarray:
        waves = keep[keep < len(self.period)]
        place, weekday = np.divmod(keep[len(waves) :] - len(self.period), 7)
        # Many series share their times, so each is worked out once.
        origins, numbers = reader.panel.distinct_times(reader.origins)
        positions = origins.position[:, None] + reader.shift + np.append(1, self.steps)
        seconds = reader.panel.clock(origins, positions)
        turns = seconds[:, :1] % self.period[waves] / self.period[waves] + self.phase[waves]
        days = ((seconds[:, 1:] // DAY).astype(int) + EPOCH_WEEKDAY) % 7
        values = np.hstack([np.sin(2 * np.pi * turns), days[:, place] == weekday])[numbers]
        if reader.panel.hidden:
            values[:, np.isin(self.cycles, list(reader.panel.hidden))[keep]] = np.nan
        return values
