"""A job's checkpoint: written whole or not at all, and checked before it is trusted."""

import io
import time
import zipfile
from pathlib import Path
from typing import Any

import torch

from lagwise.core.errors import warn
from lagwise.core.files import write_file
from lagwise.core.progress import Monitor
from lagwise.regression.jobs import Job


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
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
