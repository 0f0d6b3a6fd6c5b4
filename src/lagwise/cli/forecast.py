"""`lagwise forecast`: from a saved model, with no training and no torch."""

import sys
from collections.abc import Sequence
from pathlib import Path

from lagwise.cli.config import compose, plain, reading_options
from lagwise.cli.folder import MODEL_FILE
from lagwise.cli.output import require_formats, write_output
from lagwise.data.dataset import conform, with_future
from lagwise.errors import LagwiseError, printable
from lagwise.files import STANDARD_STREAM
from lagwise.forecaster import Forecaster
from lagwise.runtime.progress import show_progress


@show_progress()
def main(arguments: Sequence[str]) -> int:
    cfg = compose("forecast", arguments)
    if cfg.run is None:
        raise LagwiseError("Name the model: run=outputs/RUN, or run=model.lagwise.")
    require_formats(cfg.out, cfg.explanation)
    path = Path(cfg.run).expanduser()
    forecaster = Forecaster.load(path / MODEL_FILE if path.is_dir() else path)
    data, reading = forecaster.history_, reading_options(cfg)
    if cfg.data.path is not None:
        data = conform(data.schema, cfg.data.path, extra=plain(cfg, "data.extra"), reading=reading)
        print(*map(printable, data.notes), sep="\n", file=sys.stderr)
    elif cfg.data.extra:
        raise LagwiseError("data.extra goes with a newer history: give data.path too.")
    if cfg.data.future is not None:
        data = with_future(data, cfg.data.future, reading=reading)
    forecaster.point = forecaster.point if cfg.point is None else cfg.point
    wanted = {name: plain(cfg, name) for name in ("levels", "quantiles", "origin")}
    forecast = forecaster.predict(data, **wanted)
    if cfg.explanation is not None:
        write_output(cfg.explanation, forecaster.explain(data, origin=cfg.origin))
    write_output(cfg.out or STANDARD_STREAM, forecast)
    return 0
