"""How models train."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lagwise.records import Component


@dataclass(frozen=True)
class Training:
    """With `optimizer` None, each model picks one by the size of its problem.

    `effort` then scales its iterations, for trial fits that only need to be compared.
    """

    optimizer: Component | None = None
    seed: int = 0
    device: str = "cpu"
    precision: int = 32
    effort: float = 1.0
    note: Callable[[str], None] = field(default=lambda message: None, compare=False)
