"""A forecaster's arguments, checked, and what follows from them for a given panel."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.core.compute import Compute
from lagwise.core.errors import LagwiseError, require_choice, require_flag, require_integer
from lagwise.core.limits import MAX_CANDIDATES, MAX_HORIZON, MAX_LAGS
from lagwise.core.names import listing
from lagwise.core.notices import Notice
from lagwise.core.records import Component
from lagwise.core.thresholds import THRESHOLDS
from lagwise.data.panel import Output, Panel
from lagwise.data.schema import Schema
from lagwise.features.base import Family
from lagwise.features.candidates import Candidates, plan_lookbacks, seasons_of
from lagwise.features.generated import check_components
from lagwise.features.matrix import AUTO_ROWS
from lagwise.features.reader import LEVELS
from lagwise.features.special_days import recurring_holidays, telling_days
from lagwise.features.yearly import steps_in_week
from lagwise.forecasting import repairs
from lagwise.models import MLP
from lagwise.models.chronos import require_source
from lagwise.optim import Optimizer
from lagwise.regression.model import Model, Training
from lagwise.selection import Selector
from lagwise.settings.components import (
    FAMILIES,
    OPTIMIZERS,
    Recipe,
    component,
    configured,
    make_members,
    make_model,
    make_selector,
    unsavable,
)

STRATEGIES = ("direct", "recursive", "dirrec")
LEAST_WINDOWS = 5


@dataclass(frozen=True)
class Plan:
    """`steps` is None for the frequency's own horizon; `lags` and `optimizer` are for "auto"."""

    steps: tuple[int, ...] | None
    lags: int | None
    strategy: str
    selector: Selector
    model: Model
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

    @classmethod
    def of(
        cls,
        horizon: Any,
        lags: Any,
        strategy: str,
        *,
        seed: int,
        features: Any,
        pca: float | None,
        recipe: Any,
        selector: Any = "sisal",
        model: Any = "mlp",
        optimizer: Any = "auto",
        shared: bool = True,
        trainer: Any = None,
        max_inputs: int | None = None,
        members: Any = (),
        pretrained: Any = None,
    ) -> "Plan":
        """From the arguments of `Forecaster`, names and objects alike."""
        require_choice("strategy", strategy, STRATEGIES)
        require_integer("seed", seed, 0, 2**32 - 1)
        require_flag("shared", shared)
        if max_inputs is not None:
            require_integer("max_inputs", max_inputs)
        if pca is not None:
            check_components(pca)
        features = features or ()
        if isinstance(features, str | Mapping) or not isinstance(features, Iterable):
            features = [features]
        if isinstance(optimizer, str):
            require_choice("optimizer", optimizer, ("auto", *OPTIMIZERS))
        chosen = optimizer is not None and optimizer != "auto"
        plan = cls(
            steps=_steps(horizon),
            lags=_lags(lags),
            strategy=strategy,
            selector=make_selector(selector),
            model=make_model("model", model),
            optimizer=component("optimizer", optimizer, OPTIMIZERS, Optimizer) if chosen else None,
            seed=int(seed),
            families=tuple(component("features", family, FAMILIES, Family) for family in features),
            pca=pca,
            recipe=configured("recipe", recipe, Recipe),
            compute=configured("trainer", trainer, Compute),
            shared=shared,
            max_inputs=max_inputs,
            members=make_members(members),
            pretrained=None if pretrained is None else require_source(pretrained),
        )
        if not (plan.recipe.plain_lags or plan.families):
            raise LagwiseError("recipe.plain_lags=false needs features to take the lags' place.")
        if plan.recipe.plain_lags and (plan.lags or 0) > MAX_CANDIDATES:
            raise LagwiseError(
                f"lags={plan.lags} is past the limit of {MAX_CANDIDATES:,} candidate inputs. "
                "Lower it, or summarise the lags with features and recipe.plain_lags=false."
            )
        return plan

    def steps_for(self, schema: Schema) -> tuple[int, ...]:
        return self.steps or tuple(range(1, schema.frequency.default_horizon + 1))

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
            return THRESHOLDS.min_values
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
            and rows >= THRESHOLDS.min_weeks_for_earlier_years * week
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
            traits=len(panel.series) > 1 and self.lags is None and recipe.plain_lags,
            positive=tuple(name for name in ahead if _positive(panel, name)),
            days=telling_days(panel) if dates and self.lags is None else (),
        )
        found = candidates.training_windows(panel, schema.targets[0])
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
        elif len(panel.series) > 1:
            modes = ["standardise", "divide"] if positive else ["standardise"]
        elif positive:
            modes = ["subtract", "none", "divide"]
        else:
            modes = ["subtract", "none"] if automatic else ["none"]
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
        high, panel = math.inf if high is None else float(high), repairs.with_gaps(panel)
        for target in panel.schema.targets:
            floored = self.recipe.nonnegative and high > 0 and _never_negative(panel, target)
            bounds[target] = (
                float(low) if low is not None else 0.0 if floored else -math.inf,
                high,
            )
        return bounds

    @property
    def blended(self) -> bool:
        """By default only the network for each step is averaged with other models."""
        return type(self.model) is MLP if self.recipe.blend == "auto" else bool(self.recipe.blend)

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


def _never_negative(panel: Panel, target: str) -> bool:
    return not panel.channel(target).range()[0] < 0


def _positive(panel: Panel, name: str) -> bool:
    return panel.channel(name).range()[0] > 0


def _steps(horizon: Any) -> tuple[int, ...] | None:
    if horizon is None or (isinstance(horizon, str) and horizon == "auto"):
        return None
    if isinstance(horizon, str) or not isinstance(horizon, Iterable):
        require_integer("horizon", horizon, most=MAX_HORIZON)
        return tuple(range(1, int(horizon) + 1))
    steps = set()
    for step in horizon:
        require_integer("Each step of horizon", step, most=MAX_HORIZON)
        steps.add(int(step))
    if not steps:
        raise LagwiseError("horizon must list at least one step.")
    return tuple(sorted(steps))


def _lags(lags: Any) -> int | None:
    if isinstance(lags, str) and lags == "auto":
        return None
    require_integer("lags, unless it is auto,", lags, most=MAX_LAGS)
    return int(lags)


def _more_data_or_lower(*settings: str) -> str:
    return f"Bring more data, or lower {' or '.join(settings)}." if settings else "Bring more data."
