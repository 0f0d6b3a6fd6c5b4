"""`lagwise train`: one run, a sweep of runs, or the rest of a run that was stopped."""

from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from lagwise.cli.config import launch, run_folder
from lagwise.cli.folder import CONFIG_FILE
from lagwise.errors import LagwiseError


def main(arguments: Sequence[str]) -> int:
    resumed = [argument for argument in arguments if argument.startswith("resume=")]
    if resumed:
        if len(arguments) > 1:
            raise LagwiseError("resume= takes no other option: the run keeps its own settings.")
        arguments = [*arguments, resumed[0].replace("resume=", "hydra.run.dir=", 1)]
    launch("train", job, arguments)
    return 0


def job(cfg: DictConfig) -> float | None:
    """Hydra's task. It returns the validation error, for sweepers."""
    with run_folder() as folder:
        if cfg.resume is not None:
            cfg = _saved_config(folder)
        from lagwise.cli.run import train

        return train(cfg, folder)


def _saved_config(folder: Path) -> DictConfig:
    if not (folder / CONFIG_FILE).is_file():
        raise LagwiseError(f"There is no run to resume in {folder}: it has no {CONFIG_FILE}.")
    cfg = OmegaConf.load(folder / CONFIG_FILE)
    assert isinstance(cfg, DictConfig)
    return cfg
