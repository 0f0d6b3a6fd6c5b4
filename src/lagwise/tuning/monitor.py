"""How a caller watches training, and where training keeps its checkpoints."""

from pathlib import Path


class Monitor:
    """Does nothing. Subclass it to show progress; set `checkpoints` to make a fit resumable.

    A fit with the same data and settings goes on from whatever it finds in that folder.
    """

    def __init__(self, checkpoints: Path | None = None, checkpoint_seconds: float = 10.0) -> None:
        self.checkpoints = checkpoints
        self.checkpoint_seconds = checkpoint_seconds

    def on_stage(self, name: str) -> None:
        """A stage begins, such as "validating" or "training"."""

    def on_round(self, loss: float, progress: float) -> None:
        """A population ended a round, with this median training loss and share of its work done."""
