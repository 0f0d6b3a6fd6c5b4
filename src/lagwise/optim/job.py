"""The training of one population, as a job that can be stepped without a Trainer."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch

from lagwise.optim.adam import deal_rows
from lagwise.optim.objective import Objective
from lagwise.optim.optimizers import Adam, Optimizer
from lagwise.optim.population import Group, Population
from lagwise.optim.rounds import RoundOptimizer
from lagwise.regression.jobs import Job, Program
from lagwise.regression.model import Predictor, Training
from lagwise.regression.problem import Problem, Task

# Restarts are ranked on this many minibatches, as one would be too noisy.
RANKING_BATCHES = 16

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
        running = optimizer.running
        objective = self.objective if running is None else self.objective.take(running)
        self.losses = optimizer.step(objective=objective).clone()
        self.iteration = optimizer.iteration
        if optimizer.finished:
            self.finish()

    @torch.no_grad()
    def finish(self) -> None:
        """End the job at the present weights."""
        objectives: Sequence[Objective] = [self.objective]
        weights = self.population.weights.detach()
        if isinstance(self.optimizer, Adam):
            dealt = deal_rows(len(self.problem.x), self.optimizer.batch, self.training.seed)
            used = [rows.to(weights.device) for rows in dealt[:RANKING_BATCHES]]
            objectives = self.objective.minibatches(used)
        losses = [objective.evaluate(weights)[0] for objective in objectives]
        self.losses, self.iteration = torch.stack(losses).mean(dim=0), self.optimizer.iterations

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
    problem: Problem,
    wanted: Sequence[Wanted],
    chunks: Sequence[Sequence[int]],
    build: Callable[[list[Group]], Population],
    optimizer: Optimizer,
    training: Training,
) -> Program[list[Predictor]]:
    """Train a model for each of `wanted`. Each chunk numbers those that form one population."""
    trained: dict[int, Predictor] = {}
    for chunk in chunks:
        chunk_problem = problem.with_tasks(
            wanted[number][0] for number in chunk
        ).without_row_masks()
        groups = [
            Group.of(task, *wanted[n][1])
            for n, task in zip(chunk, chunk_problem.tasks, strict=True)
        ]
        job = PopulationJob(build(groups), chunk_problem, optimizer, training)
        yield job
        trained.update(
            zip(chunk, job.population.predictors(job.losses, training.note), strict=True)
        )
    return [trained[number] for number in range(len(wanted))]
