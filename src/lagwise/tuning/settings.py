"""A forecaster's settings beyond its selector, model and optimiser."""

from dataclasses import dataclass

from lagwise.data.limits import MAX_LAGS
from lagwise.errors import LagwiseError, require_choice, require_flag, require_integer
from lagwise.features.level import LEVELS
from lagwise.records import Component


@dataclass(frozen=True)
class Recipe(Component, tag="recipe"):
    """What surrounds the model. Each "auto" is settled by validation; see docs/configuration.md."""

    level: str = "auto"
    transform: str = "auto"
    blend: bool | str = "auto"
    plain_lags: bool = True
    calendar: bool | str = "auto"
    nonnegative: bool = True
    validate: bool = True
    windows: dict[str, int] | None = None
    max_rows: int | None = None

    def check(self) -> None:
        require_choice("recipe.level", self.level, ("auto", *LEVELS))
        require_choice("recipe.transform", self.transform, ("auto", "none", "sqrt"))
        require_choice("recipe.blend", self.blend, ("auto", True, False))
        require_choice("recipe.calendar", self.calendar, ("auto", True, False))
        for name in ("plain_lags", "nonnegative", "validate"):
            require_flag(f"recipe.{name}", getattr(self, name))
        if not isinstance(self.windows, dict | None):
            raise LagwiseError(f"recipe.windows maps columns to lengths; got {self.windows!r}.")
        for name, length in (self.windows or {}).items():
            require_integer(f"recipe.windows.{name}", length, most=MAX_LAGS)
        if self.max_rows is not None:
            require_integer("recipe.max_rows", self.max_rows, 10)


@dataclass(frozen=True)
class Compute(Component, tag="compute"):
    """Where training runs. `jobs` and `ray` spread per-series fits and backtest refits."""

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
