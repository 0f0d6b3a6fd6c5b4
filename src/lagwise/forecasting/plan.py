"""A forecaster's arguments, checked, and what follows from them for a given panel."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from lagwise.core.checked import Checked
from lagwise.core.errors import (
    LagwiseError,
    require_choice,
    require_integer,
    require_number,
)
from lagwise.core.frequency import Length
from lagwise.core.limits import MAX_HORIZON, MAX_LAGS
from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.core.parallel import Compute
from lagwise.core.records import Component
from lagwise.data.disturbances import DisturbanceRules
from lagwise.data.panel import Output, Panel
from lagwise.data.schema import Schema
from lagwise.features.base import Family
from lagwise.features.candidates import Candidates, plan_lookbacks, seasons_of
from lagwise.features.inputs import Normalisation
from lagwise.features.matrix import AUTO_ROWS, Design, build_design
from lagwise.features.reader import LEVELS, TRANSFORMS
from lagwise.features.special_days import recurring_holidays, telling_days
from lagwise.features.yearly import steps_in_week
from lagwise.forecasting.new_series import MIN_VALUES
from lagwise.forecasting.repairs import Repairs, with_gaps
from lagwise.optim import Optimizer
from lagwise.regression.model import Model, Training
from lagwise.selection import Selector

# Earlier years are offered once validation has one to learn from.
MIN_WEEKS_FOR_EARLIER_YEARS = 78
LEAST_WINDOWS = 5
# Of each effort, what share of their usual sizes its samples have.
EFFORTS = {"quick": 0.1, "normal": 1.0}


@dataclass(frozen=True)
class Recipe(Checked, tag="recipe"):
    """What surrounds the model. Each "auto" is settled by validation.

    Args:
        level: How the target is made relative to its recent values: "none", "subtract" (their
            mean), "divide" (also by their mean) or "standardise" (by their typical change).
        transform: "none"; "sqrt" to model the target's square root; or "log" for its logarithm,
            and those of the positive known columns.
        blend: Whether to average the model with the local models and a baseline; or, under a
            number for `lags`, with a linear one.
        plain_lags: If false, only features, the calendar and future values are candidates.
        calendar: Whether the time of day, the weekday and the time of year are inputs.
        nonnegative: Whether a target that was never negative gets no negative forecast.
        validate: If false, there is one fit, with the first choice of each "auto".
        windows: How far back single columns are read, in their own steps.
        max_rows: The most training windows, drawn at random. None allows 100,000.
        bounds: The least and the greatest value of forecasts and intervals. Either may be None.
        robust: Whether wild values, shifts of level and zeros before a launch are set aside, and
            inputs far outside training's are cut off. "auto" follows `validate`.
        prune: Whether to keep only as many inputs as validate practically as well as all that were
            selected. "auto" does so after SISAL with `keep="auto"`.
    """

    level: str = "auto"
    transform: str = "auto"
    blend: Literal["auto", True, False] = "auto"
    plain_lags: bool = True
    calendar: Literal["auto", True, False] = "auto"
    nonnegative: bool = True
    validate: bool = True
    windows: dict[str, int] | None = None
    max_rows: int | None = field(default=None, metadata={"least": 10})
    bounds: Sequence[float | None] | None = None
    robust: Literal["auto", True, False] = "auto"
    prune: Literal["auto", True, False] = "auto"

    def check(self) -> None:
        super().check()
        require_choice("recipe.level", self.level, ("auto", *LEVELS))
        require_choice("recipe.transform", self.transform, ("auto", *TRANSFORMS))
        if self.bounds is not None:
            _check_bounds(self.bounds)
        if not isinstance(self.windows, dict | None):
            raise LagwiseError(f"recipe.windows maps columns to lengths; got {self.windows!r}.")
        for name, length in (self.windows or {}).items():
            require_integer(f"recipe.windows.{name}", length, most=MAX_LAGS)


def _check_bounds(bounds: object) -> None:
    if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise LagwiseError(f"recipe.bounds is a pair such as [0,100] or [0,null]; got {bounds!r}.")
    for bound, open_end in zip(bounds, (-math.inf, math.inf), strict=True):
        if bound not in (None, open_end):
            require_number("Each of recipe.bounds", bound, least=-math.inf)
    if None not in bounds and bounds[0] >= bounds[1]:
        raise LagwiseError(f"recipe.bounds must give the lower bound first; got {list(bounds)}.")


@dataclass(frozen=True)
class Plan:
    """`horizon` is None for the frequency's own; `lags` and `optimizer` are for "auto".

    A local model that is named as the model is the first of the `members`. Then `model` is fitted
    only if the plan `selects` inputs all the same, as it does for a blend.
    """

    horizon: tuple[int, ...] | Length | None
    gap: Length
    lags: int | None
    strategy: str
    selector: Selector
    model: Model
    selects: bool
    blended: bool
    optimizer: Optimizer | None
    seed: int
    families: tuple[Family, ...]
    pca: float | None
    recipe: Recipe
    compute: Compute
    shared: bool
    max_inputs: int | None
    members: tuple[Component, ...]
    pretrained: str | None
    # As in EFFORTS. Below 1, a fit also tries fewer settings.
    effort: float = 1.0
    time_limit: float | None = None
    # Whether the series show launches, so that their age means something.
    launches: bool = False

    def steps_for(self, schema: Schema) -> tuple[int, ...]:
        frequency = schema.frequency
        horizon, gap = self.horizon or frequency.default_horizon, frequency.steps_in(self.gap)
        steps = horizon if isinstance(horizon, tuple) else range(1, frequency.steps_in(horizon) + 1)
        require_integer("horizon", gap + steps[-1], most=MAX_HORIZON)
        return tuple(gap + step for step in steps)

    def outputs(self, schema: Schema) -> tuple[Output, ...]:
        """The main target's steps. A target at another rate covers the same stretch of time."""
        steps = self.steps_for(schema)
        outputs = []
        for target in schema.targets:
            target_steps, frequency = steps, schema.channel(target).frequency
            if frequency is not None:
                if self.strategy == "recursive":
                    raise LagwiseError(
                        f"strategy=recursive moves all targets on together, but {target!r} comes "
                        "from another table at its own rate. Use direct or dirrec."
                    )
                rate = (schema.frequency.seconds or 1) / (frequency.seconds or 1)
                target_steps = tuple(range(1, math.ceil(steps[-1] * rate - 1e-9) + 1))
            outputs += [Output(target, step) for step in target_steps]
        return tuple(outputs)

    def modelled(self, outputs: Sequence[Output], schema: Schema) -> Sequence[Output]:
        """The outputs that need a model of their own to forecast these."""
        if self.strategy != "recursive":
            return outputs
        # Each target's forecasts are inputs to the others.
        return [Output(name, 1) for name in dict.fromkeys([outputs[0].target, *schema.targets])]

    def rows_needed(self, schema: Schema) -> int:
        horizon = self.steps_for(schema)[-1]
        if self.lags is None:
            return MIN_VALUES
        return self.lags + horizon + LEAST_WINDOWS - 1

    def require_rows(self, panel: Panel) -> None:
        needed, found = self.rows_needed(panel.schema), panel.observed_counts().max()
        if found < needed:
            settings = f" for horizon={self.steps_for(panel.schema)[-1]} and lags={self.lags}"
            raise LagwiseError(
                f"Too few rows: {needed:,} observed values are needed"
                f"{settings if self.lags else ''}, and {found:,} were found. "
                f"{self.advice_on_rows(panel.schema, found)}"
            )

    def advice_on_rows(self, schema: Schema, found: int, *others: str) -> str:
        """What to do about so few rows. It names only the settings that can be lowered enough."""
        sizes = {"horizon": self.steps_for(schema)[-1], "lags": self.lags or 1}
        can_help = self.lags is not None and found > LEAST_WINDOWS
        return _more_data_or_lower(*others, *(n for n in sizes if can_help and sizes[n] > 1))

    def candidates(self, panel: Panel) -> Candidates:
        """What is offered to the selector."""
        schema, recipe, windows = panel.schema, self.recipe, self.recipe.windows or {}
        horizon = self.steps_for(schema)[-1]
        sources = {name for spec in schema.channels for name in (spec.name, spec.source)}
        if unknown := sorted(set(windows) - sources):
            raise LagwiseError(
                f"recipe.windows names {listing(unknown)}, which the model does not use."
            )
        delay = horizon - 1 if self.strategy == "recursive" else 0
        seasons = {target: seasons_of(panel, target) for target in schema.targets}
        rows, dates = int(np.median(panel.lengths)), recipe.calendar is not False
        week = steps_in_week(schema.frequency)
        yearly = (
            self.lags is None
            and dates
            and recipe.plain_lags
            and rows >= MIN_WEEKS_FOR_EARLIER_YEARS * week
        )
        ahead = [spec.name for spec in schema.channels if spec.role in ("target", "known")]
        candidates = Candidates(
            plan_lookbacks(panel, seasons, self.lags, windows, delay),
            automatic=self.lags is None,
            horizon=horizon,
            rows=rows,
            plain_lags=recipe.plain_lags,
            calendar=dates,
            families=self.families,
            pca=self.pca,
            seasons=seasons,
            yearly_week=week if yearly else 0,
            holidays=recurring_holidays(panel, schema.country) if schema.country else (),
            robust=self.robust,
            traits=panel.many_series and self.lags is None and recipe.plain_lags,
            age=self.launches,
            positive=tuple(name for name in ahead if _positive(panel, name)),
            days=telling_days(panel) if dates and self.lags is None else (),
        )
        found = candidates.training_windows(panel, schema.target)
        if (self.lags or windows or not recipe.validate) and found < LEAST_WINDOWS:
            sizes = {"horizon": horizon, "lags": self.lags or 1}
            sizes["recipe.windows"] = max(windows.values(), default=1)
            advice = _more_data_or_lower(*(name for name in sizes if sizes[name] > 1))
            raise LagwiseError(
                f"Too few rows: {LEAST_WINDOWS} windows of {candidates.history(panel):,} values "
                f"with an observed value {schema.frequency.duration(horizon)} later are needed, "
                f"and {found} were found. {advice}"
            )
        return candidates

    def training(
        self, panel: Panel, candidates: Candidates, note: Callable[[Notice], None]
    ) -> Training:
        """How models train, in every fold as in the final fit."""
        windows = int((panel.lengths - candidates.history(panel)).clip(0).sum())
        rows = min(max(windows, 1), self.recipe.max_rows or AUTO_ROWS)
        device, precision = self.compute.device(), self.compute.precision
        defaults = self.lags is None and self.recipe.validate
        return Training(
            self.optimizer, self.seed, device, precision, note=note, rows=rows, defaults=defaults
        )

    def levels(self, panel: Panel, target: str) -> list[tuple[str, str]]:
        """The open pairs of `recipe.level` and `recipe.transform`, the safest first."""
        recipe, automatic = self.recipe, self.lags is None
        positive = automatic and _never_negative(panel, target)
        if recipe.level != "auto":
            modes = [recipe.level]
        else:
            modes = ["subtract", "none"] if automatic else ["none"]
            modes = ["standardise"] if panel.many_series else modes
            if positive:
                modes.append("divide")
        # The means that set the level are inputs too.
        modes = [mode for mode in modes if LEVELS[mode] < (self.max_inputs or math.inf)] or modes[
            :1
        ]
        if recipe.transform == "log" and not _positive(panel, target):
            raise LagwiseError(
                f"recipe.transform=log needs positive values, and {target!r} has others. Use sqrt."
            )
        if recipe.transform != "auto":
            return [(mode, recipe.transform) for mode in modes]
        transforms = ["sqrt"] if positive else []
        # A zero in a later history has no logarithm, so other members must be there to take over.
        if automatic and self.blended and _positive(panel, target):
            transforms.append("log")
        others = [
            (mode, transform) for transform in transforms for mode in modes if mode != "divide"
        ]
        return [(mode, "none") for mode in modes] + others

    def bounds(self, panel: Panel) -> dict[str, tuple[float, float]]:
        """The least and the greatest forecast of each target, from series that are not repaired."""
        (low, high), bounds = self.recipe.bounds or (None, None), {}
        high, panel = math.inf if high is None else float(high), with_gaps(panel)
        for target in panel.schema.targets:
            floored = self.recipe.nonnegative and high > 0 and _never_negative(panel, target)
            bounds[target] = (
                float(low) if low is not None else 0.0 if floored else -math.inf,
                high,
            )
        return bounds

    @property
    def pruned(self) -> bool:
        """By default only a selector that leaves the size of its set open is pruned after."""
        if self.recipe.prune == "auto":
            return len(self.selector.widths()) > 1 and self.model.linear_stand_in
        return bool(self.recipe.prune)

    @property
    def unsavable(self) -> Notice | None:
        """Why no model file can hold this forecaster, if none can."""
        return unsavable([self.model, *self.members, self.selector, *self.families])

    @property
    def robust(self) -> bool:
        return self.recipe.validate if self.recipe.robust == "auto" else bool(self.recipe.robust)

    @property
    def repairs(self) -> Repairs:
        return Repairs(DisturbanceRules(launches=self.launches) if self.robust else None)


@dataclass(frozen=True, eq=False)
class Windows:
    """The `candidates` and the `outputs` at each origin of a panel, or at so many `rows`.

    With `any_step`, each row is for one of the outputs, so that one model can serve them all.
    """

    plan: Plan
    panel: Panel
    candidates: Candidates
    normalisation: Normalisation
    outputs: Sequence[Output]
    rows: int = AUTO_ROWS
    any_step: bool = False

    @cached_property
    def design(self) -> Design:
        plan, panel = self.plan, self.panel
        modelled, most = plan.modelled(self.outputs, panel.schema), plan.recipe.max_rows
        # Elsewhere the local models, or the local scale of each of many series, follow a new level.
        alone = plan.robust and (plan.lags or not plan.blended) and not panel.many_series
        normalisation = self.normalisation.following(panel) if alone else self.normalisation
        return build_design(
            panel,
            self.candidates,
            normalisation,
            modelled,
            most,
            plan.seed,
            self.rows,
            self.any_step,
        )


def _never_negative(panel: Panel, target: str) -> bool:
    return not panel.channel(target).range()[0] < 0


def _positive(panel: Panel, name: str) -> bool:
    return panel.channel(name).range()[0] > 0


def _more_data_or_lower(*settings: str) -> str:
    return f"Bring more data, or lower {' or '.join(settings)}." if settings else "Bring more data."


def unsavable(parts: Iterable[object]) -> Notice | None:
    """Why no model file can hold a forecaster with these parts, if none can."""
    lost = (part for part in parts if isinstance(part, Component) and not part.savable)
    if not (names := dict.fromkeys(getattr(part, "name", type(part).__name__) for part in lost)):
        return None
    return Notice(
        "unsavable",
        f"A model file cannot hold {listing(names)} without pickle, so this forecaster cannot be "
        "saved. It fits and forecasts all the same.",
    )
