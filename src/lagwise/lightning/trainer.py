"""Trains a forecaster's networks with a head under Lightning's Trainer."""

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lagwise.core.errors import ignoring
from lagwise.core.monitor import Monitor, Relay
from lagwise.core.threads import process_wide
from lagwise.lightning.base import AdamInRounds
from lagwise.lightning.datamodule import WindowDataModule
from lagwise.lightning.head import Head
from lagwise.lightning.heads import DirectHead, DirRecHead, RecursiveHead
from lagwise.lightning.preselection import Preselection
from lagwise.optim import Adam
from lagwise.optim.job import JobCheckpoint, PopulationJob, write_checkpoint
from lagwise.regression.problem import Problem

HEADS = {head.strategy: head for head in (DirectHead, RecursiveHead, DirRecHead)}
# The validation curve comes from copies of so many networks, which leave out this share of rows.
COPIED_NETWORKS = 3
VALIDATION_SHARE = 0.2


def train_head(
    job: PopulationJob,
    data: WindowDataModule,
    masks: Preselection,
    monitor: Monitor,
    file: JobCheckpoint,
) -> None:
    """Complete a job under a Trainer. An epoch is one round of the job."""
    settings, seed = job.optimizer, job.training.seed
    if isinstance(settings, Adam):
        settings = AdamInRounds(settings.iterations, settings.batch, settings.learning_rate)
    head = HEADS[data.plan.strategy](masks, optimizer=settings, network=job.population, seed=seed)
    assert masks.design is not None
    data = data.for_problem(masks.design, job.problem)
    callbacks: list[Callback] = []
    logger: Any = False
    if isinstance(monitor, Relay):
        head.curve = monitor.begin_training()
        callbacks, logger = [_ValidationCurve(job), *monitor.callbacks], monitor.logger or False
    callbacks.append(_Rounds(job, monitor, file))
    with quiet_trainer(job.training.device, callbacks, logger, file.resumed) as trainer:
        trainer.fit(head, datamodule=data, weights_only=True)
    # A Trainer lives on in reference cycles, and would keep the batches until they are collected.
    trainer.train_dataloader.dataset.batches.clear()  # type: ignore[union-attr]
    del data.windows, data.design, data.problem
    job.population.to(job.training.device)
    job.finish()


@contextmanager
def quiet_trainer(
    device: str, callbacks: list[Callback], logger: Any = False, resumed: Path | None = None
) -> Iterator[Trainer]:
    """One that runs until its head stops it, and leaves the host program as it found it."""
    with _quiet(), _interruptible():
        trainer = Trainer(
            accelerator=device,
            devices=1,
            max_epochs=-1,
            limit_val_batches=0,
            logger=logger,
            callbacks=callbacks,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
            enable_model_summary=any(isinstance(callback, ModelSummary) for callback in callbacks),
            plugins=[_OneProcess(), _WholeCheckpoints()],
        )
        _resume_only(trainer, resumed)
        _leave_sigterm_to_host(trainer)
        yield trainer


class _Rounds(Checkpoint):
    """Reports each round, and keeps the checkpoint. Lightning calls a `Checkpoint` last."""

    def __init__(self, job: PopulationJob, monitor: Monitor, file: JobCheckpoint) -> None:
        self.job = job
        self.monitor = monitor
        self.file = file

    def on_train_epoch_end(self, trainer: Trainer, head: LightningModule) -> None:
        assert isinstance(head, Head)
        self.monitor.on_round(head.loss, head.progress)
        if not trainer.should_stop and self.file.due():
            trainer.save_checkpoint(self.file.path, weights_only=False)


class _ValidationCurve(Callback):
    """Logs `val_loss` and `val_mae` for networks that train on every row.

    A few of them are copied. The copies train in step with them on the older rows alone, and are
    scored on the newest. They touch neither the saved networks nor their random numbers.
    """

    def __init__(self, job: PopulationJob) -> None:
        population, problem = job.population, job.problem
        numbers = np.unique(np.linspace(0, len(population.groups) - 1, COPIED_NETWORKS).astype(int))
        groups = [population.groups[number] for number in numbers]
        places = [target for group in groups for target in group.targets]
        observed = np.flatnonzero(np.isfinite(problem.y[:, places]).any(axis=1))
        cut = observed[int(len(observed) * (1 - VALIDATION_SHARE))]
        older = Problem(problem.x[:cut], problem.y[:cut], ())
        copies = type(population)(groups, **population.settings)
        self.job = PopulationJob(copies, older, job.optimizer, job.training)
        self.x = torch.from_numpy(problem.x[cut:])
        self.y = torch.from_numpy(problem.y[cut:, places])

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Trainer, head: LightningModule) -> None:
        assert isinstance(head, Head)
        if not self.job.done:
            self.job.advance()
        forecast = self.job.population(self.x)
        head._score("val", forecast, self.y.to(forecast))

    def state_dict(self) -> dict[str, Any]:
        return self.job.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.job.load_state_dict(state)


class _OneProcess(LightningEnvironment):
    """A cluster's environment variables are not for this Trainer to obey, or to remove."""

    def teardown(self) -> None:
        pass


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, and hides some errors."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            write_checkpoint(checkpoint, Path(path))


def _resume_only(trainer: Trainer, checkpoint: Path | None) -> None:
    """Given none under SLURM, Lightning would take any `hpc_ckpt_*` in the working folder."""
    trainer.ckpt_path = checkpoint
    trainer._checkpoint_connector._user_managed = True


def _leave_sigterm_to_host(trainer: Trainer) -> None:
    """Lightning would end a program whose own handler had chosen to go on."""
    if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]


@process_wide
@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice on devices and loaders does not apply to this Trainer."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with ignoring(module=r"lightning\."):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting and SIGTERM by exiting with success. Undo both."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        # Lightning has set Ctrl-C to be ignored.
        if on_interrupt is not None:
            signal.signal(signal.SIGINT, on_interrupt)
        raise stop.__context__ from None
