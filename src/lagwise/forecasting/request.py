"""Which numbers a forecast is to give: its point, its intervals and its quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.core.errors import LagwiseError, require_choice, require_number

POINTS = ("median", "mean")
NO_DISTRIBUTION = (
    "Intervals, quantiles and point=mean need validation. Set levels=[] and do without the others, "
    "or fit with recipe.validate=true."
)


@dataclass(frozen=True)
class Request:
    """`levels` are in percent, and `probabilities` between 0 and 1."""

    levels: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()
    point: str = "median"

    @classmethod
    def of(cls, levels: object = (), quantiles: object = (), point: str = "median") -> "Request":
        """From a user's arguments, of which the first two are one number or several."""
        require_choice("point", point, POINTS)
        request = cls(_numbers("levels", levels), _numbers("quantiles", quantiles), point)
        for level in request.levels:
            if not 1 <= level < 100:
                raise LagwiseError(
                    f"levels are percentages from 1 to under 100, as 80; got {level:g}."
                )
        for probability in request.probabilities:
            if not 0 < probability < 1:
                raise LagwiseError(f"quantiles lie between 0 and 1, as 0.9; got {probability:g}.")
        return request

    @cached_property
    def quantiles(self) -> dict[str, float]:
        """The probability of each column after `forecast`."""
        bounds = {
            f"{side}_{level:g}": (100 + reach) / 200
            for level in self.levels
            for side, reach in (("lower", -level), ("upper", level))
        }
        return bounds | {f"quantile_{p:.12g}": p for p in self.probabilities}

    @property
    def only_median(self) -> bool:
        return self.point == "median" and not self.quantiles

    def columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Names the point forecast and the quantiles that follow it in `values`."""
        columns = dict(zip(("forecast", *self.quantiles), values, strict=True))
        # A model's own output need not be the median, and no interval is to leave it out.
        for name in self.quantiles if self.point == "median" else ():
            if not name.startswith("quantile_"):
                outer = np.minimum if name.startswith("lower_") else np.maximum
                columns[name] = outer(columns[name], columns["forecast"])
        return columns


MEDIAN = Request()


def _numbers(name: str, given: object) -> tuple[float, ...]:
    if given is None:
        return ()
    several = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    listed: list = list(given) if several else [given]  # type: ignore[call-overload]
    for number in listed:
        require_number(name, number, least=-np.inf)
    return tuple(dict.fromkeys(float(number) for number in listed))
