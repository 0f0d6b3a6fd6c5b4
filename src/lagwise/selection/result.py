"""What a selector found for one task."""

from dataclasses import dataclass, field, replace

import numpy as np

from lagwise.records import Record

# Errors closer than this, on the standardised scale, differ by rounding alone.
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Selection(Record, tag="selection"):
    """A ranking of one task's candidate inputs, and how many of them are kept.

    Args:
        ranking: Column indices of the problem's x, the most important first.
        kept: How many of the first columns of `ranking` are selected.
        validation_error: Entry n is the standardised MSE with the first n ranked columns. Empty if
            the selector does not compute it.
        training_error: The same on the training rows. SISAL only.
        threshold: The largest validation error that the sparse set may have. SISAL only.
        sparse: The size of the smallest set within `threshold`. SISAL only.
        best: The size of the set of least validation error. SISAL only.
    """

    ranking: np.ndarray
    kept: int
    validation_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    training_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    threshold: float | None = None
    sparse: int | None = None
    best: int | None = None

    @property
    def columns(self) -> np.ndarray:
        """The selected columns, the most important first."""
        return self.ranking[: self.kept]

    def widened(self, width: str | None) -> "Selection":
        """Keep more of the same ranking.

        Args:
            width: "best" for the set of least validation error, "all" for every ranked column, or
                None for no change.

        Returns:
            A copy with `kept` set accordingly.
        """
        sizes = {None: self.kept, "best": self.best or self.kept, "all": len(self.ranking)}
        return replace(self, kept=sizes[width])
