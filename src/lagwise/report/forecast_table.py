"""The whole forecast, as the page's tables have it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lagwise.report.findings import Findings
from lagwise.report.headers import point_name, spread_columns, time_labels

# The page lists so many rows as plain HTML.
MOST_LISTED = 5000

# A series' id, and a target.
Key = tuple[object, str]


@dataclass(frozen=True, eq=False)
class ForecastTable:
    """`keys` are the forecasts that the page can show, in its order."""

    findings: Findings
    keys: list[Key]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """With no forecast, there are none."""
        forecast = self.findings.forecast
        if forecast is None:
            forecast = self.findings.in_sample.table[["time", "step", "forecast"]].iloc[:0]
        return self.numbered(forecast)

    @cached_property
    def key_numbers(self) -> dict[Key, int]:
        return {key: number for number, key in enumerate(self.keys)}

    def numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that belong to `keys`, indexed and sorted by the number of their key."""
        numbers = self.key_numbers
        ids = table["id"].tolist() if "id" in table else [self.keys[0][0]] * len(table)
        targets = table["target"].tolist() if "target" in table else [self.keys[0][1]] * len(table)
        found = np.array([numbers.get(key, -1) for key in zip(ids, targets, strict=True)], int)
        return table.set_axis(found)[found >= 0].sort_index(kind="stable")

    @cached_property
    def columns(self) -> dict[str, list[str]]:
        """Each header after the time's, with the one or two columns that its cells show."""
        columns = {point_name(self.findings): ["forecast"]} | spread_columns(self.findings)
        return columns if len(self.rows) else {}

    @property
    def numbers(self) -> list[str]:
        return [name for names in self.columns.values() for name in names]

    @property
    def headers(self) -> list[str]:
        return [self.findings.schema.time or "row", *self.columns]

    @cached_property
    def decimals(self) -> np.ndarray:
        """For each key, those that give the spread of its forecast two digits."""
        values = self.rows[self.numbers].astype(float)
        low = values.min(axis=1).groupby(level=0).min().reindex(range(len(self.keys)))
        high = values.max(axis=1).groupby(level=0).max().reindex(range(len(self.keys)))
        size = np.maximum(low.abs(), high.abs())
        spread = (high - low).where(high - low > 1e-9 * size, size).replace(0, 1).fillna(1)
        return (1 - np.floor(np.log10(spread))).clip(0, 20).to_numpy(int)

    def name(self, number: int) -> str:
        id, target = self.keys[number]
        if not self.findings.many:
            return target
        return f"{id}: {target}" if self.findings.schema.targets[1:] else str(id)

    def cells(self, number: int) -> list[list[str]]:
        """Of one key."""
        first, stop = self.rows.index.searchsorted([number, number + 1])
        form, values = f"z,.{self.decimals[number]}f", self._values
        return [
            [
                self._times[row],
                *(
                    " to ".join(format(values[name][row], form) for name in names)
                    for names in self.columns.values()
                ),
            ]
            for row in range(first, stop)
        ]

    def listed(self) -> Iterator[tuple[str, list[list[str]]]]:
        """The name and the cells of as many whole forecasts as fit in `MOST_LISTED` rows."""
        count = self.rows.index[MOST_LISTED] if len(self.rows) > MOST_LISTED else len(self.keys)
        return ((self.name(number), self.cells(number)) for number in range(count))

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {name: self.rows[name].to_numpy() for name in self.numbers}

    @cached_property
    def _times(self) -> np.ndarray:
        codes, times = pd.factorize(self.rows["time"])
        return np.array(time_labels(times), dtype=object)[codes]
