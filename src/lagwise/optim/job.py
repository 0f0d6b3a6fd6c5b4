"""The training of one population, as a job that needs no Trainer; and any job's checkpoint."""

import io
import math
import time
import zipfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lagwise.core.errors import LagwiseError, warn
from lagwise.core.files import write_file
from lagwise.core.progress import Monitor
from lagwise.optim.optimizers import Adam, Optimizer
from lagwise.optim.population import Group, Objective, Population, Shape
from lagwise.optim.rounds import RoundOptimizer
from lagwise.regression.jobs import Job, Program
from lagwise.regression.model import Predictor, Training
from lagwise.regression.problem import Problem, Task

# Restarts are ranked on this many minibatches, as one would be too noisy.
RANKING_BATCHES = 16
# The optimiser's state for one chunk of models, in numbers.
CHUNK_CELLS = 16_000_000
# A chunk is cut where padding its members to one shape would cost more than a further chunk does.
PADDING_ALLOWED = 0.3
CHUNK_OVERHEAD = 20_000

# A task, with the size and the weight decay of its model.
Wanted = tuple[Task, tuple[int, float]]


class PopulationJob(Job):
    """A population with its training rows and its optimiser.

    `advance` trains it in a plain loop. Under a Trainer, a head trains the same population with the
    same optimiser, and then calls `finish`.
    """

    def __init__(
        self, population: Population, problem: Problem, optimizer: Optimizer, training: Training
    ) -> None:
        dtype = torch.float64 if training.precision == 64 else torch.float32
        self.population = population.start(problem, training.seed).to(training.device, dtype)
        self.problem = problem
        self.optimizer = optimizer
        self.training = training
        self.iteration = 0
        self.losses = self.population.weights.new_full(population.weights.shape[:2], math.nan)

    @property
    def progress(self) -> float:
        return self.iteration / self.optimizer.iterations

    @property
    def loss(self) -> float:
        return float(self.losses.cpu().nanmedian())

    @cached_property
    def objective(self) -> Objective:
        return self.population.objective(*map(torch.from_numpy, (self.problem.x, self.problem.y)))

    @torch.no_grad()
    def advance(self) -> None:
        optimizer = self._torch_optimizer
        self.losses = optimizer.step(objective=self.objective.take(optimizer.running))
        self.iteration = optimizer.iteration
        if optimizer.finished:
            self.finish()

    @torch.no_grad()
    def finish(self) -> None:
        """End the job at the present weights."""
        objectives = [self.objective]
        if isinstance(self.optimizer, Adam):
            objectives = self.objective.minibatches(
                self.optimizer.batch, self.training.seed, RANKING_BATCHES
            )
        losses = [objective.evaluate(self.population.weights)[0] for objective in objectives]
        self.losses = torch.stack(losses).mean(dim=0)
        self.iteration = self.optimizer.iterations

    def state_dict(self) -> dict[str, Any]:
        weights = self.population.weights.detach()
        state = {"iteration": self.iteration, "weights": weights, "losses": self.losses}
        return state | ({} if self.done else {"optimizer": self._torch_optimizer.state_dict()})

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.population.weights.copy_(state["weights"])
        self.iteration, self.losses = state["iteration"], state["losses"]
        if not self.done:
            self._torch_optimizer.load_state_dict(state["optimizer"])

    @cached_property
    def _torch_optimizer(self) -> RoundOptimizer:
        return self.optimizer.build(self.population.parameters(), self.training.seed)


def train_populations(
    kind: type[Population],
    problem: Problem,
    optimizer: Optimizer,
    training: Training,
    wanted: Sequence[Wanted],
    **settings: Any,
) -> Program[list[Predictor]]:
    """Train a model for each of `wanted`, in populations of a `kind` with these `settings`."""
    shapes = [Shape(len(task.targets), size, len(task.columns)) for task, (size, _) in wanted]
    trained: dict[int, Predictor] = {}
    for chunk in _chunks(kind, shapes, optimizer, settings):
        groups, unmasked = _grouped(problem, [wanted[number] for number in chunk])
        job = PopulationJob(kind(groups, **settings), unmasked, optimizer, training)
        yield job
        predictors = job.population.predictors(job.losses, training.note)
        trained.update(zip(chunk, predictors, strict=True))
    return [trained[number] for number in sorted(trained)]


def _chunks(
    kind: type[Population], shapes: Sequence[Shape], optimizer: Optimizer, settings: dict[str, Any]
) -> list[list[int]]:
    """The numbers of the models that train together: alike in shape, and few enough for memory."""
    chunks: list[list[int]] = []
    chunk: list[int] = []
    widest = used = 0
    restarts = settings["restarts"]
    for number in sorted(range(len(shapes)), key=shapes.__getitem__):
        shape = shapes[number]
        size = kind.layout_for(shape, settings).size
        if optimizer.state_cells(size) * restarts > kind.most_cells:
            raise LagwiseError(
                f"{restarts} networks of {size:,} weights are too large for this optimizer. "
                "Use fewer neurons, inputs or restarts. Of the optimizers, adam needs least room."
            )
        widest = max(widest, shape.inputs)
        padded = kind.layout_for(shape._replace(inputs=widest), settings).size
        count = len(chunk) + 1
        waste = count * padded - used - size
        full = count * restarts * optimizer.state_cells(padded) > CHUNK_CELLS
        ragged = waste > PADDING_ALLOWED * used and waste * restarts > CHUNK_OVERHEAD
        if not chunk or full or ragged or not kind.can_join(shapes[chunk[0]], shape):
            chunk, widest, used = [], shape.inputs, 0
            chunks.append(chunk)
        chunk.append(number)
        used += size
    return chunks


def _grouped(problem: Problem, wanted: Sequence[Wanted]) -> tuple[list[Group], Problem]:
    """Groups have no masks of rows, so a task with one gets a copy of its targets, NaN off it."""
    columns, groups = list(problem.y.T), []
    copies: dict[Task, range] = {}
    for task, option in wanted:
        if task.rows is not None and task not in copies:
            copies[task] = range(len(columns), len(columns) + len(task.targets))
            columns += [np.where(task.rows, columns[target], np.nan) for target in task.targets]
        targets = map(int, copies.get(task, task.targets))
        groups.append(Group(task.columns.tolist(), list(targets), *option))
    return groups, Problem(problem.x, np.array(columns).T, ()) if copies else problem


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    """Whole or not at all."""
    content = io.BytesIO()
    torch.save(checkpoint, content)
    write_file(path, content.getvalue())


class JobCheckpoint:
    """One job's file in the monitor's folder. Where there is no such folder, it does nothing.

    The file holds the job's own state or, while a Trainer is at work on it, Lightning's.
    """

    def __init__(self, monitor: Monitor, name: str) -> None:
        self.kept = monitor.checkpoints is not None
        self.path = Path(monitor.checkpoints or "", f"{name}.ckpt")
        self.seconds = monitor.checkpoint_seconds
        self.resumed: Path | None = None
        self._saved_at = time.monotonic()

    def restore(self, job: Job) -> None:
        """Give the job its saved state. If that is a Trainer's, `resumed` names it instead."""
        if not (self.kept and self.path.exists()):
            return
        content = _read(self.path)
        if "job" in content:
            job.load_state_dict(content["job"])
        elif "state_dict" in content:
            # Absolute, as Lightning takes a path that begins with "http" for an address.
            self.resumed = self.path.absolute()
        else:
            # A checkpoint only saves time, so nothing is lost by passing over it.
            warn([f"The checkpoint {self.path} is damaged, so that part is trained again."])

    def due(self) -> bool:
        """Whether it is time to save. The wait then starts anew."""
        due = self.kept and time.monotonic() - self._saved_at >= self.seconds
        if due:
            self._saved_at = time.monotonic()
        return due

    def save(self, job: Job) -> None:
        if self.kept:
            write_checkpoint({"job": job.state_dict()}, self.path)


def _read(path: Path) -> dict[str, Any]:
    """Empty if the file is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            # torch stores checksums, but would load a changed weight without a word.
            if archive.testzip() is not None:
                return {}
        return dict(torch.load(path, weights_only=True))
    except Exception:  # Arbitrary bytes fail in arbitrary ways.
        return {}
