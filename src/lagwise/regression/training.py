"""How models train."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lagwise.notices import Notice
from lagwise.records import Component


@dataclass(frozen=True)
class Training:
    """What a forecaster tells a model or a selector about how to train.

    Attributes:
        optimizer: With None, each model picks one by the size of its problem.
        seed: Seeds all that is drawn at random.
        device: Where torch trains.
        precision: The bits of torch's numbers.
        effort: Scales a picked optimiser's iterations, for fits that are only compared.
        rows: The rows of the final fit. Settings that go by size use these in every fold, so that
            the model that is validated is the one that is saved. None takes the problem's own.
        note: Takes a warning for the user.
        defaults: Whether a forecaster chooses the window and validates what is selected from it.
        weight: What the model counts for in an ensemble's forecast, or 0 before that is known. On
            many rows, only one that counts for much is worth the time of further restarts.
    """

    optimizer: Component | None = None
    seed: int = 0
    device: str = "cpu"
    precision: int = 32
    effort: float = 1.0
    note: Callable[[Notice], None] = field(default=lambda message: None, compare=False, repr=False)
    rows: int | None = None
    defaults: bool = False
    weight: float = 0.0
