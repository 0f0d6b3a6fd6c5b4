"""Reading a linear model's weights as step-wise effects of each series (Hido and Morimura)."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagwise.errors import require_number
from lagwise.features.base import Column, mean_column


@dataclass(frozen=True)
class Statement:
    """The weight of a source's mean over some lags, or of another kind of column, called `name`."""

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
    """Restate `weights`, in the user's units, as means over stretches that do not overlap.

    Adjacent lags merge when their effects differ by at most `tolerance` times the source's largest
    effect, and effects that small are dropped. The default absorbs only rounding error. Columns
    that are not lags, means or sums come last, unchanged.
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
