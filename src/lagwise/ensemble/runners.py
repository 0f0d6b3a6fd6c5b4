"""Runs the selectors and the jobs of one design matrix: under Lightning, or in a plain loop."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from lagwise.core.progress import Monitor, Relay
from lagwise.features.matrix import Design
from lagwise.forecasting.plan import Windows
from lagwise.regression.jobs import Job, run
from lagwise.regression.model import Model, Training
from lagwise.regression.problem import Task
from lagwise.selection import Selection, Selector

if TYPE_CHECKING:
    from lagwise.lightning.datamodule import WindowDataModule
    from lagwise.optim.job import JobCheckpoint


@dataclass(eq=False)
class JobRunner:
    """For fits that only serve validation, and for models with no network. It needs no torch.

    `settings` decide the jobs along with the design. The `final` fit's jobs are saved.
    """

    windows: Windows
    settings: object
    monitor: Monitor
    final: bool
    # The time that each model took, without the work that they share.
    seconds: list[float] = field(default_factory=list)
    _numbers: Iterator[int] = field(default_factory=count)

    @property
    def design(self) -> Design:
        return self.windows.design

    def select(
        self, selector: Selector, design: Design, model: Model, training: Training
    ) -> list[Selection]:
        return run(selector.select(design.problem, model, training), self)

    def __call__(self, job: Job, tasks: Sequence[Task] = ()) -> None:
        """The `tasks`, on the inputs that were kept, come with a model's jobs alone."""
        from lagwise.optim.job import JobCheckpoint

        file = JobCheckpoint(self.monitor, self._name() if self.monitor.checkpoints else "")
        file.restore(job)
        if not job.done:
            self._complete(job, tasks, file)
            file.save(job)

    def _complete(self, job: Job, tasks: Sequence[Task], file: "JobCheckpoint") -> None:
        while not job.done:
            job.advance()
            self.monitor.on_round(job.loss, job.progress)
            if file.due() and not job.done:
                file.save(job)

    def _name(self) -> str:
        text = f"{self._fingerprint} {next(self._numbers)}"
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @cached_property
    def _fingerprint(self) -> str:
        """Of the very numbers that are trained on, so that no other fit resumes from these jobs."""
        problem, monitor = self.design.problem, self.monitor
        callbacks = monitor.callbacks if self.final and isinstance(monitor, Relay) else []
        columns = [*(task.columns for task in problem.tasks), *self.design.protected]
        settings = (
            self.windows.plan.strategy,
            self.settings,
            self.final,
            [callback.state_key for callback in callbacks],
            [numbers.tolist() for numbers in columns],
            problem.x.shape,
        )
        digest = hashlib.sha256(repr(settings).encode())
        for matrix in (problem.x, problem.y):
            digest.update(np.ascontiguousarray(matrix.T).data)
        return digest.hexdigest()


class LightningRunner(JobRunner):
    """For the networks that are saved: a DataModule, its masks, and a head under a Trainer."""

    @cached_property
    def data(self) -> "WindowDataModule":
        from lagwise.lightning.datamodule import WindowDataModule

        return WindowDataModule(self.windows, batch_size=None)

    @property
    def design(self) -> Design:
        return self.data.design

    def select(
        self, selector: Selector, design: Design, model: Model, training: Training
    ) -> list[Selection]:
        from lagwise.lightning.preselection import Preselection

        self.masks = Preselection(selector).fit(design, model, training, self)
        return self.masks.selections

    def _complete(self, job: Job, tasks: Sequence[Task], file: "JobCheckpoint") -> None:
        from lagwise.lightning.trainer import train_head
        from lagwise.optim.job import PopulationJob

        if tasks and isinstance(job, PopulationJob) and not job.trial:
            masks = self.masks.keeping([task.columns for task in tasks])
            train_head(job, self.data, masks, self.monitor.for_trainer(), file)
        super()._complete(job, tasks, file)
