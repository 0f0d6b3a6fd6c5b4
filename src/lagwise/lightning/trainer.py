"""Trains a forecaster's networks with a head under Lightning's Trainer."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lagwise.core.errors import ignoring
from lagwise.core.progress import Monitor, Relay
from lagwise.core.threads import process_wide
from lagwise.lightning.base import AdamInRounds
from lagwise.lightning.datamodule import WindowDataModule
from lagwise.lightning.head import DirectHead, DirRecHead, QuantileHead, RecursiveHead
from lagwise.lightning.preselection import Preselection
from lagwise.models.networks.quantile_population import QuantilePopulation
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
        settings = AdamInRounds(**asdict(settings))
    kind = (
        QuantileHead
        if isinstance(job.population, QuantilePopulation)
        else HEADS[data.plan.strategy]
    )
    head = kind(masks, optimizer=settings, network=job.population, seed=seed)
    assert masks.design is not None
    data = data.for_problem(masks.design, job.problem)
    callbacks: list[Callback] = [_Rounds(monitor, file)]
    logger: Any = False
    if isinstance(monitor, Relay):
        head.curve = monitor.begin_training()
        logger = monitor.logger or False
        callbacks = [_ValidationCurve(job), *monitor.callbacks, *callbacks]
    with quiet_trainer(job.training.device, callbacks, logger, file.resumed) as trainer:
        trainer.fit(head, datamodule=data, weights_only=True)
    # A Trainer lives on in reference cycles, and would keep the batches until they are collected.
    trainer.train_dataloader.dataset.clear()  # type: ignore[union-attr]
    del data.windows, data.design, data.problem
    job.population.to(job.training.device)
    job.finish()


@contextmanager
def quiet_trainer(
    device: str, callbacks: list[Callback], logger: Any = False, resumed: Path | None = None
) -> Iterator[Trainer]:
    """One that runs until its head stops it, and leaves the host program as it found it."""

    def has(kind: type[Callback]) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet(), _interruptible():
        trainer = Trainer(
            accelerator=device,
            devices=1,
            max_epochs=-1,
            limit_val_batches=0,
            logger=logger,
            callbacks=callbacks,
            enable_checkpointing=has(Checkpoint),
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=has(ModelSummary),
            plugins=[_OneProcess(), _WholeCheckpoints()],
        )
        # Given none under SLURM, Lightning would take any `hpc_ckpt_*` in the working folder.
        trainer.ckpt_path = resumed
        trainer._checkpoint_connector._user_managed = True
        # On SIGTERM it would end a program whose own handler had chosen to go on.
        if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
            trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        yield trainer


@dataclass(eq=False)
class _Rounds(Checkpoint):
    """Reports each round, and keeps the checkpoint. Lightning calls a `Checkpoint` last."""

    monitor: Monitor
    file: JobCheckpoint

    def on_train_epoch_end(self, trainer: Trainer, head: Any) -> None:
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
        numbers = np.unique(np.linspace(0, len(population.groups) - 1, COPIED_NETWORKS, dtype=int))
        groups = [population.groups[number] for number in numbers]
        places = [target for group in groups for target in group.targets]
        observed = np.flatnonzero(np.isfinite(problem.y[:, places]).any(axis=1))
        cut = observed[int(len(observed) * (1 - VALIDATION_SHARE))]
        older = Problem(problem.x[:cut], problem.y[:cut], ())
        copies = type(population)(groups, **population.settings)
        self.job = PopulationJob(copies, older, job.optimizer, job.training)
        self.x, self.y = map(torch.from_numpy, (problem.x[cut:], problem.y[cut:, places]))

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Trainer, head: Any) -> None:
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


@process_wide
@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice on devices and loaders does not apply to this Trainer."""
    with ExitStack() as undo, ignoring(module=r"lightning\."):
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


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
