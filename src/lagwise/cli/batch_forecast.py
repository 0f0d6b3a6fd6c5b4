"""`lagwise forecast` from a table that is taken in batches."""

import sys
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from lagwise import __version__
from lagwise.cli.batch_results import BatchResults
from lagwise.cli.batch_work import BatchWork
from lagwise.cli.batches import LargeTable, discard_batches, fingerprint
from lagwise.cli.config import plain, reading_options
from lagwise.cli.output import require_parquet
from lagwise.cli.totals import asks_for_totals
from lagwise.errors import LagwiseError, require_integer, warn
from lagwise.files import STANDARD_STREAM, replacing, user_path
from lagwise.forecaster import Forecaster
from lagwise.forecasting.joint.sums import Summing
from lagwise.runtime.compute import Compute
from lagwise.runtime.monitor import Monitor


def large_table(cfg: DictConfig, forecaster: Forecaster) -> LargeTable | None:
    needing_all = {
        "A hierarchy": forecaster.fitted_.hierarchy,
        "A model for each series": None not in forecaster.fitted_.ensembles,
        **{key: cfg[key] for key in ("report", "save", "update")},
    }
    obstacle = next((name for name, needs in needing_all.items() if needs), "")
    return LargeTable.of(cfg, forecaster.schema_.ids, obstacle)


def forecast_in_batches(
    cfg: DictConfig, forecaster: Forecaster, model: Path, table: LargeTable
) -> None:
    """The same command goes on from what a stopped one left beside `out`."""
    require_parquet(cfg.out or STANDARD_STREAM, cfg.explanation)
    (compute := Compute(**cfg.trainer)).check()
    schema, summing, main = forecaster.schema_, None, "forecast"
    if cfg.sample.paths is not None:
        require_integer("sample.paths", cfg.sample.paths)
        main = "sample"
    elif asks_for_totals(cfg):
        main, summing = "totals", Summing.asked(cfg.totals.over, plain(cfg, "totals.by"), schema)
    files = {main: cfg.out} | ({"explanation": cfg.explanation} if cfg.explanation else {})
    given = reading_options(cfg), cfg.origin, forecaster.request(), tuple(files), summing
    work = BatchWork(forecaster.fitted_, schema, *given, **cfg.sample)
    checkpoints = user_path(f"{cfg.out}.checkpoints")
    settings = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "trainer"])
    name = fingerprint([model], OmegaConf.to_yaml(settings), __version__)
    results = BatchResults.of(work, table.split(cfg, checkpoints), name, compute, Monitor())
    warn([*results.every_warning["warning"].unique(), *results.uneven_ends])
    written = [results.write(table, replacing(path)) for table, path in files.items()]
    discard_batches(checkpoints)
    if not all(written):
        raise LagwiseError(f"There is nothing to write to {cfg.out}, for the reason above.")
    print(results.words, file=sys.stderr)
