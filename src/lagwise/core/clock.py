"""Time stamps as ticks: microseconds since 1970, in UTC if they have a time zone."""

import datetime as dt
import zoneinfo
from collections.abc import Iterable

import numpy as np
import pandas as pd

from lagwise.core.errors import LagwiseError
from lagwise.core.frequency import DAY

# One zone for each common daylight-saving rule.
_COMMON_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago",
    "America/Denver", "America/Los_Angeles", "America/Anchorage", "America/Halifax",
    "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "America/Santiago",
    "America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Europe/Moscow",
)  # fmt: skip


def to_ticks(stamps: pd.DatetimeIndex) -> np.ndarray:
    return stamps.to_numpy("datetime64[us]").view(np.int64)


def to_stamps(ticks: np.ndarray, zone: str | dt.tzinfo | None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(np.asarray(ticks, dtype=np.int64).view("datetime64[us]"))
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)


def to_wall(ticks: np.ndarray, zone: str | dt.tzinfo | None) -> np.ndarray:
    """Convert UTC ticks to the zone's local wall-clock time."""
    if zone in (None, "UTC"):
        return ticks
    return to_ticks(to_stamps(ticks, zone).tz_localize(None))


def from_wall(ticks: np.ndarray, zone: str | None) -> np.ndarray:
    """Convert local wall-clock ticks to UTC.

    A time that occurs twice takes its first occurrence, and a skipped time moves forward.
    """
    if zone in (None, "UTC"):
        return ticks
    wall = to_stamps(ticks, None)
    return to_ticks(wall.tz_localize(zone, ambiguous=True, nonexistent="shift_forward"))


def zone_name(stamps: pd.DatetimeIndex) -> str | None:
    """A name for the stamps' zone that a model file can hold and pandas can read back."""
    zone = stamps.tz
    if zone is None:
        return None
    # zoneinfo, pytz and dateutil each keep the name in a place of their own.
    for attribute in ("key", "zone", "_filename"):
        if name := getattr(zone, attribute, None):
            return str(name).rpartition("zoneinfo/")[2]
    if (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    # A zone with rules but no name, such as tzlocal(), is known by its offsets, now and a year on.
    ticks = to_ticks(stamps.dropna())
    ahead = ticks.max() + np.arange(0, 366 * DAY, DAY // 4)
    instants = np.append(ticks[:: max(len(ticks) // 2000, 1)], ahead)
    offsets = to_wall(instants, zone) - instants
    others = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
    return zone_with_offsets(instants, offsets, (*_COMMON_ZONES, *others))


def zone_with_offsets(
    instants: np.ndarray, offsets: np.ndarray, zones: Iterable[str] = _COMMON_ZONES
) -> str:
    """A zone whose clocks had these offsets, so that forecast times get the right ones too.

    Failing that, the newest offset.
    """
    if np.ptp(offsets):
        for zone in zones:
            if all(
                (to_wall(instants[::stride], zone) - instants[::stride] == offsets[::stride]).all()
                for stride in (max(len(instants) // 100, 1), 1)
            ):
                return zone
    return str(dt.timezone(dt.timedelta(microseconds=int(offsets[instants.argmax()]))))


def require_zone(name: object) -> str:
    try:
        pd.Timestamp(0, tz=str(name))
    except (KeyError, ValueError, OSError):
        raise LagwiseError(
            f"data.timezone must be a name such as Europe/Warsaw or UTC; got {name!r}."
        ) from None
    return str(name)


def show_time(tick: float, dated: bool, zone: str | None) -> str:
    """A stamp as messages print it."""
    if not dated:
        return f"{tick:.15g}"
    return str(to_stamps(np.array([tick]), zone)[0]).removesuffix(" 00:00:00")
