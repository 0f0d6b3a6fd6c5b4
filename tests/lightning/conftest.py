import pytest
from lightning.pytorch import Trainer


@pytest.fixture
def trainer(tmp_path):
    """Builds a user's Trainer, with nothing printed and its files in the test's folder."""

    def build(**options):
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        checkpoints = {"enable_checkpointing": "callbacks" in options}
        return Trainer(
            accelerator="cpu", default_root_dir=tmp_path, **quiet | checkpoints | options
        )

    return build
