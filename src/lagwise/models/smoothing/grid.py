"""The settings that the local models average over, which a model file stores."""

from dataclasses import dataclass

from lagwise.core.records import Record


@dataclass(frozen=True)
class Grid(Record, tag="smoothing.grid"):
    """The trends that are averaged, each at every alpha, and how they are weighed.

    Attributes:
        trends: For each, the share of the level's correction that goes into the slope, the slope's
            decay, and the count of parameters. The first is no trend.
        power: Errors count by this power of their size, which is 1 or 2.
        memory: Each error counts for this share of the one after it.
        half_life: The steps over which a value's weight in the starting slope, or drift, halves.
        box_cox_floor: Positive values are first raised to a power between this and 1.
        robust: Whether a value far from the others at its time of the season counts for less.
    """

    trends: tuple[tuple[float, float, int], ...]
    power: int
    memory: float
    half_life: float
    box_cox_floor: float = 1.0
    robust: bool = False


# The newer values count for more, so that a trend which has ended is soon let go.
GRID = Grid(
    ((0.0, 0.0, 2), (0.0, 1.0, 3), (0.06, 0.98, 4), (0.2, 0.92, 4), (0.5, 0.85, 4), (0.2, 0.98, 4)),
    power=1,
    memory=0.98,
    half_life=16.0,
    box_cox_floor=0.5,
    robust=True,
)
