"""lagwise's parts for a Lightning `Trainer`: the data, the masks, and a head for each strategy."""

from typing import TYPE_CHECKING

from lagwise.core.lazy import lazy_exports

if TYPE_CHECKING:
    from lagwise.lightning.datamodule import WindowDataModule
    from lagwise.lightning.head import DirectHead, DirRecHead, RecursiveHead
    from lagwise.lightning.preselection import Preselection

__all__ = ["DirRecHead", "DirectHead", "Preselection", "RecursiveHead", "WindowDataModule"]
__getattr__ = lazy_exports(
    __name__,
    {
        "datamodule": ["WindowDataModule"],
        "head": ["DirectHead", "DirRecHead", "RecursiveHead"],
        "preselection": ["Preselection"],
    },
)
