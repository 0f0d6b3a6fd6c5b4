"""Fits a head with Lightning's Trainer: quietly, and with checkpoints where they are wanted."""

import hashlib
import logging
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from lagwise.errors import LagwiseError
from lagwise.features.datamodule import DesignModule
from lagwise.strategies.direct import DirectHead
from lagwise.strategies.dirrec import DirRecHead
from lagwise.strategies.head import Head
from lagwise.strategies.recursive import RecursiveHead
from lagwise.tuning.checkpoints import WholeCheckpoints, usable
from lagwise.tuning.monitor import Monitor

HEADS: dict[str, type[Head]] = {
    "direct": DirectHead,
    "recursive": RecursiveHead,
    "dirrec": DirRecHead,
}


def resolve_device(accelerator: str, precision: int) -> str:
    available = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available() and precision == 32,
        "cpu": True,
    }
    if accelerator == "auto":
        return next(name for name, present in available.items() if present)
    if not available[accelerator]:
        raise LagwiseError(
            f"trainer.accelerator={accelerator} is not available here at precision {precision}."
        )
    return accelerator


def fit_head(head: Head, data: DesignModule, monitor: Monitor) -> None:
    checkpoint = None
    if monitor.checkpoints is not None:
        checkpoint = monitor.checkpoints / f"{_fingerprint(head, data)}.ckpt"
    with _quiet(), _interruptible():
        trainer = Trainer(
            accelerator=head.options.device,
            devices=1,
            precision="64-true" if head.options.precision == 64 else "32-true",
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[_Watch(monitor, checkpoint)],
            # One process: a cluster's environment variables are not meant for this Trainer.
            plugins=[LightningEnvironment(), WholeCheckpoints()],
        )
        resume = checkpoint if checkpoint is not None and usable(checkpoint) else None
        trainer.fit(head, datamodule=data, ckpt_path=resume, weights_only=True)


class _Watch(Callback):
    def __init__(self, monitor: Monitor, checkpoint: Path | None) -> None:
        self.monitor = monitor
        self.checkpoint = checkpoint
        self.saved_at = time.monotonic()
        self.unsaved = False

    def on_train_batch_end(self, trainer: Trainer, head: LightningModule, *_: Any) -> None:
        assert isinstance(head, Head)
        if head.job is not None:
            self.unsaved = True
            self.monitor.on_round(head.job.loss, head.job.progress)
        due = time.monotonic() - self.saved_at >= self.monitor.checkpoint_seconds
        if self.checkpoint is not None and self.unsaved and (due or head.job is None):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
            self.saved_at, self.unsaved = time.monotonic(), False


def _fingerprint(head: Head, data: DesignModule) -> str:
    """Names a checkpoint after all that decides the fit, so no other fit can resume from it."""
    variants = [(variant.model, variant.width) for variant in head.variants]
    options = head.options
    settings = (type(head), head.outputs, head.selector.get_params(), type(head.selector), variants)
    training = (options.optimizer, options.seed, options.precision, options.effort)
    design = (data.blueprint, data.framing, data.panel.schema)
    digest = hashlib.sha256(repr((settings, training, design)).encode())
    for name in data.panel.specs:
        digest.update(data.panel.track(name).raw.tobytes())
    return digest.hexdigest()[:20]


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's notes on devices, loaders and the missing torch optimiser do not apply here."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting and SIGTERM by exiting with success. Undo both."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise SystemExit(stop.code or 128 + signal.SIGTERM) from None
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)
