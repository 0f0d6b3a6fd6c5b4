"""Works through the batches, keeps each one's tables on disk, and joins them at the end."""

import json
import re
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from lagwise.cli.batch_work import BatchWork, Outcome
from lagwise.cli.batches import Batches
from lagwise.data.names import counted
from lagwise.data.reading.parquet import ParquetFiles
from lagwise.data.writing import parquet_bytes
from lagwise.files import write_file
from lagwise.forecasting.joint.totals import joined_shares
from lagwise.runtime.compute import Compute
from lagwise.runtime.monitor import Monitor
from lagwise.runtime.parallel import as_finished
from lagwise.runtime.progress import begin_stage

WARNINGS_FILE = "warnings.csv"
# All that differs between two warnings of one kind: names, counts and dates.
_PARTICULARS = re.compile(r"""(?:'[^']*'|"[^"]*"|[-\d:;,.]+|\b(?:and|at|in|more)\b|s\b|\s)+""")


@dataclass(frozen=True)
class BatchResults:
    """The `folder` has each batch's tables and then, to mark it as done, its outcome."""

    work: BatchWork
    folder: Path
    count: int

    @classmethod
    def of(
        cls, work: BatchWork, batches: Batches, name: str, compute: Compute, monitor: Monitor
    ) -> "BatchResults":
        """Batches that were done under the same `name` are not done again."""
        results = cls(work, batches.folder / name, len(batches.each))
        left = [n for n in range(results.count) if not results._outcome(n).is_file()]
        waiting = [batches.each[n] for n in left]
        finishing = as_finished(work, waiting, compute, monitor, "batches") if left else ()
        for place, (outcome, tables) in finishing:
            for table, content in tables.items():
                write_file(results._part(table, left[place]), content)
            write_file(results._outcome(left[place]), json.dumps(asdict(outcome)))
        return results

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(**json.loads(self._outcome(n).read_text())) for n in range(self.count)]

    @property
    def series(self) -> int:
        return sum(outcome.series for outcome in self.outcomes)

    def write(self, table: str, destination: AbstractContextManager[Path]) -> bool:
        """All batches' rows as one Parquet file. Returns whether there are any."""
        begin_stage(f"writing the {table}")
        parts = self._parts(table)
        if table == "totals" and self._parts("shares") and self._end_together:
            groups = joined_shares(map(pd.read_parquet, self._parts("shares")), self.work.request)
            parts.insert(0, self.folder / "groups.parquet")
            write_file(parts[0], parquet_bytes(groups))
        if parts:
            with destination as temporary:
                ParquetFiles.of({part: {} for part in parts}).write(temporary)
        return bool(parts)

    @cached_property
    def scores(self) -> dict[str, float]:
        """Each score's mean over the series, for the main target; and the count of `series`."""
        sums, counts = pd.Series(dtype=float), pd.Series(dtype=float)
        for part in self._parts("scores"):
            table, target = pd.read_parquet(part), self.work.schema.targets[0]
            table = (table[table["target"] == target] if "target" in table else table).loc[
                :, "mae":
            ]
            sums, counts = (
                sums.add(table.sum(), fill_value=0),
                counts.add(table.count(), fill_value=0),
            )
        means = (sums / counts).dropna().to_dict()
        return means and {"series": int(counts["mae"])} | means

    @property
    def words(self) -> str:
        batches = f"{self.count:,} batch{'es' * (self.count > 1)}"
        return f"{self.series:,} series were forecast, in {batches}."

    @property
    def every_warning(self) -> pd.DataFrame:
        rows = ((n, one) for n, outcome in enumerate(self.outcomes) for one in outcome.warnings)
        return pd.DataFrame(rows, columns=["batch", "warning"])

    @property
    def uneven_ends(self) -> list[str]:
        """A warning, where it matters that each batch takes its own latest time for the table's."""
        if self._end_together or not (self._parts("shares") or self.work.schema.events):
            return []
        lost = ", so there are no totals of several series" * bool(self._parts("shares"))
        return [
            f"The batches do not all end at one time{lost}. Set origin to the time that all series "
            "are to be forecast from."
        ]

    def untold(self, told: Collection[str]) -> list[str]:
        """The first warning of each kind that has not been told, and a count of the rest."""
        kinds, found = {_PARTICULARS.sub(" ", warning) for warning in told}, []
        for warning in (
            others := [w for w in self.every_warning["warning"].unique() if w not in told]
        ):
            if (kind := _PARTICULARS.sub(" ", warning)) not in kinds:
                kinds.add(kind)
                found.append(warning)
        rest = f"{WARNINGS_FILE} lists {counted(len(others) - len(found), 'more warning')}."
        return [*self.uneven_ends, *found, *[rest] * (len(others) > len(found))]

    @property
    def _end_together(self) -> bool:
        return len({outcome.end for outcome in self.outcomes} - {None}) <= 1

    def _outcome(self, batch: int) -> Path:
        return self.folder / f"{batch:03}.json"

    def _part(self, table: str, batch: int) -> Path:
        return self.folder / f"{table}.{batch:03}.parquet"

    def _parts(self, table: str) -> list[Path]:
        return [path for n in range(self.count) if (path := self._part(table, n)).is_file()]
