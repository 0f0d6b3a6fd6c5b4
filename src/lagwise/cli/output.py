"""The files that a command reads and writes."""

import sys
from pathlib import Path

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lagwise.cli.config import plain
from lagwise.cli.folder import RunFolder, holds_a_finished_run
from lagwise.core.errors import LagwiseError, printable
from lagwise.core.files import STANDARD_STREAM, NamedPaths, require_apart
from lagwise.data.columns import as_list
from lagwise.io.writing import csv_text, require_format, write_table

INPUTS = ("data.path", "data.extra", "data.future", "pretrained")


def require_outputs(cfg: DictConfig, outputs: NamedPaths, inputs: NamedPaths = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or that costs a file."""
    named = [(key, str(path)) for key in INPUTS for path in as_list(plain(cfg, key))]
    require_apart([*named, *inputs], outputs := list(outputs))
    for option, path in outputs:
        if option in ("out", "explanation"):
            require_format(Path(path))


def claim_folder(cfg: DictConfig, folder: RunFolder, resumed: bool = False) -> None:
    """As `require_outputs`, for the files of a run's folder and for `out`."""
    if cfg.out == STANDARD_STREAM:
        raise LagwiseError("out must name a file here, since the run prints its own summary.")
    results = folder.claim(resumed or holds_a_finished_run(folder.path))
    out = [] if cfg.out is None else [("out", cfg.out)]
    require_outputs(cfg, [*results, *out])
    if HydraConfig.initialized():
        name, sources = HydraConfig.get().job.config_name, HydraConfig.get().runtime.config_sources
        files = (Path(source.path, str(name)).with_suffix(".yaml") for source in sources)
        require_apart((("its config", file) for file in files), out)


def require_parquet(*paths: str | None) -> None:
    for path in filter(None, paths):
        if Path(path).suffix.lower() != ".parquet":
            raise LagwiseError(
                "A table that is taken in batches is written as Parquet: name a file such as "
                f"out=forecast.parquet, and not {path!r}."
            )


def write_output(path: str, table: pd.DataFrame) -> None:
    if path == STANDARD_STREAM:
        text = csv_text(table)
        # A pipe or a file gets the ids exactly.
        sys.stdout.write(printable(text) if sys.stdout.isatty() else text)
    else:
        write_table(Path(path), table)
