"""What a selector found for one task."""

from dataclasses import dataclass, field, replace

import numpy as np

from lagwise.records import Record

# Errors closer than this, on the standardised scale, differ by rounding alone.
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Selection(Record, tag="selection"):
    """Columns of the problem's x, the most important first, of which the first `kept` stay.

    Where the selector traces them, entry n of an error path belongs to the first n of `ranking`.
    `sparse` and `best` are the sizes of SISAL's two sets, and `threshold` the error between them.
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
        return self.ranking[: self.kept]

    def widened(self, width: str | None) -> "Selection":
        """The same ranking, cut at "best" or at "all" instead. None leaves it as it is."""
        sizes = {None: self.kept, "best": self.best or self.kept, "all": len(self.ranking)}
        return replace(self, kept=sizes[width])
