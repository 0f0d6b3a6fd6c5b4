"""The days on which a business is closed, as against those whose rows were lost."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lagwise.core.clock import to_stamps
from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY, Frequency
from lagwise.core.records import Record
from lagwise.data.grid import EVERY_DAY, working_days
from lagwise.data.rows import Rows, observed_times

# It takes so many holidays with no row to tell a country by, among the newest working days.
_MIN_HOLIDAYS, _NEWEST = 3, 1000


@dataclass(frozen=True)
class ClosedDays(Record, tag="closed_days"):
    """Those that add nothing to a sum, if they have no row."""

    dates: tuple[int, ...] = ()  # of every year: 25 December is 1225
    country: str | None = None  # or an exchange: its holidays are closed too
    region: str | None = None

    def among(self, days: pd.DatetimeIndex) -> np.ndarray:
        from holidays import country_holidays

        years = days.year.unique().tolist()
        holidays = country_holidays(self.country, self.region, years) if self.country else ()
        return _dates_in_year(days).isin(self.dates) | days.isin(pd.to_datetime([*holidays]))


def closed_days(series: list[Rows], rate: Frequency, country: str | None, ask: bool) -> ClosedDays:
    """From the days with no row. To `ask` is to raise if any other of them may be closed too."""
    seen = np.unique(observed_times(series).wall // DAY)
    if not len(seen):
        return ClosedDays()
    workdays, span = working_days(seen), np.arange(seen[0], seen[-1] + 1)
    span = span[np.is_busday(span.astype("datetime64[D]"), workdays or EVERY_DAY)]
    days, absent = to_stamps(span * DAY, None), ~np.isin(span, seen)
    dates = _dates_in_year(days)
    yearly = dates[dates.duplicated()].difference(dates[~absent])
    found = ClosedDays(tuple(yearly))
    if workdays and absent.any():
        found = _with_holidays(found, days[-_NEWEST:], absent[-_NEWEST:], country)
    closed = found.among(days[absent])
    if ask and not closed.all() and (closed.any() or rate.unit == "workday"):
        raise LagwiseError(
            f"Set data.events=true if days with no row, such as {days[absent][~closed].date[0]}, "
            "were closed, or data.events=false if their rows were lost. If they are public "
            "holidays, set data.country."
        )
    return found


def _dates_in_year(days: pd.DatetimeIndex) -> pd.Index:
    return 100 * days.month + days.day


def _with_holidays(
    closed: ClosedDays, days: pd.DatetimeIndex, absent: np.ndarray, country: str | None
) -> ClosedDays:
    """The holidays that agree best with the `absent` days, in that `country` or in any."""
    from holidays import list_supported_countries, list_supported_financial

    def agreement(code: str, region: str | None = None) -> int:
        return np.where(absent, 1, -1) @ ClosedDays((), code, region).among(days)

    regions = list_supported_countries(False) | list_supported_financial(False)
    code = country.partition("-")[0] if country else max(regions, key=agreement)
    region = max([None, *regions.get(code, ())], key=partial(agreement, code))
    is_sure = country or agreement(code, region) >= _MIN_HOLIDAYS
    return ClosedDays(closed.dates, code, region) if is_sure else closed
