"""Many small, independent models as one torch module, and their loss on some rows.

Weights have the shape (groups, members of a group, parameters). The members of a group read the
same data, so one matrix product serves them all. Nothing else joins members: each ends as it would
have ended alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding
from torch.optim.adam import adam

from lagwise.core.errors import LagwiseError
from lagwise.core.notices import Notice
from lagwise.regression.model import Predictor
from lagwise.regression.problem import Problem
from lagwise.regression.ridge import Ridge

BETAS, EPSILON = (0.9, 0.99), 1e-8
# A tile has at most so many rows, and as many groups as keep its work within so many numbers.
TILE_ROWS, TILE_CELLS = 2048, 1_000_000

# Some groups, by their numbers or as a slice.
Groups = Tensor | slice
ALL = slice(None)


class Group(NamedTuple):
    """The restarts of one model: its columns of x and of y, its size, and its weight decay.

    The size counts a network's neurons, or a mixture's components.
    """

    columns: list[int]
    targets: list[int]
    size: int
    decay: float


class Shape(NamedTuple):
    """What decides a member's layout. Its size is as in `Group`."""

    targets: int
    size: int
    inputs: int


class Layout(ABC):
    """Where a member's weights lie in its flat vector.

    Smaller members are padded with zero weights. These have zero gradient, and so stay zero.
    """

    @property
    @abstractmethod
    def shapes(self) -> list[tuple[int, ...]]:
        """Of its parts, in order."""

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, weights: Tensor) -> list[Tensor]:
        """Views of the parts."""
        parts = zip(weights.split([*map(math.prod, self.shapes)], -1), self.shapes, strict=True)
        return [part.view(weights.shape[:-1] + shape) for part, shape in parts]


class AdamStep(NamedTuple):
    """One update of Adam: an `Objective`'s minibatch, a learning rate, and a number from 1."""

    batch: Any
    rate: float
    number: int


def deal_rows(rows: int, batch_size: int, seed: int) -> list[Tensor]:
    """Random minibatches, dealt once: gathering them anew would cost a fifth of each step."""
    parts = np.array_split(np.random.default_rng(seed).permutation(rows), -(-rows // batch_size))
    return [torch.from_numpy(np.sort(part)) for part in parts]


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """A loss for each member of a population.

    All groups share `x` and `y`, each (variables, rows). `columns` and `targets` number each
    group's own lines of them, and its first input is a line of ones. A NaN in `y` counts for
    nothing. `count` is each group's number of observed targets, which its loss is divided by.
    """

    population: Any
    x: Tensor
    y: Tensor
    columns: Tensor
    targets: Tensor
    decay: Tensor
    count: Tensor

    @property
    def layout(self) -> Any:
        return self.population.layout

    @property
    def rows(self) -> int:
        return self.x.shape[1]

    @abstractmethod
    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's loss and gradient."""

    def curvature(self, weights: Tensor, wanted: Tensor) -> Tensor:
        """Gauss-Newton Hessians, (count, parameters, parameters), of the members in a mask."""
        raise LagwiseError(
            "optimizer=lm needs the sum of squares of one target, which model=experts, "
            "multi_output and quantile do not have. Use lbfgs or adam."
        )

    def take(self, groups: Groups) -> Self:
        """The objective of these groups alone."""
        names = ("columns", "targets", "decay", "count")
        return replace(self, **{name: getattr(self, name)[groups] for name in names})

    def minibatch(self, rows: Tensor) -> Self:
        """An unbiased estimate of this objective from some of its rows."""
        share = len(rows) / self.rows
        x, y = (lines.index_select(1, rows.to(lines.device)) for lines in (self.x, self.y))
        return replace(self, x=x, y=y, decay=self.decay * share, count=self.count * share)

    def minibatches(self, size: int, seed: int, most: int) -> list[Self]:
        """The first few, at `most` so many, of those that `deal_rows` deals."""
        dealt = deal_rows(self.rows, size, seed)[:most]
        # Gathering all rows in one pass reads each column once, while it is in the cache.
        shuffled = self.minibatch(torch.cat(dealt))
        runs = torch.arange(shuffled.rows).split([*map(len, dealt)])
        return [shuffled.minibatch(run) for run in runs]

    def adam(
        self, weights: Tensor, mean: Tensor, square: Tensor, steps: Sequence[AdamStep]
    ) -> Tensor:
        """Update the weights and Adam's two moments in place, and give the last step's losses.

        The `steps` are on minibatches of this objective, which may know a quicker way through them.
        """
        for batch, rate, number in steps:
            loss, gradient = batch.evaluate(weights)
            adam(
                [weights],
                [gradient.contiguous()],
                [mean],
                [square],
                [],
                [torch.tensor(number - 1.0, device=weights.device)],
                fused=True,
                amsgrad=False,
                beta1=BETAS[0],
                beta2=BETAS[1],
                lr=rate,
                weight_decay=0.0,
                eps=EPSILON,
                maximize=False,
            )
        return loss

    def tiles(self, width: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Parts of the data that fit the cache, at `width` numbers for each group and row.

        Each is some groups, with their inputs and their truths. In both, the rows come last.
        """
        step = max(TILE_CELLS // max(width * min(self.rows, TILE_ROWS), 1), 1)
        for x, y in zip(self.x.split(TILE_ROWS, 1), self.y.split(TILE_ROWS, 1), strict=True):
            # `embedding` takes lines several times faster than indexing, if they are contiguous.
            x, y = x.contiguous(), y.contiguous()
            for first in range(0, len(self.count), step):
                groups = slice(first, first + step)
                yield groups, embedding(self.columns[groups], x), embedding(self.targets[groups], y)


class GroupedModule(nn.Module, ABC):
    """Models in groups, each with its weight decay and its count of observed training targets."""

    counts: Tensor
    decays: Tensor

    def __init__(self, groups: Sequence[Group]) -> None:
        super().__init__()
        self.groups = list(groups)
        self.register_buffer("counts", torch.ones(len(groups), dtype=torch.float64))
        self.register_constants(decays=[float(group.decay) for group in groups])

    def register_constants(self, **constants: Any) -> None:
        """Tensors that follow the module's device and precision, and stay out of checkpoints."""
        for name, values in constants.items():
            self.register_buffer(name, torch.from_numpy(np.array(values)), persistent=False)

    def start(self, problem: Problem, seed: int) -> Self:
        """Prepare to train on the rows of `problem`."""
        observed = np.isfinite(problem.y).sum(axis=0)
        counts = [max(observed[group.targets].sum(), 1) for group in self.groups]
        self.counts.copy_(torch.tensor(counts))
        return self

    @abstractmethod
    def members(self, x: Tensor, groups: slice = ALL) -> Tensor:
        """Every member's predictions, as (groups, restarts, targets, rows)."""

    def forward(self, x: Tensor, groups: slice = ALL) -> Tensor:
        """Each group's mean over its restarts that have not diverged, as (rows, outputs)."""
        return self.members(x, groups).nanmean(dim=1).flatten(0, 1).T


class Population(GroupedModule):
    """Its one parameter, `weights`, has the shape (groups, restarts, parameters).

    Its `settings`, `restarts` among them, are plain values, so that a checkpoint can rebuild it.
    """

    kind: ClassVar[str]
    remedy: ClassVar[str]
    objective_type: ClassVar[type[Objective]]
    # The most numbers that an optimiser may hold for one group.
    most_cells: ClassVar[float] = math.inf
    # The most rows of the ridge solution that members start from.
    start_rows: ClassVar[int | None] = None

    # How many training rows there are.
    rows: Tensor
    # The column of x for each of `_lines`, and each group's lines of inputs and of targets.
    used: Tensor
    columns: Tensor
    targets: Tensor

    def __init__(self, groups: Sequence[Group], **settings: Any) -> None:
        super().__init__(groups)
        inputs = max(len(group.columns) for group in groups)
        largest = Shape(len(groups[0].targets), max(group.size for group in groups), inputs)
        self.layout, self.settings = self.layout_for(largest, settings), settings
        shape = (len(groups), settings["restarts"], self.layout.size)
        self.weights = nn.Parameter(self.counts.new_zeros(shape))
        self.register_buffer("rows", self.counts.new_ones(()))

        used = np.unique([column for group in groups for column in group.columns]).astype(int)
        # Two lines come before the columns in use: ones for the biases, and zeros for padding.
        columns = np.ones((len(groups), inputs + 1), dtype=int)
        for line, group in zip(columns, groups, strict=True):
            line[: len(group.columns) + 1] = [0, *2 + used.searchsorted(group.columns)]
        targets = [group.targets for group in groups]
        self.register_constants(used=[0, 0, *used], columns=columns, targets=targets)

    @staticmethod
    @abstractmethod
    def layout_for(shape: Shape, settings: dict[str, Any]) -> Any:
        """The `Layout` of a member."""

    @staticmethod
    def can_join(shape: Shape, other: Shape) -> bool:
        """Whether padding can bring two members to one layout."""
        return shape.targets == other.targets

    def start(self, problem: Problem, seed: int) -> Self:
        """Also draws the starting weights, while they are still zeros on the CPU."""
        self.rows.fill_(len(problem.x))
        ridge = Ridge(problem, self.start_rows)
        for group, *parts in zip(self.groups, *self._parts(self.weights), strict=True):
            self._draw(group, parts, ridge, seed)
        return super().start(problem, seed)

    def objective(self, x: Tensor, y: Tensor) -> Objective:
        """The training loss on a batch of (rows, candidates) and (rows, outputs)."""
        # The batch's share of the training rows. `len(x) / rows` would round twice.
        share = self.rows.new_full((), len(x)) / self.rows
        x, y = self._lines(x), y.T.to(self.weights).contiguous()
        return self.objective_type(
            self, x, y, self.columns, self.targets, self.decays * share, self.counts * share
        )

    def losses(self, objective: Objective, groups: Groups = ALL) -> Tensor:
        """Each member's loss, for autograd. With `groups`, the objective is of those alone."""
        weights = self.weights[groups]
        losses, gradient = objective.evaluate(weights.detach())
        # This adds zero, and hands autograd the gradient that came with the loss.
        return losses + ((weights - weights.detach()) * gradient).sum(dim=-1)

    def predictors(self, losses: Tensor, note: Callable[[Notice], None]) -> list[Predictor]:
        """Each group as a NumPy predictor. `losses` ranks the restarts; diverged ones drop out."""
        # NumPy has no bfloat16, and a forecast should not add up in 16 bits.
        weights = self.weights.to("cpu", torch.promote_types(self.weights.dtype, torch.float32))
        sound = losses.cpu().isfinite() & weights.isfinite().all(dim=-1)
        if not sound.any(dim=1).all():
            raise LagwiseError(f"Every restart of a {self.kind} diverged. {self.remedy}")
        if not sound.all():
            note(Notice("diverged", f"A {self.kind} diverged in training and was dropped."))
        ranked = zip(self.groups, weights, sound, losses.cpu().argsort(stable=True), strict=True)
        return [
            self._predictor(group, restarts[order[kept[order]]])
            for group, restarts, kept, order in ranked
        ]

    def _lines(self, x: Tensor) -> Tensor:
        """(variables, rows): a line of ones, a line of zeros, and the columns in use."""
        lines = x.T.index_select(0, self.used.to(x.device)).to(self.weights)
        lines[0], lines[1] = 1, 0
        return lines

    def _parts(self, weights: Tensor) -> list[np.ndarray]:
        """The layout's parts of some `weights`, as NumPy views."""
        return [part.numpy() for part in self.layout.split(weights.detach())]

    @abstractmethod
    def _draw(self, group: Group, parts: list[np.ndarray], ridge: Ridge, seed: int) -> None:
        """Fill the `parts` of a group's weights."""

    @abstractmethod
    def _predictor(self, group: Group, weights: Tensor) -> Predictor:
        """From a group's sound restarts, the lowest training loss first."""
