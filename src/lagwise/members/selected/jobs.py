"""Completes the jobs of one design matrix: under a Trainer if they are saved, else in a loop."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from lagwise.design.matrix import Design
from lagwise.regression.jobs import Job
from lagwise.runtime.monitor import Monitor, Relay

if TYPE_CHECKING:
    from lagwise.lightning.preselection import Preselection


class JobRunner:
    """`settings` decide the jobs along with the design. The `final` fit's jobs are saved."""

    def __init__(
        self, design: Design, strategy: str, settings: object, monitor: Monitor, final: bool
    ) -> None:
        self.design = design
        self.strategy = strategy
        self.settings = settings
        self.monitor = monitor
        self.final = final
        # The time that each model took, without the work that they share.
        self.seconds: list[float] = []
        self._numbers = count()

    def __call__(self, job: Job, masks: "Callable[[], Preselection] | None" = None) -> None:
        """`masks` come with a model's jobs, and not with a selector's."""
        from lagwise.optim.checkpoints import JobCheckpoint
        from lagwise.optim.job import PopulationJob

        file = JobCheckpoint(self.monitor, self._name() if self.monitor.checkpoints else "")
        file.restore(job)
        if job.done:
            return
        if self.final and masks is not None and isinstance(job, PopulationJob) and not job.trial:
            from lagwise.lightning.trainer import train_head

            train_head(job, masks(), self.strategy, self.monitor.for_trainer(), file)
        while not job.done:
            job.advance()
            self.monitor.on_round(job.loss, job.progress)
            if file.due() and not job.done:
                file.save(job)
        file.save(job)

    def _name(self) -> str:
        return hashlib.sha256(f"{self._fingerprint} {next(self._numbers)}".encode()).hexdigest()[
            :20
        ]

    @cached_property
    def _fingerprint(self) -> str:
        """Of the very numbers that are trained on, so that no other fit resumes from these jobs."""
        problem, monitor = self.design.problem, self.monitor
        callbacks = monitor.callbacks if self.final and isinstance(monitor, Relay) else []
        settings = (self.strategy, self.settings, self.final, [one.state_key for one in callbacks])
        digest = hashlib.sha256(repr((settings, problem.x.shape)).encode())
        columns = [*(task.columns for task in problem.tasks), *self.design.protected]
        digest.update(repr([own.tolist() for own in columns]).encode())
        for matrix in (problem.x, problem.y):
            digest.update(np.ascontiguousarray(matrix.T).data)
        return digest.hexdigest()
