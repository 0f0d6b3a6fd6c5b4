"""A table as windowed design matrices, split in time order."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from lagwise.core.errors import LagwiseError, require_integer, warn
from lagwise.data.dataset import as_panel, takes_table_options
from lagwise.data.panel import Origins, Panel
from lagwise.data.source import Table
from lagwise.data.splits import Split, check_tail, rows_before_tail
from lagwise.features import Family
from lagwise.features.candidates import Candidates
from lagwise.features.matrix import Design, most_rows
from lagwise.forecasting import history, repairs
from lagwise.forecasting.plan import Recipe, Windows
from lagwise.optim.adam import batch_order
from lagwise.optim.population import deal_rows
from lagwise.regression.problem import Problem
from lagwise.settings import make_plan

Batch = tuple[Tensor, Tensor]


class Batches(list[Batch]):
    """Ready batches. `data` lets a head turn its outputs back into the table's units."""

    data: "WindowDataModule | None"


@dataclass(eq=False)
class BatchOrder(Sampler[int]):
    """Each epoch, every batch once in a new order."""

    batches: int
    seed: int
    epoch: int = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[int]:
        # A generator, since on resuming Lightning makes the iterator before it sets the epoch.
        yield from batch_order(self.batches, self.seed, self.epoch)


class WindowDataModule(LightningDataModule):
    """Turns a table into batches `(x, y)`, with a row for each forecast origin.

    `x` is (rows, candidates) and `y` is (rows, steps), NaN where nothing was observed. Both are
    standardised by the training part, which is the oldest. The validation part follows it, and the
    test part is the newest. No part has targets that lie in a later one.

    Args:
        table: A pandas, polars or Arrow table, a Series, an array or a path. A `Forecaster`
            gives the `Windows` that validation has settled, and trains on all their rows.
        target: The column or columns to forecast.
        horizon: The steps ahead, as for `Forecaster`.
        lags: How far back candidate inputs reach, as for `Forecaster`.
        validation: The share of each series, or the count of its rows, to validate on; or 0.
        test: Likewise, to test on.
        batch_size: The rows of a batch. None gives all rows at once, which L-BFGS and
            Levenberg-Marquardt need.
        strategy: "recursive" prepares step 1 alone, with past columns delayed by the horizon. A
            `RecursiveHead` needs that if there are past columns, or if step 1 is not forecast.
        features: Families of generated inputs, as for `Forecaster`.
        pca: Principal components in place of the lags, as for `Forecaster`.
        recipe: As for `Forecaster`, where each "auto" takes its first choice. The data is taken
            as it is, unless `robust` is True.
        seed: Seeds the minibatches, and the sample of a very long table.
        **table_options: What describes the table, as in `Forecaster.fit`, but for `hierarchy`.

    Examples:
        >>> from lagwise import load_laser
        >>> from lagwise.lightning import WindowDataModule
        >>> data = WindowDataModule(load_laser()[:1000], lags=12, horizon=3, batch_size=None)
        >>> x, y = next(iter(data.val_dataloader()))
        >>> tuple(x.shape), tuple(y.shape)
        ((200, 12), (200, 3))
    """

    # What is trained on, if not the design's own: its x, with some truths left out or repeated.
    problem: Problem | None = None

    @takes_table_options
    def __init__(
        self,
        table: Table | Panel | Windows,
        target: str | Sequence[str] | None = None,
        *,
        horizon: int | str | Sequence[int] | None = None,
        lags: int | str = "auto",
        validation: float = 0.2,
        test: float = 0.1,
        batch_size: int | None = 256,
        strategy: str = "direct",
        features: Sequence[str | Family | Mapping[str, Any]] = (),
        pca: float | None = None,
        recipe: Recipe | None = None,
        seed: int = 0,
        **table_options: Any,
    ) -> None:
        super().__init__()
        if batch_size is not None:
            require_integer("batch_size", batch_size)
        self.batch_size = batch_size
        self._parts = dict[str, Split]()
        if isinstance(table, Windows):
            self.windows, self.plan, self.panel = table, table.plan, table.panel
            return
        plan = make_plan(
            horizon, lags, strategy, features=features, pca=pca, recipe=recipe, seed=seed
        )
        if plan.recipe.robust == "auto":
            plan = replace(plan, recipe=replace(plan.recipe, robust=False))
        check_tail("validation", validation)
        check_tail("test", test)
        self.plan = plan
        self.dataset = as_panel(table, target=target, **table_options)
        if self.dataset.schema.hierarchy:
            raise LagwiseError("A head is not reconciled with groups: leave out hierarchy.")
        warnings = list(self.dataset.warnings)
        recorded = plan.repairs.examined(history.without_short(self.dataset, warnings), warnings)
        warn(warnings)
        self._recorded = recorded
        self.panel = repairs.repaired(recorded)
        lengths = self.panel.lengths
        tested = Split.at(recorded, recorded.lengths - lengths + rows_before_tail(lengths, test))
        held = lengths - rows_before_tail(lengths, validation)
        validated = Split.at(recorded, (tested.training - held).clip(0), tested.training)
        self._parts = {"validation": validated, "test": tested}
        plan.require_rows(recorded.until(validated.training))
        older = plan.repairs.training_part(recorded, validated)
        training = repairs.repaired(older)
        self.bounds = plan.bounds(older)
        candidates = plan.candidates(training)
        schema = training.schema
        levels = {target: plan.levels(training, target)[0] for target in schema.targets}
        normalisation = candidates.normalisation(levels)
        self.windows = Windows(plan, training, candidates, normalisation, plan.outputs(schema))

    @cached_property
    def design(self) -> Design:
        """The design matrix of the training part."""
        return self.windows.design

    @property
    def candidates(self) -> Candidates:
        """What is offered to the selector."""
        return self.windows.candidates

    def for_problem(self, design: Design, problem: Problem) -> Self:
        """A copy that trains on a model's `problem`. Under DirRec each step has a `design`."""
        data = copy(self)
        data.design, data.problem = design, problem
        return data

    def train_dataloader(self) -> DataLoader:
        """Batches `(x, y)` of the training part, in a new order each epoch."""
        # A job's own problem keeps its precision.
        dtype = None if self.problem else torch.float32
        problem = self.problem or self.design.problem
        return training_loader(problem, self.batch_size, self.plan.seed, dtype, self)

    def val_dataloader(self) -> DataLoader:
        """Batches `(x, y)` of the validation part, in time order."""
        return self._held_out("validation")

    def test_dataloader(self) -> DataLoader:
        """Batches `(x, y)` of the test part, in time order."""
        return self._held_out("test")

    def predict_dataloader(self) -> DataLoader:
        """Batches `(x, origins)` for the end of each series; an origin is a series and a row."""
        history.require_futures(self.panel, self.plan.outputs(self.panel.schema))
        origins = self.panel.ends
        x, _ = self.design.inputs.table(self.panel, origins)
        return self._in_order(
            x.astype(np.float32), np.column_stack([origins.owner, origins.position])
        )

    def part(self, name: str) -> tuple[Panel, Split]:
        """The recorded series up to the end of the part with this `name`, and its split."""
        split = self._parts[name]
        return self.plan.repairs.truncate(self._recorded, split.stop), split

    def origins(self, part: str) -> tuple[Panel, Origins]:
        """The series up to the end of a `part`, "validation" or "test", and its origins.

        Under `robust`, each origin sees its series repaired by what was known at the time.
        """
        panel, split = self.part(part)
        most = most_rows(self.plan.recipe.max_rows, len(self.design.inputs.columns))
        origins = split.origins(self.candidates.history(self.panel)).sample(most, self.plan.seed)
        return self.plan.repairs.as_of(panel, origins)

    def _held_out(self, part: str) -> DataLoader:
        if not self._parts:
            return _loader([], self)
        panel, origins = self.origins(part)
        if not len(origins):
            return _loader([], self)
        x, y = self.design.inputs.table(panel, origins)
        if not np.isfinite(y).any():
            raise LagwiseError(f"The {part} part has no observed target. Raise {part}=.")
        order = panel.time_order(origins)
        return self._in_order(x[order].astype(np.float32), y[order].astype(np.float32))

    def _in_order(self, *arrays: np.ndarray) -> DataLoader:
        parts = (torch.from_numpy(array).split(self.batch_size or len(array)) for array in arrays)
        return _loader(zip(*parts, strict=True), self)


def training_loader(
    problem: Problem,
    size: int | None,
    seed: int,
    dtype: torch.dtype | None,
    data: WindowDataModule | None = None,
) -> DataLoader:
    """Batches of this `size`, or one of all rows. They are dealt once, and shuffled each epoch."""
    x, y = (torch.as_tensor(part.T, dtype=dtype) for part in (problem.x, problem.y))
    batches = [(x.T, y.T)]
    if size is not None:
        dealt = deal_rows(x.shape[1], size, seed)
        batches = [(x.index_select(1, rows).T, y.index_select(1, rows).T) for rows in dealt]
    return _loader(batches, data, BatchOrder(len(batches), seed))


def _loader(
    batches: Iterable[Any], data: WindowDataModule | None, order: BatchOrder | None = None
) -> DataLoader:
    dataset: Any = Batches(batches)
    dataset.data = data
    # With a generator of its own, a loader leaves the caller's random numbers alone.
    return DataLoader(dataset, None, sampler=order, generator=torch.Generator())
