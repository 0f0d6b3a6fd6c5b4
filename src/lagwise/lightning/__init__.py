"""lagwise's parts for a Lightning `Trainer`: the data, the masks, and a head for each strategy."""

from lagwise.lightning.datamodule import WindowDataModule
from lagwise.lightning.head import DirectHead, DirRecHead, QuantileHead, RecursiveHead
from lagwise.lightning.preselection import Preselection

__all__ = [
    "DirRecHead",
    "DirectHead",
    "Preselection",
    "QuantileHead",
    "RecursiveHead",
    "WindowDataModule",
]
