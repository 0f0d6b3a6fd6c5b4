"""`lagwise train`: one run, a sweep of runs, or the rest of a run that was stopped."""

from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from lagwise.cli.config import compose, default_config, over_defaults
from lagwise.cli.folder import CONFIG_FILE, METRICS_FILE
from lagwise.cli.sweep import run_or_sweep
from lagwise.core.errors import LagwiseError


def main(arguments: Sequence[str]) -> int:
    if any(argument.startswith("resume=") and argument != "resume=null" for argument in arguments):
        if len(arguments) > 1:
            raise LagwiseError("resume= takes no other option: the run keeps its own settings.")
        _resume(Path(compose("train", arguments).resume or ".").expanduser())
    else:
        run_or_sweep("train", _train, arguments)
    return 0


def _train(cfg: DictConfig, folder: Path, quiet: bool = False) -> float | None:
    # Only now, so that a mistyped option is refused at once.
    from lagwise.cli.run import train

    return train(cfg, folder, quiet)


def _resume(folder: Path) -> None:
    cfg = _saved_config(folder)
    if (folder / METRICS_FILE).is_file():
        print(f"The run in {folder} is already finished.")
    else:
        from lagwise.cli.run import train

        train(cfg, folder, resumed=True)


def _saved_config(folder: Path) -> DictConfig:
    path = folder / CONFIG_FILE
    if not path.is_file():
        jobs = sorted(found.parent for found in folder.glob(f"[0-9]*/{CONFIG_FILE}"))
        hint = f" Name one run or job, such as resume={jobs[0]}" if jobs else ""
        raise LagwiseError(f"There is no run to resume in {folder}: it has no {CONFIG_FILE}.{hint}")
    try:
        cfg = OmegaConf.load(path)
    except Exception as error:  # Arbitrary bytes fail in arbitrary ways.
        raise LagwiseError(f"Cannot resume: {path} is damaged or unreadable.") from error
    if not (
        isinstance(cfg, DictConfig)
        and all(isinstance(cfg.get(part), DictConfig) for part in ("data", "model"))
    ):
        raise LagwiseError(f"Cannot resume: {path} is not the whole config of a run.")
    return over_defaults(cfg, default_config("train").values)
