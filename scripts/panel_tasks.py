"""The benchmark panel: seven tasks that `panel.json` in the data folder defines, and M4 hourly."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lagwise import load_laser, read_table


@dataclass(frozen=True)
class PanelTask:
    """Fit once on `train` rows, then forecast `horizon` steps after every `stride` further rows."""

    name: str
    table: pd.DataFrame
    time: str | None
    target: str
    known: list[str]
    train: int
    horizon: int
    stride: int
    peer_mae: dict[str, float]

    @property
    def cuts(self) -> range:
        """The number of rows that each forecast has seen."""
        return range(self.train, len(self.table) - self.horizon + 1, self.stride)

    @property
    def truth(self) -> np.ndarray:
        values = self.table[self.target].to_numpy()
        return np.array([values[cut : cut + self.horizon] for cut in self.cuts])


def load_panel(folder: Path) -> dict[str, PanelTask]:
    tasks = {}
    for name, spec in json.loads((folder / "panel.json").read_text()).items():
        table = read_table(folder / spec["file"]) if spec["file"] else load_laser().to_frame()
        time, target, known = spec["time"], spec["target"] or "laser", spec.get("known", [])
        table = table[[*([time] if time else []), target, *known]].iloc[: spec["rows"]]
        sizes = (spec["train"], spec["horizon"], spec["stride"])
        tasks[name] = PanelTask(name, table, time, target, known, *sizes, spec["peer_mae"])
    return tasks
