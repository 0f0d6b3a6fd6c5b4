"""What surrounds a forecaster's model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lagwise.data.limits import MAX_LAGS
from lagwise.design.level import LEVELS, TRANSFORMS
from lagwise.errors import (
    LagwiseError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from lagwise.records import Component


@dataclass(frozen=True)
class Recipe(Component, tag="recipe"):
    """What surrounds the model. Each "auto" is settled by validation.

    Args:
        level: How the target is made relative to its recent values: "none", "subtract" (their
            mean), "divide" (also by their mean) or "standardise" (by their typical change).
        transform: "none"; "sqrt" to model the target's square root; or "log" for its logarithm,
            and those of the positive known columns.
        blend: Whether to average the model with a linear one and a baseline.
        plain_lags: If false, only features, the calendar and future values are candidates.
        calendar: Whether the time of day, the weekday and the time of year are inputs.
        nonnegative: Whether a target that was never negative gets no negative forecast.
        validate: If false, there is one fit, with the first choice of each "auto".
        windows: How far back single columns are read, in their own steps.
        max_rows: The most training windows, drawn at random. None allows 100,000.
        bounds: The least and the greatest value of forecasts and intervals. Either may be None.
        robust: Whether wild values, shifts of level and zeros before a launch are set aside, and
            inputs far outside training's are cut off. "auto" follows `validate`.
        prune: Whether to keep only as many inputs as validate practically as well as all that were
            selected. "auto" does so after SISAL with `keep="auto"`.
    """

    level: str = "auto"
    transform: str = "auto"
    blend: bool | str = "auto"
    plain_lags: bool = True
    calendar: bool | str = "auto"
    nonnegative: bool = True
    validate: bool = True
    windows: dict[str, int] | None = None
    max_rows: int | None = None
    bounds: Sequence[float | None] | None = None
    robust: bool | str = "auto"
    prune: bool | str = "auto"

    def check(self) -> None:
        require_choice("recipe.level", self.level, ("auto", *LEVELS))
        require_choice("recipe.transform", self.transform, ("auto", *TRANSFORMS))
        for name in ("blend", "calendar", "robust", "prune"):
            require_choice(f"recipe.{name}", getattr(self, name), ("auto", True, False))
        if self.bounds is not None:
            _check_bounds(self.bounds)
        for name in ("plain_lags", "nonnegative", "validate"):
            require_flag(f"recipe.{name}", getattr(self, name))
        if not isinstance(self.windows, dict | None):
            raise LagwiseError(f"recipe.windows maps columns to lengths; got {self.windows!r}.")
        for name, length in (self.windows or {}).items():
            require_integer(f"recipe.windows.{name}", length, most=MAX_LAGS)
        if self.max_rows is not None:
            require_integer("recipe.max_rows", self.max_rows, 10)


def _check_bounds(bounds: object) -> None:
    if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise LagwiseError(f"recipe.bounds is a pair such as [0,100] or [0,null]; got {bounds!r}.")
    for bound, open_end in zip(bounds, (-math.inf, math.inf), strict=True):
        if bound not in (None, open_end):
            require_number("Each of recipe.bounds", bound, least=-math.inf)
    if None not in bounds and bounds[0] >= bounds[1]:
        raise LagwiseError(f"recipe.bounds must give the lower bound first; got {list(bounds)}.")
