"""Reading a linear model's weights as step-wise effects of each series (Hido and Morimura)."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.core.errors import require_number
from lagwise.features.base import Column, mean_column


@dataclass(frozen=True)
class Statement:
    """One effect in a linear model: the weight on a series' mean over a range of lags.

    Args:
        source: The name of the series.
        first_lag: The newest lag of the mean.
        last_lag: The oldest lag of the mean, inclusive.
        weight: The weight on the mean.
        name: Set only for a column that is not a lag, mean or sum, whose weight this then is.
    """

    source: str
    first_lag: int
    last_lag: int
    weight: float
    name: str | None = None

    def __str__(self) -> str:
        name = self.name or mean_column(self.source, self.first_lag, self.last_lag).name
        return f"{name}, weight {self.weight:.3g}"


def decode(
    columns: Sequence[Column], weights: np.ndarray, tolerance: float = 1e-9
) -> list[Statement]:
    """Restate a linear model's weights as weights on means over lag ranges that do not overlap.

    Args:
        columns: The model's inputs.
        weights: The weight of each column, in the data's original units.
        tolerance: A share of each series' largest effect of one lag. Adjacent lags whose effects
            differ by no more are merged, and effects no larger are dropped. The default absorbs
            only rounding error.

    Returns:
        The statements of each series, the newest lags first. Columns that are not lags, means or
        sums come last, with their weights unchanged. Zero weights are left out.
    """
    require_number("tolerance", tolerance, least=0, most=1)
    effects: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    others = []
    for column, weight in zip(columns, map(float, weights), strict=True):
        if weight == 0:
            continue
        if column.aggregate is None:
            others.append(Statement(column.source, column.lag, column.lag, weight, column.name))
            continue
        effect = weight / column.width if column.aggregate == "mean" else weight
        for lag in range(column.lag, column.lag + column.width):
            effects[column.source][lag] += effect
    return [
        Statement(source, run[0], run[-1], sum(by_lag[lag] for lag in run))
        for source, by_lag in effects.items()
        for run in _level_runs(by_lag, tolerance)
    ] + others


def _level_runs(effects: Mapping[int, float], tolerance: float) -> Iterator[list[int]]:
    """Runs of adjacent lags whose effects are equal and not zero."""
    slack = tolerance * max(map(abs, effects.values()))
    run: list[int] = []
    for lag in sorted(lag for lag, effect in effects.items() if abs(effect) > slack):
        if run and (lag > run[-1] + 1 or abs(effects[lag] - effects[run[0]]) > slack):
            yield run
            run = []
        run.append(lag)
    if run:
        yield run
