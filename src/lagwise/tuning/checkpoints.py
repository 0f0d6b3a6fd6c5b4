"""Lightning's checkpoints, written whole or not at all, and checked before they are trusted."""

import io
import logging
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lagwise.files import write_file

log = logging.getLogger(__name__)


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, and hides some errors."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_file(Path(path), content.getvalue())


def usable(path: Path) -> bool:
    """A checkpoint only saves time, so a damaged one is passed over and its fit starts anew."""
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            # torch stores checksums, but would load a changed weight without a word.
            sound = archive.testzip() is None
        sound = sound and "jobs" in torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # Arbitrary bytes fail in arbitrary ways.
        sound = False
    if not sound:
        log.warning("The checkpoint %s is damaged, so that part is trained again.", path)
    return sound
