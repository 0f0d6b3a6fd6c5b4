"""Where training runs."""

from dataclasses import dataclass

from lagwise.core.errors import LagwiseError, require_choice, require_integer
from lagwise.core.records import Component


@dataclass(frozen=True)
class Compute(Component, tag="compute"):
    """Where training runs.

    Args:
        accelerator: "cpu", "cuda", "mps", or "auto" for CUDA where there is one and else the CPU.
        precision: The bits of the networks' numbers, 32 or 64.
        jobs: Processes for per-series fits, backtest refits and batches, or -1 for one a core.
        ray: The address of a Ray cluster for that work instead.
    """

    accelerator: str = "cpu"
    precision: int = 32
    jobs: int = 1
    ray: str | None = None

    def check(self) -> None:
        require_choice("trainer.accelerator", self.accelerator, ("cpu", "cuda", "mps", "auto"))
        require_choice("trainer.precision", self.precision, (32, 64))
        if self.jobs != -1:
            require_integer("trainer.jobs", self.jobs)
        if not isinstance(self.ray, str | None):
            raise LagwiseError(f"trainer.ray must be a cluster's address; got {self.ray!r}.")

    def device(self) -> str:
        """The name of torch's device. Raises LagwiseError if this machine lacks it."""
        if self.accelerator == "cpu":
            return "cpu"
        import torch

        available = {
            "cuda": torch.cuda.is_available(),
            "cpu": True,
            # After the CPU, so "auto" never takes it: its kernels vary with torch's release.
            "mps": torch.backends.mps.is_available() and self.precision == 32,
        }
        if self.accelerator == "auto":
            return next(name for name, present in available.items() if present)
        if not available[self.accelerator]:
            raise LagwiseError(
                f"trainer.accelerator={self.accelerator} is not available here at precision "
                f"{self.precision}."
            )
        return self.accelerator
